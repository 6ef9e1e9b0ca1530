"""The processor, on which the last bits of a result depend. A search can grow those into another design."""

import contextlib
import functools
import platform
import re
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info


@functools.cache
def cpu_type() -> str:
    """What decides the order of arithmetic: the architecture, its widest vectors, and the kernel of the BLAS."""
    vectors = (np.show_config(mode="dicts") or {}).get("SIMD Extensions", {}).get("found", [])
    kernels = {pool.get("architecture") for pool in threadpool_info() if pool["user_api"] == "blas"}
    parts = [platform.machine(), *vectors[-1:], *sorted(filter(None, kernels))]
    return re.sub(r"[^A-Za-z0-9_.]+", "-", "-".join(parts))[:63].strip("-_.")  # It serves as a label in Ray.


@functools.cache
def cpu_model() -> str:
    """The maker's name for the processor."""
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.machine()
