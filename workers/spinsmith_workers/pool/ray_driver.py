"""The process that talks to Ray for the service.

Ray ends a driver whose head or node is gone, so the driver is a child that the service can replace.
"""

import functools
import os
import socket
import sys
import threading
import time
from concurrent.futures import Future
from typing import Any

import ray
from ray.exceptions import ObjectStoreFullError, OutOfDiskError, OutOfMemoryError, RayTaskError

from spinsmith_workers.pool import ray_start
from spinsmith_workers.pool.channel import Channel
from spinsmith_workers.pool.eviction import eviction_fault
from spinsmith_workers.pool.interface import Fault, Node, Parcel, Reply

CANCEL_GRACE_S = 2.0
"""How long the steps of an ended job may run on. Most end sooner, which spares their workers a restart."""
_INLINE_BYTES = 50_000
"""A smaller job goes with each task, since Ray sends arguments of under 100 kB without its object store."""
_SHOW_DEAD_S = 600
"""A lost node stays on the list for long enough to be noticed."""


@functools.cache
def _worker() -> Any:
    from spinsmith_workers.pool.worker import Worker

    return Worker()


def execute(parcel: Parcel, step: bytes, live: frozenset[int]) -> Reply:
    """A Ray task."""
    _worker().keep_only(live)
    reply: Reply = _worker().execute(parcel, step)
    return reply


def warm_up() -> None:
    """A Ray task. It takes long enough that each of several lands on a worker of its own."""
    from spinsmith_workers.pool.worker import import_kinds

    import_kinds()


class Driver:
    """Turns the service's messages into Ray tasks, and their ends into replies."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        # The scheduler does the retrying, so that it is counted in one place.
        self._task: Any = ray.remote(num_cpus=1, max_retries=0)(execute)
        self._parcels: dict[int, Any] = {}
        self._running: dict[int, tuple[int, Any]] = {}
        self._warming: list[Any] = []

    def put(self, parcel: Parcel) -> None:
        try:
            self._parcels[parcel.key] = parcel if parcel.size_bytes < _INLINE_BYTES else ray.put(parcel)
        except (ObjectStoreFullError, OutOfDiskError):
            message = f"Ray has no room for the job's {parcel.size_bytes // 10**6} MB; free memory or disk"
            self._parcels[parcel.key] = Fault("refused", message)

    def submit(self, number: int, key: int, step: bytes) -> None:
        if isinstance(self._parcels[key], Fault):
            self._channel.send("reply", number, self._parcels[key])
            return
        reference = self._task.remote(self._parcels[key], step, frozenset(self._parcels))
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


def _report_nodes(channel: Channel, own_node: str) -> None:
    """Tell the service of the nodes each second, which also tells it that the head still answers."""
    last_alive: dict[str, float] = {}
    try:
        while True:
            nodes = [
                Node(
                    id=node["NodeID"][:12],
                    address=node["NodeManagerAddress"],
                    alive=node["Alive"],
                    workers=int(node["Resources"].get("CPU", 0)),
                    memory_bytes=int(node["Resources"].get("memory", 0)),
                    cpu=node.get("Labels", {}).get(ray_start.CPU_LABEL),
                )
                for node in ray.nodes()  # type: ignore[no-untyped-call]
            ]
            if not any(node.alive and own_node.startswith(node.id) for node in nodes):
                return
            now = time.monotonic()
            last_alive |= {node.id: now for node in nodes if node.alive}
            last_alive = {name: then for name, then in last_alive.items() if now - then < _SHOW_DEAD_S}
            channel.send("nodes", [node for node in nodes if node.id in last_alive])
            time.sleep(1)
    finally:
        channel.hang_up()


def main() -> None:
    """Arguments: the channel's descriptor, the number of local workers, and a head's address if any."""
    channel = Channel(socket.socket(fileno=int(sys.argv[1])))
    os.set_inheritable(int(sys.argv[1]), False)
    address = sys.argv[3] if sys.argv[3:] else None
    # A driver needs a node on its own machine. In a cluster that is one without workers.
    try:
        node = ray_start.start_node(address, head=address is None, workers=int(sys.argv[2]))
    except ray_start.RefusedError as error:
        print(error, file=sys.stderr, flush=True)  # The service logs the last line.
        os._exit(1)
    os.chdir(node.temp_dir)  # Ray puts the driver's folder first on the workers' module path.
    ray.init(
        address=node.gcs_address,
        _node_ip_address=node.node_ip_address,
        _temp_dir=node.temp_dir,
        log_to_driver=False,
    )
    driver = Driver(channel)
    threading.Thread(target=_report_nodes, args=(channel, node.node_id), daemon=True).start()
    while message := channel.receive():
        getattr(driver, message[0])(*message[1:])
        del message
    os._exit(0)
