"""The private Ray of `spinsmith serve --workers 2`."""

import contextlib
import io
import re
import sys

import numpy as np
import psutil
import pytest

from spinsmith_workers.inline import run_inline
from spinsmith_workers.pool.node import run_node
from tests.service.harness import Processes, alive, family, kill, until
from tests.service.namespaces import in_namespaces

WALK = {"kind": "walk", "rounds": 20, "tasks": 5}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ray")
    (folder / "jinja2.py").write_text("raise ImportError('a script in the working folder was imported')")
    with contextlib.closing(Processes(folder)) as processes:
        service, api = processes.serve("--workers", 2, "--state", folder / "state", OPENBLAS_NUM_THREADS="2")
        with api:
            yield service, api
        everybody = family(service)
        service.kill()
        until(lambda: not alive(everybody), timeout_s=20)


def test_two_workers_give_the_bits_of_one_and_each_builds_the_job_once(served, tmp_path):
    _, api = served
    job_id = api.submit(WALK | {"sleep_s": 0.03, "diary": str(tmp_path / "diary")})
    assert api.result(job_id) == run_inline(WALK).files["walk.csv"]
    assert api.job(job_id)["metrics"]["threads"] == 1
    lines = [line.split() for line in (tmp_path / "diary").read_text().splitlines()]
    workers = {pid for event, _, pid in lines if event == "task"}
    assert len(workers) >= 2
    assert sorted(pid for event, _, pid in lines if event == "build") == sorted(workers)


def test_a_large_array_reaches_the_workers(served):
    _, api = served
    stream = io.BytesIO()
    np.save(stream, np.full(5_000_000, 0.5))
    job = api.wait(api.submit(data={"file": api.upload("data.npy", stream.getvalue())}))
    assert job["metrics"]["sum"] == 2_500_000


@pytest.mark.slow
def test_cancelling_ends_tasks_that_would_run_for_an_hour(served, tmp_path):
    _, api = served
    diary = tmp_path / "diary"
    job_id = api.submit(busy_s=3600, diary=str(diary))
    until(lambda: diary.exists() and diary.read_text().count("task") == 2)
    workers = [psutil.Process(int(line.split()[2])) for line in diary.read_text().splitlines()]
    api.post(f"/v1/jobs/{job_id}/cancel")
    until(lambda: not alive(workers) and api.read("/v1/cluster")["busy"] == 0)
    api.result(api.submit())


@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_fails_only_its_own_job(served):
    _, api = served
    killer, bystander = api.submit(fault="crash", tasks=1), api.submit(WALK | {"sleep_s": 0.05})
    assert "worker crashed or ran out of memory 6 times: WorkerCrashedError" in api.wait(killer)["error"]
    assert api.result(bystander) == run_inline(WALK).files["walk.csv"]


@pytest.mark.slow
def test_a_private_ray_that_dies_is_started_again(served):
    service, api = served
    job_id = api.submit(WALK | {"sleep_s": 0.05})
    api.wait_for_rounds(job_id)
    [raylet] = [process for process in family(service) if process.name() == "raylet"]
    kill(raylet)
    assert api.result(job_id) == run_inline(WALK).files["walk.csv"]


@pytest.mark.slow
def test_the_embedded_parts_use_loopback_alone_and_leave_nothing(tmp_path):
    trace = in_namespaces(serve_one_job, tmp_path, traced=True)
    addresses = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', trace)
    assert len(addresses) > 10
    assert set(addresses) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "htons(53)" not in trace


def serve_one_job(folder):
    with contextlib.closing(Processes(folder)) as processes:
        service, api = processes.serve("--workers", 2, "--state", folder / "state")
        with api:
            api.result(api.submit(rounds=10, sleep_s=0.5))
        everybody = family(service)
        scratch = {process.environ().get("RAY_TMPDIR") for process in everybody} - {None}
        assert scratch
        service.terminate()
        assert service.wait() == 0
        until(lambda: not alive(everybody), timeout_s=10)
        assert not any((folder / path).exists() for path in scratch)


def test_a_head_that_others_can_reach_needs_a_token(monkeypatch):
    monkeypatch.delenv("RAY_AUTH_TOKEN", raising=False)
    with pytest.raises(ValueError, match="RAY_AUTH_TOKEN"):
        run_node("head.invalid:6380", head=True, workers=0)
    with pytest.raises(ValueError, match="HOST:PORT"):
        run_node("ray://head:10001", head=False, workers=1)


@pytest.mark.slow
def test_an_idle_service_and_its_workers_load_the_kernels(processes, tmp_path):
    command = [
        sys.executable,
        "-m",
        "spinsmith",
        "serve",
        "--port",
        0,
        "--workers",
        2,
        "--state",
        tmp_path / "state",
    ]
    service = processes.start(command)

    def have_numba():
        with contextlib.suppress(psutil.Error):
            return sum(any("llvmlite" in m.path for m in p.memory_maps()) for p in family(service)) >= 2

    until(have_numba, every_s=1)
