"""A pool of plain processes on this machine, for a job that would be over before Ray has started.

The workers are forks of the command, so they begin with all that it has imported. A process with threads cannot fork
safely. So the command forks a *nursery* before it starts any, and the nursery forks each worker when it is needed.
"""

import contextlib
import gc
import os
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from spinsmith_workers.framework.processor import cpu_type
from spinsmith_workers.pool.channel import Channel
from spinsmith_workers.pool.interface import Fault, Node, Parcel, Reply
from spinsmith_workers.pool.machine import memory_bytes
from spinsmith_workers.pool.worker import Worker, import_for_reports


def can_fork() -> bool:
    """Whether a `ProcessPool` can be made now. The system libraries of macOS do not survive a fork."""
    return sys.platform == "linux" and threading.active_count() == 1


@dataclass(eq=False)
class _Process:
    channel: Channel
    keys: set[int] = field(default_factory=set)
    """Of the parcels that it has."""
    on_reply: Callable[[Reply], None] | None = None


class ProcessPool:
    """Starts in milliseconds and outlives a worker's crash. Unlike Ray, it neither watches memory nor ends a step."""

    name = "processes"

    def __init__(self, workers: int) -> None:
        self._node = Node("local", "127.0.0.1", True, workers, memory_bytes(), cpu_type())
        self._lock = threading.Lock()
        self._idle: list[_Process] = []
        self._live: set[int] = set()
        self._is_closed = False
        self._nursery, theirs = socket.socketpair()
        with theirs:
            self._group = os.fork()
            if not self._group:
                self._nursery.close()
                _and_exit(_nurse, theirs)

    def start(self, on_change: Callable[[], None]) -> None:
        pass

    def nodes(self) -> list[Node]:
        return [self._node]

    def submit(self, parcel: Parcel, step: bytes, on_reply: Callable[[Reply], None]) -> None:
        with self._lock:
            # The worker that was busy last has the most of the job in its memory.
            process = self._idle.pop() if self._idle else self._new_process()
            process.on_reply = on_reply
            self._live.add(parcel.key)
            process.keys &= self._live
            news = {} if parcel.key in process.keys else {parcel.key: parcel}
            process.keys.add(parcel.key)
            process.channel.send(news, parcel.key, step, frozenset(self._live))

    def forget(self, parcel: Parcel) -> None:
        with self._lock:
            self._live.discard(parcel.key)

    def warm_up(self) -> None:
        pass

    def close(self) -> None:
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
            self._nursery.close()
        with contextlib.suppress(ProcessLookupError):  # The nursery has yet to found its group.
            os.killpg(self._group, signal.SIGKILL)
        os.kill(self._group, signal.SIGKILL)
        os.waitpid(self._group, 0)

    def _new_process(self) -> _Process:
        ours, theirs = socket.socketpair()
        with theirs, contextlib.suppress(OSError):  # Without a nursery, the worker seems to die at once.
            socket.send_fds(self._nursery, [b"+"], [theirs.fileno()])
        process = _Process(Channel(ours))
        process.channel.send(dict(os.environ))  # As a process that is started now would have it.
        threading.Thread(target=self._listen, args=[process], name="process", daemon=True).start()
        return process

    def _listen(self, process: _Process) -> None:
        while message := process.channel.receive():
            with self._lock:
                on_reply, process.on_reply = process.on_reply, None
                self._idle.append(process)
            assert on_reply
            on_reply(message[0])
        with self._lock:
            self._idle = [each for each in self._idle if each is not process]
            on_reply = None if self._is_closed else process.on_reply
        process.channel.close()
        if on_reply:
            on_reply(Fault("died", "its process ended"))


def _and_exit(work: Callable[[socket.socket], None], connection: socket.socket) -> NoReturn:
    """A fork must never return into its parent's code, nor run its parent's handlers at exit."""
    try:
        work(connection)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(0)


def _nurse(requests: socket.socket) -> None:
    """Fork a worker for each socket that comes. When the command is gone, even after `kill -9`, end them all."""
    os.setsid()  # Ctrl-C is for the command.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The system then clears dead workers away.
    import_for_reports()  # While the command starts its service.
    gc.freeze()  # Searching what is there already would make each worker copy its pages.
    gc.enable()  # The command has turned it off for its imports.
    while descriptors := socket.recv_fds(requests, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as connection:
            if not os.fork():
                requests.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                _and_exit(_work, connection)
    os.killpg(0, signal.SIGKILL)


def _work(connection: socket.socket) -> None:
    connection.set_inheritable(False)
    worker, channel, parcels = Worker(), Channel(connection), dict[int, Parcel]()
    os.environ.update(*channel.receive() or ())
    while message := channel.receive():
        news, key, step, live = message
        parcels = {known: parcel for known, parcel in (parcels | news).items() if known in live}
        worker.keep_only(live)
        channel.send(worker.execute(parcels[key], step))
