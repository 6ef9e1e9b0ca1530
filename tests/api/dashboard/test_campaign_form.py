"""A campaign from its form to its study's report."""

import re

import httpx
import numpy as np
import pytest

from spinsmith.dashboard.editor import Draft, parse
from spinsmith.dashboard.forms import campaign_form
from spinsmith.dashboard.survey import Folder, survey
from spinsmith_workers import registry
from tests.api.dashboard.browser import download, drop, expect, field, follow, press, tile, yaml_of
from tests.service import toy_study

PATTERN = "sub-{subject}/ses-{session}/scan.npy"


@pytest.fixture
def tally(live, monkeypatch):
    toy_study.register(monkeypatch.setitem)
    real = registry.example
    monkeypatch.setitem(
        vars(registry), "example", lambda kind: f"kind: {kind}" if kind in ("tally", "pack") else real(kind)
    )


def write(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.array(values, float))
    return path


def enter(page, path, text):
    field(page, path).fill(text)
    page.keyboard.press("Enter")


def choose_folder(page, folder):
    with page.expect_file_chooser() as chooser:
        press(page, "Choose a folder")
    chooser.value.set_files(folder)


def submitted(page):
    """The document that the service has stored."""
    press(page, "Submit")
    page.wait_for_url(re.compile("#/campaigns/"))
    return page.request.get(f"/v1/campaigns/{page.url.rpartition('/')[2]}/spec").json()


@pytest.mark.slow
def test_a_sweep_is_made_in_the_form_and_what_that_cannot_show_survives(page, live, tmp_path):
    page.goto("/#/new?kind=walk")
    page.get_by_label("Kind", exact=True).select_option("campaign")
    enter(page, "base.rounds", "1")
    for swept in "Offset", "Warn", "Data":
        page.get_by_label("Add a field to sweep").select_option(label=swept)
        expect(page.get_by_label(f"Do not sweep {swept.lower()}")).to_be_visible()
    enter(page, "grid.offset", "0.5, 2")
    page.get_by_role("group", name="Values of Warn").get_by_label("no").check()
    drop(page, write(tmp_path / "ramp.npy", 1, 2))
    press(page, "Add to data")
    field(page, "grid.data.0").select_option(label="ramp.npy, 2 values")
    enter(page, "seeds", f"1, {2**63 - 1}")
    field(page, "rank_by").select_option(label="high: Square")
    expect(page.locator("[data-field='base.data']")).to_contain_text("It is swept")
    expect(page.locator(".count")).to_contain_text("= 4 jobs")

    spec = yaml_of(page)
    spec.fill(spec.input_value() + "\nthen: {add: {kind: walk, data: {job: base, file: walk.csv}}}")
    press(page, "Form")
    page.get_by_label("Compute every job anew").check()
    expect(page.get_by_text("Ready: 8 jobs")).to_be_visible()
    stored = submitted(page)
    assert stored == {
        "base": {"kind": "walk", "rounds": 1},
        "grid": {"offset": [0.5, 2], "warn": [False], "data": [{"file": stored["grid"]["data"][0]["file"]}]},
        "seeds": [1, 2**63 - 1],
        "rank_by": "-square",
        "then": {"add": {"kind": "walk", "data": {"job": "base", "file": "walk.csv"}}},
        "force": True,
    }
    expect(tile(page, "succeeded")).to_have_text("8")
    follow(page, "Run again with changes")
    enter(page, "name", "Again")
    assert submitted(page) == stored | {"name": "Again"}


@pytest.mark.slow
def test_a_study_goes_from_its_folder_to_its_report_and_gains_a_scan(page, live, tmp_path, tally):
    for scan, value in {"01/ses-a": 1, "01/ses-b": 2, "02/ses-a": 3}.items():
        write(tmp_path / f"livers/sub-{scan}/scan.npy", value)
    write(tmp_path / "livers/sub-02/ses-b/private.npy", 0)
    write(tmp_path / "livers/shared.npy", 0)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto("/#/new?kind=campaign")
    field(page, "base.kind").select_option("tally")
    expect(field(page, "base.rounds")).to_be_visible()
    choose_folder(page, tmp_path / "livers")
    press(page, PATTERN)
    found = page.get_by_role("group", name="Scans found").locator(".tag")
    expect(found).to_have_text(["01/a", "01/b", "02/a"])
    page.get_by_label(f"Use {PATTERN} as").select_option(label="Data")
    enter(page, "base.data.scale", "10")
    field(page, "then").check()
    enter(page, "then.export.rounds", "2")
    press(page, "Submit")
    expect(page.get_by_role("alert").first).to_contain_text("02/b lacks sub-02/ses-b/scan.npy")
    press(page, "Leave it out")
    page.get_by_label("List another of the folder's files").select_option(label="shared.npy")
    expect(page.get_by_label("Use shared.npy as")).to_be_visible()
    press(page, "Submit")
    expect(page.get_by_role("alert").first).to_contain_text("shared.npy is listed, but no field uses it")
    press(page, "Remove shared.npy")
    expect(page.get_by_label("Use shared.npy as")).to_be_hidden()
    stored = submitted(page)
    assert stored["then"] == {"export": {"export_of": "base", "rounds": 2}}
    sums = page.get_by_role("table", name="Sums").locator("td:last-child")
    expect(sums).to_have_text(["10.0", "20.0", "30.0"])
    assert b"Sums" in download(page, "report.html")
    assert page.get_by_role("heading", name="Pareto front").count() == page.get_by_text("Rank").count() == 0
    assert sum(url.endswith("/study") for url in asked) == 1
    assert not any("private" in url for url in asked)

    study = page.url
    follow(page, "02, session=a, export")
    follow(page, "Run again with changes")
    press(page, "Submit")
    expect(page.get_by_role("status")).to_have_text("succeeded")
    assert next(live.client.jobs()).read("tree.zip").count(b"02/asum.txt30.0") == 1

    page.goto(study)
    follow(page, "Run again with changes")
    press(page, "Remove subject 01/a")
    assert submitted(page) == stored | {
        key: {scan: stored[key][scan] for scan in ("01/b", "02/a")} for key in ("subjects", "parts")
    }
    expect(tile(page, "reused")).to_have_text("4")

    write(tmp_path / "livers/sub-02/ses-b/scan.npy", 4)
    follow(page, "Run again with changes")
    press(page, "Find the subjects in a folder instead")
    expect(reminder := page.get_by_text("each had their own data")).to_be_visible()
    choose_folder(page, tmp_path / "livers")
    enter(page, "subjects_from.pattern", PATTERN)
    field(page, "base.data").select_option(label=f"{PATTERN}, 1 values")
    expect(field(page, "base.data.scale")).to_have_value("10")
    expect(reminder).to_be_hidden()
    submitted(page)
    expect(sums).to_have_text(["10.0", "20.0", "30.0", "40.0"])
    expect(tile(page, "reused")).to_have_text("6")
    follow(page, "01, session=a")
    expect(page.get_by_text("This result was reused")).to_be_visible()


