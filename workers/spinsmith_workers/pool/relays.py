"""Spreads the work of submitting Ray tasks over several processes, once a pool is large.

One process spends over a millisecond on a task, so it would take seconds to fill a thousand workers. A relay is a Ray
task on the driver's own node that submits for it. It gets its messages over a Unix socket in Ray's private folder.
"""

import contextlib
import socket
import threading
from dataclasses import dataclass, field
from typing import Any

import ray

from spinsmith_workers.pool.channel import Channel
from spinsmith_workers.pool.interface import MOST_RELAYS, TASKS_PER_PROCESS, Fault, Parcel
from spinsmith_workers.pool.ray_tasks import Submitter, obey

_LARGEST_BYTES = 20 * 10**6
"""Each relay stores its own copy of a job. A larger one has long tasks, which the driver can submit alone."""
_SOCKET = "relays"


def relay(path: str) -> None:
    """A Ray task, which ends with the driver."""
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(path)
    obey(channel := Channel(connection), Submitter(channel))


@dataclass(eq=False)
class _Relay:
    channel: Channel
    keys: set[int] = field(default_factory=set)
    pending: set[int] = field(default_factory=set)


class Relays:
    """Takes the service's messages, and gives each step to the process that has the fewest."""

    def __init__(self, channel: Channel, node_id: str, folder: str) -> None:
        self._channel, self._own, self._lock = channel, Submitter(channel), threading.Lock()
        self._parcels: dict[int, Parcel | None] = {}
        self._relays: list[_Relay] = []
        self._started: list[Any] = []
        self._path, self._listener = f"{folder}/{_SOCKET}", socket.socket(socket.AF_UNIX)
        self._listener.bind(self._path)
        self._listener.listen()
        self._task: Any = ray.remote(num_cpus=0, max_retries=0, label_selector={"ray.io/node-id": node_id})(
            relay
        )

    def put(self, parcel: Parcel) -> None:
        self._parcels[parcel.key] = parcel if parcel.size_bytes <= _LARGEST_BYTES else None
        self._own.put(parcel)

    def submit(self, number: int, key: int, step: bytes) -> None:
        live, parcel = frozenset(self._parcels), self._parcels[key]
        if parcel and self._own.load >= TASKS_PER_PROCESS:
            with self._lock:
                idlest = min(self._relays, key=lambda each: len(each.pending), default=None)
                if idlest is None or len(idlest.pending) >= TASKS_PER_PROCESS:
                    self._start_another()
                if idlest and len(idlest.pending) < self._own.load:
                    if key not in idlest.keys:
                        idlest.keys.add(key)
                        idlest.channel.send("put", parcel)
                    idlest.pending.add(number)
                    return idlest.channel.send("submit", number, key, step, live)
        return self._own.submit(number, key, step, live)

    def forget(self, key: int) -> None:
        del self._parcels[key]
        self._own.forget(key)
        with self._lock:
            for each in (each for each in self._relays if key in each.keys):
                each.keys.remove(key)
                each.channel.send("forget", key)

    def warm_up(self, workers: int) -> None:
        self._own.warm_up(workers)

    def _start_another(self) -> None:
        if len(self._started) == len(self._relays) < MOST_RELAYS:
            self._started.append(self._task.remote(self._path))
            threading.Thread(target=self._serve, name="relay", daemon=True).start()

    def _serve(self) -> None:
        """Pass on a relay's replies. Its tasks die with it, and another is started when it is needed."""
        own = _Relay(Channel(self._listener.accept()[0]))
        with self._lock:
            self._relays.append(own)
        while message := own.channel.receive():
            own.pending.remove(message[1])
            self._channel.send(*message)
        with self._lock:
            self._relays.remove(own)
            self._started.pop()
        for number in own.pending:
            self._channel.send("reply", number, Fault("died", "its relay was lost"))
        with contextlib.suppress(OSError):
            own.channel.close()
