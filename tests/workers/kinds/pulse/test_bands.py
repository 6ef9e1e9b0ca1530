"""Pulses that are not a small tip on one band, against what they were built to do."""

import json
import math

import numpy as np
import pypulseq
import pytest

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.pulse import Pulse
from spinsmith_kernels.pulse.analysis.identification import identify
from spinsmith_workers.inline import local_job

TIME = (np.arange(200) + 0.5) / 200 - 0.5
SHAPES = {
    "hard": np.ones(200),
    "gauss": np.exp(-((5 * TIME) ** 2) / 2),
    "sinc": np.sinc(6 * TIME) * np.cos(np.pi * TIME) ** 2,
}
SECANT, TANH = 1 / np.cosh(10.6 * TIME), np.tanh(10.6 * TIME)


def tipping(shape, degrees, seconds, hertz=0.0):
    """In hertz. Holding each sample weakens a band, which is made up for."""
    size = degrees / 360 / (SHAPES[shape].mean() * seconds * np.sinc(hertz * seconds / 200))
    return size * SHAPES[shape] * np.exp(2j * np.pi * hertz * seconds * TIME)


def swept(size, hertz, seconds):
    return size * np.exp(2j * np.pi * (np.cumsum(hertz) - hertz / 2) * seconds / len(hertz))


def identity(rf_hz, seconds):
    pulse = Pulse(rf_hz.conj() / GAMMA_HZ_PER_T, np.zeros(len(rf_hz)), seconds / len(rf_hz))
    return identify(pulse, math.tau * GAMMA_HZ_PER_T)


def report(document, folder=None):
    job = local_job({"kind": "pulse-evaluation"} | document, folder)
    return job.report(job.start())


def evaluate(rf_hz, seconds, gradient=0, **fields):
    rf = 1e6 * rf_hz / GAMMA_HZ_PER_T
    parts = {"real": rf.real.tolist(), "imag": rf.imag.tolist()}
    pulse = {"rf_ut": parts, "gradient_mt_per_m": np.asarray(gradient).tolist(), "dt_s": seconds / len(rf)}
    return report({"pulse": pulse, "scanner": {"max_b1_ut": 50}} | fields)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degrees", [1, 90, 179, 200, 280, 360, 450, 540, 720])
def test_a_band_anywhere_has_its_flip_angle_and_no_side_lobe_counts(shape, degrees):
    found = identity(tipping(shape, degrees, 2e-3, -9000), 2e-3)
    (band,) = found.bands
    assert (band.centre, math.degrees(band.flip_rad)) == pytest.approx((-9000, degrees), rel=4e-3)
    assert not found.adiabatic


def test_a_sweep_that_is_too_weak_and_a_composite_pulse_do_not_pass_180_degrees():
    composite = 500 * np.repeat([1, 1j, 1j, 1], 50)
    assert identity(composite, 2e-3).flip_rad == pytest.approx(np.pi, abs=1e-3)
    flips = [
        identity(swept(size * SECANT, 1000 * TANH, 1e-2), 1e-2).flip_rad for size in range(300, 1000, 50)
    ]
    assert np.pi / 2 < min(flips) < max(flips) <= np.pi


@pytest.mark.parametrize("degrees", [45, 90, 180])
def test_a_bir_4_pulse_has_one_band_at_its_own_frequency(degrees):
    time = (np.arange(200) + 0.5) / 200
    size, hertz = 900 * np.tanh(10 * (1 - time)), 15e3 * np.tan(1.52 * time) / np.tan(1.52)
    rf = swept(np.tile(np.r_[size, size[::-1]], 2), np.tile(np.r_[hertz, -hertz[::-1]], 2), 8e-3)
    found = identity(rf * np.exp(1j * np.repeat([0, 1, 1, 0], 200) * np.radians(180 + degrees / 2)), 8e-3)
    assert (len(found.bands), found.adiabatic) == (1, True)
    assert (found.centres[0], math.degrees(found.flip_rad)) == pytest.approx((0, degrees), abs=1)


def test_a_binomial_pulse_has_its_bands_between_its_nulls():
    found = identity(np.repeat([1, 0, -3, 0, 3, 0, -1], [1, 19] * 3 + [1]) * 625.0, 61 * 5e-5)
    assert sorted(found.centres[:4]) == pytest.approx([-1500, -500, 500, 1500], abs=5)


def test_bands_of_unequal_strength_are_all_in_the_metrics_the_table_and_a_picture():
    bands = {-300: 180, 200: 20, 2000: 90}
    found = evaluate(sum(tipping("gauss", flip, 2e-2, hertz) for hertz, flip in bands.items()), 2e-2)
    assert found.metrics["band_centres_hz"] == pytest.approx([*bands], abs=3)
    assert found.metrics["band_flips_deg"] == pytest.approx([*bands.values()], abs=1)
    assert found.metrics["centre_frequency_hz"] == pytest.approx(-300, abs=1)
    assert (len(found.tables[0].rows), found.pictures[0].name, found.warnings) == (3, "bands", [])
    profile = found.data["profile.npz"]
    assert np.interp(2000, profile["frequency_hz"], profile["signal"]) == pytest.approx(0.5, abs=0.01)


def test_two_inverting_bands_that_shift_each_other_do_not_seem_to_pass_180_degrees():
    both = sum(tipping("gauss", 180.5, 2e-2, hertz) for hertz in (0, 300))
    flips = [math.degrees(band.flip_rad) for band in identity(both, 2e-2).bands]
    assert flips == pytest.approx([180, 180], abs=1.5)


