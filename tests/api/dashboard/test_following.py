"""Pages keep up with their jobs, and with a user who goes back or whose server was away."""

import csv
import io
import re

import pytest

from tests.api.dashboard.browser import download, expect, field, follow, press, server_away, tile

pytestmark = pytest.mark.slow

ENDLESS = {"kind": "walk", "rounds": 10**6, "sleep_s": 0.02}


def column(page, name):
    heads = page.get_by_role("table", name="Results").locator("th")
    expect(heads.filter(has_text=name).first).to_be_attached()
    place = [text.strip() for text in heads.all_text_contents()].index(name)
    return page.get_by_role("table", name="Results").locator(f"tbody td:nth-child({place + 1})")


def test_a_campaigns_page_is_the_same_live_reloaded_and_after_back(page, live, tmp_path):
    (block := tmp_path / "block").touch()
    # All but one job fail at first, so that nothing varies when the page first shows a front.
    faults = {str(x): {"offset": x, "fault": "refuse" if x else None} for x in (0, -1, 1, 2, 4)}
    base = {"kind": "walk", "fault_while": str(block)}
    campaign = live.client.submit_campaign({"base": base, "subjects": faults, "rank_by": "square"})
    campaign.wait(progress=False)
    page.goto(f"/#/campaigns/{campaign.id}")
    across, up = page.get_by_label("Across"), page.get_by_label("Up", exact=True)
    expect(across).to_have_value(re.compile("."))
    block.unlink()
    press(page, "Retry unfinished jobs")
    expect(page.locator(".chart circle")).to_have_count(5)
    axes = across.input_value(), up.input_value()
    page.reload()
    assert (across.input_value(), up.input_value()) == axes

    with server_away(page):
        across.select_option("square")
        up.select_option("shifted")
    front = page.get_by_role("img", name="Shifted against Square").locator(".marked")
    expect(front).to_have_count(3)  # Of x^2 against (x - 2)^2, it runs from 0 to 2.
    rows = csv.DictReader(io.StringIO(download(page, "Download CSV").decode("utf-8-sig")))
    assert sorted(row["subject"] for row in rows if row["pareto"].lower() == "true") == ["0", "1", "2"]

    for _ in range(2):
        page.get_by_role("button", name=re.compile("^Square")).click()
    for name in "4", "2":
        page.get_by_label(f"Compare {name}", exact=True).check()
    follow(page, "Compare 2 jobs")
    expect(page.get_by_role("table", name="Metrics")).to_be_visible()
    for come_back in page.go_back, page.reload:
        come_back()
        expect(front).to_have_count(3)
        expect(column(page, "Square")).to_have_text(["16", "4", "1", "1", "0"])
        expect(page.locator("tbody input:checked")).to_have_count(2)


def test_a_comparison_follows_its_jobs_and_tells_namesakes_apart(page, live):
    done, gone = (live.client.submit({"kind": "walk", "name": "twin"}).wait(progress=False) for _ in range(2))
    running = live.client.submit(ENDLESS | {"name": "twin"})
    page.goto(f"/#/compare?jobs={done.id},{gone.id},{running.id}")
    names = page.get_by_role("table", name="Metrics").locator("thead th")
    expect(names).to_have_text([f"twin ({job.id[:6]})" for job in (done, gone, running)])
    curve = page.get_by_role("img", name="best distance against time").locator(".curve.s2")
    expect(curve).not_to_have_attribute("d", curve.get_attribute("d"))
    running.cancel()
    gone.delete()
    for _ in range(2):
        expect(page.get_by_role("row", name="State").locator("td")).to_have_text(["succeeded", "cancelled"])
        expect(page.locator("main .notice")).to_contain_text(gone.id)
        page.reload()


def test_swept_values_show_what_differs_and_a_phone_keeps_each_rows_name(page, live):
    shared = {"field_strength_t": 7, "max_gradient_mt_per_m": 40, "max_slew_t_per_m_per_s": 150}
    grid = {"scanner": [shared | {"max_b1_ut": b1} for b1 in (11, 12)], "offset": [1.00001, 1.00002]}
    campaign = live.client.submit_campaign({"base": {"kind": "walk"}, "grid": grid}).wait(progress=False)
    jobs = campaign.jobs()
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(f"/#/campaigns/{campaign.id}")
    assert set(column(page, "scanner").all_inner_texts()) == {"max_b1_ut 11", "max_b1_ut 12"}
    assert set(column(page, "offset").all_inner_texts()) == {"1.00001", "1.00002"}
    for address, name in (
        (page.url, "tbody a"),
        (f"/#/compare?jobs={','.join(j.id for j in jobs)}", "tbody th"),
    ):
        page.goto(address)
        table = page.locator(".scroll", has=page.locator(name)).last
        assert table.evaluate("box => (box.scrollIntoView(), box.scrollLeft = 1e4, box.scrollLeft)") > 100
        expect(table.locator(name).first).to_be_in_viewport(ratio=0.99)
    page.goto(f"/#/jobs/{jobs[0].id}")
    expect(tile(page, "scanner")).to_contain_text(re.compile("max_b1_ut 1[12]"))


def test_menus_and_figures_catch_up_after_an_outage(page, live):
    shim = live.client.submit({"kind": "shim-design", "simulated_head": {"size": 16}, "starts": 1})
    page.goto("/#/new?kind=walk")
    expect(field(page, "scanner")).to_be_visible()
    with server_away(page):
        live.client.save_scanner("Meanwhile", {})
        shim.wait(progress=False)
    field(page, "scanner").select_option("Meanwhile")
    page.get_by_label("Take a job's files").select_option(shim.id)

    with server_away(page):
        follow(page, "Jobs")
    page.get_by_label("Kind").select_option("shim-design")
    page.get_by_label("Search by name").fill(shim.id[:8])
    page.route("**/*.png", lambda route: route.abort())
    with page.expect_event("requestfailed", lambda request: request.url.endswith(".png")):
        follow(page, shim.id)
    page.unroute("**/*.png")
    expect(page.locator("figure img").first).not_to_have_js_property("naturalWidth", 0)
