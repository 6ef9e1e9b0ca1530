import contextlib
import csv
import io

import pytest

from spinsmith_service.valkey import EmbeddedValkey
from spinsmith_workers.inline import run_inline
from tests.service.harness import live_service, until


def test_a_campaign_runs_each_combination_once_and_ranks_them(api):
    campaign_id = api.campaign(
        {"rounds": 1}, grid={"offset": [3, 1, 0, 2, -1]}, seeds=[4, 5], rank_by="square"
    )
    campaign = api.wait(campaign_id, "campaigns")
    assert (campaign["state"], campaign["progress"]) == ("succeeded", {"done": 10, "total": 10})
    summary = api.read(f"/v1/campaigns/{campaign_id}/summary", pareto="square,shifted")
    rows = summary["rows"]
    assert [row["metrics"]["square"] for row in rows] == [0, 0, 1, 1, 1, 1, 4, 4, 9, 9]
    assert [row["rank"] for row in rows] == list(range(1, 11))
    # Between the minima of x**2 and (x - 2)**2, a gain in one is a loss in the other.
    offsets = {row["id"]: row["parameters"]["offset"] for row in rows}
    assert [offsets[job_id] for job_id in summary["pareto"]] == [0, 0, 1, 1, 2, 2]
    spec = api.read(f"/v1/jobs/{rows[1]['id']}/spec")
    assert spec == {"kind": "walk", "rounds": 1, "offset": 0, "seed": 5, "name": "offset=0, seed=5"}
    assert api.result(rows[1]["id"]) == run_inline(spec).files["walk.csv"]
    largest = api.read(f"/v1/campaigns/{campaign_id}/summary", rank_by="-shifted")["rows"][0]
    assert largest["parameters"]["offset"] == -1
    assert "choose among" in api.get(f"/v1/campaigns/{campaign_id}/summary?rank_by=sqare").json()["detail"]
    assert len(api.read("/v1/jobs", campaign=campaign_id, state="succeeded")["jobs"]) == 10
    assert api.read("/v1/campaigns")["campaigns"] == [campaign]


def test_a_bad_subject_stops_no_other_and_a_formula_stays_text(api):
    files = {"bad": b"no numbers", "=1+1": b"1\n2\n", "Zoë": b"3\n4\n"}
    subjects = {name: {"data": {"file": api.upload("data.csv", data)}} for name, data in files.items()}
    campaign_id = api.campaign({"offset": -1}, subjects=subjects, rank_by="sum")
    campaign = api.wait(campaign_id, "campaigns")
    assert (campaign["state"], campaign["counts"]["succeeded"], campaign["counts"]["failed"]) == (
        "failed",
        2,
        1,
    )
    table = api.get(f"/v1/campaigns/{campaign_id}/summary.csv").content.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(table)))
    cells = [(row["rank"], row["subject"], row["sum"]) for row in rows]
    assert cells == [("1", "'=1+1", "3.0"), ("2", "Zoë", "7.0"), ("", "bad", "")]
    assert rows[2]["error"].startswith("data: ")


def test_retry_runs_only_the_failed_jobs(api, tmp_path):
    (tmp_path / "broken").touch()
    base = {
        "rounds": 1,
        "tasks": 1,
        "fault_while": str(tmp_path / "broken"),
        "diary": str(tmp_path / "diary"),
    }
    campaign_id = api.campaign(base, grid={"fault": [None, "refuse", "limit"]})
    assert api.wait(campaign_id, "campaigns")["counts"]["failed"] == 2
    (tmp_path / "broken").unlink()
    api.post(f"/v1/campaigns/{campaign_id}/retry").raise_for_status()
    assert api.wait(campaign_id, "campaigns")["counts"]["succeeded"] == 3
    assert (tmp_path / "diary").read_text().count("task fault=null") == 1
    until(lambda: len(list((tmp_path / "state/artifacts").glob("*/*"))) == 3)


