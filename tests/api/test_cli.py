import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from spinsmith import cli

WITH_TOYS = "from tests.service import toys; toys.register(); from spinsmith.cli import main; main()"


def spec(document, name="spec.json"):
    Path(name).write_text(json.dumps(document))
    return name


def test_run_shows_progress_and_a_table_and_leaves_only_the_results(spinsmith):
    name = "[red]x\x1b[2J"
    status, out, err = spinsmith("run", spec({"kind": "walk", "name": name, "offset": 3}), "--workers", "1")
    assert status == 0
    assert "100%  best distance" in err
    assert "[red]x [2J succeeded" in out
    assert ["square", "9"] in [line.split() for line in out.splitlines()]
    files = {path.name for path in Path("spec-result").iterdir()}
    assert files == {"walk.csv", "walk.mat", "result.json", "report.html"}


def test_a_failed_run_exits_with_one_and_keeps_its_files(spinsmith):
    status, out, _ = spinsmith("run", spec({"kind": "walk", "fault": "limit"}), "--workers", "1", "--json")
    assert (status, json.loads(out)["error"]) == (1, "the toy breaks its limit")
    assert Path("spec-result/walk.csv").exists()


def test_run_takes_a_campaign(spinsmith):
    campaign = {"base": {"kind": "walk"}, "grid": {"offset": [2, 1]}, "rank_by": "square"}
    status, out, _ = spinsmith("run", spec(campaign), "--out", "out", "--workers", "1")
    assert status == 0
    assert "2 succeeded" in out
    assert len(Path("out/summary.csv").read_text().splitlines()) == 3
    assert len(list(Path("out").glob("*/result.json"))) == 2
    status, _, err = spinsmith("export", "out")
    assert (status, "export_of: base" in err) == (2, True)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"kind": "walk", "rounds": -1}, "rounds: should be greater"),
        ({"kind": "run"}, "kind: 'run' is unknown"),
        ({"kind": "walk", "data": {"file": "b1.mat"}}, "data.file: b1.mat does not exist"),
        ({"base": {"kind": "walk"}, "grid": 3}, "grid"),
        ([1], "should be a mapping"),
        (None, "No such file"),
    ],
)
def test_bad_input_exits_with_two_and_writes_nothing(spinsmith, document, cause):
    status, out, err = spinsmith("run", spec(document) if document else "none", "-o", "out", "--workers", "1")
    assert (status, out) == (2, "")
    assert cause in err
    assert not Path("out").exists()


def test_an_error_is_json_when_asked(spinsmith):
    status, out, _ = spinsmith("run", spec({"kind": "walk", "round": 1}), "--json")
    assert (status, json.loads(out)["problems"][0]["field"]) == (2, "round")


def test_a_job_is_submitted_watched_fetched_and_deleted(spinsmith, live):
    job = spinsmith("submit", spec({"kind": "walk"}))[1].strip()
    assert spinsmith("watch", job)[0] == 0
    assert json.loads(spinsmith("status", job, "--json")[1])["state"] == "succeeded"
    assert job in spinsmith("status")[1]
    assert "out/walk.csv" in spinsmith("fetch", job, "--out", "out")[1].split()
    assert spinsmith("delete", job)[0] == 0
    status, _, err = spinsmith("status", job)
    assert status == 2
    assert "no job or campaign" in err


def test_a_campaign_is_cancelled_and_retried_by_its_id(spinsmith, live):
    document = {"base": {"kind": "walk", "rounds": 10**6, "sleep_s": 0.01}, "seeds": [0, 1]}
    campaign = spinsmith("campaign", spec(document))[1].strip()
    assert json.loads(spinsmith("cancel", campaign, "--json")[1])["counts"]["cancelled"] == 2
    assert spinsmith("watch", campaign)[0] == 1
    assert json.loads(spinsmith("retry", campaign, "--json")[1])["counts"]["cancelled"] == 0


def test_a_service_that_is_away_is_one_line_of_advice(spinsmith, live):
    live.stop()
    status, _, err = spinsmith("status")
    assert (status, err.count("\n")) == (1, 1)
    assert "spinsmith serve" in err


def test_every_command_has_help(spinsmith):
    for command in cli.app.registered_commands:
        status, out, _ = spinsmith(command.callback.__name__, "--help")
        assert status == 0
        assert " ".join(command.callback.__doc__.split()[:3]) in out


