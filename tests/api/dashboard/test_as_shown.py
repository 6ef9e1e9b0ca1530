"""The dashboard submits what it shows, and loses nothing in silence. These tests share one service."""

import json
import re

import httpx
import numpy as np
import pytest
import scipy.io

from tests.api.conftest import LiveService
from tests.api.dashboard.browser import drop, expect, field, follow, press, server_away, tile, yaml_of
from tests.manual.pages.readme import write_maps
from tests.service import toys

pytestmark = pytest.mark.slow

TOKEN = "a-token-for-these-tests"
PHONE = {"width": 390, "height": 800}
QUICK_PULSE = {
    "slice_count": 1,
    "max_duration_ms": 3,
    "starts": 1,
    "generations": 0,
    "max_phase_error_rad": None,
}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        toys.register(patch.setitem)
        service = LiveService(tmp_path_factory.mktemp("state"))
        service.start(TOKEN)
        yield service
        service.stop()


@pytest.fixture
def page(page):
    page.request.post("/v1/session", data={"token": TOKEN})
    return page


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    write_maps(path := tmp_path_factory.mktemp("maps") / "maps.mat")
    return path


def run(live, spec):
    return live.client.submit(spec).wait(progress=False)


def submitted(page, live):
    """Press Submit, and give the job once it has ended."""
    press(page, "Submit")
    expect(page.locator("h1 ~ [role=status], form [role=alert]:not(.old)").first).to_be_visible()
    assert "#/jobs/" in page.url, page.locator("form [role=alert]").all_inner_texts()
    return live.client.job(page.url.rpartition("/")[2]).wait(progress=False, check=False)


def refused(page, words):
    press(page, "Submit")
    expect(alerts := page.locator("form [role=alert]")).to_contain_text([words])
    alerts.evaluate_all("alerts => alerts.forEach((alert) => alert.classList.add('old'))")


def spec_of(job):
    return json.loads(job.read("result.json"))["spec"]


def column(path, *values):
    path.parent.mkdir(exist_ok=True)
    np.save(path, np.array(values, float))
    return path


def use(page, array, name):
    page.get_by_label(f"Use {array} as", exact=True).select_option(name)
    expect(page.get_by_label(f"Use {array} as", exact=True)).to_have_class("used")


@pytest.mark.parametrize(
    ("kind", "path", "typed"),
    [("shim-design", "voxel_size_mm", "3,5"), ("pulse-design", "slice_centres_mm", "2,5")],
)
def test_a_comma_that_may_be_a_decimal_mark_is_queried_and_kept(page, kind, path, typed):
    page.goto(f"/#/new?kind={kind}")
    field(page, path).fill(typed)
    refused(page, typed)
    query = page.locator(f"[data-field={path}] .fault")
    expect(query).to_contain_text(
        re.compile(f"{typed.replace(',', '[.]')} for one.*{typed.replace(',', ', ')} with")
    )
    expect(field(page, path)).to_have_value(typed)


def test_what_is_entered_while_the_server_is_away_is_what_runs(page, live, tmp_path):
    live.client.save_scanner("Weak", {"max_b1_ut": 7})
    before = len(list(live.client.jobs()))
    page.goto("/#/new?kind=walk")
    expect(field(page, "rounds")).to_be_visible()
    with server_away(page):
        field(page, "scanner").select_option("Weak")
        field(page, "rounds").fill("5")
        drop(page, column(tmp_path / "late.npy", 1, 2))
        refused(page, "does not answer")
    use(page, "late.npy", "data")
    job = submitted(page, live)
    assert (spec_of(job)["rounds"], job.metrics["max_b1_ut"], job.metrics["sum"]) == (5, 7, 3)
    assert len(list(live.client.jobs())) == before + 1


@pytest.mark.parametrize(("before", "after"), [("", "12"), ("1", "2")])
def test_typing_goes_on_when_the_form_is_drawn_anew(page, live, tmp_path, before, after):
    page.goto("/#/new?kind=walk")
    drop(page, column(tmp_path / "ramp.npy", 4, 5))
    held, box = [], field(page, "rounds").element_handle()
    page.route("**/dashboard/forms/**", lambda route: held.append(route))
    with page.expect_request("**/dashboard/forms/**"):
        use(page, "ramp.npy", "data")
    box.focus()
    page.keyboard.type(before)
    held.pop().continue_()
    box.wait_for_element_state("hidden")
    page.keyboard.type(after)
    assert spec_of(submitted(page, live))["rounds"] == 12


