import numpy as np
import pytest
from matplotlib.colors import LogNorm

from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.kinds.mrf.recon.figures import label_of
from tests.workers.kinds.mrf.recon import scans
from tests.workers.kinds.mrf.recon.scans import LABELS, job, reconstruct, series

SPOT = np.zeros((6, *scans.SHAPE), bool)
SPOT[4, 9:12, 3:6] = True


@pytest.fixture(scope="module")
def images():
    noise = np.random.default_rng(0).normal(0, 1e-3, (6, *series().shape))
    return (1 + np.arange(6))[:, None, None, None] * series() + noise


@pytest.fixture(scope="module")
def report(images):
    ranges = {"t1_ms": [100, 2500], "t2_ms": [0, 200], "proton_density": [0, 7]}
    return reconstruct(images=images, regions={r"_$\spot$": SPOT}, colour_ranges=ranges)[1]


def figure_of(report, name):
    return next(picture.figure for picture in report.pictures if picture.name == name)


def test_the_maps_keep_to_the_stated_ranges_of_colour(report):
    for name, count in ("maps", 3), ("regions", 2):
        drawn = [image for axes in figure_of(report, name).axes for image in axes.images]
        assert [image.get_clim() for image in drawn] == [(100, 2500), (0, 200), (0, 7)][:count]
        assert not any(isinstance(image.norm, LogNorm) for image in drawn)


@pytest.mark.parametrize(
    ("field", "ends", "message"),
    [
        ("t1_ms", [0, 3], "looks like seconds"),
        ("t2_ms", [90, 20], "a higher one"),
        ("fat_fraction", [0, 30], "not per cent"),
        ("bound_fraction", [0, 20], "not per cent"),
    ],
)
def test_a_range_of_colour_that_cannot_be_meant_is_refused(field, ends, message):
    with pytest.raises(SpecError, match=rf"^colour_ranges\.{field}: .*{message}"):
        job(images=series(), colour_ranges={field: ends})


def test_a_region_is_outlined_in_the_slice_that_has_it(report):
    figure = figure_of(report, "regions")
    points = figure.axes[0].lines[-1].get_xydata()
    assert [*np.nanmin(points, axis=0), *np.nanmax(points, axis=0)] == [2.5, 8.5, 5.5, 11.5]
    assert "slice 4" in report.pictures[1].caption
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].texts] == [r"_\$\spot\$"]


def test_the_measured_fingerprint_of_a_series_is_the_users_own_with_its_noise(report, images):
    (axes,) = figure_of(report, "fingerprint").axes
    measured, fit, difference = (line.get_ydata() for line in axes.lines)
    assert "(4, 10, 4)" in axes.get_title()
    truth = 5 * series()[10, 4]
    np.testing.assert_allclose(np.abs(fit), np.abs(truth), atol=1e-3)
    np.testing.assert_allclose(np.abs(measured), np.abs(images[4, 10, 4]), atol=2e-3)
    assert np.sqrt(np.mean(difference**2)) == pytest.approx(1e-3, rel=0.2)


@pytest.mark.parametrize("method", ["subspace-tv", "flor"])
def test_the_series_from_k_space_is_not_its_own_fit(method):
    """A voxel that mixes two tissues has no fingerprint that fits it."""
    images, spot = series(), np.zeros_like(LABELS)
    images[6, 4], spot[6, 4] = images[6, 4] + 2 * images[10, 8], 1
    maps, report = reconstruct(
        kspace=scans.kspace(images), regions={"mixed": spot}, method=method, noise_sd=0
    )
    measured, _, difference = (line.get_ydata() for line in figure_of(report, "fingerprint").axes[0].lines)
    np.testing.assert_allclose(np.abs(measured), np.abs(images[6, 4]), atol=0.02 * np.abs(images[6, 4]).max())
    assert np.linalg.norm(difference) / np.linalg.norm(measured) == pytest.approx(
        maps["misfit"][6, 4], rel=0.01
    )
    assert maps["misfit"][6, 4] > 0.02


def test_a_long_t1_is_drawn_upright_though_the_scan_ends_soon_after_an_inversion():
    inversions = [{"kind": "inversion", "efficiency": 1, "before_pulse": at} for at in (1, 130)]
    maps = {"t1_ms": scans.T1_MS, "t2_ms": scans.T2_MS, "proton_density": scans.DENSITY}
    _, report = reconstruct(
        simulation=maps | {"phase": {"edge_rad": 9}},
        protocol={"preparations": inversions},
        regions={"tissue": LABELS},
    )
    panels = figure_of(report, "fingerprint").axes
    assert len(panels) == 3
    for fit in (axes.lines[1].get_ydata() for axes in panels):
        assert fit[130] < 0 < fit[125]


def test_a_long_label_keeps_both_of_its_ends():
    assert label_of("subject 1234567 rescan", 9, 2) == "subject …\n67 rescan"
