"""Somebody's own pulses, against what theory says of them."""

import numpy as np
import pypulseq
import pytest

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline

SYSTEM = pypulseq.Opts(rf_raster_time=5e-6, gamma=GAMMA_HZ_PER_T)
TIME = (np.arange(100) + 0.5) / 100 - 0.5
SINC = {
    "rf_ut": (2 * np.sinc(6 * TIME) * np.cos(np.pi * TIME) ** 2).tolist(),
    "gradient_mt_per_m": 14.0,
    "dt_s": 2e-5,
}


def evaluate(folder=None, **fields):
    """The report, with its figures left undrawn."""
    job = local_job({"kind": "pulse-evaluation"} | fields, folder)
    return job.report(job.start())


@pytest.fixture
def folder(tmp_path):
    """A fat saturation, and then a sinc of 20 degrees for 5 mm at +12 mm, with a time-bandwidth product of 4."""
    sequence = pypulseq.Sequence(SYSTEM)
    sequence.add_block(
        pypulseq.make_gauss_pulse(np.pi / 2, duration=4e-3, bandwidth=400, freq_offset=-430, system=SYSTEM)
    )
    shape = {"duration": 2e-3, "slice_thickness": 5e-3, "apodization": 0.5, "time_bw_product": 4}
    rf, gz, _ = pypulseq.make_sinc_pulse(
        np.radians(20), return_gz=True, use="excitation", system=SYSTEM, **shape
    )
    rf.freq_offset = gz.amplitude * 12e-3
    sequence.add_block(rf, gz)
    sequence.write(str(tmp_path / "own.seq"))
    return tmp_path


def test_a_pypulseq_sinc_has_the_thickness_flip_angle_and_bandwidth_of_theory(folder):
    metrics = evaluate(
        folder, pulseq={"file": "own.seq", "block": 2}, scanner={"field_strength_t": 1.5}
    ).metrics
    theory = {
        "flip_deg": 20,
        "slice_thickness_mm": 5,
        "nominal_thickness_mm": 5,
        "bandwidth_hz": 2000,
        "time_bandwidth": 4,
        "isodelay_ms": 1,
        "fat_shift_mm": 3.4e-6 * 1.5 * GAMMA_HZ_PER_T / 2000 * 5,
        "rephasing_area_mt_ms_per_m": -2e6 / 5e-3 / GAMMA_HZ_PER_T,
    }
    assert {key: metrics[key] for key in theory} == pytest.approx(theory, rel=0.012)
    assert metrics["slice_centres_mm"] == pytest.approx([12], abs=0.01)
    assert metrics["conventional_power_100ut2_ms"] < metrics["power_100ut2_ms"]


@pytest.mark.parametrize(("conjugate", "hertz"), [(None, -430), (False, 430)])
def test_the_first_pulse_is_taken_and_one_without_a_gradient_is_judged_along_frequency(
    folder, conjugate, hertz
):
    report = evaluate(folder, pulseq={"file": "own.seq", "conjugate_rf": conjugate})
    assert not report.metrics["selective"]
    assert report.metrics["centre_frequency_hz"] == pytest.approx(hertz, abs=1)
    assert "pulseq.block to 2" in report.remarks[0]


def test_a_hyperbolic_secant_is_adiabatic_and_inverts_the_band_that_it_sweeps():
    beta, mu, time = 800, 5, (np.arange(250) - 124.5) * 5e-5
    rf = 14 * (1 / np.cosh(beta * time)) ** (1 + 1j * mu)
    pulse = {
        "rf_ut": {"real": rf.real.tolist(), "imag": rf.imag.tolist()},
        "gradient_mt_per_m": 0,
        "dt_s": 5e-5,
    }
    metrics = evaluate(pulse=pulse).metrics
    assert (metrics["adiabatic"], metrics["pulse_type"]) == (True, "inversion")
    assert metrics["bandwidth_hz"] == pytest.approx(mu * beta / np.pi, rel=0.02)
    assert metrics["rf_centre_ms"] == pytest.approx(6.25, abs=0.02)
    assert 0.4 < metrics["least_b1_scale"] < 0.8


