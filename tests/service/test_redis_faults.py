"""An external Valkey that fails over, or is full."""

import contextlib

import pytest
import redis

from spinsmith_workers.inline import run_inline
from tests.service.harness import free_port, live_service, until

WALK = {"kind": "walk", "rounds": 40, "tasks": 2}


@pytest.fixture
def start_valkey(processes, tmp_path_factory):
    """Gives a server's port, its Unix socket and a client."""

    def start(*options):
        port, folder = free_port(), tmp_path_factory.mktemp("v")
        quick = "--appendonly", "no", "--repl-diskless-sync-delay", 0
        processes.redis(port, "--dir", folder, "--unixsocket", folder / "s", *quick, *options)
        return port, folder / "s", stack.enter_context(redis.Redis("127.0.0.1", port))

    with contextlib.ExitStack() as stack:
        yield start


def test_a_failover_is_told_and_then_followed(start_valkey, start_service, tmp_path_factory, caplog):
    old_port, old_socket, old = start_valkey()
    new_port, new_socket, new = start_valkey("--replicaof", "127.0.0.1", old_port)
    until(lambda: new.info("replication")["master_link_status"] == "up")
    # Like a name in DNS, the link leads new connections elsewhere, and leaves the open ones alone.
    name = tmp_path_factory.mktemp("n") / "s"
    name.symlink_to(old_socket)
    api = start_service(redis=f"unix://{name}")
    job_id = api.submit(WALK | {"sleep_s": 0.02})
    api.wait_for_rounds(job_id)
    old.execute_command("FAILOVER", "TO", "127.0.0.1", new_port)
    until(lambda: old.info("replication")["master_failover_state"] == "no-failover")

    for response in api.get("/readyz"), api.post("/v1/jobs", json=WALK):
        assert response.status_code == 503
        assert "read-only replica" in response.text
    assert "read-only replica" in caplog.text

    name.with_name("next").symlink_to(new_socket)
    name.with_name("next").replace(name)
    later = api.submit(WALK)
    assert api.get("/readyz").status_code == 200
    assert api.result(job_id) == api.result(later) == run_inline(WALK).files["walk.csv"]


@pytest.mark.parametrize("files", ["redis", "folder"])
def test_a_service_starts_on_a_full_redis_and_deleting_mends_it(start_valkey, tmp_path, caplog, files):
    port, _, client = start_valkey()
    settings = {"redis": f"redis://127.0.0.1:{port}", "files": files}
    with live_service(tmp_path / "state", **settings) as api:
        large = api.wait(api.submit(fault_while="x" * 6_000_000))["id"]
    client.script_flush()
    client.config_set("maxmemory", 5_000_000)
    with live_service(tmp_path / "state", **settings) as api:
        assert "Redis is out of memory" in caplog.text
        assert api.post("/v1/jobs", json=WALK).status_code == 507
        assert api.delete(f"/v1/jobs/{large}").status_code == 204
        until(lambda: client.info("memory")["used_memory"] < 4_000_000)
        assert api.result(api.submit(WALK)) == run_inline(WALK).files["walk.csv"]
