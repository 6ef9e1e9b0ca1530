"""One machine of a cluster: a Ray node that starts again whenever it, or its head, is lost."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

from spinsmith_workers.pool import ray_start
from spinsmith_workers.pool.children import Child, scratch_folder
from spinsmith_workers.pool.compiling import compiling_ahead
from spinsmith_workers.pool.machine import available_cores
from spinsmith_workers.pool.threads import use_one_thread

_NODE = "from spinsmith_workers.pool.node import hold_node; hold_node()"
_REFUSAL = "refusal"
"""The file in which a node that can never start leaves the reason."""
_STEADY_S = 30
_LONGEST_PAUSE_S = 30
"""A node that ends within `_STEADY_S` waits twice as long each time, up to this."""


def run_node(address: str, *, head: bool, workers: int | None) -> None:
    """Be the head at `address`, or join it, until SIGINT or SIGTERM. A head has no workers unless given.

    What another try cannot mend is a `ValueError`.
    """
    ray_start.split_address(address)
    if workers is None:
        workers = 0 if head else available_cores()
    if workers < 0:
        raise ValueError("the number of workers is negative; give 0 or more")
    ray_start.require_token()
    if head:
        _check_head(address)
    use_one_thread()
    stopping = threading.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: stopping.set())
    with compiling_ahead(workers):
        _keep_up(address, head, workers, stopping)


def _keep_up(address: str, head: bool, workers: int, stopping: threading.Event) -> None:
    pause_s = 0.5
    while not stopping.is_set():
        if not head and not ray_start.head_answers(address):
            _say(f"Waiting for the Ray head at {address}")
            pause_s = 0.5
            while not ray_start.head_answers(address):
                if stopping.wait(1):
                    return
        scratch, started = scratch_folder(), time.monotonic()
        arguments = address, "head" if head else "member", str(workers), str(scratch / _REFUSAL)
        child = Child(
            [sys.executable, "-P", "-c", _NODE, *arguments],
            scratch=scratch,
            environment=ray_start.environment(address, scratch),
        )
        try:
            while child.process.poll() is None and not stopping.wait(0.5):
                pass
            if (scratch / _REFUSAL).exists():
                raise ValueError((scratch / _REFUSAL).read_text())
        finally:
            child.stop(grace_s=5)
        pause_s = 1 if time.monotonic() - started > _STEADY_S else min(2 * pause_s, _LONGEST_PAUSE_S)
        stopping.wait(pause_s)


def _check_head(address: str) -> None:
    host, port = ray_start.split_address(address)
    if not ray_start.is_loopback(host):
        if not os.environ.get("RAY_AUTH_TOKEN"):
            raise ValueError(
                "whoever reaches a Ray head can run code on it; set RAY_AUTH_TOKEN to one secret "
                "on the head, the other nodes and the service"
            )
        try:
            own_ip, _ = ray_start.route_to(host, port)
        except OSError as error:
            raise ValueError(f"{host} cannot be found ({error}); give this machine's address") from None
        if ray_start.is_loopback(own_ip):
            raise ValueError(f"{host} means loopback here; give an address that the other nodes can reach")
    if ray_start.head_answers(address):
        raise ValueError(f"something already listens at {address}; choose another port")


def hold_node() -> None:
    """Start a node, and return when a process that it cannot do without has died."""
    address, role, workers, refusal = sys.argv[1:]
    try:
        node = ray_start.start_node(address, head=role == "head", workers=int(workers))
    except ray_start.RefusedError as error:
        Path(refusal).write_text(str(error))
        return
    vital = [
        node.all_processes[name][0].process for name in ("raylet", "gcs_server") if name in node.all_processes
    ]
    # On SIGTERM a raylet takes its leave of the head, which then need not wait for missed heartbeats.
    signal.signal(signal.SIGTERM, lambda *_: vital[0].terminate())
    _say(f"Ray {role} of {address} is up, with {workers} workers")
    while all(process.poll() is None for process in vital):
        time.sleep(0.25)
    _say("The Ray node has stopped")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
