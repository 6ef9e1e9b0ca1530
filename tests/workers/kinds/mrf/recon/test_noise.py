import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.coils import ring_of_coils
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.framework import checkpoint
from spinsmith_workers.inline import final_state
from spinsmith_workers.kinds.mrf.recon.job import MrfReconstruction
from spinsmith_workers.registry import migrated_spec
from tests.workers.kinds.mrf.recon import scans
from tests.workers.kinds.mrf.recon.scans import (
    LABELS,
    SHAPE,
    T2_MS,
    TISSUE,
    doubts,
    kspace,
    reconstruct,
    series,
)

pytestmark = pytest.mark.usefixtures("no_figures")
COILS = np.moveaxis(ring_of_coils(6, SHAPE), 0, -1)
CLEAN = kspace(series(), COILS)


def noisy(data, sd, seed=0):
    return data + complex_noise(data.shape, sd, np.random.default_rng(seed))


def t2_error(maps):
    return np.sqrt(np.mean((maps["t2_ms"][TISSUE] / T2_MS[TISSUE] - 1) ** 2))


@pytest.mark.parametrize("sd", [0.05, 0.2, 0.8])
def test_the_default_beats_the_matched_filter_and_no_prior_at_any_noise(sd):
    scan = {"kspace": noisy(CLEAN, sd), "coil_maps": COILS}
    maps, report = reconstruct(**scan)
    assert t2_error(maps) < 0.8 * t2_error(reconstruct(**scan, method="matched-filter")[0])
    assert t2_error(maps) < 0.8 * t2_error(reconstruct(**scan, smoothing=0)[0])
    assert report.metrics["noise_sd"] == pytest.approx(sd, rel=0.1)
    assert report.metrics["residual_over_noise"] == pytest.approx(1, rel=0.1)
    assert {name for name, value in report.metrics.items() if not isinstance(value, dict)} <= set(
        MrfReconstruction.guide.metrics
    )


@pytest.mark.parametrize("method", ["flor", "mbir"])
def test_the_papers_methods_regularise_by_the_noise_unless_it_is_stated_as_none(method):
    scan = {"kspace": noisy(CLEAN, 0.4), "coil_maps": COILS, "method": method, "max_iterations": 3}
    measured, stated, none = (
        reconstruct(**scan, noise_sd=sd)[1].metrics["settings"]["regularisation"] for sd in (None, 0.8, 0)
    )
    assert stated == pytest.approx(2 * measured, rel=0.1)
    assert none < measured / 5


def test_noise_readouts_whiten_a_noisy_coil_and_leave_the_density_as_it_was():
    gains = np.array([1, 1, 1, 1, 1, 30])[:, None]
    data, noise = CLEAN + gains * noisy(0 * CLEAN, 0.05), gains * noisy(np.zeros((6, 2000)), 0.05, 1)
    maps, _ = reconstruct(kspace=data, coil_maps=COILS, noise=noise)
    white = reconstruct(kspace=data, coil_maps=COILS, noise=noisy(np.zeros((6, 2000)), 0.05, 1))[0]
    assert t2_error(maps) < t2_error(white) / 3
    assert np.median(maps["proton_density"][LABELS == 2]) == pytest.approx(1, rel=0.03)


def test_coils_are_compressed_as_far_as_asked():
    counts = [reconstruct(kspace=CLEAN, virtual_coils=n, max_iterations=1)[1].metrics for n in (2, None, 128)]
    assert [metrics["virtual_coils"] for metrics in counts] == [2, 4, 6]


@pytest.mark.parametrize("form", ["kspace", "images"])
def test_a_small_residual_warns_if_it_is_far_above_the_noise_and_a_large_one_does_not_if_it_is_noise(form):
    def run(images, sd):
        data = noisy(images, sd / 14) if form == "images" else noisy(kspace(images), sd)
        report = reconstruct(**{form: data})[1]
        return report.metrics["residual"], any("residual" in warning for warning in doubts(report))

    (small, warned), (large, worried) = (
        run(series() * (1 + 0.08 * np.sin(np.arange(160) / 3)), 2e-3),
        run(series(), 0.3),
    )
    assert small < 0.1 < 0.3 < large
    assert warned
    assert not worried


def test_the_misfit_shows_the_voxel_that_no_fingerprint_explains():
    images = series()
    images[8, 6] = images[8, 6, ::-1]
    misfit = reconstruct(images=images)[0]["misfit"]
    np.testing.assert_array_equal(np.argwhere(misfit > 0.01), [[8, 6]])


def test_air_is_not_foreground_however_strong_the_noise():
    maps, _ = reconstruct(images=noisy(series(), 0.08))
    assert maps["foreground"][~TISSUE].mean() < 0.03
    assert maps["foreground"][TISSUE].mean() > 0.9


def test_regions_have_the_statistics_of_their_voxels():
    maps, report = reconstruct(images=noisy(series(), 0.002), regions={"<b>": LABELS == 2, "all": LABELS})
    rows = {row["name"]: row for row in report.metrics["regions"]}
    assert list(rows) == ["<b>", "all 1", "all 2", "all 3"]
    values = maps["t2_ms"][LABELS == 2]
    assert rows["<b>"]["t2_ms"] == pytest.approx(
        {"mean": values.mean(), "sd": values.std(), "median": 80}, rel=0.01
    )
    assert rows["all 3"]["voxels"] == np.sum(LABELS == 3)


def test_a_job_of_the_first_release_keeps_its_method_and_ignores_the_noise():
    old = migrated_spec({"kind": "mrf-reconstruction"}, 1) | {
        "dictionary": scans.DICTIONARY,
        "max_iterations": 2,
    }
    job = scans.job(**old, kspace=noisy(CLEAN, 0.4))
    metrics = job.report(checkpoint.decode(job, checkpoint.encode(job, final_state(job)))).metrics
    assert (job.spec.method, metrics["virtual_coils"]) == ("flor-ii", 6)
    assert metrics["settings"]["regularisation"] < 3e-4
