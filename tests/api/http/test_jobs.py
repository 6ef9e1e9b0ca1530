import hashlib
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from spinsmith_workers.inline import run_inline
from tests.service.harness import until
from tests.workers.formats.scanner_files import PATIENT, image, readout, write_dicom, write_twix

ENDLESS = {"rounds": 10**6, "sleep_s": 0.01}


def test_a_job_gives_the_files_of_its_rounds_run_inline(api):
    spec = {"kind": "walk", "name": "<b>é</b>", "seed": 7, "rounds": 5, "tasks": 3}
    expected = run_inline(spec)
    job_id = api.submit(spec)
    assert api.result(job_id) == expected.files["walk.csv"]
    job = api.job(job_id)
    assert (job["name"], job["metrics"], job["error"]) == (spec["name"], expected.metrics, None)
    assert job["progress"] == {"done": 5, "total": 5}
    assert (job["best"], job["best_label"]) == (expected.metrics["distance"], "distance")
    assert job["artifacts"] == list(expected.files)
    assert job["created_at"][:19] <= job["started_at"][:19] <= job["finished_at"][:19]
    assert api.read(f"/v1/jobs/{job_id}/spec") == spec
    [curve] = api.read(f"/v1/jobs/{job_id}/preview")["curves"]
    assert curve["y"] == [float(line) for line in expected.files["walk.csv"].split()[1:]]
    assert "sandbox" in api.get(f"/v1/jobs/{job_id}/artifacts/report.html").headers["content-security-policy"]


def test_history_comes_in_increments_and_leaves_the_status_small(api):
    job_id = api.wait(api.submit(rounds=300, tasks=1))["id"]
    later = api.read(f"/v1/jobs/{job_id}/history", after=290)
    assert [point["done"] for point in later["points"]] == list(range(291, 301))
    assert api.read(f"/v1/jobs/{job_id}/history", after=later["next"]) == {"points": [], "next": 300}
    assert len(api.get(f"/v1/jobs/{job_id}").content) < 1000


def test_a_running_job_tells_its_time_left_and_can_be_cancelled_and_retried(api):
    spec = {"kind": "walk", "rounds": 60, "tasks": 1, "sleep_s": 0.02}
    job_id = api.submit(spec)
    assert until(lambda: api.job(job_id)["remaining_s"]) > 0
    cancelled = api.post(f"/v1/jobs/{job_id}/cancel").json()
    assert (cancelled["state"], cancelled["remaining_s"]) == ("cancelled", None)
    until(lambda: api.read("/v1/cluster")["busy"] == 0)
    assert api.job(job_id) == cancelled
    assert api.post(f"/v1/jobs/{job_id}/retry").status_code == 200
    assert api.result(job_id) == run_inline(spec | {"sleep_s": 0}).files["walk.csv"]
    assert len(api.read(f"/v1/jobs/{job_id}/history")["points"]) == 60
    assert api.post(f"/v1/jobs/{job_id}/cancel").json()["state"] == "succeeded"
    assert api.post(f"/v1/jobs/{job_id}/retry").status_code == 409


def test_a_cancelled_queued_job_never_runs(api, tmp_path):
    blockers = [api.submit(**ENDLESS) for _ in range(3)]
    job_id = api.submit(diary=str(tmp_path / "diary"))
    assert api.job(job_id)["state"] == "queued"
    for some_id in job_id, *blockers:
        assert api.post(f"/v1/jobs/{some_id}/cancel").json()["state"] == "cancelled"
    api.result(api.submit())
    assert api.job(job_id)["started_at"] is None
    assert not (tmp_path / "diary").exists()


def test_a_job_of_nan_ends_and_its_json_stays_valid(api):
    job_id = api.wait(api.submit(fault="nan"))["id"]
    for part in "", "/history", "/preview", "/artifacts/result.json":
        json.loads(api.get(f"/v1/jobs/{job_id}{part}").raise_for_status().text, parse_constant=pytest.fail)
    assert api.job(job_id)["best"] is None
    assert api.job(job_id)["metrics"]["distance"] is None


