import io

import numpy as np
import pytest

from tests.api.dashboard.browser import expect, press, server_away, tile
from tests.workers.kinds.mrf.recon import volumes

pytestmark = pytest.mark.slow
_GREY = "(canvas, [x, y]) => canvas.getContext('2d').getImageData(x, canvas.height - 1 - y, 1, 1).data[0]"


def test_a_volume_is_paged_through(page, live, tmp_path):
    volumes.write(tmp_path)
    job = live.client.submit(volumes.SPEC, folder=tmp_path).wait(progress=False)
    t2 = np.load(io.BytesIO(job.read("maps.npz")))["t2_ms"]
    page.goto(f"/#/jobs/{job.id}")
    value = page.get_by_label("Value", exact=True)
    expect(value).to_contain_text("at [10, 10, 5]")
    t1_text = value.inner_text()
    with server_away(page):
        page.get_by_label("Map", exact=True).select_option(label="t2_ms")
    expect(value).not_to_have_text(t1_text)
    page.get_by_label("Black").fill("0")
    page.get_by_label("White").fill("255")
    for axis, place in zip("xyz", (14, 12, 3), strict=True):
        page.get_by_label(f"Plane along {axis}").fill(str(place))
    expect(value).to_contain_text("at [14, 12, 3]")
    assert float(value.inner_text().split()[0]) == pytest.approx(t2[14, 12, 3], rel=0.01)
    for axis, pixel, voxel in (
        ("z", [6, 11], (6, 11, 3)),
        ("y", [7, 8], (7, 12, 8)),
        ("x", [9, 6], (14, 9, 6)),
    ):
        grey = page.get_by_label(f"Cut across {axis}").evaluate(_GREY, pixel)
        assert grey == pytest.approx(t2[voxel], abs=0.6)


def test_a_large_attachment_goes_in_parts(page, tmp_path):
    np.save(tmp_path / "long.npy", np.full(2_500_000, 2e-6))
    parts = []
    page.on(
        "request", lambda request: request.method == "PUT" and parts.append(request.url.rpartition("=")[2])
    )
    page.goto("/#/new?kind=walk")
    page.locator(".drop input[type=file]").set_input_files(tmp_path / "long.npy")
    page.get_by_label("Use long.npy as").select_option(label="Data")
    press(page, "Submit")
    expect(tile(page, "Sum of the data")).to_have_text("5 mm")
    assert parts == ["0", "16000000"]
