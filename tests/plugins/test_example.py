"""The example plug-in, wherever a built-in kind can go."""

import json
import shutil
import sys

import pytest

from spinsmith_workers.inline import run_inline
from tests.service.harness import ROOT, SPINSMITH, free_port

SPEC = {"kind": "echo-times", "search": {"evaluations": 400}}


def test_a_campaign_of_it_is_ranked_and_its_results_name_the_plugin(site, api):
    campaign = api.campaign(SPEC | {"search": {"evaluations": 100}}, grid={"echoes": [2, 8]}, rank_by="cost")
    assert api.wait(campaign, "campaigns")["state"] == "succeeded"
    more, fewer = api.read("/v1/jobs", campaign=campaign)["jobs"]
    assert more["metrics"]["cost"] < fewer["metrics"]["cost"]
    assert json.loads(api.result(more["id"], "result.json"))["versions"]["spinsmith-echo-times"] == "1.0"
    assert b"Echo times" in api.result(more["id"], "report.html")
    assert len(api.read(f"/v1/jobs/{more['id']}/preview")["curves"][0]["y"]) == 8
    assert api.read(f"/v1/campaigns/{campaign}/summary")


@pytest.mark.slow
def test_its_example_runs_on_two_workers_as_on_one(site, processes, tmp_path):
    command = [sys.executable, "-m", "spinsmith"]
    site.install("rubble", "import absent", {"rubble": "rubble:Rubble"})
    printing = processes.start([*command, "example", "echo-times"], PYTHONPATH=str(site.folder))
    assert printing.wait() == 0
    shutil.copy(printing.log, tmp_path / "spec.yaml")
    run = processes.start(
        [*command, "run", "spec.yaml", "-o", "out", "--workers", 2], PYTHONPATH=str(site.folder)
    )
    assert run.wait() == 0, run.log.read_text()
    spec = json.loads((tmp_path / "out" / "result.json").read_text())["spec"]
    assert (tmp_path / "out" / "echoes.csv").read_bytes() == run_inline(spec).files["echoes.csv"]


@pytest.mark.slow
def test_a_node_that_lacks_it_says_so_and_runs_it_once_it_is_installed(site, processes, tmp_path):
    ray, token = f"127.0.0.1:{free_port()}", {"RAY_AUTH_TOKEN": "0123456789abcdef"}
    node_site = type(site)(tmp_path / "node")
    processes.start(
        [*SPINSMITH, "node", "--head", "--ray", ray, "--workers", 1],
        PYTHONPATH=f"{ROOT}:{node_site.folder}",
        **token,
    )
    _, api = processes.serve("--state", "state", "--ray", ray, PYTHONPATH=f"{ROOT}:{site.folder}", **token)
    with api:
        job = api.submit(SPEC)
        assert "lacks the plug-in 'echo-times'; install spinsmith-echo-times 1.0" in api.wait(job)["error"]
        assert api.wait(api.submit())["state"] == "succeeded"
        node_site.install_example()
        api.post(f"/v1/jobs/{job}/retry")
        assert api.result(job, "echoes.csv") == run_inline(SPEC).files["echoes.csv"]