@pytest.mark.parametrize(
    ("fault", "reason", "attempts"),
    [
        ("raise", "a task failed 3 times with ZeroDivisionError: the toy divided by zero", 3),
        ("refuse", "the toy will not go on", 1),
        ("advance", "KeyError: 'lost'", 1),
    ],
)
def test_a_fault_fails_its_job_with_the_reason_after_bounded_attempts(api, tmp_path, fault, reason, attempts):
    job = api.wait(api.submit(fault=fault, tasks=1, diary=str(tmp_path / "diary")))
    assert (job["state"], job["error"]) == ("failed", reason)
    assert (tmp_path / "diary").read_text().count("task ") == attempts
    api.result(api.submit())


def test_a_design_that_breaks_a_limit_fails_and_keeps_its_files(api):
    job = api.wait(api.submit(fault="limit"))
    assert (job["state"], job["error"]) == ("failed", "the toy breaks its limit")
    assert api.get(f"/v1/jobs/{job['id']}/artifacts/walk.csv").status_code == 200


@pytest.mark.parametrize(
    ("body", "field", "mend"),
    [
        ('{"kind": "walk", "round": 1}', "round", "did you mean 'rounds'"),
        ("kind: walk\nrounds: -1", "rounds", "greater than or equal to 0"),
        ('{"kind": "run"}', "kind", "choose one of"),
        ('{"kind": "walk", "offset": NaN}', "", "offset"),
        ("[1]", "", "a spec is a mapping"),
        ('{"kind": ', "", "line 1"),
    ],
)
def test_a_bad_spec_is_refused_with_its_field_and_the_mend(api, body, field, mend):
    response = api.post("/v1/jobs", content=body)
    assert response.status_code == 422
    [problem] = response.json()["problems"]
    assert problem["field"] == field
    assert mend in problem["message"]
    assert api.read("/v1/jobs")["jobs"] == []


def test_one_idempotency_key_makes_one_job(api):
    def post(spec):
        return api.post("/v1/jobs", json=spec, headers={"Idempotency-Key": "k"})

    with ThreadPoolExecutor(8) as threads:
        ids = {reply.json()["id"] for reply in threads.map(post, [{"kind": "walk", "seed": 1}] * 8)}
    assert ids == {post({"seed": 1, "kind": "walk"}).json()["id"]}
    assert post({"kind": "walk", "seed": 2}).status_code == 422
    [job] = api.read("/v1/jobs")["jobs"]
    api.wait(job["id"])
    api.delete(f"/v1/jobs/{job['id']}")
    assert post({"kind": "walk", "seed": 2}).status_code == 202


def test_pages_neither_skip_nor_repeat_while_jobs_arrive(api):
    ids = [api.submit(rounds=1, fault="refuse" if i % 3 == 0 else None) for i in range(9)]
    for job_id in ids:
        api.wait(job_id)
    for filters, expected in ({}, ids), ({"state": "failed", "kind": "walk"}, ids[::3]):
        seen, cursor = [], ""
        while cursor is not None:
            page = api.read("/v1/jobs", limit=2, cursor=cursor, **filters)
            seen, cursor = seen + [job["id"] for job in page["jobs"]], page["next_cursor"]
            api.submit(rounds=0)
        assert seen == expected[::-1]
    assert api.read("/v1/jobs", kind="shim-design")["jobs"] == []
    assert api.get("/v1/jobs?cursor=x").json()["problems"][0]["field"] == "cursor"


def test_changes_tell_of_what_changed_and_what_was_deleted(api):
    gone, _ = (api.wait(api.submit())["id"] for _ in range(2))
    revision = api.read("/v1/jobs")["revision"]
    new = api.wait(api.submit())
    api.delete(f"/v1/jobs/{gone}")
    changes = api.read("/v1/changes", after=revision)
    assert (changes["jobs"], changes["deleted"], changes["more"]) == ([new], [gone], False)
    assert api.read("/v1/changes", after=changes["revision"])["jobs"] == []


