import io
import json

import numpy as np
import pypulseq
import pytest

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.mrf.scan.spiral import Spiral
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline

SCHEDULE = {
    "flip_deg": [10, 73, 0, 25.123, -30, 5, 41, 60],
    "phase_deg": [0, 180, 0, 117, 0, 0, -90, 0],
    "tr_ms": [10, 12.34, 10, 100, 15.5, 10.02, 11, 2000],
    "te_ms": [2, 2, 2, 3.5, 2, 2, 2, 2],
}
SPEC = {"kind": "sequence-export", "schedule": SCHEDULE, "matrix": 128, "trajectory": {"spiral": {"arms": 3}}}
OTHER_RASTERS = {"gradient_raster_us": 4, "rf_raster_us": 2, "adc_raster_us": 2, "rf_dead_time_us": 72}


def read_back(outcome, folder, **system):
    path = folder / "sequence.seq"
    path.write_bytes(outcome.files["sequence.seq"])
    limits = {"max_grad": 40, "grad_unit": "mT/m", "max_slew": 150, "slew_unit": "T/m/s"}
    dead = {"rf_dead_time": 100e-6, "rf_ringdown_time": 30e-6, "adc_dead_time": 10e-6}
    sequence = pypulseq.Sequence(pypulseq.Opts(gamma=GAMMA_HZ_PER_T, **limits, **(dead | system)))
    sequence.read(str(path))
    assert sequence.check_timing() == (True, [])
    return sequence


def pulses(sequence):
    """The time, the complex turn and the event of each RF pulse."""
    now, found = 0, []
    for number, duration in sequence.block_durations.items():
        if (rf := sequence.get_block(number).rf) is not None:
            turn = 360 * rf.signal.sum() * (rf.t[1] - rf.t[0]) * np.exp(1j * rf.phase_offset)
            found.append((now + rf.delay + rf.shape_dur / 2, turn, rf))
        now += duration
    return found


@pytest.fixture(scope="module")
def outcome():
    return run_inline(SPEC)


@pytest.fixture(scope="module")
def sequence(outcome, tmp_path_factory):
    return read_back(outcome, tmp_path_factory.mktemp("export"))


def assert_plays_the_schedule(sequence, raster_s=0.0):
    flip, phase, tr, te = (np.array(column, float) for column in SCHEDULE.values())
    times, turns, _ = zip(*pulses(sequence)[1:], strict=True)
    starts = np.append(0, np.cumsum(tr[:-1])) / 1e3
    assert turns == pytest.approx((flip * np.exp(1j * np.deg2rad(phase)))[flip != 0], abs=2e-3)
    assert np.diff(times) == pytest.approx(np.diff(starts[flip != 0]), abs=1e-9 + raster_s)
    first_samples = sequence.adc_times()[0].reshape(len(tr), -1)[:, 0]
    assert first_samples - times[0] == pytest.approx(starts + te / 1e3, abs=1e-9 + 4 * raster_s)


def test_the_file_plays_the_flips_phases_trs_and_tes_of_the_schedule(sequence, outcome):
    assert_plays_the_schedule(sequence)
    played = np.genfromtxt(io.BytesIO(outcome.files["played_schedule.csv"]), delimiter=",", names=True)
    assert played["flip_deg"] == pytest.approx(SCHEDULE["flip_deg"], abs=1e-3)
    assert played["tr_ms"].tolist() == SCHEDULE["tr_ms"]
    assert np.rad2deg(sequence.adc_times()[1][:, 1]) == pytest.approx(
        np.mod(SCHEDULE["phase_deg"], 360), abs=1e-3
    )
    assert outcome.warnings == []


def test_each_readout_follows_its_arm_in_a_rephased_slice(sequence, outcome):
    k = sequence.calculate_kspace()[0].reshape(3, 8, -1)
    arms = Spiral(matrix=128, arms=3).trajectory() * 128 / 0.3
    stated = np.load(io.BytesIO(outcome.files["trajectory.npz"]))["k"] * 128 / 0.3
    for pulse in np.flatnonzero(SCHEDULE["flip_deg"]):
        played = k[0, pulse] + 1j * k[1, pulse]
        assert np.abs(played[: arms.shape[1]] - arms[pulse % 3]).max() < 0.05 / 0.3
        assert np.abs(played - stated[pulse % 3]).max() < 0.01 / 0.3
        assert np.abs(k[2, pulse]).max() < 0.01 / 5e-3


def test_every_tr_has_the_same_gradient_moment_and_keeps_to_the_limits(sequence):
    def area(gradient):
        return 0 if gradient is None else gradient.area

    blocks = [sequence.get_block(number) for number in sequence.block_events][2:]
    areas = np.array([[area(b.gx), area(b.gy), area(b.gz)] for b in blocks])
    moments = areas[areas.any(axis=1)].reshape(8, 3, 3).sum(axis=1)
    assert moments[:, :2] == pytest.approx(0, abs=0.01)
    assert moments[:, 2] == pytest.approx(moments[0, 2])
    assert moments[0, 2] * 5e-3 > 4
    for times, values in sequence.waveforms():
        assert np.abs(values).max() <= 40e-3 * GAMMA_HZ_PER_T
        assert np.abs(np.diff(values) / np.diff(times)).max() <= 150 * GAMMA_HZ_PER_T


