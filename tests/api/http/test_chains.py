"""Specs that take another job's file, or name a saved scanner."""

import json

import numpy as np
import pytest

ENDLESS = {"rounds": 10**6, "sleep_s": 0.02}


def of(job_id, name="walk.csv"):
    return {"job": job_id, "file": name}


def total(table):
    return pytest.approx(np.loadtxt(table.decode().splitlines()[1:]).sum())


def refusal(api, spec):
    response = api.post("/v1/jobs", json={"kind": "walk"} | spec)
    assert response.status_code == 422
    return response.json()["detail"]


def test_a_job_waits_for_its_parent_and_outlives_it(api, tmp_path):
    parent = api.submit(**ENDLESS)
    api.post(f"/v1/jobs/{parent}/cancel")
    assert "was cancelled" in refusal(api, {"data": of(parent)})

    parent = api.submit(rounds=10, tasks=1, sleep_s=0.05)
    child = api.submit(data=of(parent))
    campaign = api.campaign({"data": of(parent)}, grid={"data.job": [parent, child]})
    assert (api.job(child)["state"], api.job(child)["parents"]) == ("queued", [parent])
    assert api.job(parent)["state"] in ("queued", "running")
    table = api.result(parent)
    assert api.delete(f"/v1/jobs/{parent}").status_code == 204
    assert api.wait(child)["metrics"]["sum"] == total(table)
    assert json.loads(api.result(child, "result.json"))["spec"]["data"] == of(parent)
    api.wait(campaign, "campaigns")
    sums = {
        job["parameters"]["data.job"]: job["metrics"]["sum"]
        for job in api.read("/v1/jobs", campaign=campaign)["jobs"]
    }
    assert sums == {parent: total(table), child: total(api.result(child))}

    again = api.submit(api.read(f"/v1/jobs/{child}/spec"))
    assert api.wait(again)["metrics"]["sum"] == total(table)
    for path in f"jobs/{child}", f"campaigns/{campaign}", f"jobs/{again}":
        assert (tmp_path / "state" / "artifacts" / parent).exists()
        api.delete(f"/v1/{path}").raise_for_status()
    assert not list((tmp_path / "state" / "artifacts").iterdir())
    assert refusal(api, {"data": of(parent)}).startswith("data.job: there is no job")


def test_a_parents_failure_runs_down_the_chain_and_a_retry_mends_it(api, tmp_path):
    (fault := tmp_path / "fault").touch()
    parent = api.submit(rounds=5, tasks=1, sleep_s=0.1, fault="limit", fault_while=str(fault))
    child = api.submit(data=of(parent))
    grandchild = api.submit(data=of(child))
    assert f"job {child} has failed" in api.wait(grandchild)["error"]
    assert f"job {parent} has failed" in api.job(child)["error"]
    fault.unlink()
    for job_id in parent, child, grandchild:
        api.post(f"/v1/jobs/{job_id}/retry").raise_for_status()
    assert api.wait(grandchild)["metrics"]["sum"] == total(api.result(child))


def test_a_spec_that_waits_is_checked_as_far_as_it_can_be(api):
    parent = api.submit(**ENDLESS)
    assert refusal(api, {"data": of(parent), "task": 2}) == "task: unknown key; did you mean 'tasks'?"
    assert refusal(api, {"data": of(12)}).startswith("data.job: 12 is no job's id")
    child = api.submit(data=of(parent))
    other = api.submit()
    assert "it has walk.csv" in refusal(api, {"data": of(api.wait(other)["id"], "../walk.csv")})
    assert api.job(child)["state"] == "queued"
    api.post(f"/v1/jobs/{parent}/cancel")
    assert "was cancelled" in api.wait(child)["error"]


def test_a_saved_scanner_reaches_a_job_as_it_was_at_submission(api):
    assert api.put("/v1/scanners/Prisma 3T", content="max_b1_ut: 11").status_code == 200
    api.put("/v1/scanners/terra", json={"max_b1_ut": 12})
    parent = api.submit(rounds=5, tasks=1, sleep_s=0.1)
    job_id = api.submit(scanner="Prisma 3T", data=of(parent))
    campaign = api.campaign({"data": of(parent)}, grid={"scanner": ["Prisma 3T", "terra"]})
    api.put("/v1/scanners/Prisma 3T", json={"max_b1_ut": 13})
    assert api.delete("/v1/scanners/terra").status_code == 204
    assert api.read("/v1/scanners") == {"scanners": {"Prisma 3T": {"max_b1_ut": 13}}}
    assert api.wait(job_id)["metrics"]["max_b1_ut"] == 11
    api.wait(campaign, "campaigns")
    assert [job["metrics"]["max_b1_ut"] for job in api.read("/v1/jobs", campaign=campaign)["jobs"]] == [
        12,
        11,
    ]
    assert refusal(api, {"scanner": "prisma 3T"}).endswith("did you mean 'Prisma 3T'?")
    assert "max_b1_ut" in api.put("/v1/scanners/bad", json={"max_b1": 1}).json()["detail"]
    assert api.put("/v1/scanners/mine.yaml", json={}).status_code == 422


def test_a_scanners_name_may_hold_a_slash_but_one_that_ends_an_address_is_dropped(api):
    assert api.put("/v1/scanners/3T%20%2F%20Bay%202", json={"max_b1_ut": 11}).status_code == 200
    assert api.get("/v1/scanners/3T / Bay 2/", follow_redirects=True).json() == {"max_b1_ut": 11}
    assert list(api.get("/v1/scanners/", follow_redirects=True).json()["scanners"]) == ["3T / Bay 2"]