@pytest.mark.slow
@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_goes_on_when_repeated(tmp_path, interruption):
    diary, rounds = tmp_path / "diary", 40
    path = spec(
        {"kind": "walk", "rounds": rounds, "tasks": 1, "sleep_s": 0.05, "diary": str(diary)}, tmp_path / "s"
    )
    command = [sys.executable, "-c", WITH_TOYS, "run", path, "--out", tmp_path / "out", "--workers", "1"]
    options = {"env": os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}, "text": True}

    def tasks():
        return diary.read_text().count("task") if diary.exists() else 0

    def hear_interrupts():  # A shell's background jobs inherit deafness to them.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=hear_interrupts, **options) as first:
        while tasks() < 10 and first.poll() is None:
            time.sleep(0.01)
        first.send_signal(interruption)
        err = first.communicate(timeout=120)[1]
    assert first.returncode == 130, err
    assert "Repeat the command" in err
    subprocess.run(command, check=True, capture_output=True, **options)
    assert rounds <= tasks() < rounds + 8


def sequence_result(**changes):
    """What `export` needs of a design's folder."""
    model = {"te_ms": 2, "initial_mz": -0.95, "phantom": {"labels": None}, "trajectory": {"k": None}}
    result = {"spec": {"kind": "sequence-design", "name": None, "model": model}, "metrics": {}, "error": None}
    Path("schedule.csv").write_text("flip_deg,phase_deg,tr_ms,te_ms\n" + "20.0,0.0,12.344,2.0\n" * 8)
    return spec(result | changes, "result.json")


def test_export_takes_a_scanner_and_changes_to_its_spec(spinsmith):
    sequence_result()
    status, _, err = spinsmith("export", ".")
    assert status == 2
    assert "round_to_raster" in err
    Path("scanner.yaml").write_text("max_gradient_mt_per_m: 30")
    changes = "--set", "round_to_raster=true", "--set", "trajectory.spiral.arms=2"
    status, out, _ = spinsmith("export", ".", "--scanner", "scanner.yaml", *changes, "--json")
    assert status == 0
    assert 29 < json.loads(out)["metrics"]["peak_gradient_mt_per_m"] <= 30
    assert Path("scanner/sequence.seq").exists()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"error": "too long"}, "breaks a limit"),
        ({"spec": {"kind": "envelope-design"}}, "no Pulseq file"),
        ({"spec": 1}, "folder"),
    ],
)
def test_export_says_why_a_result_has_no_pulseq_file(spinsmith, changes, cause):
    status, _, err = spinsmith("export", sequence_result(**changes))
    assert status == 2
    assert cause in err


def test_scanners_chains_estimates_and_the_search(spinsmith, live):
    assert spinsmith("scanner", "ours", spec({"max_b1_ut": 9}))[0] == 0
    assert spinsmith("scanner", "ours")[1] == "max_b1_ut: 9\n"
    long = spec({"kind": "walk", "name": "Long one", "rounds": 360_000, "sleep_s": 0.01, "scanner": "ours"})
    assert "only a service knows" in spinsmith("run", long)[2]
    assert "about 2 core-hours" in spinsmith("estimate", long)[1]
    _, out, err = spinsmith("submit", long)
    assert "about 2 core-hours" in err
    chained = spec(
        {"kind": "walk", "tags": ["x"], "data": {"job": (first := out.strip()), "file": "walk.csv"}}
    )
    assert "data.job: names a service's job" in spinsmith("run", chained)[2]
    second = spinsmith("submit", chained)[1].strip()
    for options, found, other in (
        (("-q", "LONG"), first, second),
        (("--tag", "x", "--state", "queued"), second, first),
    ):
        out = spinsmith("status", *options)[1]
        assert (found in out, other in out) == (True, False)
    assert spinsmith("status", "--since", "soon")[0] == 2
    assert spinsmith("scanner", "ours", "--delete")[:2] == (0, "")


def test_a_scanners_name_and_a_tag_may_be_any_text_or_a_number(spinsmith, live):
    for name in "3T / Bay 2", "MR #2 (50% off?), Zürich", "a/../b", "7":
        assert spinsmith("scanner", name, spec({"max_b1_ut": 9}))[0] == 0
        assert spinsmith("scanner", name)[1] == "max_b1_ut: 9\n"
        job_id = spinsmith("submit", spec({"kind": "walk", "scanner": name, "tags": ["7T", 2024]}))[1].strip()
        assert live.client.job(job_id).wait(progress=False).metrics["max_b1_ut"] == 9
        assert job_id in spinsmith("status", "--tag", "2024")[1]
        assert spinsmith("scanner", name, "--delete")[:2] == (0, "")
    for name, words in ("Bay/", "ends with a slash"), (" Bay", "no space"), ("a\nb", "cannot name"):
        assert words in spinsmith("scanner", name, spec({}))[2]
    campaign = live.client.submit_campaign({"base": {"kind": "walk"}, "seeds": [1], "tags": [1.5]})
    assert [found.id for found in live.client.campaigns(tag="1.5")] == [campaign.id]
