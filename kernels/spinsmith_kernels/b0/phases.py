"""The field that wrapped phases show. A phase that grows with time is a positive field."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from spinsmith_kernels.base.arrays import BoolArray, FloatArray, IntArray

_DETOUR = 100.0
"""More than any step within the region costs, so that a path leaves the region only to reach another part of it."""


def wrapped(phase: FloatArray) -> FloatArray:
    """The same angles between -pi and pi."""
    return np.asarray(phase - math.tau * np.round(phase / math.tau))


def unwrapped(phase: FloatArray, region: BoolArray, known: BoolArray) -> tuple[FloatArray, float]:
    """An image's phase without its wraps in the `known` voxels, and the share of the `region` that is in doubt.

    Steps between neighbours are added up along the tree of the safest ones: those that are small, and where the
    phase bends least (after Herráez et al. 2002). In each connected part, the region's median is then put within
    half a turn of zero. In doubt are the voxels beside a jump that is left, and those cut off from the main part.
    """
    values, inside = wrapped(phase[known].astype(float)), region[known]
    count, graphs = len(values), scipy.sparse.csgraph
    first, second, costs = _steps(values, known)
    costs += _DETOUR * ~(inside[first] & inside[second])
    tree = graphs.minimum_spanning_tree(scipy.sparse.csr_array((costs, (first, second)), (count, count)))
    del costs
    part = graphs.connected_components(tree, directed=False)[1]
    roots = np.unique(part, return_index=True)[1]
    parent = graphs.dijkstra(tree, False, roots, True, unweighted=True, min_only=True)[1]
    parent[roots] = roots
    turns = np.round((values[parent] - values) / math.tau)
    # Each pass doubles the length of the path that is summed.
    while np.any(parent != (further := parent[parent])):
        turns, parent = turns + turns[parent], further
    values += math.tau * turns
    sizes = np.bincount(part[inside], minlength=len(roots))
    voting = inside | (sizes[part] == 0)
    medians = np.asarray(scipy.ndimage.median(values[voting], part[voting], np.arange(len(roots))))
    values -= math.tau * np.round(medians / math.tau)[part]

    doubtful = part != sizes.argmax()
    jumps = (np.abs(values[first] - values[second]) > math.pi) & inside[first] & inside[second]
    doubtful[first[jumps]] = doubtful[second[jumps]] = True
    image = np.full(phase.shape, np.nan, phase.dtype)
    image[known] = values
    return image, float(doubtful[inside].mean())


def _steps(values: FloatArray, known: BoolArray) -> tuple[IntArray, IntArray, FloatArray]:
    """The two ends of each step between known neighbours, as places in `values`, and how unsafe it is."""
    number = np.full(known.shape, -1, np.int32)
    number[known] = np.arange(len(values))
    ends, sizes, bend = [], [], np.zeros(len(values), np.float32)
    for axis in range(known.ndim):
        along = np.moveaxis(number, axis, 0)
        both = (along[:-1] >= 0) & (along[1:] >= 0)
        ends.append(pair := np.array([along[:-1][both], along[1:][both]]))
        arriving, leaving = np.full((2, len(values)), np.nan)
        arriving[pair[1]] = leaving[pair[0]] = step = wrapped(values[pair[1]] - values[pair[0]])
        sizes.append(np.abs(step).astype(np.float32))
        bend += np.nan_to_num(leaving - arriving) ** 2
    first, second = np.hstack(ends)
    bend = np.sqrt(bend)
    # A cost of zero would be no edge at all.
    return first, second, 1 + np.concatenate(sizes) + bend[first] + bend[second]


def fitted_field(
    field: FloatArray, phases: Sequence[FloatArray], times: Sequence[float]
) -> tuple[FloatArray, FloatArray]:
    """The least-squares field of all echoes, from that of the first two, and each voxel's largest surprise.

    Each later echo is unwrapped by the line through the earlier ones, and its surprise is how many radians it lies
    from that line. `times` are in seconds, and rise.
    """
    delays = np.subtract(times, times[0])
    turned, start, largest = [0 * field, math.tau * field * delays[1]], 0 * field, 0 * field
    for count in range(3, len(phases) + 1):
        expected = start + math.tau * field * delays[count - 1]
        surprise = wrapped(phases[count - 1] - phases[0] - expected)
        turned.append(expected + surprise)
        largest = np.maximum(largest, np.abs(surprise))
        line = np.linalg.pinv(np.c_[np.ones(count), math.tau * delays[:count]])
        start, field = np.tensordot(line, turned, 1)
    return field, largest
