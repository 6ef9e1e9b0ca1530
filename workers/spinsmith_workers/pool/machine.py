"""The cores and the memory that this process may use, which in a container are fewer than the host has."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def return_free_memory() -> None:
    """glibc keeps what arrays of up to 32 MB have freed, where other processes cannot use it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def available_cores() -> int:
    """The cores that this process may use, or that its quota of processor time comes to."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for quota in *_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
        cores = min(cores, math.ceil(quota[0] / quota[-1]))
    return cores


def memory_bytes() -> int:
    """The machine's memory, or the limit of a container or a batch job if that is lower."""
    limits = *_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits)])


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in the files of our control group and of those above it. Version 2 names no controller."""
    own = Path()
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
    for group in own, *own.parents:
        with contextlib.suppress(OSError, ValueError):  # Without a limit, there is no file, or `max` or -1.
            texts = [(_GROUPS / controller / group / name).read_text() for name in names]
            if (numbers := [int(word) for text in texts for word in text.split()]) and min(numbers) > 0:
                yield numbers
