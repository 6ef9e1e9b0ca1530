"""Each setting of the solver, the dictionary and the simulation has the effect that it names."""

import numpy as np
import pytest

from spinsmith_workers.inline import final_state
from spinsmith_workers.kinds.mrf.recon import figures
from tests.workers.kinds.mrf.recon import scans
from tests.workers.kinds.mrf.recon.scans import DENSITY, T1_MS, T2_MS, TISSUE, job

TRUTH = {"t1_ms": T1_MS, "t2_ms": T2_MS, "proton_density": DENSITY}


@pytest.fixture(scope="module")
def kspace():
    return scans.kspace(scans.series())


def history(kspace, **fields):
    return final_state(job(kspace=kspace, **fields)).finished[0].history


def test_the_iteration_ends_at_its_tolerance_or_at_its_last_step(kspace):
    *before, last = history(kspace, tolerance=0.01).changes
    assert last <= 0.01 < min(before)
    assert len(history(kspace, max_iterations=3).changes) == 3


def test_half_the_step_moves_the_images_half_as_far(kspace):
    whole, half = (history(kspace, step=step, smoothing=0, max_iterations=1).changes[0] for step in (1, 0.5))
    assert half / whole == pytest.approx(0.5, rel=0.1)


def test_the_dictionary_has_the_stated_times():
    axes = job(
        images=scans.series(), dictionary={"t1_ms": ["500:250:1000"], "t2_ms": [40, 90]}
    ).steps.space.axes
    assert [*axes["t1"], *axes["t2"]] == pytest.approx([0.5, 0.75, 1, 0.04, 0.09])


def test_a_later_echo_has_decayed_by_t2():
    early, late = (job(simulation=TRUTH | {"snr_db": 200}, te_ms=te).steps.data.frames_of(0) for te in (2, 8))
    images = scans.series() * np.exp(-6 / np.maximum(T2_MS, 1))[..., None]
    ratio = np.linalg.norm(scans.kspace(images)) / np.linalg.norm(scans.kspace(scans.series()))
    assert np.linalg.norm(late) / np.linalg.norm(early) == pytest.approx(ratio, rel=1e-3)


def test_a_simulated_scan_has_the_stated_coils_and_noise():
    clean, noisy = (
        job(simulation=TRUTH | {"coils": 3, "kspace_noise_sd": sd}).steps.data.frames_of(0) for sd in (0, 0.4)
    )
    assert clean.shape[1] == 3
    assert np.std(noisy - clean) == pytest.approx(0.4, rel=0.03)


def test_the_density_is_shaded_by_coil_maps_that_had_to_be_estimated(no_figures):
    made = job(simulation=TRUTH | {"coils": 4, "estimate_coil_maps": True})
    density = made.report(final_state(made)).data["maps.npz"]["proton_density"]
    shading = np.linalg.norm(made.steps.data.sensitivities(0), axis=0)
    assert np.ptp(shading[TISSUE]) > 0.2
    np.testing.assert_allclose(density[TISSUE], (DENSITY * shading)[TISSUE], rtol=0.05)


def test_the_fractions_are_drawn_in_their_stated_ranges():
    stated = {"bound_fraction": [0, 0.25], "fat_fraction": [0.1, 0.4]}
    ranges = job(images=scans.series(), colour_ranges=stated).spec.colour_ranges.fixed
    volumes = dict.fromkeys(stated, DENSITY[None] / 5) | {"foreground": TISSUE[None]}
    figure = figures.maps_picture(volumes, figures.View(None), ranges).figure
    assert [[*image.get_clim()] for axes in figure.axes for image in axes.images] == [*stated.values()]
