import numpy as np
import pypulseq
import pytest

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline

GRADIENT_MT_PER_M, OFFSET_MM = 8 / 2e-3 / 10e-3 / GAMMA_HZ_PER_T * 1e3, 15
DESIGN = {
    "kind": "pulse-design",
    "pulse_type": "excitation",
    "flip_deg": 10,
    "slice_centres_mm": [OFFSET_MM],
    "slice_thickness_mm": 10,
    "in_slice_half_width_mm": 2,
    "half_fov_mm": 40,
}


def sinc_pulse(samples=200, gradient=GRADIENT_MT_PER_M):
    """Ten degrees in 2 ms, with a time-bandwidth product of 8, for one slice off the centre."""
    time = (np.arange(samples) + 0.5) / samples - 0.5
    shape = np.sinc(8 * time) * np.cos(np.pi * time) ** 2
    rf_ut = 1e6 * shape * (10 / 360) / (shape.mean() * 2e-3 * GAMMA_HZ_PER_T)
    rf_ut = rf_ut * np.exp(-2j * np.pi * 8 * time * OFFSET_MM / 10)
    parts = {"real": rf_ut.real.tolist(), "imag": rf_ut.imag.tolist()}
    return rf_ut, {"rf_ut": parts, "gradient_mt_per_m": gradient, "dt_s": 2e-3 / samples}


def export(folder, pulse, **changes):
    outcome = run_inline({"kind": "pulse-export", "pulse": pulse} | changes)
    (folder / "pulse.seq").write_bytes(outcome.files["pulse.seq"])
    sequence = pypulseq.Sequence(pypulseq.Opts(rf_dead_time=100e-6, rf_ringdown_time=30e-6))
    sequence.read(str(folder / "pulse.seq"))
    assert sequence.check_timing() == (True, [])
    return outcome, sequence


def small_tip_profile(sequence, z_m):
    """Mxy at the end of a file, as the Fourier transform of its RF along its gradient."""
    rf, (times, gradient) = sequence.get_block(1).rf, sequence.waveforms()[2]
    grid = np.arange(0, times[-1] + 1e-6, 0.5e-6)
    values = np.interp(grid, times, gradient)
    left = np.interp(rf.delay + rf.t, grid, (np.cumsum(values[::-1])[::-1] - values / 2) * 0.5e-6)
    return 2 * np.pi * 1e-6 * np.exp(2j * np.pi * np.outer(z_m, left)) @ rf.signal


@pytest.mark.parametrize("version", ["1.5.0", "1.4.1"])
def test_an_excitation_reads_back_and_leaves_its_slice_in_phase(tmp_path, version):
    rf_ut, pulse = sinc_pulse()
    outcome, sequence = export(tmp_path, pulse, design=DESIGN, scanner={"pulseq_version": version})
    assert outcome.metrics["feasible"]
    assert outcome.warnings == []
    assert 1e6 * sequence.get_block(1).rf.signal[::10] / GAMMA_HZ_PER_T == pytest.approx(
        rf_ut.conj(), abs=1e-4
    )
    inside = small_tip_profile(sequence, 1e-3 * (OFFSET_MM + np.linspace(-2, 2, 9)))
    assert np.abs(inside) == pytest.approx(np.deg2rad(10), rel=0.02)
    assert np.ptp(np.angle(inside / inside[4])) < 0.02


def test_conjugate_rf_false_mirrors_the_slice(tmp_path):
    _, sequence = export(tmp_path, sinc_pulse()[1], conjugate_rf=False)
    profile = np.abs(small_tip_profile(sequence, [-OFFSET_MM / 1e3, OFFSET_MM / 1e3]))
    assert profile == pytest.approx([np.deg2rad(10), 0], abs=3e-3)


def test_a_pulse_that_misses_its_tolerances_fails(tmp_path):
    outcome, _ = export(tmp_path, sinc_pulse(gradient=0.7 * GRADIENT_MT_PER_M)[1], design=DESIGN)
    assert not outcome.metrics["feasible"]
    assert "slice_error" in outcome.failure


def test_a_coarse_gradient_is_held_if_it_can_be_and_else_interpolated_with_a_warning(tmp_path):
    for step, interpolated in (1.0, False), (4.0, True):
        gradient = (5 + step * (np.arange(50) % 2)).tolist()
        outcome, sequence = export(tmp_path, sinc_pulse(50, gradient)[1])
        assert any("interpolated" in warning for warning in outcome.warnings) == interpolated
        times, values = sequence.waveforms()[2]
        assert np.abs(np.diff(values) / np.diff(times)).max() <= 150 * GAMMA_HZ_PER_T


