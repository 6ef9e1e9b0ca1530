"""What a release has stored, every later one opens. Add a file for a new version; never edit an old one."""

import json
from pathlib import Path

import pytest
import redis

from spinsmith_workers.inline import run_inline
from tests.service.harness import free_port
from tests.service.toys import WalkJob


@pytest.mark.parametrize("place", ["folder", "redis"])
def test_the_state_of_version_1_opens_and_its_jobs_resume(processes, start_service, tmp_path, place):
    frozen = json.loads(Path(__file__).with_name("state_version_1.json").read_text())
    for name, text in frozen["files"].items() if place == "folder" else ():
        (tmp_path / "state" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "state" / name).write_text(text)
    port = free_port()
    processes.redis(port)
    with redis.Redis("127.0.0.1", port) as client:
        for name, (command, *values) in (frozen["redis"] | frozen[f"files_in_{place}"]).items():
            client.execute_command(command, name, *(str(value).encode("latin-1") for value in values))
        client.zadd("spinsmith:leases", dict.fromkeys(client.zrange("spinsmith:leases", 0, -1), 0))

    api = start_service(redis=f"redis://127.0.0.1:{port}", lease_s=1)
    spec = {"kind": "walk", "name": "finished", "rounds": 1}
    finished = api.post("/v1/jobs", json=spec, headers={"Idempotency-Key": "frozen"}).json()
    assert finished["state"] == "succeeded"
    assert api.result(finished["id"]) == run_inline(spec).files["walk.csv"]
    [campaign] = api.read("/v1/campaigns")["campaigns"]
    for query, found in [({"q": "FINISH"}, finished), ({"q": "seed=2", "kind": "walk"}, campaign)]:
        assert [item["id"] for item in api.read("/v1/search", **query)["items"]] == [found["id"]]
    assert api.wait(campaign["id"], "campaigns")["counts"]["succeeded"] == 2
    for job in api.read("/v1/jobs", campaign=campaign["id"])["jobs"]:
        expected = run_inline({"kind": "walk", "rounds": 3, "tasks": 1, **job["parameters"]})
        assert api.result(job["id"]) == expected.files["walk.csv"]
        assert job["metrics"]["sum"] == 3
    # Of the two jobs' six tasks and two reports, the checkpoints hold some.
    done = next(line for line in api.get("/metrics").text.splitlines() if 'outcome="done"' in line)
    assert float(done.split()[1]) <= 6


def test_jobs_keep_the_defaults_under_which_they_were_submitted(start_service, monkeypatch, tmp_path):
    api = start_service()
    (switch := tmp_path / "switch").touch()
    spec = {"kind": "walk", "fault": "refuse", "fault_while": str(switch)}
    job = api.wait(api.post("/v1/jobs", json=spec).json()["id"])
    campaign = api.post("/v1/campaigns", json={"base": spec, "seeds": [1]}).json()
    assert api.wait(campaign["id"], "campaigns")["state"] == job["state"] == "failed"

    # An upgrade, after which a spec of version 1 needs an offset of 3 to mean what it did.
    monkeypatch.setattr(WalkJob, "spec_version", 2)
    monkeypatch.setattr(WalkJob, "migrate_spec", lambda document, version: {"offset": 3} | document)
    switch.unlink()
    api.post(f"/v1/jobs/{job['id']}/retry")
    api.post(f"/v1/campaigns/{campaign['id']}/retry")
    later = api.post("/v1/campaigns", json={"base": spec, "seeds": [2]}).json()
    for each in campaign, later:
        api.wait(each["id"], "campaigns")
    assert api.wait(job["id"])["metrics"]["square"] == 9
    assert api.read(f"/v1/jobs/{job['id']}/spec") == spec
    members = [api.read("/v1/jobs", campaign=each["id"])["jobs"][0] for each in (campaign, later)]
    assert [(each["spec_version"], each["metrics"]["square"]) for each in members] == [(1, 9), (2, 0)]
