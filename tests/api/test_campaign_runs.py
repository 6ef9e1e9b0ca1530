"""Campaigns that are run again, on a service and into one folder."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from spinsmith import InputError
from spinsmith_workers import registry
from tests.service import toy_study


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    """Two subjects, of whom the second has a rescan."""
    toy_study.register(monkeypatch.setitem)
    monkeypatch.chdir(tmp_path)
    for scan, value in ("01/a", 1), ("02/a", 2), ("02/b", 3):
        write_scan(scan, value)
    base = {"kind": "tally", "rounds": 1, "tasks": 1, "diary": str(tmp_path / "diary")}
    return {
        "base": base | {"data": {"file": "raw/{subject}/{session}/scan.csv"}},
        "subjects_from": {"pattern": "raw/{subject}/{session}"},
    }


def write_scan(scan, value):
    Path("raw", scan).mkdir(parents=True, exist_ok=True)
    Path("raw", scan, "scan.csv").write_text(f"{value}\n0\n")


def computed():
    """The names of the jobs that have run a task since the last call."""
    lines = Path("diary").read_text().splitlines() if Path("diary").exists() else []
    Path("diary").write_text("")
    return sorted(line[5:].rpartition(" ")[0] for line in lines if line.startswith("task"))


def names(folder):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


def summary():
    return list(csv.DictReader(Path("out/summary.csv").read_text("utf-8-sig").splitlines()))


@pytest.fixture(params=["run", "a service"])
def run(request, spinsmith):
    """Runs a campaign into `out`, and gives what is printed."""
    if request.param == "a service":
        request.getfixturevalue("live")

    def go(campaign, *options, status=0):
        Path("study.json").write_text(json.dumps(campaign))
        if request.param == "run":
            ended, out, err = spinsmith("run", "study.json", "--out", "out", "--workers", "1", *options)
        else:
            campaign_id = spinsmith("submit", "study.json", *options)[1].strip()
            ended, out, err = spinsmith("watch", campaign_id)
            assert spinsmith("fetch", campaign_id, "--out", "out")[0] == 0
        assert ended == status, err
        return out

    return go


def test_only_what_is_new_or_changed_is_computed(run, study, monkeypatch):
    printed = run(study)
    assert computed() == ["01, session=a", "02, session=a", "02, session=b"]
    assert ["02", "b", "3.0"] in [line.split() for line in printed.splitlines()]
    assert "rank" not in printed
    written = Path("out/jobs/01_session=a/sum.csv").stat().st_mtime_ns

    write_scan("00/a", 4)
    assert "4 succeeded; 3 reused" in run(study | {"name": "Renamed", "tags": ["x"]})
    assert computed() == ["00, session=a"]
    assert names("out") == ["jobs", "report.html", "summary.csv"]
    assert Path("out/jobs/01_session=a/sum.csv").stat().st_mtime_ns == written

    write_scan("02/a", 5)
    shutil.rmtree("raw/00")
    run(study)
    assert computed() == ["02, session=a"]
    assert names("out/jobs") == ["01_session=a", "02_session=a", "02_session=b"]
    assert names("out/old") == ["00_session=a", "02_session=a"]
    sums = {
        row["folder"]: (row["sum"], Path("out", row["folder"], "sum.csv").read_text()) for row in summary()
    }
    assert sums["jobs/02_session=a"] == ("5.0", "sum\n5.0\n")

    write_scan("02/a", 2)
    assert "3 reused" in run(study)
    assert Path("out/jobs/02_session=a/sum.csv").read_text() == "sum\n2.0\n"
    assert "reused" not in run(study, "--force")
    assert len(computed()) == 3
    monkeypatch.setattr(registry, "own_digest", lambda: "another release")
    run(study)
    assert len(computed()) == 3


def test_nothing_of_the_users_is_deleted_or_taken_for_a_result(run, study):
    first_release = Path("out/0123456789abcdef/result.json")
    for path in (
        first_release,
        Path("out/summary.csv"),
        Path("out/jobs/mine/a"),
        Path("out/jobs/01_session=a"),
    ):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    Path("raw/02/b/scan.csv").write_text("no numbers")  # A job that fails keeps the private service's state.
    run(study, status=1)
    write_scan("03/a", 1)
    run(study, status=1)
    Path("out/jobs/01_session=a/notes.txt").write_text("mine")
    for name in "jobs/03_session=a/sum.csv", "jobs/02_session=a/sum.csv", "summary.csv":
        Path("out", name).write_text("mine")
    run(study, status=1)
    mine = [str(path) for path in Path("out").rglob("*") if path.is_file() and path.read_bytes() == b"mine"]
    assert sorted(name.removeprefix("out/") for name in mine) == [
        *(
            "jobs/01_session=a/notes.txt",
            "jobs/mine/a",
            "old/0123456789abcdef/result.json",
            "old/01_session=a",
        ),
        *("old/02_session=a/sum.csv", "old/03_session=a/sum.csv", "old/summary.csv", "old/summary_2.csv"),
    ]
    assert Path("out/jobs/02_session=a/sum.csv").read_text() == "sum\n2.0\n"


def test_a_chain_runs_for_each_scan_and_its_archives_make_one_tree(run, study):
    run(study)
    computed()
    diary = {"diary": study["base"]["diary"], "tasks": 1}
    steps = {
        "more": {"kind": "tally", "data": {"job": "base", "file": "sum.csv"}, "offset": 10, "rounds": 1}
        | diary,
        "export": {"export_of": "more"} | diary,
    }
    assert "9 succeeded; 3 reused" in run(study | {"then": steps})
    assert computed()[:2] == ["01, session=a, export", "01, session=a, more"]
    tree = {str(path): path.read_text() for path in Path("out/tree").rglob("*.txt")}
    sums = {"01/asum": "11.0", "02/asum": "12.0", "02/bsum": "13.0", "about": "sums"}
    assert tree == {f"out/tree/{name}.txt": text for name, text in sums.items()}

    Path("out/tree/about.txt").write_text("sums, by me")
    shutil.rmtree("raw/01")
    write_scan("02/b", 4)
    run(study | {"then": steps})
    assert computed() == ["02, session=b", "02, session=b, export", "02, session=b, more"]
    assert names("out/tree") == ["02", "about.txt"]
    assert [Path("out/tree", name).read_text() for name in ("about.txt", "02/bsum.txt")] == [
        "sums, by me",
        "14.0",
    ]


def test_chains_share_the_jobs_before_a_swept_step_and_one_that_breaks_stops_no_other(live, study):
    Path("raw/01/a/scan.csv").write_text("no numbers")
    chain = study | {"then": {"export": {"export_of": "base"}}, "grid": {"then.export.offset": [0, 10]}}
    campaign = live.client.submit_campaign(chain).wait(progress=False)
    assert (campaign.status["counts"]["succeeded"], campaign.status["counts"]["failed"]) == (6, 3)
    assert len(computed()) == 2
    assert campaign.study()["tables"][0]["rows"][1:] == [["02", "a", "2.0"], ["02", "b", "3.0"]]
    with pytest.warns(UserWarning, match="tree has a folder for each job"):
        campaign.fetch("out")
    assert Path("out/tree/02_session=b_then.export.offset=10_export/02/bsum.txt").read_text() == "13.0"
    assert "export_of: job" in next(
        row["error"] for row in campaign.summary() if row["step"] and row["error"]
    )
    campaign.delete()
    assert not list(Path("state/artifacts").iterdir())


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"next": {"export_of": "later"}}, "then.next.export_of: should be base"),
        ({"next": {"export_of": "base", "ofset": 1}}, "then.next.ofset: unknown key"),
        ({"next": {"kind": "walk", "data": {"job": "base", "file": "a"}, "rounds": -1}}, "then.next.rounds"),
        ({"next": {"kind": "walk", "data": {"job": "next", "file": "a"}}}, "then.next.data.job"),
        ({"next": {"kind": "walk"}, "last": {"export_of": "next"}}, "a walk job has no export"),
    ],
)
def test_a_bad_step_is_refused_before_anything_runs(spinsmith, study, steps, message):
    Path("study.json").write_text(json.dumps(study | {"then": steps}))
    status, _, err = spinsmith("run", "study.json", "--out", "out", "--workers", "1")
    assert (status, computed(), Path("out").exists()) == (2, [], False)
    assert message in err


def test_columns_go_by_a_regions_name_and_a_released_campaign_keeps_its_places_and_ids(live):
    regions = {"a": ["liver", "lesion", "blood"], "b": ["liver", "blood"]}
    subjects = {name: {"regions": listed} for name, listed in regions.items()}
    campaign = {"base": {"kind": "tally", "data": [1, 0]}, "subjects": subjects, "rank_by": "sum"}
    for _ in range(2):
        live.client.submit_campaign(campaign).wait(progress=False).fetch("out")
    second = summary()[1]
    assert [second[f"regions.{column}.mean"] for column in ("lesion", "blood", 1, 2)] == [
        "",
        "5.0",
        "",
        "5.0",
    ]
    assert names("out/jobs") == ["a", "b"]
    assert {path.parent.name for path in Path("out").glob("*/result.json")} == {
        row["id"] for row in summary()
    }


def test_lone_exports_make_one_tree_beside_a_folder_of_the_users(live):
    Path("out/tree").mkdir(parents=True)
    Path("out/tree/about.txt").write_text("mine")
    for subject, value in ("a", 1), ("b", 2), ("a", 3):
        job = live.client.submit({"kind": "pack", "data": [value, 0], "subject": subject})
        job.wait(progress=False).fetch("out")
    found = {str(path)[4:-4]: path.read_text() for path in Path("out").rglob("*.txt")}
    assert found == {
        "tree/about": "mine",
        "tree_2/about": "sums",
        "tree_2/a/sum": "3.0",
        "tree_2/b/sum": "2.0",
    }


def test_the_service_opens_no_folder(live, study):
    with pytest.raises(InputError, match="subjects_from: names a folder"):
        live.client._connection.create("/v1/campaigns", study)
