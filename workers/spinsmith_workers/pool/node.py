"""One machine of a cluster: a Ray node that starts again whenever it, or its head, is lost."""

import contextlib
import math
import os
import signal
import sys
import threading
import time
from pathlib import Path

from spinsmith_workers.pool import ray_start
from spinsmith_workers.pool.children import Child, scratch_folder
from spinsmith_workers.pool.threads import use_one_thread

_NODE = "from spinsmith_workers.pool.node import hold_node; hold_node()"


def available_cores() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # A container may have a quota of processor time.
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def run_node(address: str, *, head: bool, workers: int | None) -> None:
    """Be the head at `address`, or join it, until SIGINT or SIGTERM. A head has no workers unless given."""
    ray_start.split_address(address)
    if workers is None:
        workers = 0 if head else available_cores()
    if workers < 0:
        raise ValueError("the number of workers is negative; give 0 or more")
    if head:
        _check_head(address)
    use_one_thread()
    stopping = threading.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: stopping.set())
    while not stopping.is_set():
        if not head and not ray_start.head_answers(address):
            _say(f"Waiting for the Ray head at {address}")
            while not ray_start.head_answers(address):
                if stopping.wait(1):
                    return
        scratch = scratch_folder()
        command = [sys.executable, "-P", "-c", _NODE, address, "head" if head else "member", str(workers)]
        child = Child(command, scratch=scratch, environment=ray_start.environment(address, scratch))
        try:
            while child.process.poll() is None and not stopping.wait(0.5):
                pass
        finally:
            child.stop(grace_s=5)
        stopping.wait(1)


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
    address, role, workers = sys.argv[1:]
    node = ray_start.start_node(address, head=role == "head", workers=int(workers))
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
