"""A pool of one worker, which is a thread of the service."""

import queue
import threading
from collections.abc import Callable

from spinsmith_workers.framework.processor import cpu_type
from spinsmith_workers.pool.interface import Fault, Node, Parcel, Reply
from spinsmith_workers.pool.machine import memory_bytes
from spinsmith_workers.pool.worker import Worker, import_kinds


class InProcessPool:
    """Starts at once, but cannot interrupt a step, and dies with one that crashes the interpreter."""

    name = "in-process"

    def __init__(self) -> None:
        self._node = Node("local", "127.0.0.1", True, 1, memory_bytes(), cpu_type())
        self._worker = Worker()
        self._live: set[int] = set()
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="worker", daemon=True)

    def start(self, on_change: Callable[[], None]) -> None:
        self._thread.start()

    def nodes(self) -> list[Node]:
        return [self._node]

    def submit(self, parcel: Parcel, step: bytes, on_reply: Callable[[Reply], None]) -> None:
        def run() -> None:
            wanted = parcel.key in self._live
            on_reply(self._worker.execute(parcel, step) if wanted else Fault("died", "the job has ended"))

        self._live.add(parcel.key)
        self._calls.put(run)

    def forget(self, parcel: Parcel) -> None:
        self._live.discard(parcel.key)
        self._calls.put(lambda: self._worker.keep_only(self._live))

    def warm_up(self) -> None:
        self._calls.put(import_kinds)

    def close(self) -> None:
        self._live.clear()
        self._calls.put(None)
        self._thread.join(timeout=3)

    def _work(self) -> None:
        for call in iter(self._calls.get, None):
            call()