@pytest.mark.slow
def test_a_plain_sinc_draws_a_warning_only_under_a_tighter_limit():
    assert evaluate(pulse=SINC).warnings == []
    assert "max_ghost" in evaluate(pulse=SINC, safeguards={"max_ghost": 0.001}).warnings[0]


def test_what_was_meant_and_the_limits_decide_the_warnings():
    meant = {"flip_deg": 13, "slice_thickness_mm": 4, "slice_centres_mm": [0.2], "pulse_type": "refocusing"}
    report = evaluate(
        pulse=SINC,
        scanner={"max_b1_ut": 1},
        tissue={"t2_ms": 7},
        safeguards={"off_resonance_hz": 900},
        **meant,
    )
    assert (report.metrics["pulse_type"], list(report.metrics["slice_centres_mm"])) == ("refocusing", [0.2])
    assert "T2 = 7 ms" in report.pictures[-1].caption
    for words in "scanner.max_b1_ut is 1", "for 13°", "nominal 4 mm", "At 900 Hz":
        assert any(words in warning for warning in report.warnings)


@pytest.mark.slow
def test_a_gradient_on_a_coarser_raster_has_its_own_slew_and_meets_the_amplifier():
    ripple = {"gradient_mt_per_m": (14 + 3 * (np.arange(20) % 2)).tolist()}
    ideal, slow = (
        evaluate(pulse=SINC | ripple, scanner={"amplifier": {"time_constant_us": lag}}).metrics
        for lag in (0, 200)
    )
    assert ideal["peak_slew_t_per_m_per_s"] == pytest.approx(30)
    assert ideal["amplifier_ghost"] == pytest.approx(ideal["ghost"])
    assert slow["amplifier_ghost"] < ideal["ghost"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("conjugate", [False, True])
def test_an_exported_pulse_is_found_where_it_was_moved_to(tmp_path, conjugate):
    moved = {"kind": "pulse-export", "pulse": SINC, "slice_offsets_mm": [15], "conjugate_rf": conjugate}
    (tmp_path / "pulse.seq").write_bytes(
        run_inline(moved | {"scanner": {"rf_raster_us": 5}}).files["pulse.seq"]
    )
    assert evaluate(tmp_path, pulseq={"file": "pulse.seq"}).metrics["slice_centres_mm"] == pytest.approx(
        [15], abs=0.01
    )


@pytest.mark.slow
def test_a_files_slew_rate_is_that_on_its_own_raster(tmp_path):
    ramp = {"gradient_mt_per_m": np.minimum(0.9 * np.arange(100), 14).tolist(), "dt_s": 6.4e-6}
    export = {"kind": "pulse-export", "pulse": SINC | ramp, "scanner": {"gradient_raster_us": 6.4}}
    (tmp_path / "pulse.seq").write_bytes(run_inline(export).files["pulse.seq"])
    metrics = evaluate(tmp_path, pulseq={"file": "pulse.seq"}).metrics
    assert metrics["peak_slew_t_per_m_per_s"] == pytest.approx(0.9 / 6.4e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({}, "pulse"),
        ({"pulse": SINC, "pulseq": {"file": "own.seq"}}, "pulse"),
        ({"pulseq": {"file": "own.seq", "block": 7}}, "pulseq.block"),
        ({"pulseq": {"file": "own.seq"}, "slice_thickness_mm": 3}, "slice_thickness_mm"),
        ({"pulse": SINC | {"gradient_mt_per_m": 0.014}}, "pulse.gradient_mt_per_m"),
    ],
)
def test_a_bad_spec_names_its_field(folder, fields, field):
    with pytest.raises(SpecError, match=f"^{field}: "):
        evaluate(folder, **fields)