def test_deleting_the_last_job_that_uses_an_upload_leaves_no_file(api, tmp_path):
    data = {"file": api.upload("data.csv", b"1\n2\n")}
    finished, running = api.wait(api.submit(data=data))["id"], api.submit(data=data, **ENDLESS)
    assert api.delete(f"/v1/jobs/{running}").status_code == 409
    assert api.delete(f"/v1/jobs/{finished}").status_code == 204
    for part in "", "/history", "/spec", "/preview", "/artifacts/walk.csv":
        assert api.get(f"/v1/jobs/{finished}{part}").status_code == 404
    assert len(list((tmp_path / "state/uploads").iterdir())) == 1
    api.post(f"/v1/jobs/{running}/cancel")
    assert api.delete(f"/v1/jobs/{running}").status_code == 204
    assert [*(tmp_path / "state/uploads").iterdir(), *(tmp_path / "state/artifacts").iterdir()] == []
    assert "upload it again" in api.post("/v1/jobs", json={"kind": "walk", "data": data}).json()["detail"]


def test_a_file_arrives_whole_as_a_body_or_in_a_form(api):
    stream = io.BytesIO()
    np.save(stream, np.full(300_000, 1.5))
    content = stream.getvalue()
    expected = f"{hashlib.sha256(content).hexdigest()}/mé.npy"
    assert api.upload("C:\\maps/../mé.npy", content) == expected
    form = api.post("/v1/files", data={"note": "x"}, files={"file": ("mé.npy", content)})
    assert form.json() == {"file": expected, "size_bytes": len(content)}
    assert api.wait(api.submit(data={"file": expected}))["metrics"]["sum"] == 450_000


def test_an_upload_of_a_scanners_file_loses_its_name(api, tmp_path):
    raw = write_twix(tmp_path / "a.dat", [readout(np.ones((1, 8)))]).read_bytes()
    [single] = write_dicom(tmp_path / "one", [image(np.ones((4, 4)))]).glob("*.IMA")
    archive = Path(shutil.make_archive(str(tmp_path / "all"), "zip", single.parent)).read_bytes()
    names = [api.upload(f"meas_MID7_{PATIENT}", each) for each in (raw, single.read_bytes(), archive)]
    assert [name.partition("/")[2] for name in names] == ["meas_MID7.dat", "image.dcm", "dicom.zip"]


def test_a_broken_upload_leaves_nothing(api, tmp_path):
    cut = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n1,2'
    replies = [
        api.post("/v1/files", content=b""),
        api.post("/v1/files", content=cut, headers={"Content-Type": "multipart/form-data; boundary=b"}),
        api.post("/v1/files", files=[("file", ("a", b"1")), ("file", ("b", b"2"))]),
    ]
    assert [reply.status_code for reply in replies] == [422] * 3
    assert [*(tmp_path / "state/uploads").iterdir(), *(tmp_path / "state/drafts").iterdir()] == []


def test_the_service_opens_no_path_that_a_request_names(api, tmp_path):
    (tmp_path / "private.csv").write_text("1\n2\n")
    for name in str(tmp_path / "private.csv"), "../../private.csv", "0" * 64 + "/../../../private.csv":
        assert api.post("/v1/jobs", json={"kind": "walk", "data": {"file": name}}).status_code == 422
    job_id = api.wait(api.submit())["id"]
    for name in "..%2F..%2F..%2Fspinsmith.json", "%2E%2E", "%00":
        assert api.get(f"/v1/jobs/{job_id}/artifacts/{name}").status_code == 404


def test_metrics_count_jobs_and_tasks(api):
    api.wait(api.submit(rounds=2, tasks=3))
    lines = api.get("/metrics").text.splitlines()
    assert 'spinsmith_jobs{state="succeeded"} 1.0' in lines
    assert 'spinsmith_tasks_total{outcome="done"} 7.0' in lines  # Six tasks and the report.
    assert api.read("/readyz") == api.read("/healthz") == {"status": "ok"}
