"""Estimates, caps, progress within a task, and expiry."""

import itertools
import time
from datetime import timedelta

import pytest

from spinsmith_service import housekeeping, runner
from tests.service.harness import until

HOUR = {"kind": "walk", "rounds": 3600, "tasks": 1, "sleep_s": 1}


def test_time_is_estimated_and_capped_before_anything_is_queued(start_service):
    api = start_service(max_job_core_hours=5, max_campaign_core_hours=100)
    assert api.post("/v1/estimates", json=HOUR).json() == {"jobs": 1, "core_hours": 1}
    sweep = {"base": HOUR, "grid": {"tasks": [1, 2, 3]}, "seeds": list(range(10))}
    assert api.post("/v1/estimates", json=sweep).json() == {"jobs": 30, "core_hours": pytest.approx(60)}
    for path, body, fault in [
        ("jobs", HOUR | {"tasks": 6}, "about 6 core-hours, over the limit of 5"),
        ("campaigns", sweep | {"grid": {"tasks": [1, 6]}}, "SPINSMITH_MAX_JOB_CORE_HOURS"),
        ("campaigns", sweep | {"seeds": list(range(3000))}, "about 18,000 core-hours, over the limit of 100"),
    ]:
        assert fault in api.post(f"/v1/{path}", json=body).json()["detail"]
    assert api.read("/v1/search")["items"] == []
    assert api.post("/v1/jobs", json=HOUR | {"sleep_s": 0.01}).json()["estimated_core_hours"] == 0.01


def test_waiting_for_a_parent_is_no_way_round_the_caps(start_service):
    api = start_service(max_job_core_hours=5, max_campaign_core_hours=1.5)
    data = {"job": api.submit(rounds=5, tasks=1, sleep_s=0.1), "file": "walk.csv"}
    job_id, campaign = (
        api.submit(HOUR | {"tasks": 6, "data": data}),
        api.campaign(HOUR | {"data": data}, seeds=[0, 1]),
    )
    assert "over the limit of 5" in api.wait(job_id)["error"]
    assert api.wait(campaign, "campaigns")["counts"]["failed"] == 2


def test_elapsed_time_and_progress_move_during_one_long_task(api, monkeypatch):
    monkeypatch.setattr(runner, "_TICK_S", 0.05)
    job_id = api.submit(rounds=1, tasks=1, sleep_s=1)
    seen = {}
    while (job := api.job(job_id))["state"] in ("queued", "running"):
        if job["progress"].get("fraction") and not job["progress"]["done"]:
            seen[job["elapsed_s"]] = job["progress"]["fraction"]
        time.sleep(0.03)
    assert len(seen) >= 3
    assert all(earlier < later < 1 for earlier, later in itertools.pairwise(seen.values()))
    assert job["progress"] == {"done": 1, "total": 1}


@pytest.mark.parametrize("keep", [None, timedelta(seconds=0.3)])
def test_finished_jobs_expire_only_if_the_operator_says_so(start_service, monkeypatch, tmp_path, keep):
    monkeypatch.setattr(housekeeping, "_EVERY_S", 0.05)
    monkeypatch.setattr(housekeeping, "_SWEEP_EVERY", 1)
    api = start_service(keep_days=keep and keep / timedelta(days=1))
    unfinished = api.campaign({"sleep_s": 0.02}, grid={"rounds": [0, 10**6]})
    job_id, campaign = api.submit(rounds=0), api.campaign({"rounds": 0}, seeds=[0])

    def listed():
        return {item["id"] for item in api.read("/v1/search")["items"]}

    if keep:
        until(lambda: listed() == {unfinished} and not (tmp_path / "state" / "artifacts" / job_id).exists())
    else:
        api.wait(campaign, "campaigns")
        time.sleep(0.5)
        assert listed() == {unfinished, job_id, campaign}
    assert api.read(f"/v1/campaigns/{unfinished}")["progress"]["total"] == 2
