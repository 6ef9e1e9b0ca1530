"""An external server that fails over, is full or lacks replicas: a Valkey, and any others that are named."""

import contextlib
import os
import threading

import pytest
import redis

from spinsmith_workers.inline import run_inline
from tests.service.harness import free_port, live_service, until

WALK = {"kind": "walk", "rounds": 40, "tasks": 2}


OTHERS = [path for path in os.environ.get("SPINSMITH_TEST_REDIS_SERVERS", "").split(os.pathsep) if path]


@pytest.fixture(params=[None, *(pytest.param(path, marks=pytest.mark.slow) for path in OTHERS)])
def start_valkey(request, processes, tmp_path_factory):
    """Gives a server's port, its Unix socket and a client."""

    def start(*options):
        port, folder = free_port(), tmp_path_factory.mktemp("v")
        quick = "--appendonly", "no", "--repl-diskless-sync-delay", 0
        processes.redis(
            port, "--dir", folder, "--unixsocket", folder / "s", *quick, *options, server=request.param
        )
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
        campaign = api.wait(api.campaign(WALK | {"rounds": 1}, seeds=[0, 1]), "campaigns")["id"]
    client.script_flush()
    client.config_set("maxmemory", 5_000_000)
    with live_service(tmp_path / "state", **settings) as api:
        assert "Redis is out of memory" in caplog.text
        assert api.post("/v1/jobs", json=WALK).status_code == 507
        assert api.post("/v1/files", params={"name": "a"}, content=b"1").status_code == 507
        parts = "", "/spec", "/history", "/preview", "/artifacts/walk.csv"
        for path in (
            *(f"/v1/jobs/{large}{part}" for part in parts),
            *(f"/v1/campaigns/{campaign}{part}" for part in ("", "/spec", "/summary")),
            *("/readyz", "/metrics", "/v1/cluster", "/v1/jobs", "/v1/campaigns", "/v1/scanners"),
        ):
            assert api.get(path).status_code == 200, path
        assert api.delete(f"/v1/jobs/{large}").status_code == 204
        until(lambda: client.info("memory")["used_memory"] < 4_000_000)
        assert api.result(api.submit(WALK)) == run_inline(WALK).files["walk.csv"]


def test_a_job_fails_saying_so_when_redis_fills_and_goes_on_afterwards(start_valkey, start_service):
    port, _, client = start_valkey()
    api = start_service(redis=f"redis://127.0.0.1:{port}")
    job_id = api.submit(WALK | {"sleep_s": 0.02})
    api.wait_for_rounds(job_id)
    client.config_set("maxmemory", 1)
    assert api.wait(job_id)["error"].startswith("Redis is out of memory")
    client.config_set("maxmemory", 0)
    api.post(f"/v1/jobs/{job_id}/retry").raise_for_status()
    assert api.result(job_id) == run_inline(WALK).files["walk.csv"]


def test_a_service_waits_for_the_replicas_that_redis_wants(start_valkey, start_service):
    port, _, client = start_valkey("--min-replicas-to-write", 1)

    def allow_writes():
        until(lambda: "errorstat_NOREPLICAS" in client.info("errorstats"))
        client.config_set("min-replicas-to-write", 0)

    (operator := threading.Thread(target=allow_writes)).start()
    api = start_service(redis=f"redis://127.0.0.1:{port}")
    operator.join()
    job_id = api.submit(WALK | {"sleep_s": 0.01})
    client.config_set("min-replicas-to-write", 1)
    for response in api.get("/readyz"), api.post("/v1/jobs", json=WALK):
        assert response.status_code == 503
        assert "too few replicas" in response.text
    assert api.get(f"/v1/jobs/{job_id}/history").status_code == 200
    client.config_set("min-replicas-to-write", 0)
    assert api.result(job_id) == run_inline(WALK).files["walk.csv"]