def test_the_gradient_reads_back_to_more_digits_than_its_peak_has_in_the_file(tmp_path):
    block = export(tmp_path, sinc_pulse(gradient=2.3486612)[1])[1].get_block(1)
    assert np.median(block.gz.waveform) == pytest.approx(2.3486612e-3 * GAMMA_HZ_PER_T, rel=2e-7)


@pytest.mark.parametrize(
    ("samples", "raster_us", "resampled"), [(130, 10, True), (2000, 10, False), (200, 6.4, True)]
)
def test_any_time_step_goes_onto_any_raster(tmp_path, samples, raster_us, resampled):
    design = DESIGN | {"gradient_raster_us": raster_us}
    outcome = run_inline({"kind": "pulse-export", "pulse": sinc_pulse(samples)[1], "design": design})
    assert outcome.metrics["feasible"]
    assert (b"resampled" in outcome.files["report.html"]) == resampled
    pulse, rephaser = parse_pulseq("pulse.seq", outcome.files["pulse.seq"]).blocks
    assert 1e6 * pulse.rf.delay == pytest.approx(round(1e6 * pulse.rf.delay))
    left = pulse.moment - pulse.moments(np.array([pulse.rf.delay + pulse.rf.centre]))[0] + rephaser.moment
    assert left[2] * 10e-3 == pytest.approx(0, abs=0.01)


def test_a_pulse_without_a_gradient_is_written_with_its_use(tmp_path):
    pulse = {"rf_ut": [11.7] * 100, "gradient_mt_per_m": 0, "dt_s": 1e-5}
    block = export(tmp_path, pulse, pulse_type="inversion")[1].get_block(1)
    assert (block.gz, block.rf.use, block.rf.center) == (None, "inversion", pytest.approx(5e-4))


def test_the_centre_of_a_weak_lopsided_pulse_is_its_centroid(tmp_path):
    time = (np.arange(200) + 0.5) * 1e-5
    rf_ut = 0.2 * (time / 2e-3) ** 4
    block = export(tmp_path, {"rf_ut": rf_ut.tolist(), "gradient_mt_per_m": 3, "dt_s": 1e-5})[1].get_block(1)
    assert block.rf.center == pytest.approx(np.average(time, weights=rf_ut), rel=2e-3)


def test_a_slice_under_a_varying_gradient_moves_with_its_profile_and_phase(tmp_path):
    speed = 1 + 0.6 * np.cos(2 * np.pi * (np.arange(200) + 0.5) / 200)
    k = (np.cumsum(speed) - speed / 2) / 200 - 0.5
    pulse = {
        "rf_ut": (2.6 * speed * np.sinc(8 * k) * np.cos(np.pi * k) ** 2).tolist(),
        "gradient_mt_per_m": (GRADIENT_MT_PER_M * speed).tolist(),
        "dt_s": 1e-5,
    }
    across, design = np.linspace(-15e-3, 15e-3, 61), DESIGN | {"slice_centres_mm": [0]}
    still = small_tip_profile(export(tmp_path, pulse, design=design)[1], across)
    outcome, sequence = export(tmp_path, pulse, design=design, slice_offsets_mm=[15])
    assert outcome.metrics["feasible"]
    assert small_tip_profile(sequence, across + 15e-3) == pytest.approx(still, abs=0.01 * abs(still).max())
    assert (
        len(export(tmp_path, pulse, pulse_type="excitation", slice_offsets_mm=[-9, 0, 9])[1].block_events)
        == 6
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pulse": sinc_pulse(gradient=0)[1], "slice_offsets_mm": [5]}, "slice_offsets_mm: cannot move"),
        ({"design": DESIGN, "pulse_type": "inversion"}, "pulse_type: differs"),
        (
            {"scanner": {"max_gradient_mt_per_m": 9}},
            "scanner.max_gradient_mt_per_m: is 9, but the pulse needs",
        ),
        ({"design": DESIGN | {"max_b1_ut": 2}}, "scanner.max_b1_ut: is 2, but the pulse needs"),
    ],
)
def test_what_cannot_be_played_is_refused_with_the_reason(changes, cause):
    with pytest.raises(SpecError, match=cause):
        local_job({"kind": "pulse-export", "pulse": sinc_pulse()[1]} | changes)