def test_a_hard_pulse_past_180_degrees_is_reported_as_meant():
    found = evaluate(np.array([280 / 360 / 5e-3 + 0j]), 5e-3, flip_deg=280)
    assert (found.metrics["flip_deg"], found.warnings) == (pytest.approx(280), [])
    # Off resonance it loses (B1 / B)^2 sin^2(pi B T) of twice Mz, where B is the whole field in hertz.
    b1, field = 280 / 360 / 5e-3, np.hypot(280 / 360 / 5e-3, found.metrics["bandwidth_hz"] / 2)
    assert (b1 / field * np.sin(np.pi * field * 5e-3) / np.sin(np.pi * b1 * 5e-3)) ** 2 == pytest.approx(
        0.5, abs=0.02
    )
    assert evaluate(tipping("hard", 1, 4e-3), 4e-3).metrics["flip_deg"] == pytest.approx(1)


@pytest.mark.parametrize("offset", [{"freq_offset": -61_000}, {"freq_ppm": -300}])
def test_a_pulse_far_off_resonance_is_evaluated_round_its_own_frequency(tmp_path, offset):
    system = pypulseq.Opts(rf_raster_time=1e-5)
    sequence = pypulseq.Sequence(system)
    sequence.add_block(pypulseq.make_block_pulse(np.pi / 2, duration=2e-3, system=system, **offset))
    sequence.write(str(tmp_path / "far.seq"))
    found = report({"pulseq": {"file": "far.seq"}, "scanner": {"field_strength_t": 7}}, tmp_path)
    hertz = offset.get("freq_offset", -300e-6 * 7 * GAMMA_HZ_PER_T)
    assert (found.metrics["centre_frequency_hz"], found.metrics["flip_deg"]) == pytest.approx(
        (hertz, 90), rel=1e-4
    )
    assert found.data["pulse.npz"]["frequency_offset_hz"] == pytest.approx(hertz)
    assert (found.metrics["fat_signal"], found.warnings) == (pytest.approx(0, abs=0.01), [])


@pytest.mark.slow
def test_seconds_of_saturation_are_evaluated(tmp_path):
    sequence = pypulseq.Sequence()
    sequence.add_block(pypulseq.make_block_pulse(2 * np.pi * 170.25, duration=2, freq_offset=-38_000))
    sequence.write(str(tmp_path / "long.seq"))
    metrics = report({"pulseq": {"file": "long.seq"}}, tmp_path).metrics
    assert (metrics["centre_frequency_hz"], metrics["flip_deg"]) == pytest.approx((-38_000, 61_290), abs=1)
    assert metrics["bandwidth_hz"] == pytest.approx(170, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wurst", "foci"])
def test_a_swept_pulse_has_the_time_bandwidth_of_its_sweep(kind):
    time = (np.arange(600) + 0.5) / 600 - 0.5
    if kind == "wurst":
        metrics = evaluate(
            swept(900 * (1 - np.abs(np.sin(np.pi * time)) ** 20), 6000 * time, 1e-2), 1e-2
        ).metrics
    else:
        faster = np.minimum(np.cosh(10.6 * time), 5)
        rf = swept(700 * faster / np.cosh(10.6 * time), faster * (600 * np.tanh(10.6 * time) - 1700), 1e-2)
        metrics = evaluate(rf, 1e-2, 2 * faster).metrics
        assert metrics["slice_centres_mm"] == pytest.approx([1700 / 2e-6 / GAMMA_HZ_PER_T], abs=0.1)
        assert metrics["nominal_thickness_mm"] == pytest.approx(1200 / 2e-6 / GAMMA_HZ_PER_T, rel=0.02)
    assert (metrics["nominal_bandwidth_hz"], metrics["time_bandwidth"]) == pytest.approx((6000, 60), rel=0.02)
    assert 0.5 * 6000 < metrics["bandwidth_hz"] < 1.02 * 6000


@pytest.mark.slow
def test_slices_of_any_strength_and_place_are_reported():
    per_mm = 5e-6 * GAMMA_HZ_PER_T
    rf = tipping("sinc", 400, 6e-3, -12 * per_mm) + tipping("sinc", 60, 6e-3, 20 * per_mm)
    metrics = evaluate(rf, 6e-3, 5).metrics
    in_a_head = np.abs(metrics["band_centres_mm"]) < 100  # Beyond it lie the copies that held samples make.
    assert metrics["band_centres_mm"][in_a_head] == pytest.approx([-20, 12], abs=0.3)
    assert metrics["flip_deg"] == pytest.approx(400, rel=0.01)
    far = evaluate(tipping("sinc", 30, 1e-3, -330 * per_mm / 5), 1e-3, 1)
    assert far.metrics["slice_centres_mm"] == pytest.approx([330], abs=1)
    assert "beyond where a gradient coil is linear" in far.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("second/far_offset", {"centre_frequency_hz": -37_000, "flip_deg": 180}),
        ("reported/over_180", {"centre_frequency_hz": -250, "flip_deg": 280}),
        ("reported/goia", {"time_bandwidth": 50, "nominal_bandwidth_hz": 10_000}),
        ("reported/two_bands", {"band_centres_hz": [0, 345]}),
        ("reported/pta", {"flip_deg": 90}),
        ("reported/old", {"flip_deg": 90, "duration_ms": 1}),
    ],
)
def test_the_reported_pulses(reference_dir, name, expected):
    path = reference_dir / f"cases/faults/{name}.json"
    found = report(json.loads(path.read_text()), path.parent)
    assert found.warnings == []
    for key, value in expected.items():
        assert found.metrics[key] == pytest.approx(value, rel=1e-3, abs=1 if key == "band_centres_hz" else 0)
