"""Make the README's two pictures: the tutorial's maps, and the dashboard with a user's maps dropped on it.

It also makes the picture of the manual's page on B0 shims.

usage: python scripts/readme_pictures.py TRIAL      (the folder `trial` of docs/tutorials/design-to-maps.md)

It needs the dev extra and Chromium.
"""

import io
import sys
import tempfile
from pathlib import Path

import scipy.io
from PIL import Image

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))  # The tests' browser and service.
from spinsmith_kernels.ptx.head_phantom import simulated_head  # noqa: E402
from spinsmith_workers import registry  # noqa: E402
from spinsmith_workers.formats.documents import read_document  # noqa: E402
from spinsmith_workers.inline import run_inline  # noqa: E402
from tests.api.dashboard.browser import chromium, drop, expect  # noqa: E402
from tests.service.harness import live_service  # noqa: E402


def save(png: bytes, name: str) -> None:
    """With a palette, which takes a third of the room."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, dither=Image.Dither.NONE).save(ROOT / "docs" / "figures" / name, optimize=True)


def dashboard(folder: Path) -> bytes:
    head = simulated_head(64)
    scipy.io.savemat(folder / "maps.mat", {"b1": head.b1, "mask": head.mask})
    with live_service(folder / "state") as api, chromium() as browser:
        page = browser.new_page(base_url=str(api.base_url), viewport={"width": 1200, "height": 400})
        page.goto("/#/new?kind=shim-design")
        page.get_by_label("Name", exact=True).fill("Volunteer 3")
        drop(page, folder / "maps.mat")
        for key in "b1", "mask":
            page.get_by_label(f"Use {key} in maps.mat as").select_option(key)
        expect(page.locator(".used")).to_have_count(2)
        expect(page.get_by_text("Ready")).to_be_visible()
        return page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": 1200, "height": 590})


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    save((Path(sys.argv[1]) / "maps.png").read_bytes(), "maps.png")
    shim = run_inline(read_document(registry.example("b0-shim-design").encode()))
    save(shim.files["field.png"], "b0-shim.png")
    with tempfile.TemporaryDirectory() as scratch:
        save(dashboard(Path(scratch)), "dashboard.png")