def test_a_change_that_the_server_refuses_stops_the_submission_until_it_is_taken(page, live):
    page.goto("/#/new?kind=walk")
    expect(field(page, "rounds")).to_be_visible()
    page.route("**/dashboard/edit", lambda route: route.fulfill(status=500))
    field(page, "rounds").fill("6")
    refused(page, "500")
    expect(page.get_by_role("button", name="Submit")).to_be_enabled()
    page.unroute("**/dashboard/edit")
    page.locator("form [role=alert]").evaluate("alert => alert.classList.add('old')")
    assert spec_of(submitted(page, live))["rounds"] == 6


def test_an_evaluation_on_other_maps_has_its_shims_problem_and_shows_the_sar(page, live, maps):
    live.client.save_scanner("Seven", {"field_strength_t": 7, "phase_sign": -1})
    b1 = {"file": maps, "key": "b1", "scale": 100}
    limits = {"channel_amplitude": 200, "local_sar": {"matrices": np.eye(8), "max": 54321}}
    problem = {"b1_unit": "nT/V", "target": 2.5, "scanner": "Seven", "limits": limits}
    shim = run(live, {"kind": "shim-design", "name": "Volts", "b1": b1, "starts": 2} | problem)
    page.goto(f"/#/jobs/{shim.id}")
    expect(page.get_by_role("table", name="SAR")).to_contain_text(re.compile("Local SAR.*54321"))
    follow(page, "Evaluate on other maps")
    expect(field(page, "scanner")).to_have_value("Seven")
    drop(page, maps)
    use(page, "b1 in maps.mat", "b1")
    expect(field(page, "b1.scale")).to_have_value("100")
    again = submitted(page, live)
    for key in problem:
        assert spec_of(again)[key] == spec_of(shim)[key]
    assert again.metrics["nrmse"] == pytest.approx(shim.metrics["nrmse"])

    page.goto(f"/#/compare?jobs={shim.id},{again.id}")
    expect(page.get_by_role("row", name="SAR, Local SAR, Limit").locator("td")).to_have_text(["54321"] * 2)


def test_an_evaluation_of_a_file_has_the_scanner_and_the_aims_of_its_design(page, live):
    scanner = {"field_strength_t": 7, "amplifier": {"time_constant_us": 5}, "max_b1_ut": 16}
    aims = {"pulse_type": "excitation", "flip_deg": 30, "slice_thickness_mm": 6, "tissue": {"t1_ms": 2000}}
    design = run(live, {"kind": "pulse-design", "scanner": scanner, "preset": "paper"} | aims | QUICK_PULSE)
    page.goto(f"/#/jobs/{design.id}")
    follow(page, "Evaluate the file")
    press(page, "Submit and go on")
    expect(page.get_by_role("heading", name="Evaluate the file")).to_be_visible()
    evaluated, designed = spec_of(submitted(page, live)), spec_of(design)
    for key in *aims, "scanner", "slice_centres_mm":
        assert evaluated[key] == designed[key], key


@pytest.mark.parametrize("is_stated_in_the_design", [False, True])
def test_a_shims_export_plays_the_flip_that_its_form_shows(page, live, maps, is_stated_in_the_design):
    b1 = 100 * scipy.io.loadmat(maps)["b1"]
    unit = {"b1_unit": "nT/V"} if is_stated_in_the_design else {}
    shim = run(live, {"kind": "shim-design", "b1": b1, "starts": 2} | unit)
    page.goto(f"/#/new?export={shim.id}")
    flip = page.locator('[id="field-excitation.flip_deg"]')
    expect(flip).to_be_visible()
    shown = float(flip.input_value())
    field(page, "b1_unit").select_option(label="nT/V")
    field(page, "reference_voltage_v").fill("300")
    export = submitted(page, live)
    assert export.metrics["mean_flip_deg"] == pytest.approx(shown, rel=0.15)
    assert shown > 1
    if is_stated_in_the_design:
        assert export.metrics["peak_drive_v"] == pytest.approx(
            0.995 * shim.metrics["peak_drive_v"], rel=0.005
        )


def test_a_default_that_other_fields_change_is_shown_as_it_will_run(page, live):
    live.client.save_scanner("Gentle", {"max_slew_t_per_m_per_s": 100})
    page.goto("/#/new?kind=sequence-design")
    field(page, "scanner").select_option("Gentle")
    expect(field(page, "trajectory.spiral.max_slew_t_per_m_per_s")).to_have_attribute(
        "placeholder", "auto: 90"
    )