def test_the_inversion_inverts_whatever_the_b1_and_the_offset(sequence):
    scale, offset_hz = np.meshgrid([0.8, 1, 1.2], [-150, 0, 150])
    a, b = np.ones(scale.shape, complex), np.zeros(scale.shape, complex)
    for b1 in pulses(sequence)[0][2].signal[5::10]:
        half = np.pi * 1e-5 * np.hypot(abs(b1) * scale, offset_hz)
        turn = 1j * np.pi * 1e-5 * np.sinc(half / np.pi)
        alpha, beta = np.cos(half) + turn * offset_hz, turn * b1 * scale
        a, b = alpha * a - beta.conj() * b, beta * a + alpha.conj() * b
    assert (1 - 2 * np.abs(b) ** 2).max() < -0.95


def test_other_rasters_and_the_older_format_read_back_too(tmp_path):
    scanner = OTHER_RASTERS | {"pulseq_version": "1.4.1"}
    outcome = run_inline(SPEC | {"scanner": scanner, "round_to_raster": True})
    rasters = {"grad_raster_time": 4e-6, "block_duration_raster": 4e-6, "rf_raster_time": 2e-6}
    assert b"major 1\nminor 4\n" in outcome.files["sequence.seq"]
    sequence = read_back(outcome, tmp_path, rf_dead_time=72e-6, adc_raster_time=2e-6, **rasters)
    assert_plays_the_schedule(sequence, raster_s=4e-6)


def test_trs_are_rounded_only_when_asked_and_then_it_is_said():
    spec = SPEC | {"schedule": SCHEDULE | {"tr_ms": 12.344}, "inversion": False}
    with pytest.raises(
        SpecError, match=r"schedule.tr_ms: 8 values are off the 10 us raster.*round_to_raster"
    ):
        local_job(spec)
    outcome = run_inline(spec | {"round_to_raster": True})
    assert outcome.metrics["duration_s"] == pytest.approx(8 * 12.34e-3)
    assert (b"up to 4 us" in outcome.files["report.html"], outcome.warnings) == (True, [])


def test_the_tr_that_a_refusal_asks_for_is_the_shortest_that_plays(outcome):
    shortest = outcome.metrics["shortest_tr_ms"]
    local_job(SPEC | {"schedule": SCHEDULE | {"tr_ms": shortest}})
    with pytest.raises(SpecError, match=f"schedule.tr_ms: .*too short for the readout.*needs {shortest:g}:"):
        local_job(SPEC | {"schedule": SCHEDULE | {"tr_ms": shortest - 0.01}})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"schedule": SCHEDULE | {"te_ms": 1}}, "schedule.te_ms: 1 ms is too short"),
        ({"scanner": {"max_slew_t_per_m_per_s": 100}}, "scanner.max_slew.*the readout needs 11"),
        ({"scanner": {"max_b1_ut": 10}}, "scanner.max_b1_ut.*the excitation needs"),
        ({"scanner": {"max_b1_ut": 13}}, "scanner.max_b1_ut.*the inversion needs"),
        ({"scanner": {"adc_raster_us": 2.5}}, "trajectory.spiral.dwell_us: should be a multiple"),
        ({"excitation": {"slice_thickness_mm": 1}}, "scanner.max_gradient.*the excitation"),
        ({"excitation": {"duration_ms": 1.61}}, "excitation.duration_ms"),
        ({"trajectory": {"k": {"real": [[0, 0.2, 0.4, 0.5]], "imag": [[0, 0, 0.1, 0]]}}}, "field_of_view_mm"),
        ({"trajectory": {"spiral": {"centre_arms": 1, "edge_arms": 1}}, "matrix": 1024}, "an arm takes"),
    ],
)
def test_what_cannot_be_played_is_refused_with_the_reason(change, cause):
    with pytest.raises(SpecError, match=cause):
        local_job(SPEC | change)


def test_a_real_scanners_spiral_is_played(reference_dir, tmp_path):
    case = json.loads((reference_dir / "cases" / "sequence_design.json").read_text())
    own = {"trajectory": case["model"]["trajectory"], "matrix": 256, "field_of_view_mm": 300, "dwell_us": 2.5}
    outcome = run_inline(SPEC | own | {"scanner": {"max_slew_t_per_m_per_s": 180}}, reference_dir / "cases")
    assert_plays_the_schedule(read_back(outcome, tmp_path), raster_s=1e-7)
    assert outcome.metrics["k_error_per_fov"] < 0.05
