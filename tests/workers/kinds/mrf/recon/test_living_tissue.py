"""The bound pool, the standard deviations and the assumptions of a reconstruction."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from spinsmith_kernels.mrf import simulate_signals
from spinsmith_kernels.mrf.recon.neighbours import Neighbours
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.framework.spec import SpecError
from tests.workers.kinds.mrf.recon.scans import job, reconstruct

ROWS, COLUMNS = np.indices((48, 48)) - 24
LABELS = (np.hypot(ROWS, COLUMNS) < 20) * (1 + (ROWS > 0))
T1_MS, T2_MS, FRACTION = np.moveaxis(np.array([[0, 0, 0], [900, 60, 0.16], [1450, 85, 0.07]])[LABELS], -1, 0)
PURE = [binary_erosion(label == LABELS, iterations=2) for label in (1, 2)]
SCAN = {
    "schedule": {"pulses": 480},
    "protocol": {"excitation": {}},
    "trajectory": {"spiral": {"arms": 12, "centre_arms": 6, "edge_arms": 12}},
    "matrix": 48,
    "dictionary": {"t1_ms": [300, 3000], "t2_ms": [20, 250]},
}


def scanned(living, snr_db=25, b1=None, **fields):
    truth = {"t1_ms": T1_MS, "t2_ms": T2_MS, "proton_density": 1.0 * (LABELS > 0), "b1": b1}
    simulation = truth | {"bound_fraction": FRACTION if living else None, "coils": 3, "snr_db": snr_db}
    return reconstruct(**SCAN | fields, simulation=simulation)


def biases(maps):
    return np.array(
        [
            np.median((maps[key] / np.maximum(true, 1))[pure]) - 1
            for key, true in (("t1_ms", T1_MS), ("t2_ms", T2_MS))
            for pure in PURE
        ]
    )


@pytest.fixture(scope="module")
def living():
    return scanned(True)


def test_living_tissue_is_told_from_the_data_and_its_fraction_is_fitted(living):
    maps, report = living
    assert (report.metrics["bound_pool"], report.warnings) == ("fitted", [])
    assert any("show a bound pool" in remark for remark in report.remarks)
    assert np.abs(biases(maps)).max() < 0.02
    assert [np.median(maps["bound_fraction"][pure]) for pure in PURE] == pytest.approx([0.16, 0.07], abs=0.01)
    assert {"bound_fraction.nii.gz", "t1_sd_ms.nii.gz", "t2_sd_ms.nii.gz"} <= set(report.files)


def test_one_pool_reads_living_tissue_low():
    maps, report = scanned(True, bound_pool={"fraction": 0})
    assert (report.metrics["bound_pool"], "bound_fraction" in maps) == ("none", False)
    assert biases(maps).max() < -0.05


def test_a_phantom_gets_the_maps_of_one_pool_unless_that_is_overruled():
    (maps, report), (plain, _) = scanned(False), scanned(False, bound_pool={"fraction": 0})
    assert any("show no bound pool" in remark for remark in report.remarks)
    assert maps.keys() == plain.keys()
    for key in "t1_ms", "t2_ms":
        np.testing.assert_allclose(maps[key][LABELS > 0], plain[key][LABELS > 0], rtol=1e-3)
    assert np.median(scanned(False, bound_pool={"detect": False})[0]["bound_fraction"][LABELS > 0]) < 0.015


def test_aliasing_and_strong_noise_are_not_taken_for_a_pool():
    assert scanned(False, 5)[1].metrics["bound_pool"] in ("none", "unclear")
    few = {
        "schedule": {"pulses": 130},
        "trajectory": {"spiral": {"arms": 18, "centre_arms": 9, "edge_arms": 18}},
    }
    assert scanned(False, 40, **few)[1].metrics["bound_pool"] in ("none", "unclear")


@pytest.mark.parametrize("method", ["subspace-tv", "flor-ii"])
def test_a_given_fraction_and_the_given_constants_serve_every_method(method):
    pool = {"fraction": 0.16, "t1_ms": 300, "lineshape_us": 25}
    grid = {"t1_ms": ["600:20:1800"], "t2_ms": ["40:2:120"]}
    maps, report = scanned(True, 50, bound_pool=pool, method=method, dictionary=grid)
    assert report.metrics["bound_pool"] == "given"
    assert np.abs(biases(maps)[::2]).max() < 0.025


@pytest.mark.parametrize(("is_living", "snr_db"), [(True, 25), (True, 15), (False, 20)])
def test_the_truth_mostly_lies_within_two_stated_deviations(is_living, snr_db):
    maps, pure = scanned(is_living, snr_db)[0], PURE[0] | PURE[1]
    within = [
        np.abs(maps[f"{n}_ms"] - truth) < 2 * maps[f"{n}_sd_ms"]
        for n, truth in (("t1", T1_MS), ("t2", T2_MS))
    ]
    assert 0.85 <= np.mean([each[pure] for each in within]) <= 0.99


@pytest.mark.parametrize("magnitude", [False, True])
def test_the_deviations_of_a_series_are_its_scatter(magnitude):
    fields = {"schedule": {"pulses": 300}, "protocol": {"excitation": {}}, "dictionary": SCAN["dictionary"]}
    scan = job(**fields, images=np.ones((1, 1, 300))).spec.inputs.scan
    noise = np.random.default_rng(0).normal(0, 7e-4, (30, 30, 300, 2)) @ [1, 1j]
    images = simulate_signals(scan, 0.9, 0.06)[0] + noise
    maps, _ = reconstruct(**fields, images=np.abs(images) if magnitude else images)
    for name in "t1", "t2":
        assert np.median(maps[f"{name}_sd_ms"]) == pytest.approx(
            np.hypot(maps[f"{name}_ms"].std(), 0.005 * maps[f"{name}_ms"].mean()), rel=0.1
        )


def test_the_report_says_how_far_a_wrong_b1_moves_the_maps(living):
    maps, report = living
    stated = {row["if"]: row for row in report.metrics["assumptions"]}
    low = scanned(True, b1=np.full(LABELS.shape, 0.9))[0]
    moved = 100 * (np.median((low["t2_ms"] / maps["t2_ms"].clip(1))[LABELS > 0]) - 1)
    assert stated["B1 is 10% lower"]["t2_percent"] == pytest.approx(moved, rel=0.15)
    assert moved > 15
    assert stated["The bound pool's T1 is half as long"]["t1_percent"] > 0.5
    assert any("No b1_map was given" in remark for remark in report.remarks)


def test_a_sequence_that_cannot_separate_the_pool_uses_a_typical_fraction():
    fields = {
        "schedule": {"flip_deg": 5 + 30 * np.sin(np.arange(150) / 20) ** 2, "tr_ms": 12},
        "protocol": {"excitation": {}, "preparations": []},
        "dictionary": SCAN["dictionary"],
    }
    scan = job(**fields, images=np.ones((1, 1, 150))).spec.inputs.scan
    images = simulate_signals(scan, np.full((4, 4), 1.0), 0.06, bound_fraction=0.1)
    maps, report = reconstruct(**fields, images=images)
    assert report.metrics["bound_pool"] == "typical"
    assert any("typical fraction of 0.1" in remark for remark in report.remarks)
    assert [maps["t1_ms"].mean(), maps["t2_ms"].mean()] == pytest.approx([1000, 60], rel=0.01)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"protocol": None, "bound_pool": {"fraction": 0.1}}, "bound_pool: needs the energy"),
        ({"protocol": None, "bound_pool": {"detect": False}}, "bound_pool: needs the energy"),
        ({"method": "flor", "bound_pool": {"detect": False}}, "bound_pool: can be fitted by"),
        ({"bound_pool": {"fraction": 0.1, "detect": True}}, "bound_pool.detect: cannot go with"),
        ({"bound_pool": {"fraction": 12}}, "bound_pool.fraction"),
        ({"simulation": {"bound_fraction": 100 * FRACTION}}, "simulation.bound_fraction: should lie"),
        ({"protocol": None, "simulation": {"bound_fraction": FRACTION}}, "simulation.bound_fraction: needs"),
    ],
)
def test_a_pool_that_cannot_be_modelled_is_refused(fields, message):
    with pytest.raises(SpecError, match=message):
        job(**SCAN | {"simulation": {}} | fields)


def test_neighbours_average_within_a_tissue_and_not_across_its_border():
    inside, rng = LABELS > 0, np.random.default_rng(0)
    values = FRACTION[inside] + 0.05 * rng.standard_normal(inside.sum())
    means, counts = Neighbours(inside, Tissues(T1_MS[inside] / 1e3, T2_MS[inside] / 1e3)).means(
        values[:, None]
    )
    assert np.std(means[:, 0] - FRACTION[inside]) == pytest.approx(
        0.05 * np.sqrt(np.mean(1 / counts)), rel=0.4
    )
    assert counts.min() > 30