def test_a_default_that_was_untrue_when_submit_was_pressed_is_queried(page, live, maps):
    b1 = 100 * scipy.io.loadmat(maps)["b1"]
    shim = run(live, {"kind": "shim-design", "b1": b1, "b1_unit": "nT/V", "starts": 2})
    page.goto(f"/#/new?export={shim.id}")
    expect(field(page, "excitation.flip_deg")).to_be_visible()
    page.clock.install()
    page.clock.pause_at("2100-01-01")  # No check runs by itself.
    field(page, "excitation.flip_deg").fill("")
    field(page, "reference_voltage_v").fill("300")
    refused(page, "and not 10")
    shown = float(field(page, "excitation.flip_deg").get_attribute("placeholder").removeprefix("auto: "))
    assert spec_of(submitted(page, live))["excitation"]["flip_deg"] == pytest.approx(shown, rel=1e-5)


def test_a_job_runs_again_on_its_own_copy_of_a_scanner_and_is_offered_the_new_one(page, live):
    live.client.save_scanner("Changing", {"max_b1_ut": 11})
    job = run(live, {"kind": "walk", "scanner": "Changing"})
    sweep = live.client.submit_campaign({"base": {"kind": "walk"}, "grid": {"scanner": ["Changing"]}})
    live.client.save_scanner("Changing", {"max_b1_ut": 13})
    for takes_the_offer, limit in (False, 11), (True, 13):
        page.goto(f"/#/new?jobs={job.id}")
        expect(page.get_by_text('"Changing" has changed since')).to_be_visible()
        if takes_the_offer:
            press(page, 'Use the new "Changing"')
            expect(field(page, "scanner")).to_have_value("Changing")
        assert submitted(page, live).metrics["max_b1_ut"] == limit

    live.client.delete_scanner("Changing")
    page.goto(f"/#/new?jobs={sweep.jobs()[0].id}")
    expect(page.get_by_text('"Changing" is no longer saved')).to_be_visible()
    assert submitted(page, live).metrics["max_b1_ut"] == 11
    page.goto(f"/#/new?campaigns={sweep.id}")
    expect(field(page, "grid.scanner.0.max_b1_ut")).to_have_value("11")


def test_settings_that_are_switched_off_come_back(page, live):
    live.client.save_scanner("Other", {})
    page.goto("/#/new?kind=shim-design")
    field(page, "scanner.max_b1_ut").fill("8")
    field(page, "simulated_head.size").fill("16")
    page.keyboard.press("Enter")
    expect(switch := page.get_by_label("Use simulated head")).to_be_checked()
    field(page, "scanner").select_option("Other")
    switch.uncheck()
    expect(field(page, "simulated_head.size")).to_have_value("")
    field(page, "scanner").select_option(label="As set below")
    switch.check()
    expect(field(page, "simulated_head.size")).to_have_value("16")
    expect(field(page, "scanner.max_b1_ut")).to_have_value("8")


@pytest.mark.parametrize("by", ["the field", "the file", "way of none"])
def test_a_field_keeps_its_factor_and_offset_when_its_file_is_swapped(page, live, tmp_path, by):
    job = run(
        live, {"kind": "walk", "data": {"file": column(tmp_path / "a.npy", 1), "scale": 10, "offset": 3}}
    )
    page.goto(f"/#/new?jobs={job.id}")
    drop(page, column(tmp_path / "b.npy", 2, 4))
    if by == "way of none":
        field(page, "data").select_option(label="not given")
        expect(page.get_by_label("times")).to_be_hidden()
    if by == "the field":
        field(page, "data").select_option(label="b.npy, 2 values")
    else:
        use(page, "b.npy", "data")
    expect(page.get_by_label("plus")).to_have_value("3")
    assert submitted(page, live).metrics["sum"] == 66


def test_a_second_file_of_one_name_is_kept_beside_the_first_unless_it_is_the_same(page, live, tmp_path):
    page.goto("/#/new?kind=walk")
    drop(page, first := column(tmp_path / "one" / "data.npy", 1, 2))
    use(page, "data.npy", "data")
    drop(page, column(tmp_path / "two" / "data.npy", 5, 6), first)
    expect(page.locator(".source strong")).to_have_text(["data.npy", "data (2).npy"])
    refused(page, "'data (2).npy' is attached, but no field uses it")
    press(page, "Remove data (2).npy")
    assert submitted(page, live).metrics["sum"] == 3


