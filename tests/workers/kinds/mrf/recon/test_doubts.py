"""A right result has no warning, and a wrong one is told why."""

from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.measurability import by_sampling
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_kernels.mrf.signal.epg import simulate_fisp
from spinsmith_workers.inline import final_state
from tests.workers.kinds.mrf.recon.scans import (
    FLIP_DEG,
    FRAMES,
    LABELS,
    TISSUE,
    TR_MS,
    doubts,
    job,
    kspace,
    reconstruct,
    schedule,
    series,
)

pytestmark = pytest.mark.usefixtures("no_figures")
SPOKES = np.outer(np.exp(1.9416j * np.arange(FRAMES)), np.arange(-32, 32) / 64)
SPOILED_DEG = (117 * np.cumsum(np.arange(FRAMES)) % 360).astype(float)


def fingerprint(t1_ms, t2_ms):
    return simulate_fisp(schedule(), np.array([t1_ms / 1e3]), np.array([t2_ms / 1e3]))[0]


def test_a_steady_state_is_said_first_to_measure_nothing_and_no_setting_is_advised():
    steady = {"dummy_shots": 3, "preparations": [], "excitation": {"shape": "ideal"}}
    scan = {"schedule": {"flip_deg": [20.0] * FRAMES, "tr_ms": 12}, "protocol": steady, "max_iterations": 2}
    (warning,) = reconstruct(simulation={}, **scan)[1].warnings
    assert warning.startswith("This sequence cannot measure T1 and T2, since its signal hardly depends")


def test_an_inversion_recovery_with_rf_spoiling_measures_t1_alone():
    scan = {"schedule": {"flip_deg": [5.0] * FRAMES, "tr_ms": 12, "phase_deg": SPOILED_DEG}}
    (warning,) = reconstruct(simulation={}, **scan)[1].warnings[:1]
    assert warning.startswith("This sequence cannot measure T2,")


def test_a_scan_that_reads_each_line_once_cannot_measure_either():
    lines = (61 * np.arange(FRAMES)[:, None] % FRAMES / FRAMES - 0.5) * 1j + np.arange(-8, 8) / 16
    report = reconstruct(simulation={}, trajectory={"k": lines}, matrix=(16, FRAMES), max_iterations=2)[1]
    assert "cannot measure T1 and T2, since it does not return to the centre" in report.warnings[0]
    assert by_sampling(SPOKES[:, 38:], FRAMES, (32, 32)) is None  # Each spoke begins a little way out.


@pytest.mark.parametrize(
    ("times_ms", "longest_ms", "where", "warned"),
    [
        ((4000, 1500), 3000, LABELS == 3, False),
        ((4000, 1500), 3000, TISSUE, True),
        ((2400, 100), 2000, LABELS == 3, True),
    ],
)
def test_some_fluid_at_the_dictionarys_edge_is_a_remark_and_tissue_a_warning(
    times_ms, longest_ms, where, warned
):
    images = np.where(where[..., None], fingerprint(*times_ms), series())
    dictionary = {"t1_ms": [300, longest_ms], "t2_ms": [30, 2000]}
    maps, report = reconstruct(images=images, dictionary=dictionary)
    np.testing.assert_array_equal(maps["at_edge"], where)
    assert any("dictionary's edge" in warning for warning in report.warnings) == warned
    assert any("is fluid" in remark for remark in report.remarks) != warned


@pytest.fixture(scope="module")
def coarse_brain():
    """Spokes for 32 x 32 pixels, through a brain that is drawn four times as finely."""
    source = job(simulation={"snr_db": 55}, trajectory={"k": SPOKES}, matrix=128).steps.data
    source.path = replace(source.path, k=SPOKES / 4)
    return {"kspace": source.frames_of(0), "trajectory": {"k": SPOKES}, "matrix": 32, "dictionary": None}


def test_tissues_that_mix_in_coarse_voxels_are_no_wrong_model(coarse_brain):
    report = reconstruct(**coarse_brain)[1]
    assert report.metrics["residual_over_noise"] > 3
    assert report.metrics["residual"] > 0.02
    assert not doubts(report)
    assert "mix tissues" in report.remarks[0]


@pytest.mark.parametrize(
    "wrong", [{"inversion_time_ms": 300}, {"schedule": {"flip_deg": np.roll(FLIP_DEG, 2), "tr_ms": TR_MS}}]
)
def test_a_wrong_model_of_that_scan_is_still_warned_of(coarse_brain, wrong):
    assert "does not explain the data" in doubts(reconstruct(**coarse_brain, **wrong)[1])[0]


def test_each_slice_has_settled_only_by_its_own_tolerance():
    rng, clean = np.random.default_rng(0), kspace(series())
    made = job(kspace=np.array([clean + complex_noise(clean.shape, sd, rng) for sd in (1e-3, 1)]))
    state = final_state(made)
    assert made.report(state).metrics["converged"]
    reports = {}
    for change in 1.2e-4, 4e-4:  # The noisy slice may stop at 5e-4, and the clean one at 1e-4.
        state.finished[0].history.changes[-1] = change
        reports[change] = made.report(state)
        assert reports[change].metrics["settings"]["tolerance"] == 5e-4
        assert not reports[change].metrics["converged"]
    assert not doubts(reports[1.2e-4])
    assert "all but settled" in reports[1.2e-4].remarks[0]
    assert "had not settled" in doubts(reports[4e-4])[0]


def test_a_strong_prior_on_a_flat_object_settles():
    scan = {"simulation": {"snr_db": 25}, "trajectory": {"k": SPOKES}, "matrix": 32}
    assert reconstruct(**scan, smoothing=2, max_iterations=100)[1].metrics["converged"]
