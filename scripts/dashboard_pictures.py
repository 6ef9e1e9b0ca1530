"""Make the manual's pictures of the dashboard. It needs the dev extra and Chromium."""

import io
import sys
import tempfile
from pathlib import Path

import scipy.io
from PIL import Image
from playwright.sync_api import Page

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))  # The tests' browser and service.
from spinsmith.examples import example  # noqa: E402
from spinsmith_kernels.ptx.head_phantom import simulated_head  # noqa: E402
from tests.api.dashboard.browser import chromium, drop, expect  # noqa: E402
from tests.service.harness import live_service  # noqa: E402


def save(png: bytes, name: str) -> None:
    """With a palette, which takes a third of the room."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, dither=Image.Dither.NONE).save(ROOT / "docs" / "figures" / name, optimize=True)


def form(page: Page, folder: Path) -> bytes:
    head = simulated_head(64)
    scipy.io.savemat(folder / "maps.mat", {"b1": head.b1, "mask": head.mask})
    page.goto("/#/new?kind=shim-design")
    page.get_by_label("Name", exact=True).fill("Volunteer 3")
    drop(page, folder / "maps.mat")
    for key in "b1", "mask":
        page.get_by_label(f"Use {key} in maps.mat as").select_option(key)
    expect(page.locator(".used")).to_have_count(2)
    expect(page.get_by_text("Ready")).to_be_visible()
    return page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": 1200, "height": 680})


def campaign(page: Page, campaign_id: str) -> bytes:
    page.goto(f"/#/campaigns/{campaign_id}?across=power&up=nrmse")
    expect(page.locator(".chart circle")).to_have_count(4)
    expect(page.get_by_role("status")).to_have_text("succeeded")
    return page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": 1200, "height": 790})


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        live_service(Path(scratch, "state")) as api,
        chromium() as browser,
    ):
        page = browser.new_page(base_url=str(api.base_url), viewport={"width": 1200, "height": 400})
        save(form(page, Path(scratch)), "dashboard.png")
        save(
            campaign(page, api.post("/v1/campaigns", content=example("campaign")).json()["id"]),
            "campaign.png",
        )