def test_files_that_were_taken_or_did_not_arrive_stop_the_submission(page, live, tmp_path):
    giver = run(live, {"kind": "walk", "name": "giver"})
    page.goto("/#/new?kind=walk")
    page.get_by_label("Take a job's files").select_option(giver.id)
    refused(page, 'the files of "giver" were taken, but no field uses any')
    press(page, "Remove walk.csv of giver")
    page.route("**/v1/files?*", lambda route: route.fulfill(status=413))
    drop(page, column(tmp_path / "big.npy", 1))
    refused(page, "big.npy was not uploaded")
    press(page, "Remove big.npy")
    assert submitted(page, live).state == "succeeded"


def test_a_filled_form_outlasts_a_reload_and_a_visit_elsewhere_until_it_is_submitted(page, live, tmp_path):
    page.goto("/#/new?kind=walk")
    drop(page, column(tmp_path / "kept.npy", 4, 5))
    use(page, "kept.npy", "data")
    field(page, "name").fill("Half typed")
    page.reload()
    expect(field(page, "name")).to_have_value("Half typed")
    field(page, "rounds").fill("4")
    page.goto("/#/cluster")
    expect(page.get_by_role("heading", name="Cluster")).to_be_visible()
    page.go_back()
    job = submitted(page, live)
    assert (job.status["name"], spec_of(job)["rounds"], job.metrics["sum"]) == ("Half typed", 4, 9)

    page.goto("/#/new?kind=walk")
    expect(field(page, "name")).to_have_value("")
    yaml_of(page).fill("kind: walk # mine\n  broken: [")
    page.reload()
    expect(page.get_by_label("Spec", exact=True)).to_have_value("kind: walk # mine\n  broken: [")
    press(page, "Start afresh")
    expect(page.get_by_label("Spec", exact=True)).to_have_value("kind: walk")


def test_a_second_tap_on_cancel_or_on_resume_undoes_nothing(page, live):
    job = live.client.submit({"kind": "walk", "rounds": 10**6, "sleep_s": 0.02})
    page.set_viewport_size(PHONE)
    page.goto(f"/#/jobs/{job.id}")
    asked = []
    page.on("request", lambda request: request.method == "POST" and asked.append(request.url.split("/")[-1]))
    for name, state in ("Cancel", "cancelled"), ("Resume", "queued|running"), ("Cancel", "cancelled"):
        expect(button := page.get_by_role("button", name=name, exact=True)).to_be_enabled()
        box = button.bounding_box()
        for _ in range(2):
            page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
            page.wait_for_function(f"() => /{state}/.test(document.querySelector('[role=status]').innerText)")
    expect(page.get_by_role("button", name="Resume")).to_be_enabled()
    page.keyboard.press("Enter")
    assert (asked, job.refresh().state) == (["cancel", "retry", "cancel"], "cancelled")


def test_a_scanners_name_and_tags_are_taken_as_typed(page, live):
    page.goto("/#/scanners/edit")
    page.get_by_role("textbox", name="Name").fill("3T / Bay 2")
    field(page, "max_b1_ut").fill("14")
    page.reload()
    press(page, "Save")
    follow(page, "3T / Bay 2")
    expect(field(page, "max_b1_ut")).to_have_value("14")
    page.goto("/#/new?kind=walk")
    field(page, "scanner").select_option("3T / Bay 2")
    field(page, "tags").fill(typed := '7T, 2024, 1.10, Volunteer #3, "a, b", null')
    page.keyboard.press("Enter")
    expect(page.get_by_text("Ready")).to_be_visible()
    expect(field(page, "tags")).to_have_value(typed)
    job = submitted(page, live)
    assert job.status["tags"] == ["7T", "2024", "1.10", "Volunteer #3", "a, b", "null"]
    expect(tile(page, "Max B1")).to_have_text("14 µT")


def test_signing_out_ends_the_cookie_and_forgets_the_drafts(page, live):
    page.goto("/#/new?kind=walk")
    field(page, "name").fill("Private")
    cookies = {cookie["name"]: cookie["value"] for cookie in page.context.cookies()}
    with server_away(page):
        press(page, "Sign out")
        expect(page.get_by_text("You are still signed in")).to_be_visible()
    with httpx.Client(base_url=live.url, cookies=cookies) as copy:
        assert copy.get("/v1/jobs").status_code == 200
        press(page, "Sign out")
        expect(page.get_by_label("Token")).to_be_visible()
        assert copy.get("/v1/jobs").status_code == 401
    assert "Private" not in page.evaluate("JSON.stringify([localStorage, sessionStorage])")
