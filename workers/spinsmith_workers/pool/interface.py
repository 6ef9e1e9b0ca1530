"""What the scheduler needs of a pool of workers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

TASKS_PER_PROCESS, MOST_RELAYS = 64, 3
"""A process submits this many tasks to Ray in a tenth of a second, and up to this many relays help the driver.

Further relays would not help, since the driver's own Ray node is then the limit.
"""


@dataclass(frozen=True, eq=False)
class Parcel:
    """A job, packed once for all its tasks. Its large arrays are apart, so that workers can share them."""

    key: int
    body: bytes
    buffers: list[NDArray[np.uint8]]
    memory_bytes: int
    release: str
    """The version of Spinsmith that packed it."""
    plugin: tuple[str, str] | None = None
    """For a plug-in's job: its kind, and its package with the version."""
    folder: str | None = None
    """The job's depot, on the service's machine."""

    @property
    def size_bytes(self) -> int:
        return len(self.body) + sum(buffer.nbytes for buffer in self.buffers)


@dataclass(frozen=True)
class Fault:
    """Why a step gave no value: the job `refused` to go on, the step `raised`, or its worker `died`.

    A worker whose node runs short of memory is `evicted`, or `too_large` if it holds nearly all that is in use.
    """

    cause: Literal["refused", "raised", "died", "evicted", "too_large"]
    message: str
    traceback: str = ""


Reply = bytes | Fault
"""A step's packed value, or its fault."""


@dataclass(frozen=True)
class Node:
    """One machine of the pool."""

    id: str
    address: str
    alive: bool
    workers: int
    memory_bytes: int
    cpu: str | None = None
    """Its type of processor, unless it was started by `ray start`."""


class Pool(Protocol):
    """Runs steps, each on one thread. No method blocks or calls back before it returns."""

    name: str

    def start(self, on_change: Callable[[], None]) -> None:
        """Start in the background; `on_change` is called whenever `nodes` has changed."""

    def nodes(self) -> list[Node]:
        """The machines; none while the pool is starting or away."""

    def submit(self, parcel: Parcel, step: bytes, on_reply: Callable[[Reply], None]) -> None:
        """Run a step once. `on_reply` is called exactly once, whatever dies, unless the pool is closed."""

    def forget(self, parcel: Parcel) -> None:
        """Free what is kept for a job, and end its running steps if they do not end soon."""

    def warm_up(self) -> None:
        """Have the idle workers import what jobs need."""

    def close(self) -> None:
        """Stop all that the pool started. This one may block for a few seconds."""