def test_a_lone_job_passes_a_long_campaign_which_is_then_cancelled_and_deleted(api, tmp_path):
    campaign_id = api.campaign({"rounds": 10**6, "sleep_s": 0.02}, seeds=list(range(200)))
    until(lambda: api.read("/v1/cluster")["busy"])
    api.result(api.submit())
    assert api.read(f"/v1/campaigns/{campaign_id}")["progress"] == {"done": 0, "total": 200}
    assert api.delete(f"/v1/campaigns/{campaign_id}").status_code == 409
    cancelled = api.post(f"/v1/campaigns/{campaign_id}/cancel").json()
    assert (cancelled["state"], cancelled["counts"]["cancelled"]) == ("cancelled", 200)
    until(lambda: api.read("/v1/cluster")["busy"] == 0)
    assert api.delete(f"/v1/campaigns/{campaign_id}").status_code == 204
    assert api.get(f"/v1/campaigns/{campaign_id}").status_code == 404
    assert sum(api.read("/v1/cluster")["jobs"].values()) == 1


def test_a_campaign_honours_its_idempotency_key(api):
    body = {"base": {"kind": "walk"}, "seeds": [0, 1]}
    ids = {api.post("/v1/campaigns", json=body, headers={"Idempotency-Key": "k"}).json()["id"] for _ in "ab"}
    assert len(ids) == 1
    assert len(api.read("/v1/jobs")["jobs"]) == 2


@pytest.mark.parametrize(
    ("sweep", "field", "mend"),
    [
        ({"grid": {"ofset": [1, 2]}}, "base.ofset", "did you mean 'offset'"),
        ({"grid": {"offset": []}}, "grid.offset", "at least 1 item"),
        ({"grid": {"kind": ["walk"]}}, "grid", "cannot sweep"),
        ({"grid": {"seed": [1]}, "seeds": [2]}, "seeds", "keep one"),
        (
            {"random": {"samples": 2, "fields": {"offset": {"min": 2, "max": 1}}}},
            "random.fields.offset.max",
            "swap",
        ),
    ],
)
def test_a_sweep_with_no_sound_job_is_refused(api, sweep, field, mend):
    response = api.post("/v1/campaigns", json={"base": {"kind": "walk"}, **sweep})
    assert response.status_code == 422
    assert response.json()["problems"][0]["field"] == field
    assert mend in response.json()["detail"]
    assert api.read("/v1/campaigns")["campaigns"] == []


@pytest.mark.parametrize("files", ["folder", "redis"])
def test_a_reused_result_is_whole_and_outlasts_its_source(tmp_path, files):
    with (
        contextlib.closing(EmbeddedValkey(tmp_path / "valkey")) as valkey,
        live_service(tmp_path / "state", redis=valkey.url, files=files) as api,
    ):

        def run():
            campaign_id = api.campaign({"warn": True}, grid={"fault": [None, "limit", "refuse"]})
            campaign = api.wait(campaign_id, "campaigns")
            return campaign, api.read("/v1/jobs", campaign=campaign_id)["jobs"][::-1]

        first, (source, *_) = run()
        result, history = api.result(source["id"]), api.read(f"/v1/jobs/{source['id']}/history")
        second, (_, broken, _) = run()
        api.delete(f"/v1/campaigns/{first['id']}").raise_for_status()
        third, jobs = run()
        assert (first["reused"], second["reused"], third["reused"], third["with_warnings"]) == (0, 2, 2, 1)
        assert [job["reused"] for job in jobs] == [True, True, False]
        for field in "metrics", "warnings", "artifacts", "best", "progress", "recipe":
            assert jobs[0][field] == source[field]
        assert (api.result(jobs[0]["id"]), api.read(f"/v1/jobs/{jobs[0]['id']}/history")) == (result, history)
        api.post(f"/v1/jobs/{broken['id']}/retry").raise_for_status()
        assert (api.wait(broken["id"])["reused"], api.wait(second["id"], "campaigns")["reused"]) == (False, 1)


def test_a_changed_scanner_of_the_same_name_is_computed_anew(api):
    for most_ut, reused in (10, 0), (10, 1), (12, 0):
        api.put("/v1/scanners/ours", json={"max_b1_ut": most_ut}).raise_for_status()
        assert api.wait(api.campaign({"scanner": "ours"}), "campaigns")["reused"] == reused