@pytest.mark.slow
def test_dropped_files_are_subjects_and_a_running_study_reports_on_request(page, live, tmp_path, tally):
    page.goto("/#/new?kind=walk")
    yaml_of(page).fill(
        "base: {kind: tally, data: {file: '{subject}.npy'}}\nsubjects_from: {pattern: '{subject}.npy'}\n"
        "subjects: {slow: {rounds: 1000000, sleep_s: 0.001}}"
    )
    expect(page.get_by_role("button", name="Attach a folder")).to_be_visible()
    drop(page, write(tmp_path / "quick.npy", 5), write(tmp_path / "slow.npy", 6))
    press(page, "Form")
    expect(page.get_by_text("2 scans of 2 subjects")).to_be_visible()
    submitted(page)
    press(page, "Report on the scans so far")
    sums = page.get_by_role("table", name="Sums").locator("td")
    expect(sums).to_have_text(["5.0", "has not finished"])
    press(page, "Cancel")
    expect(sums).to_have_text(["5.0", "was cancelled"])


def test_a_survey_names_what_is_lacking_and_offers_the_subjects_other_files():
    paths = [f"sub-{s}/ses-{t}/scan.npy" for s, t in ("11", "12", "21")]
    paths += ["sub-1/sub-1_b1.nii", "sequence.seq", ".DS_Store"]
    b1 = "sub-{subject}/sub-{subject}_b1.nii"
    assert survey(Folder(campaign={"base": {}}, paths=paths))["patterns"][0] == PATTERN
    campaign = {"base": {}, "subjects_from": {"pattern": PATTERN}}
    answer = survey(Folder(campaign=campaign, paths=paths))
    assert (answer["found"], answer["others"]) == (["1/1", "1/2", "2/1"], ["sequence.seq", b1])
    answer = survey(Folder(campaign=campaign | {"base": {"b1": {"file": b1}}}, paths=paths, templates=[b1]))
    assert (answer["found"], answer["lacking"]) == (["1/1", "1/2"], {"2/1": "lacks sub-2/sub-2_b1.nii"})
    assert answer["samples"] == {PATTERN: paths[0], b1: "sub-1/sub-1_b1.nii"}
    wrong = survey(Folder(campaign={"subjects_from": {"pattern": "{subject}.dat"}}, paths=paths))
    assert "nothing matches" in wrong["fault"]


def test_a_folders_files_are_taken_by_their_paths_with_their_sidecars():
    text = (
        "base: {kind: any, b0_hz: {file: '{subject}/b0.nii'}}\nsubjects_from: {pattern: '{subject}/b0.nii'}"
    )
    folder = {"a/b0.nii": "first", "a/b0.json": None, "b/b0.nii": None, "b/notes.txt": None}
    answer = parse(Draft(text=text, folder=folder))
    assert (answer["needs"], answer["problems"]) == (["a/b0.json", "b/b0.nii"], [])
    [problem] = parse(Draft(text="kspace: {file: a}", folder=folder))["problems"]
    assert "is a folder" in problem["message"]


def test_only_an_export_that_is_played_is_said_to_be_for_the_scanner():
    labels = [
        campaign_form(kind).export for kind in ("pulse-design", "mrf-reconstruction", "envelope-design")
    ]
    assert labels == ["Export for the scanner", "Export for other programs", None]


def test_a_campaigns_defaults_are_those_of_its_jobs_and_a_waiting_export_has_no_spec(live, tally):
    base = {"kind": "tally", "data": [1], "rounds": 10**6, "sleep_s": 0.01}
    sweep = {"base": base, "grid": {"scanner.max_b1_ut": [7, 8]}, "then": {"export": {"export_of": "base"}}}
    with httpx.Client(base_url=live.url) as pages:
        checked = pages.post("/dashboard/check", json=sweep).json()
        resolved = checked["resolved"]["base"]
        assert (checked["jobs"], resolved["tasks"]) == (4, 2)
        assert resolved["scanner"]["max_b1_ut"] == "different for each job"
        export = next(job for job in live.client.submit_campaign(sweep).jobs() if job.status["step"])
        assert "run its campaign again" in pages.get(f"/dashboard/jobs/{export.id}/again").json()["detail"]
