"""Deaths and restarts, with the in-process pool. test_faults.py has those of a cluster."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import signal
import subprocess

import psutil
import pytest
import redis
import uvicorn
from threadpoolctl import threadpool_info, threadpool_limits

from spinsmith_service import folder, runner
from spinsmith_service.errors import StartError
from spinsmith_workers.inline import run_inline
from tests.service.harness import SPINSMITH, Processes, alive, family, free_port, kill, live_service, until
from tests.service.namespaces import in_namespaces

WALK = {"kind": "walk", "rounds": 40, "tasks": 2}
SLOW_WALK = WALK | {"sleep_s": 0.02}


def undisturbed():
    return run_inline(WALK).files["walk.csv"]


def assert_finishes_undisturbed(api, job_id):
    assert api.result(job_id) == undisturbed()
    assert [point["done"] for point in api.read(f"/v1/jobs/{job_id}/history")["points"]] == list(range(1, 41))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["KILL", "TERM"])
def test_a_stopped_service_leaves_no_process_and_its_jobs_resume(processes, start_service, tmp_path, number):
    service, api = processes.serve("--workers", 1, "--state", tmp_path / "state")
    with api:
        job_id = api.submit(SLOW_WALK | {"diary": str(tmp_path / "diary")})
        api.wait_for_rounds(job_id, 10)
        everybody = family(service)
        last_acknowledged = api.submit(WALK)
        service.send_signal(number)
    assert service.wait() == (0 if number == signal.SIGTERM else -number)
    api = start_service()
    assert_finishes_undisturbed(api, job_id)
    assert_finishes_undisturbed(api, last_acknowledged)
    tasks = [line.split()[2] for line in (tmp_path / "diary").read_text().splitlines() if "task" in line]
    assert 0 < tasks.count(str(os.getpid())) <= 60
    until(lambda: not alive(everybody), timeout_s=20)


def test_the_embedded_valkey_is_started_again(api):
    job_id = api.submit(SLOW_WALK)
    api.wait_for_rounds(job_id)
    [valkey] = [child for child in psutil.Process().children() if child.name() == "valkey-server"]
    kill(valkey)
    assert_finishes_undisturbed(api, job_id)


def test_a_state_folder_serves_one_embedded_valkey(api, start_service, monkeypatch):
    monkeypatch.setattr("spinsmith_service.valkey._LOCK_PATIENCE_S", 0)
    with pytest.raises(StartError, match="another Spinsmith is using"):
        start_service()
    api.result(api.submit())


@pytest.mark.slow
def test_an_interrupted_run_resumes_when_repeated(processes, tmp_path):
    diary = tmp_path / "diary"
    (tmp_path / "walk.json").write_text(json.dumps(SLOW_WALK | {"diary": str(diary)}))
    command = [*SPINSMITH, "run", "walk.json", "--out", "out", "--workers", 1]
    first = processes.start(command)
    until(lambda: diary.exists() and diary.read_text().count("task") > 20)
    everybody = family(first)
    first.kill()
    second = processes.start(command)
    assert second.wait() == 0, second.log.read_text()
    assert (tmp_path / "out/walk.csv").read_bytes() == undisturbed()
    assert diary.read_text().count(f"task None {second.pid}") < 80
    until(lambda: not alive(everybody), timeout_s=20)


@pytest.mark.slow
def test_a_paused_service_loses_its_job_to_another_and_cannot_spoil_it(processes, tmp_path):
    port = free_port()
    processes.redis(port)
    url = f"redis://127.0.0.1:{port}"
    paused, first = processes.serve("--workers", 1, "--state", "first", "--redis", url, SPINSMITH_LEASE_S="1")
    with first:
        job_id = first.submit(SLOW_WALK | {"data": {"file": first.upload("data.csv", b"1\n2\n")}})
        first.wait_for_rounds(job_id)
        paused.send_signal(signal.SIGSTOP)
        with live_service(tmp_path / "second", redis=url, lease_s=1) as second:
            second.wait_for_rounds(job_id, 20)
            paused.send_signal(signal.SIGCONT)
            assert_finishes_undisturbed(second, job_id)
        # The two share nothing but Redis, through which the upload went one way and the result the other.
        assert first.result(job_id) == undisturbed()
        assert first.job(job_id)["metrics"]["sum"] == 3
    until(lambda: "job stopped" in paused.log.read_text())


def test_a_redis_that_is_out_of_memory_fails_jobs_clearly(processes, start_service):
    port = free_port()
    processes.redis(port)
    api = start_service(redis=f"redis://127.0.0.1:{port}")
    finished, job_id = api.wait(api.submit())["id"], api.submit(SLOW_WALK)
    api.wait_for_rounds(job_id)
    with redis.Redis("127.0.0.1", port) as client:
        client.config_set("maxmemory", 1)
        assert "Redis is out of memory" in api.wait(job_id)["error"]
        assert api.post("/v1/jobs", json=WALK).status_code == 507
        assert api.delete(f"/v1/jobs/{finished}").status_code == 204
        client.config_set("maxmemory", 0)
    api.post(f"/v1/jobs/{job_id}/retry")
    assert_finishes_undisturbed(api, job_id)


def test_two_services_share_a_campaign_and_run_each_job_once(processes, start_service, tmp_path, monkeypatch):
    port, diary = free_port(), tmp_path / "diary"
    processes.redis(port)
    url = f"redis://127.0.0.1:{port}"
    first, second = start_service(redis=url, lease_s=60, files="folder"), start_service(redis=url, lease_s=60)
    base = {"rounds": 1, "tasks": 1, "sleep_s": 0.08, "diary": str(diary)}
    campaign_id = first.campaign(base, seeds=list(range(40)))
    assert second.wait(campaign_id, "campaigns")["counts"]["succeeded"] == 40
    tasks = [line.split()[1] for line in diary.read_text().splitlines() if line.startswith("task")]
    assert sorted(tasks) == sorted(f"seed={seed}" for seed in range(40))
    assert all('outcome="done"} 0.0' not in api.get("/metrics").text for api in (first, second))
    monkeypatch.setattr("spinsmith_service.housekeeping._PATIENCE_S", 0)
    with pytest.raises(StartError, match="the same --state"), live_service(tmp_path / "other", redis=url):
        pass
    with pytest.raises(StartError, match="SPINSMITH_FILES=folder"):
        start_service(redis=url, files="redis")


@pytest.mark.slow
def test_a_job_that_kills_its_service_every_time_is_failed_and_spares_the_rest(processes, tmp_path):
    options = "--workers", 1, "--state", tmp_path / "state"
    service, api = processes.serve(*options)
    with api:
        killer = api.submit(rounds=10**6, sleep_s=0.01, fault="crash", fault_while=str(tmp_path / "armed"))
        bystander = api.submit(SLOW_WALK)
    (tmp_path / "armed").touch()
    for _ in range(runner.MOST_STRIKES - 1):
        assert service.wait() == -signal.SIGKILL
        service = processes.start([*SPINSMITH, "serve", "--port", 0, *options])
    service.wait()
    with processes.serve(*options)[1] as api:
        assert "the service died 8 times" in api.wait(killer)["error"]
        assert api.result(bystander) == undisturbed()


def test_a_full_disk_fails_clearly_and_a_retry_goes_on(api, monkeypatch):
    job_id = api.submit(SLOW_WALK)
    api.wait_for_rounds(job_id)
    with monkeypatch.context() as patch:
        patch.setattr(folder.StateFolder, "free_bytes", lambda _: 1000)
        assert "disk is full" in api.wait(job_id)["error"]
        assert api.post("/v1/jobs", json=WALK).status_code == 507
        assert api.post("/v1/files", content=b"1").status_code == 507
    api.post(f"/v1/jobs/{job_id}/retry")
    assert_finishes_undisturbed(api, job_id)


@pytest.mark.slow
def test_a_disk_that_really_fills_loses_nothing(tmp_path):
    in_namespaces(fill_a_small_disk, tmp_path)


def fill_a_small_disk(tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "none", tmp_path], check=True)
    with live_service(tmp_path / "state") as api:
        assert api.post("/v1/files", content=bytes(30 * 10**6)).status_code == 507
        job_id = api.submit(WALK | {"sleep_s": 0.1})
        api.wait_for_rounds(job_id)
        with contextlib.suppress(OSError):
            (tmp_path / "filler").write_bytes(bytes(30 * 10**6))
        assert api.post("/v1/jobs", json=WALK).status_code == 507

        def tells_why():
            return "disk is full" in api.get(f"/v1/jobs/{job_id}").text

        until(tells_why)
        (tmp_path / "filler").unlink()
        until(lambda: api.get("/readyz").status_code == 200)
        if api.wait(job_id)["state"] == "failed":
            api.post(f"/v1/jobs/{job_id}/retry").raise_for_status()
        assert_finishes_undisturbed(api, job_id)


@pytest.mark.slow
@pytest.mark.parametrize("body", ["run_on_a_small_disk", "run_a_campaign_on_a_small_disk"])
def test_a_run_whose_disk_fills_keeps_its_checkpoint_and_resumes(tmp_path, body):
    in_namespaces(globals()[body], tmp_path)


def run_a_campaign_on_a_small_disk(folder):
    """The disk is filled to its last byte, which also stops Valkey."""
    run_on_a_small_disk(folder, lambda spec: {"base": spec}, spare_bytes=0)


def run_on_a_small_disk(folder, wrapped=lambda spec: spec, spare_bytes=4 * 10**6):
    disk, diary = folder / "disk", folder / "diary"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "none", disk], check=True)
    (folder / "walk.json").write_text(json.dumps(wrapped(WALK | {"sleep_s": 0.05, "diary": str(diary)})))
    command = [*SPINSMITH, "run", "walk.json", "--out", disk / "out", "--workers", 1]
    with contextlib.closing(Processes(folder)) as processes:
        first = processes.start(command)
        until(lambda: diary.exists() and diary.read_text().count("task") > 20)
        with contextlib.suppress(OSError):
            (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - spare_bytes))
        assert first.wait(120) == 1
        assert re.search("disk is full|No space left", first.log.read_text())
        assert "Traceback" not in first.log.read_text()
        (disk / "filler").unlink()
        second = processes.start(command)
        assert second.wait(120) == 0, second.log.read_text()
    [result] = (disk / "out").rglob("walk.csv")
    assert result.read_bytes() == undisturbed()
    assert diary.read_text().count(f"task None {second.pid}") <= 64
    assert not (disk / "out/.spinsmith").exists()


def test_a_start_clears_away_half_written_files_and_nothing_of_the_user(start_service, tmp_path):
    drafts = tmp_path / "state/drafts"
    (drafts / "0123456789abcdef").mkdir(parents=True)
    (drafts / "thesis.tex").touch()
    start_service()
    assert [path.name for path in drafts.iterdir()] == ["thesis.tex"]


def test_a_service_that_is_stopped_while_its_server_starts_closes_that_server(tmp_path, monkeypatch):
    servers, startup = [], uvicorn.Server.startup

    async def late_startup(server, sockets):
        await asyncio.sleep(0.5)
        await startup(server, sockets)
        servers.extend(server.servers)

    monkeypatch.setattr(uvicorn.Server, "startup", late_startup)
    with live_service(tmp_path / "state"):
        pass
    assert [server.is_serving() for server in servers] == [False]


def test_a_service_gives_the_process_its_threads_back(tmp_path):
    with threadpool_limits(2):
        with live_service(tmp_path / "state") as api:
            assert api.wait(api.submit())["metrics"]["threads"] == 1
        assert max(pool["num_threads"] for pool in threadpool_info()) == 2
