"""Steps as Ray tasks."""

import functools
import os
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import ObjectStoreFullError, OutOfDiskError, OutOfMemoryError, RayTaskError

from spinsmith_workers.pool.channel import Channel
from spinsmith_workers.pool.eviction import eviction_fault
from spinsmith_workers.pool.far_depot import FarDepots, Porter
from spinsmith_workers.pool.interface import Fault, Parcel, Reply

CANCEL_GRACE_S = 2.0
"""How long the steps of an ended job may run on. Most end sooner, which spares their workers a restart."""
_INLINE_BYTES = 50_000
"""A smaller job goes with each task, since Ray sends arguments of under 100 kB without its object store."""
_PORTER, _PORTERS = "porter", 8
"""The actor's name, and its threads. So many keep a link of 10 Gbit/s busy."""


@functools.cache
def _worker() -> Any:
    from spinsmith_workers.pool.shelves import FolderShelf
    from spinsmith_workers.pool.worker import SelfClearingWorker

    folder = Path(os.environ["RAY_TMPDIR"])
    far = FarDepots(_ask_porter, folder / "copies")
    return SelfClearingWorker(far.depot_of, far.tidy, FolderShelf(folder / "shelf"))


def start_porter(node_id: str) -> Any:
    """On the driver's node, which is on the service's machine. It lives as long as the handle that this returns."""
    options: dict[str, Any] = {"num_cpus": 0, "max_restarts": -1, "max_concurrency": _PORTERS}
    actor: Any = ray.remote(**options, label_selector={"ray.io/node-id": node_id})(Porter)
    return actor.options(name=_PORTER).remote()


@functools.cache
def _porter() -> Any:
    return ray.get_actor(_PORTER)


def _ask_porter(method: str, *arguments: Any) -> Any:
    return ray.get(getattr(_porter(), method).remote(*arguments))


def execute(parcel: Parcel, step: bytes, live: frozenset[int]) -> Reply:
    """A Ray task."""
    reply: Reply = _worker().execute(parcel, step, live)
    return reply


def warm_up() -> None:
    """A Ray task. It takes long enough that each of several lands on a worker of its own."""
    from spinsmith_workers.pool.worker import import_kinds

    import_kinds()


class Submitter:
    """Turns the service's messages into Ray tasks, and their ends into replies."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        # The scheduler does the retrying, so that it is counted in one place.
        self._task: Any = ray.remote(num_cpus=1, max_retries=0)(execute)
        self._parcels: dict[int, Any] = {}
        self._running: dict[int, tuple[int, Any]] = {}
        self._warming: list[Any] = []

    @property
    def load(self) -> int:
        """The number of its tasks that have not ended."""
        return len(self._running)

    def put(self, parcel: Parcel) -> None:
        try:
            self._parcels[parcel.key] = parcel if parcel.size_bytes < _INLINE_BYTES else ray.put(parcel)
        except (ObjectStoreFullError, OutOfDiskError):
            message = f"Ray has no room for the job's {parcel.size_bytes // 10**6} MB; free memory or disk"
            self._parcels[parcel.key] = Fault("refused", message)

    def submit(self, number: int, key: int, step: bytes, live: frozenset[int]) -> None:
        if isinstance(self._parcels[key], Fault):
            self._channel.send("reply", number, self._parcels[key])
            return
        reference = self._task.remote(self._parcels[key], step, live)
        self._running[number] = key, reference
        reference.future().add_done_callback(functools.partial(self._reply, number))

    def forget(self, key: int) -> None:
        del self._parcels[key]
        if numbers := [number for number, (owner, _) in self._running.copy().items() if owner == key]:
            threading.Timer(CANCEL_GRACE_S, self._kill, [numbers]).start()

    def warm_up(self, workers: int) -> None:
        task = ray.remote(num_cpus=1, max_retries=0)(warm_up)
        self._warming = [task.remote() for _ in range(workers)]

    def _kill(self, numbers: list[int]) -> None:
        for number in numbers:
            if running := self._running.get(number):
                ray.cancel(running[1], force=True)

    def _reply(self, number: int, future: Future[Reply]) -> None:
        del self._running[number]
        if isinstance(error := future.exception(), OutOfMemoryError):
            self._channel.send("reply", number, eviction_fault(str(error)))
        elif error:
            lines = str(error).strip().splitlines() or [""]
            reason = lines[-1] if isinstance(error, RayTaskError) else lines[0].partition(" Check ")[0]
            self._channel.send("reply", number, Fault("died", f"{type(error).__name__}: {reason}"))
        else:
            self._channel.send("reply", number, future.result())


def obey(channel: Channel, servant: object) -> None:
    """Call a method for each message, until the other end hangs up."""
    while message := channel.receive():
        getattr(servant, message[0])(*message[1:])
        del message
