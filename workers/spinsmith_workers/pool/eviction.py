"""Why Ray killed a worker on a node that ran short of memory: because of its job, or of a neighbour."""

import re

from spinsmith_workers.pool.interface import Fault

_ALWAYS_IN_USE_GIB, _ALWAYS_IN_USE_SHARE = 1.0, 0.2
"""Ray, the service and the system take up to the larger of these on any node, and no waiting frees it."""
_LEAST_SHARE_TOO_LARGE = 1 / 3
"""On a node that is so small that the above is most of it, a worker is not blamed for holding less."""


def eviction_fault(report: str) -> Fault:
    """The fault for Ray's report, which is not passed on, since it lists the commands of the node's other users."""
    node = re.search(r"\(IP: ([^,]+),.*? was ([\d.]+)GB used / ([\d.]+)GB limit", report)
    sizes = re.findall(r"Selected to kill: \(Task.*?actual memory used=([\d.]+)GB", report)
    if not (node and sizes):
        return Fault("evicted", "a node ran short of memory")
    # Of several workers that were killed together, ours is not known, so it is taken to be the smallest.
    used, limit, held = float(node[2]), float(node[3]), min(map(float, sizes))
    always = max(_ALWAYS_IN_USE_GIB, _ALWAYS_IN_USE_SHARE * limit)
    if used - held <= always and held > _LEAST_SHARE_TOO_LARGE * limit:
        return Fault("too_large", f"one task filled {held:.2f} of the {limit:.2f} GiB of the node {node[1]}")
    return Fault("evicted", f"others hold {used - held:.2f} of the {limit:.2f} GiB of the node {node[1]}")
