"""The dashboard in headless Chromium, against a real service."""

import csv
import io
import json
import re

import pytest

from tests.api.dashboard.browser import download, expect, submit, tile, yaml_of

pytestmark = pytest.mark.slow

ENDLESS = {"kind": "walk", "rounds": 2000, "sleep_s": 0.05}


def test_a_job_is_submitted_advances_and_is_cancelled(page, live):
    page.goto("/")
    page.get_by_role("link", name="Start one").click()
    submit(page, json.dumps(ENDLESS))
    expect(page.get_by_role("status")).to_have_text("running")
    curve = page.get_by_role("img", name="best distance against time").locator("path")
    expect(curve).not_to_have_attribute("d", curve.get_attribute("d"))
    expect(tile(page, "done")).not_to_have_text(tile(page, "done").inner_text())
    expect(tile(page, "time left")).to_have_text(re.compile(r"\d"))
    expect(page.get_by_role("img", name="position against axis")).to_be_visible()
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("status")).to_have_text("cancelled")
    assert [job.state for job in live.client.jobs()] == ["cancelled"]


def test_a_file_goes_up_a_result_comes_down_and_the_job_runs_again_with_changes(page, live, tmp_path):
    (tmp_path / "my data.csv").write_text("a;b\n1,5;2\n2,5;3\n", "utf-16")
    page.goto("/#/new")
    seed = 2**63 - 1
    submit(page, f"kind: walk\nseed: {seed}\nname: '1e3'\ndata: {{file: maps/my data.csv, key: a}}")
    expect(page.get_by_role("alert").last).to_contain_text("Line 4, data.file: 'my data.csv' is not attached")
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Attach files").click()
    chooser.value.set_files(tmp_path / "my data.csv")
    page.get_by_role("button", name="Submit").click()
    expect(tile(page, "Sum of the data")).to_have_text("4 mm")
    assert download(page, "walk.csv") == next(live.client.jobs()).read("walk.csv")

    page.get_by_role("link", name="Run again with changes").click()
    submit(page, yaml_of(page).input_value().replace("key: a", "key: b"))
    expect(tile(page, "Sum of the data")).to_have_text("5 mm")
    spec = json.loads(download(page, "result.json"))["spec"]
    assert (spec["seed"], spec["name"]) == (seed, "1e3")


def test_errors_are_shown_at_their_lines(page):
    page.goto("/#/new")
    submit(page, "# mine\nkind: walk\ntasks: 0\nround: 3")
    alerts = page.locator("form").get_by_role("alert")
    expect(alerts).to_have_text(
        [re.compile("Line 3, tasks: should be"), re.compile("Line 4, round: unknown")]
    )
    assert (
        page.get_by_label("Spec", exact=True)
        .evaluate("e => e.value.slice(0, e.selectionEnd)")
        .endswith("tasks: 0")
    )
    submit(page, "kind: walk\n  tasks: 1")
    expect(alerts).to_have_text([re.compile("line 2")])
    expect(page.locator(".mark")).to_have_count(1)


def test_a_campaign_has_a_sortable_table_and_a_pareto_front(page, live):
    grid = {"offset": [-1, 0, 1, 2, 4]}
    live.client.submit_campaign(
        {"name": "Sweep", "base": {"kind": "walk"}, "grid": grid, "rank_by": "square"}
    )
    page.goto("/#/campaigns")
    page.get_by_role("link", name="Sweep").click()
    expect(tile(page, "succeeded")).to_have_text("5")
    page.get_by_label("Across").select_option("shifted")
    # Of x^2 against (x - 2)^2, the front runs from 0 to 2.
    expect(page.get_by_role("img", name="Square against Shifted").locator(".marked")).to_have_count(3)
    offsets = page.locator("tbody td:nth-child(6)")
    for order in sorted(grid["offset"]), sorted(grid["offset"], reverse=True):
        page.get_by_role("button", name=re.compile("^offset")).click()
        expect(offsets).to_have_text(list(map(str, order)))
    page.locator("tbody a").first.click()
    expect(tile(page, "Square")).to_have_text("16")


