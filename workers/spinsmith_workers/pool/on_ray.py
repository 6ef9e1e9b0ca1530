"""A pool of Ray workers: on a private Ray on loopback, or in a cluster."""

import itertools
import logging
import socket
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from spinsmith_workers.pool import ray_start
from spinsmith_workers.pool.channel import Channel
from spinsmith_workers.pool.children import Child, scratch_folder
from spinsmith_workers.pool.interface import Fault, Node, Parcel, Reply

START_S = 120
"""Ray takes up to 23 s to start with no compiled modules, and longer from a network file system."""
SILENCE_S = 20
"""A driver reports each second; one that is silent for this long has lost its head."""
_STARTS = 3
"""A start can lose a race for a port. Failing this often, it has another cause."""
_DRIVER = "from spinsmith_workers.pool.ray_driver import main; main()"

log = logging.getLogger(__name__)


class RayPool:
    """Keeps a driver running, and replaces it, with a private Ray's other processes, whenever it is lost."""

    name = "ray"

    def __init__(self, address: str | None, workers: int, on_failure: Callable[[str], None]) -> None:
        """`on_failure` is told why, if a private Ray will not start. A cluster is waited for without end."""
        self._address, self._workers, self._on_failure = address, workers, on_failure
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._channel: Channel | None = None
        self._nodes: list[Node] = []
        self._sent: set[int] = set()
        self._pending: dict[int, Callable[[Reply], None]] = {}
        self._numbers = itertools.count()

    def start(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._thread = threading.Thread(target=self._supervise, name="ray", daemon=True)
        self._thread.start()

    def nodes(self) -> list[Node]:
        return self._nodes

    def submit(self, parcel: Parcel, step: bytes, on_reply: Callable[[Reply], None]) -> None:
        with self._lock:
            if self._channel is None:
                threading.Thread(target=on_reply, args=[Fault("died", "Ray was lost")]).start()
                return
            if parcel.key not in self._sent:
                self._sent.add(parcel.key)
                self._channel.send("put", parcel)
            number = next(self._numbers)
            self._pending[number] = on_reply
            self._channel.send("submit", number, parcel.key, step)

    def forget(self, parcel: Parcel) -> None:
        with self._lock:
            if self._channel and parcel.key in self._sent:
                self._sent.remove(parcel.key)
                self._channel.send("forget", parcel.key)

    def warm_up(self) -> None:
        with self._lock:
            if self._channel:
                self._channel.send("warm_up", sum(node.workers for node in self._nodes))

    def close(self) -> None:
        with self._lock:
            self._closing.set()
            if self._channel:
                self._channel.hang_up()
        self._thread.join()

    def _supervise(self) -> None:
        failures, waiting, told = 0, False, ""
        while not self._closing.is_set():
            if self._address and not ray_start.head_answers(self._address):
                if not waiting:
                    log.warning("waiting for the Ray head at %s", self._address)
                waiting = True
            else:
                try:
                    started, last_words = self._run_driver()
                except OSError as error:
                    started, last_words = False, str(error)
                if self._closing.is_set():
                    return
                failures, waiting = 0 if started else failures + 1, False
                if started or last_words != told:
                    log.warning("Ray %s: %s", "was lost" if started else "did not start", last_words)
                told = "" if started else last_words
                if failures == _STARTS and not self._address:
                    self._on_failure(f"Ray did not start ({last_words}); --workers 1 runs without it")
            self._closing.wait(min(0.5 * 2**failures, 10) if failures < 10 else 10)

    def _run_driver(self) -> tuple[bool, str]:
        """Serve one driver until it is lost. Says whether it had started, and what it printed last."""
        ours, theirs = socket.socketpair()
        ours.settimeout(START_S)
        scratch = scratch_folder()
        place = ["0", self._address] if self._address else [str(self._workers)]
        with theirs:
            child = Child(
                # With -P, no file in the user's working folder can stand in for a module.
                [sys.executable, "-P", "-c", _DRIVER, str(theirs.fileno()), *place],
                scratch=scratch,
                log=scratch / "driver.log",
                environment=ray_start.environment(self._address, scratch),
                pass_fds=[theirs.fileno()],
            )
        channel = Channel(ours)
        try:
            with self._lock:
                self._channel = channel
            while not self._closing.is_set() and (message := channel.receive()):
                if message[0] == "reply":
                    self._pending.pop(message[1])(message[2])
                elif message[1] != self._nodes:
                    ours.settimeout(SILENCE_S)
                    self._nodes = message[1]
                    self._on_change()
            return bool(self._nodes), _last_line(scratch / "driver.log")
        finally:
            self._drop_driver()
            child.stop()
            channel.close()

    def _drop_driver(self) -> None:
        self._nodes = []
        self._on_change()
        with self._lock:
            pending, self._pending = self._pending, {}
            self._channel = None
            self._sent.clear()
        for on_reply in pending.values():
            on_reply(Fault("died", "Ray was lost"))


def _last_line(path: Path) -> str:
    return path.read_text(errors="replace").strip().rpartition("\n")[2][:500] or "its driver ended"
