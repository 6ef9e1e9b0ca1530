import io
import re
import subprocess
import sys
import threading
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from spinsmith import Campaign, Client, InputError, Job, JobFailedError, SpinsmithError

ENDLESS = {"kind": "walk", "rounds": 10**6, "sleep_s": 0.01}


def test_importing_the_client_loads_nothing_heavy():
    code = "import sys; from spinsmith import Client; print({'ray', 'numba', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "data", [np.arange(5.0), np.arange(5000.0), np.arange(6, dtype=np.int16)[:, None], range(4), [1, 2 + 0j]]
)
def test_arrays_go_in_and_come_back(live, data):
    job = live.client.submit({"kind": "walk", "rounds": np.int64(2), "data": data}).wait(progress=False)
    assert job.metrics["sum"] == np.sum(data)
    position = job.arrays()["position"]
    assert np.abs(position).sum() == job.metrics["distance"] == job.history()[-1]["best"]
    assert np.array_equal(scipy.io.loadmat(io.BytesIO(job.read("walk.mat")))["position"][:, 0], position)


def test_paths_start_from_the_spec_and_outputs_read_back_as_inputs(live, tmp_path):
    first = live.client.submit({"kind": "walk"}).wait(progress=False)
    first.fetch(tmp_path / "first run")
    for name in "first run/walk.csv", r"first run\walk.mat":
        (tmp_path / "spec.yaml").write_text(f"kind: walk\ndata:\n  file: {name}\n")
        second = live.client.submit(tmp_path / "spec.yaml").wait(progress=False)
        assert second.metrics["sum"] == first.arrays()["position"].sum()
    second.fetch(tmp_path / "second")
    assert (
        live.client.submit(tmp_path / "second" / "result.json").wait(progress=False).metrics == second.metrics
    )


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"round": 3}, "round", "did you mean 'rounds'"),
        ({"data": {"file": "nowhere.mat"}}, "data.file", "does not exist"),
        ({"data": {"file": "."}}, "data.file", "holds no DICOM image; give a file"),
        ({"data": np.array([1, np.nan])}, "data", "NaN"),
        ({"offset": float("inf")}, "offset", "finite"),
        ({"data": {1, 2}}, "data", "is a set"),
    ],
)
def test_bad_input_names_its_field(live, change, field, cause):
    with pytest.raises(InputError, match=cause) as caught:
        live.client.submit({"kind": "walk"} | change)
    assert [problem["field"] for problem in caught.value.problems] == [field]
    assert not list(live.client.jobs())


def test_a_failed_job_raises_and_keeps_its_best_attempt(live):
    job = live.client.submit({"kind": "walk", "fault": "limit"})
    with pytest.raises(JobFailedError, match="breaks its limit"):
        job.wait(progress=False)
    assert job.arrays()["position"].shape == (4,)


def test_a_wait_can_time_out_and_the_job_be_cancelled_and_deleted(live):
    job = live.client.submit(ENDLESS)
    with pytest.raises(TimeoutError):
        job.wait(0.05, progress=False)
    with pytest.raises(InputError, match="wait for it"):
        job.arrays()
    assert job.cancel().wait(progress=False, check=False).state == "cancelled"
    job.delete()
    with pytest.raises(InputError):
        live.client.job(job.id)


def test_a_wait_outlasts_a_restart_of_the_service(live):
    with Client() as client:
        job = client.submit({"kind": "walk", "rounds": 20, "sleep_s": 0.01})
        live.stop()
        restart = threading.Timer(0.3, live.start)
        restart.start()
        assert job.wait(progress=False).state == "succeeded"
        restart.join()


def test_one_key_makes_one_job(live):
    assert len({live.client.submit({"kind": "walk"}, idempotency_key="once").id for _ in range(2)}) == 1


def test_a_campaign_sweeps_arrays_and_files(live, tmp_path):
    for name, text in ("a.txt", "1\n2\n"), ("b.txt", "10\n20\n"):
        (tmp_path / name).write_text(text)
    grid = {"offset": np.array([3.0, 1.0]), "data.file": ["a.txt", "b.txt"]}
    campaign = live.client.submit_campaign({"base": {"kind": "walk"}, "grid": grid}, folder=tmp_path)
    rows = campaign.wait(progress=False).summary(rank_by="-sum", pareto=["square", "sum"])
    assert [row["metrics"]["sum"] for row in rows] == [30, 30, 3, 3]
    assert [(row["metrics"]["square"], row["metrics"]["sum"]) for row in rows if row["pareto"]] == [(1, 3)]
    assert len(campaign.fetch(tmp_path / "out")) == 1 + 4 * len(campaign.jobs()[0].artifacts)


def test_a_missing_token_and_a_missing_service_are_told_apart(live):
    live.stop()
    with Client() as client:
        with pytest.raises(SpinsmithError, match="spinsmith serve"):
            list(client.jobs())
        live.start(token="a-token-for-this-test")
        with pytest.raises(InputError, match="SPINSMITH_TOKEN"):
            list(client.jobs())
    assert not list(live.client.jobs())


def test_a_chain_is_submitted_at_once_and_found_again(live, tmp_path):
    client = live.client
    (tmp_path / "ours.yaml").write_text("max_b1_ut: 9")
    client.save_scanner("ours", tmp_path / "ours.yaml")
    first = client.submit(
        {"kind": "walk", "name": "First", "sleep_s": 0.02, "scanner": "ours.yaml"}, folder=tmp_path
    )
    spec = {"kind": "walk", "tags": ["a", "b"], "scanner": "ours", "data": first.file("walk.csv", "position")}
    second = client.submit(spec).wait(progress=False)
    assert second.metrics["sum"] == pytest.approx(first.arrays()["position"].sum())
    assert first.metrics["max_b1_ut"] == second.metrics["max_b1_ut"] == 9
    assert second.named_metrics()[0]["name"] == "Sum of the data"
    assert [job.id for job in client.search(tag=["b", "a"], since=date(2020, 1, 1))] == [second.id]
    assert [job.id for job in client.jobs(q="FIRST")] == [first.id]
    assert client.estimate({"base": {"kind": "walk", "sleep_s": 600}, "seeds": [0, 1]}) == 2


def test_the_reference_names_every_public_member():
    page = (Path(__file__).parents[2] / "docs/reference/python-client.md").read_text()
    members = {name for each in (Client, Job, Campaign) for name in dir(each) if not name.startswith("_")}
    assert {name for name in members if not re.search(rf"`(Client\.)?{name}[`(]", page)} == set()
