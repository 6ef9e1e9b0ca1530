"""A plug-in in the dashboard, in headless Chromium."""

import shutil

import pytest

from tests.api.conftest import live  # noqa: F401
from tests.api.dashboard.browser import expect, press, tile
from tests.api.dashboard.conftest import browser, page  # noqa: F401

pytestmark = pytest.mark.slow


def test_it_has_a_form_and_figures_and_its_job_outlives_it(site, page):  # noqa: F811
    site.install("rubble", "import absent", {"rubble": "rubble:Rubble"})
    page.goto("/#/new?kind=echo-times")
    expect(page.get_by_text("the plug-in 'rubble' of rubble 1.0 is broken")).to_be_visible()
    page.get_by_label("Echoes", exact=True).fill("2")
    press(page, "Submit")
    expect(page.get_by_role("status")).to_have_text("succeeded")
    expect(tile(page, "Longest TE")).to_contain_text("98.")  # 10 ms, and 1.109 times the T2 of 80 ms.

    shutil.rmtree(site.folder / "spinsmith_echo_times-1.0.dist-info")
    site.unload()
    page.reload()
    expect(page.locator("img[src$='echoes.png']")).to_be_visible()
    expect(page.get_by_role("link", name="echoes.csv")).to_be_visible()