def test_names_stay_text_in_pages_and_in_the_csv(page, live):
    markup, formula = '<img src=x onerror="document.title=1"><b>bold</b>', "=1+1"
    campaign = live.client.submit_campaign(
        {"name": markup, "base": {"kind": "walk"}, "grid": {"name": [markup, formula]}}
    )
    job = campaign.wait(progress=False).jobs()[0]
    for address in "/", "/#/campaigns", f"/#/jobs/{job.id}", f"/v1/jobs/{job.id}/artifacts/report.html":
        page.goto(address)
        expect(page.locator("body")).to_contain_text(markup)
        assert page.locator("b, img[src=x]").count() == 0
    page.goto(f"/#/campaigns/{campaign.id}")
    rows = csv.DictReader(io.StringIO(download(page, "Download CSV").decode("utf-8-sig")))
    assert {row["name"] for row in rows} == {markup, f"'{formula}"}


def test_signing_in_and_out(page, live):
    job = live.client.submit({"kind": "walk"}).wait(progress=False)
    live.stop()
    live.start(token="a-token-for-this-test")
    page.goto(f"/#/jobs/{job.id}")
    for token in "another", "a-token-for-this-test":
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        if token == "another":
            expect(page.get_by_role("alert")).to_contain_text("not valid")
    assert download(page, "walk.csv") == live.client.job(job.id).read("walk.csv")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    page.goto("/")
    expect(page.get_by_label("Token")).to_be_visible()


def test_the_page_says_when_the_server_is_away_and_recovers(page, live):
    live.client.submit({"kind": "walk", "name": "before"})
    page.goto("/")
    expect(page.get_by_role("link", name="before")).to_be_visible()
    live.stop()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    live.start()
    job = live.client.submit({"kind": "walk", "name": "after"}).wait(progress=False)
    expect(page.locator("tbody tr").first).to_contain_text(re.compile("after.*succeeded"))
    expect(page.get_by_role("alert")).to_be_hidden()
    lists = []
    page.on("request", lambda request: "/v1/search?" in request.url and lists.append(request.url))
    job.delete()
    expect(page.locator("tbody tr")).to_have_count(1)
    assert not lists, "changes alone should keep the list up to date"


def test_the_keyboard_alone_submits_and_cancels_a_job(page):
    def tab_to(target):
        expect(target).to_be_visible()
        for _ in range(30):
            page.keyboard.press("Tab")
            if target.evaluate("e => e === document.activeElement"):
                return
        pytest.fail("the Tab key never gets there")

    page.goto("/")
    tab_to(page.get_by_role("link", name="New job"))
    page.keyboard.press("Enter")
    tab_to(page.get_by_role("button", name="YAML"))
    page.keyboard.press("Enter")
    tab_to(page.get_by_label("Spec", exact=True))
    page.keyboard.press("Control+A")
    page.keyboard.insert_text(json.dumps(ENDLESS))
    page.keyboard.press("Control+Enter")
    tab_to(page.get_by_role("button", name="Cancel"))
    expect(tile(page, "elapsed")).not_to_have_text(tile(page, "elapsed").inner_text())
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_text("cancelled")


def test_no_page_is_wider_than_a_phone_even_with_values_that_are_not_numbers(page, live):
    base = {"kind": "walk", "name": "n" * 200}
    campaign = live.client.submit_campaign({"base": base, "grid": {"fault": [None, "nan", "raise"]}})
    jobs = campaign.wait(progress=False).jobs()
    page.set_viewport_size({"width": 360, "height": 700})
    for path in (
        "jobs",
        *(f"jobs/{j.id}" for j in jobs),
        "campaigns",
        f"campaigns/{campaign.id}",
        "cluster",
        "new",
        f"new?campaigns={campaign.id}",
        "new?kind=mrf-reconstruction",
        "scanners/edit",
        f"compare?jobs={','.join(job.id for job in jobs)}",
    ):
        page.goto(f"/#/{path}")
        page.reload()
        expect(page.locator("main").locator("td, dd, .field").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path


def test_a_designed_pulse_is_exported_for_the_scanner(page, live):
    small = {
        "slice_count": 1,
        "max_duration_ms": 3,
        "starts": 1,
        "generations": 0,
        "max_phase_error_rad": None,
    }
    job = live.client.submit({"kind": "pulse-design"} | small).wait(progress=False)
    page.goto(f"/#/jobs/{job.id}")
    expect(page.get_by_role("img", name="Slice profile")).not_to_have_js_property("naturalWidth", 0)
    page.get_by_role("link", name="Export for the scanner").click()
    page.get_by_role("button", name="Submit").click()
    expect(page.get_by_role("status")).to_contain_text("succeeded")
    assert b"[GRADIENTS]" in download(page, "pulse.seq")
