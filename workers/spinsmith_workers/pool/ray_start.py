"""The one way in which Ray is started, so that it contacts nothing but its own cluster.

By default Ray asks cloud metadata addresses where it runs, reports its usage, finds its own address by
way of a public DNS server and listens on every interface. `ray.init` and `ray start` cannot turn all of
that off, so this module builds the node itself, from private parts of a pinned Ray. A test traces it.
"""

import ipaddress
import os
import re
import secrets
import socket
from pathlib import Path
from typing import Any

import psutil

from spinsmith_workers.pool.machine import memory_bytes

CPU_LABEL = "spinsmith-cpu"
_OBJECT_STORE_BYTES = 80 * 2**20, 4 * 10**9
"""The least that Ray accepts, and a little over the arrays that a service lets run at once."""

_SETTINGS = {
    # Despite its name, this only stops Ray from looking for its own address, which we give it.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_DISABLE_IMPORT_WARNING": "1",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}
# A killed node is noticed in about 5 s, a silent one in 30 s and a lost head in 10 s.
_SYSTEM_CONFIG: dict[str, Any] = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 5000,
    "health_check_failure_threshold": 5,
    "gcs_rpc_server_reconnect_timeout_s": 10,
    "process_group_cleanup_enabled": False,  # Workers stay in our process group, and so end with it.
    "worker_niceness": 0,
}


class RefusedError(Exception):
    """The cluster will not take this node, for a reason that the message tells with its mend."""


def require_token() -> None:
    """Raise a `ValueError` if Ray would abort for want of a token, as it does even on loopback."""
    path = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or os.path.expanduser("~/.ray/auth_token"))  # noqa: PTH111
    is_off = os.environ.get("RAY_AUTH_MODE", "").lower() == "disabled"
    if not (os.environ.get("RAY_AUTH_TOKEN") or is_off or os.access(path, os.R_OK)):
        raise ValueError(
            "whoever reaches a Ray cluster can run code on it, so it needs a token, even on loopback; set "
            "RAY_AUTH_TOKEN to one secret, such as that of `openssl rand -hex 24`, for the head, the other "
            "nodes and the service"
        )


def split_address(address: str) -> tuple[str, int]:
    """The host and port of a Ray head, or a `ValueError` that says how to write them."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f"the Ray address is {address!r}; give the head's HOST:PORT, such as ray-head:6380")
    return host.strip("[]"), int(port)


def is_loopback(host: str) -> bool:
    """Whether a name or address can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def environment(address: str | None, scratch: Path) -> dict[str, str]:
    """The variables of a process that will start a node: of the cluster at `address`, or of a private one."""
    # Ray opens its own folder to all users, so that one lies inside the private one.
    variables = os.environ | _SETTINGS | {"RAY_TMPDIR": str(scratch / "r")}
    for name in "RAY_ADDRESS", "SPINSMITH_TOKENS", "SPINSMITH_REDIS":
        variables.pop(name, None)
    if address is None:
        variables.pop("RAY_REDIS_ADDRESS", None)
        variables |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    elif "RAY_AUTH_TOKEN" in variables:
        variables.setdefault("RAY_AUTH_MODE", "token")
    return variables


def start_node(address: str | None, *, head: bool, workers: int) -> Any:
    """Start a Ray node, in a process that has the `environment` of the same address."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams
    from ray.exceptions import AuthenticationError

    from spinsmith_workers.framework.processor import cpu_type

    class QuietNode(Node):
        def start_api_server(self, **_: object) -> None:
            """Left out: this process probes for clouds, even with the dashboard and statistics off."""

    host, port = split_address(address) if address else ("127.0.0.1", 0)
    own_ip, head_ip = route_to(host, port)
    parameters = RayParams(
        node_ip_address=own_ip,
        gcs_address=None if head else f"{head_ip}:{port}",
        gcs_server_port=port if head else None,
        num_cpus=workers,
        num_gpus=0,
        resources={"TPU": 0},
        labels={CPU_LABEL: cpu_type()},
        # Left to itself, Ray counts what is free at this moment, and does not start beside a large neighbour.
        memory=memory_bytes() - _object_store_bytes(),
        object_store_memory=_object_store_bytes(),
        temp_dir=os.environ["RAY_TMPDIR"],
        include_dashboard=False,
        include_log_monitor=False,  # type: ignore[arg-type]
        no_monitor=True,
        _system_config=_SYSTEM_CONFIG if head else None,
    )
    try:
        return QuietNode(parameters, head=head, shutdown_at_exit=False, spawn_reaper=False)
    except AuthenticationError:
        raise RefusedError(
            f"the Ray head at {address} refuses this machine's token; give both the same RAY_AUTH_TOKEN"
        ) from None
    except RuntimeError as error:
        versions = re.findall(r"Ray: (\S+)\s+Python: (\S+)", str(error))
        if len(versions) != 2:
            raise
        theirs, ours = (f"Python {python} with Ray {ray}" for ray, python in versions)
        raise RefusedError(
            f"this machine has {ours}, and the head at {address} has {theirs}; "
            "Ray needs the same versions on all machines, to the last digit"
        ) from None


def route_to(host: str, port: int) -> tuple[str, str]:
    """The two ends of the way to the head. Connecting a datagram socket sends nothing."""
    if is_loopback(host):
        return "127.0.0.1", "127.0.0.1"
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, port))
        return probe.getsockname()[0], probe.getpeername()[0]


def _object_store_bytes() -> int:
    """Room for the arrays of the running jobs. It is only reserved; past it Ray spills to disk."""
    room = psutil.disk_usage("/dev/shm").free if Path("/dev/shm").is_dir() else 2 * 10**9
    least, most = _OBJECT_STORE_BYTES
    return max(least, min(most, memory_bytes() // 4, int(0.9 * room)))


def head_answers(address: str) -> bool:
    """Whether anything listens at the head's address."""
    try:
        socket.create_connection(split_address(address), timeout=3).close()
    except OSError:
        return False
    return True
