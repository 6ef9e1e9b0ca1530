"""A day's work in the dashboard, in headless Chromium and with no YAML typed."""

import json
import re

import numpy as np
import pytest

from tests.api.dashboard.browser import drop, expect, follow, press, tile, yaml_of

pytestmark = pytest.mark.slow


def fill_in(page, label, text):
    page.get_by_label(label, exact=True).fill(text)


def test_the_form_and_the_yaml_stay_in_step(page, live):
    page.goto("/#/new?kind=walk")
    fill_in(page, "Name", "1e3")
    fill_in(page, "Rounds", "2")
    page.get_by_label("Data", exact=True).select_option(label="numbers that I type")
    fill_in(page, "Data: numbers", "1 2.5")
    fill_in(page, "Tags", "pilot, 7 T")
    page.get_by_text("Advanced").click()
    fill_in(page, "Seed", str(2**63 - 1))
    page.get_by_label("Warn", exact=True).select_option(label="yes")
    spec = yaml_of(page)
    assert "rounds: 2\ndata: [1, 2.5]" in spec.input_value()
    spec.fill(spec.input_value().replace("rounds: 2", "rounds: -1"))
    press(page, "Form")
    expect(page.get_by_label("Rounds")).to_have_value("-1")
    press(page, "Submit")
    expect(page.locator("[data-field=rounds] .fault")).to_contain_text("greater than or equal to 0")
    expect(page.get_by_label("Rounds")).to_be_focused()
    fill_in(page, "Rounds", "")
    page.keyboard.press("Control+Enter")
    expect(page.get_by_role("status")).to_have_text("succeeded with warnings")
    typed = {"name": "1e3", "data": [1, 2.5], "tags": ["pilot", "7 T"], "seed": 2**63 - 1, "warn": True}
    assert page.request.get(f"/v1/jobs/{next(live.client.jobs()).id}/spec").json() == {"kind": "walk"} | typed


def test_an_attachment_that_nothing_uses_stops_the_submission(page, live, tmp_path):
    np.savez(tmp_path / "mine.npz", ramp=np.arange(5.0), image=np.eye(6)[:, :, None] * [1, 2j])
    page.goto("/#/new?kind=walk")
    drop(page, tmp_path / "mine.npz")
    expect(page.locator(".array")).to_have_text(
        [re.compile("ramp5 values, 0 to 4"), re.compile("6 . 6 . 2, complex")]
    )
    expect(page.get_by_role("img", name="Preview of image in mine.npz")).to_be_visible()
    press(page, "Submit")
    expect(page.get_by_role("alert").last).to_contain_text("'mine.npz' is attached, but no field uses it")
    assert not list(live.client.jobs())
    page.get_by_label("Use ramp in mine.npz as").select_option(label="Data")
    fill_in(page, "times", "3")
    press(page, "Submit")
    expect(tile(page, "Sum of the data")).to_have_text("30 mm")


def test_a_scanner_is_saved_and_a_follow_up_waits_for_its_job(page, live):
    page.goto("/#/scanners")
    follow(page, "New scanner")
    page.get_by_role("textbox", name="Name").fill("Our 3 T")
    fill_in(page, "Max B1 (µT)", "12.5")
    press(page, "Save")
    expect(page.locator("tbody")).to_contain_text("max_b1_ut 12.5")

    parent = live.client.submit({"kind": "walk", "name": "first", "rounds": 10**6, "sleep_s": 0.02})
    page.goto(f"/#/jobs/{parent.id}")
    follow(page, "Add it up")
    page.get_by_label("Scanner", exact=True).select_option("Our 3 T")
    press(page, "Submit")
    expect(page.get_by_text("Waits for")).to_be_visible()
    parent.cancel()
    expect(page.get_by_role("alert").last).to_contain_text("was cancelled")

    done = live.client.submit({"kind": "walk", "name": "second"}).wait(progress=False)
    follow(page, "Run again with changes")
    page.get_by_label("Take a job's files").select_option(done.id)
    page.get_by_label("Use position in walk.csv of second as").select_option(label="Data")
    press(page, "Submit")
    expect(tile(page, "Max B1")).to_have_text("12.5 µT")
    assert next(live.client.jobs()).metrics["sum"] == pytest.approx(done.arrays()["position"].sum())


def test_a_long_campaign_is_confirmed_and_is_one_row_and_old_jobs_can_be_reached(page, live):
    oldest = live.client.submit({"kind": "walk", "name": "The First", "tags": ["pilot"]}).wait(progress=False)
    for _ in range(104):
        live.client.submit({"kind": "walk", "rounds": 10**6, "sleep_s": 0.01}).cancel()
    page.goto("/#/new?kind=campaign")
    sweep = {"base": {"kind": "walk", "rounds": 36_000, "sleep_s": 0.05}, "seeds": list(range(1100))}
    yaml_of(page).fill(json.dumps(sweep))
    expect(page.get_by_text("Ready: 1100 jobs, about 1,100 core-hours")).to_be_visible()
    asked = []
    page.on("dialog", lambda dialog: (asked.append(dialog.message), dialog.accept()))
    press(page, "Submit")
    press(page, "Cancel")
    assert asked == ["These 1100 jobs take about 1,100 core-hours. Submit?"]

    follow(page, "Jobs")
    rows = page.locator("tbody tr")
    expect(rows.first).to_contain_text("1100 of 1100 jobs")
    for count in 100, 106:
        press(page, "Show more")
        expect(rows).to_have_count(count)
    live.client.submit({"kind": "walk", "name": "the last"})
    expect(rows).to_have_count(107)
    expect(rows.last).to_contain_text("The First")
    page.get_by_label("Search by name").fill("the")
    expect(rows).to_have_count(2)
    fill_in(page, "Tag", "Pilot")
    expect(rows).to_have_text([re.compile("The First")])
    page.reload()
    expect(rows).to_have_text([re.compile("The First")])
    fill_in(page, "To", f"{int(oldest.status['created_at'][:4]) - 1}-01-01")
    expect(page.get_by_text("Nothing matches.")).to_be_visible()


def test_picked_jobs_are_compared(page, live):
    for name, more in ("one", {"offset": 3, "tasks": 2}), ("two", {"seed": 1}):
        live.client.submit({"kind": "walk", "name": name} | more).wait(progress=False)
    page.goto("/")
    for name in "one", "two":
        page.get_by_label(f"Compare {name}").check()
    follow(page, "Compare 2 jobs")
    differences = page.get_by_role("table", name="Differences").locator("tbody :is(th, td)")
    expect(differences).to_have_text(["seed", "0", "1", "offset", "3.0", "0.0"])
    expect(page.get_by_role("row", name="Square").locator("td")).to_have_text(["9", "0"])
    for chart in "position against axis", "best distance against time":
        expect(page.get_by_role("img", name=chart).locator(".curve")).to_have_count(2)
