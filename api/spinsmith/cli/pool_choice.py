"""The workers of a run whose user has named no number: plain processes, Ray, or one thread."""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from spinsmith_workers.pool.machine import available_cores, memory_bytes

if TYPE_CHECKING:
    from spinsmith_workers.pool.interface import Pool

_LONG_S = 60.0
"""Beyond this wall time, Ray's start matters little beside its watch on the memory and its sharing of large arrays."""
_RAY_START_S = 8.0
"""Until Ray's workers have imported a kind. More cores must save this much."""
_PROCESS_BYTES, _MEMORY_SHARE = 200 * 10**6, 0.5
"""A worker beside its job's arrays; and the part of the memory that workers may take with nobody watching."""


@dataclass(frozen=True)
class Workload:
    """The core-seconds of all that is to be run, which are infinite if unknown, and one worker's arrays."""

    seconds: float = math.inf
    memory_bytes: int = 0


@contextlib.contextmanager
def chosen_pool(stated: int | None, load: Workload) -> Iterator[tuple[int | None, "Pool | None"]]:
    """The number of workers, where None means the service's default, and their pool unless the service makes it."""
    from spinsmith_workers.pool.processes import ProcessPool, can_fork

    cores = available_cores()
    fitting = min(cores, int(_MEMORY_SHARE * memory_bytes() / (load.memory_bytes + _PROCESS_BYTES)))
    if stated is not None:
        yield stated, None
    elif (
        fitting > 1
        and load.seconds < _LONG_S * fitting
        and can_fork()
        and not os.environ.get("SPINSMITH_WORKERS")
    ):
        with contextlib.closing(ProcessPool(fitting)) as pool:
            yield fitting, pool
    else:
        yield 1 if load.seconds * (1 - 1 / cores) < _RAY_START_S else None, None
