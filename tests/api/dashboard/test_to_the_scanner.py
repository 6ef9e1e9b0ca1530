"""From a user's files to the scanner and back, in headless Chromium, with real kinds and no YAML typed."""

import io

import numpy as np
import pypulseq
import pytest
import scipy.io

from tests.api.dashboard.browser import download, drop, expect, field, follow, press
from tests.kernels.mrf.small_scan import rings
from tests.manual.pages.readme import write_maps
from tests.workers.kinds.mrf.naive_scanner import play, through_slice

pytestmark = pytest.mark.slow

COMPILING_MS = 600_000


def finished(page, kind):
    expect(page.locator("h1 ~ [role=status]")).to_contain_text("succeeded", timeout=COMPILING_MS)
    expect(page.get_by_text(f"{kind} ·")).to_be_visible()


def test_dropped_maps_become_an_exported_shim(page, tmp_path):
    write_maps(path := tmp_path / "maps.mat")
    page.goto("/#/new")
    page.get_by_label("Kind").select_option("shim-design")
    press(page, "Example")
    expect(field(page, "name")).not_to_have_value("")
    drop(page, path)
    press(page, "Submit")
    expect(page.get_by_role("alert").last).to_contain_text("no field uses it")

    press(page, "Clear")
    for key in "b1", "mask":
        page.get_by_label(f"Use {key} in maps.mat as").select_option(key)
    expect(page.locator(".used")).to_have_count(2)
    field(page, "target").fill("0.8")
    press(page, "Submit")
    finished(page, "shim-design")
    weights, maps = np.load(io.BytesIO(download(page, "shim.npz")))["weights"], scipy.io.loadmat(path)
    assert np.abs(maps["b1"] @ weights)[maps["mask"] > 0] == pytest.approx(0.8, rel=0.15)

    follow(page, "Export for the scanner")
    press(page, "Submit")
    finished(page, "ptx-export")
    lines = download(page, "pulse.seq").decode().splitlines()
    shim = lines[next(n for n, line in enumerate(lines) if line.startswith("extension RF_SHIMS")) + 1].split()
    magnitudes = np.array(shim[2::2], float)
    assert magnitudes / magnitudes.max() == pytest.approx(np.abs(weights) / np.abs(weights).max(), abs=1e-3)


def scan_of_a_blob(path, t1_s, t2_s):
    """What one coil records of a Gaussian blob of one tissue, by the naive Bloch simulator."""
    (sequence := pypulseq.Sequence()).read(str(path))
    signal = play(sequence, [t1_s], [t2_s], through_slice(5e-3))[0]
    k = sequence.calculate_kspace()[0][:2].reshape(2, len(signal), 1, -1)
    width_m = sequence.definitions["FOV"][0] / 8
    return signal[:, None, None] * np.exp(-2 * (np.pi * width_m) ** 2 * (k**2).sum(axis=0))


def test_a_design_leads_to_a_simulated_scan_and_to_maps_of_raw_data(page, tmp_path):
    np.save(tmp_path / "rings.npy", rings())
    page.goto("/#/new?kind=sequence-design")
    drop(page, tmp_path / "rings.npy")
    page.get_by_label("Use rings.npy as").select_option("phantom.labels")
    expect(page.locator(".used")).to_have_count(1)
    field(page, "closed_loop.enabled").select_option(label="no")
    small = {"arms": 6, "centre_arms": 3, "edge_arms": 6}
    typed = {"name": "Short", "pulses": 96, "max_duration_s": 1.5, "search.evaluations": 40}
    for path, value in (typed | {f"trajectory.spiral.{key}": n for key, n in small.items()}).items():
        field(page, path).fill(str(value))
    press(page, "Submit")
    finished(page, "sequence-design")
    expect(page.get_by_role("heading", level=1)).to_have_text("Short")
    design = page.url

    follow(page, "Simulate the scan")
    press(page, "Submit and go on")
    expect(page.get_by_role("heading", name="Simulate the scan")).to_be_visible()
    field(page, "matrix").fill("32, 32")
    press(page, "Submit")
    finished(page, "mrf-reconstruction")
    assert np.load(io.BytesIO(download(page, "maps.npz")))["t1_ms"].shape == (32, 32)

    follow(page, "Short, exported")
    (tmp_path / "played.seq").write_bytes(download(page, "sequence.seq"))
    np.save(tmp_path / "raw.npy", scan_of_a_blob(tmp_path / "played.seq", 0.9, 0.06))
    page.goto(design)
    follow(page, "Reconstruct raw data")
    drop(page, tmp_path / "raw.npy")
    page.get_by_label("Use raw.npy as").select_option("kspace")
    expect(page.locator(".used")).to_have_count(2)
    drop(page, tmp_path / "rings.npy")
    page.get_by_text("Regions", exact=True).click()
    page.get_by_label("New name in regions").fill("head")
    press(page, "Add to regions")
    field(page, "regions.head").select_option(label="rings.npy, 32 \N{MULTIPLICATION SIGN} 32")
    press(page, "Submit")
    finished(page, "mrf-reconstruction")
    assert b"head" in download(page, "report.html").partition(b"Inputs")[2]
    maps = np.load(io.BytesIO(download(page, "maps.npz")))
    middle = len(maps["t1_ms"]) // 2
    assert [maps[key][middle, middle] for key in ("t1_ms", "t2_ms")] == pytest.approx([900, 60], rel=0.05)
