"""The process that talks to Ray for the service.

Ray ends a driver whose head or node is gone, so the driver is a child that the service can replace.
"""

import os
import socket
import sys
import threading
import time

import ray

from spinsmith_workers.pool import ray_start
from spinsmith_workers.pool.channel import Channel
from spinsmith_workers.pool.interface import Node
from spinsmith_workers.pool.ray_tasks import obey, start_porter
from spinsmith_workers.pool.relays import Relays

_SHOW_DEAD_S = 600
"""A lost node stays on the list for long enough to be noticed."""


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
    _porter = address and start_porter(node.node_id)
    relays = Relays(channel, node.node_id, node.temp_dir)
    threading.Thread(target=_report_nodes, args=(channel, node.node_id), daemon=True).start()
    obey(channel, relays)
    os._exit(0)
