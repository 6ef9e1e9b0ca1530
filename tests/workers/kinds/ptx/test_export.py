import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.registry import export_spec
from tests.workers.kinds.ptx import plain_seq

HZ_PER_UT = 42.577478518
SMALL = simulated_head(8, 3)
AFFINE = np.array([[-27.5, 0, 0, 125], [0, 27.5, 0, -90], [0, 0, 33, -12], [0, 0, 0, 1]])
ORDER = [3, 1, 2, 8, 7, 6, 5, 4]
STATED = {"phase_sign": -1, "channel_order": ORDER, "gradient_axes": ["-y", "x", "-z"], "map_phase_sign": 1}
TO_FILE = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, -1]])
WEIGHTS = np.linspace(1, 2, 8) * np.exp(-0.8j * np.arange(8))


@pytest.fixture
def export(design):
    return lambda result, **settings: design(**export_spec(result)[0] | settings)


def as_the_coil_gets_it(shot):
    """This scanner's channel n drives the maps' channel ORDER[n], and turns its phase the other way."""
    drive = np.empty_like(shot.rf)
    drive[:, np.array(ORDER) - 1] = shot.rf.conj()
    shot.rf = drive
    return shot


def in_the_file(mask, affine):
    return (np.argwhere(mask) @ affine[:3, :3].T + affine[:3, 3]) / 1e3 @ TO_FILE.T


def level(index):
    return SMALL.mask & (np.arange(3) == index)


@pytest.mark.parametrize("form", ["rf-shims", pytest.param("waveforms", marks=pytest.mark.slow)])
def test_a_shim_read_by_another_parser_gives_the_designed_field_and_sar(finished, export, image, form):
    matrices = 1e-2 * SMALL.local_sar
    report, result = finished(
        "shim",
        b1=image(100 * SMALL.b1, AFFINE),
        b1_unit="nT/V",
        mask=image(SMALL.mask, AFFINE),
        excitation={"flip_deg": 20, "duration_ms": 1, "slice_thickness_mm": 8, "tr_ms": 10},
        limits={"local_sar": {"matrices": matrices, "max": 2.0}, "channel_amplitude": 90},
        slice_by_slice=True,
        starts=2,
        scanner=STATED,
    )
    exported = export(result, reference_voltage_v=80, shim_as=form)
    assert exported.failure is None
    assert [warning[:12] for warning in exported.warnings] == ["SAR was kept"]
    shots, sars = map(as_the_coil_gets_it, plain_seq.shots_of(exported.files["pulse.seq"])), []
    for index, shot in zip(range(3), shots, strict=True):
        b1 = 0.1 * SMALL.b1[level(index)]
        flips = plain_seq.flips_deg(shot, b1 * HZ_PER_UT * 80 / 500, in_the_file(level(index), AFFINE))
        designed = np.abs(b1 @ report.data["shim.npz"]["weights"][index]) / report.metrics["target"]
        np.testing.assert_allclose(flips, 20 * designed, rtol=3e-3)
        assert np.abs(shot.moment_after_centre).max() * 8e-3 < 1e-2
        assert len(shot.rf) * shot.dt == pytest.approx(1e-3)
        assert abs(shot.gradient[500, 2]) == pytest.approx(4 / (1e-3 * 8e-3), rel=1e-4)
        assert shot.period == pytest.approx(10e-3)
        assert np.abs(shot.rf).max() * 80 / 500 <= 90
        sars.append(plain_seq.mean_sar(shot, matrices, 80 / 500))
    assert 0.999 * 2 < max(sars) <= 2
    assert max(sars) == pytest.approx(report.metrics["sar"]["local_sar"]["direct"], rel=1e-4)
    assert exported.metrics["fraction_of_limit"]["local_sar"] == pytest.approx(max(sars) / 2)
    assert exported.metrics["flip_change"] < 3e-3
    assert (b"revision 1" in exported.files["pulse.seq"]) == (form == "rf-shims")


@pytest.mark.parametrize(
    ("pulse", "sign", "tilt"),
    [
        ("spokes", 1, 0),
        pytest.param("spokes", -1, 20, marks=pytest.mark.slow),
        pytest.param("kt-points", -1, 20, marks=pytest.mark.slow),
        pytest.param("spectral-spatial", -1, 0, marks=pytest.mark.slow),
    ],
)
def test_a_pulse_off_isocentre_read_by_another_parser_gives_the_designed_flips_and_sar(
    finished, export, image, pulse, sign, tilt
):
    affine = AFFINE.copy()
    affine[:3] = Rotation.from_euler("xz", [tilt, tilt], degrees=True).as_matrix() @ AFFINE[:3]
    selective = pulse != "kt-points"
    report, result = finished(
        "ptx",
        pulse=pulse,
        b1=image(SMALL.b1, affine),
        mask=image(SMALL.mask, affine),
        b0_hz=image(SMALL.b0, affine),
        slice_by_slice=selective,
        limits={"local_sar": {"matrices": SMALL.local_sar, "max": 0.3}},
        tr_ms=20,
        starts=1,
        scanner=STATED | {"map_phase_sign": sign, "max_slew_t_per_m_per_s": 180},
        **({"subpulse_ms": 0.5, "slice_thickness_mm": 10} if pulse == "spokes" else {}),
    )
    exported = export(result)
    assert exported.failure is None
    shots, sars = plain_seq.shots_of(exported.files["pulse.seq"]), []
    for mask, shot in zip(map(level, range(3)) if selective else [SMALL.mask], shots, strict=True):
        b1, shot = SMALL.b1[mask], as_the_coil_gets_it(shot)
        sars.append(plain_seq.mean_sar(shot, SMALL.local_sar, 1 / HZ_PER_UT))
        flips = plain_seq.flips_deg(shot, b1, in_the_file(mask, affine), SMALL.b0[mask])
        np.testing.assert_allclose(flips, report.data["fields.npz"]["flip_deg"][mask], atol=0.08)
    assert report.metrics["nrmse"] < 0.8 * report.metrics["circular_nrmse"]
    assert max(sars) <= 0.3
    assert max(sars) == pytest.approx(report.metrics["sar"]["local_sar"]["direct"], rel=1e-4)
    assert exported.metrics["flip_change"] < 0.01
    assert any("1 us late" in warning for warning in exported.warnings) == (pulse == "spokes")


def test_the_console_line_is_in_the_scanners_order_and_sense(design):
    b1 = np.tile([1, 1j, 1], (5, 1))
    report = design(
        "shim-evaluation", b1=b1, weights=np.array([2j, 1, -2]), scanner={"channel_order": [2, 3, 1]}
    )
    assert report.files["shim.txt"] == b"0.333 0.000 0.667 180.000 0.667 90.000\n"
    report = design("shim-evaluation", b1=b1, weights=np.array([2j, 1, -2]), scanner={"phase_sign": -1})
    assert report.files["shim.txt"] == b"0.667 0.000 0.333 90.000 0.667 -90.000\n"


def test_the_rounded_console_line_keeps_the_limits_at_its_factor(design):
    maps = {"b1": np.tile([1, 1j, 1], (5, 1)), "limits": {"channel_amplitude": 2}}
    report = design("shim-evaluation", weights=np.array([2j, 1, -2]), **maps)
    ((_, _, factor),) = next(table for table in report.tables if "console" in table.title).rows
    assert 0.999 * 2 < 0.667 * factor <= 2


def test_a_shim_with_no_pulse_keeps_its_weights_limits_and_warns_of_unstated_conventions(finished, export):
    limits = {"local_sar": {"max": 3}}
    report, result = finished("shim", simulated_head={"size": 8}, target=2, limits=limits, starts=2)
    exported = export(result, excitation={"flip_deg": 40, "time_bandwidth": 2}, slice_positions_mm=[-20, 30])
    assert exported.metrics["fraction_of_limit"]["local_sar"] == pytest.approx(1, rel=1e-3)
    assert exported.metrics["mean_flip_deg"] == pytest.approx(
        20 * np.nanmean(report.data["fields.npz"]["field"]), rel=1e-2
    )
    assert "phase_sign, channel_order, gradient_axes" in exported.warnings[0]
    shots = plain_seq.shots_of(exported.files["pulse.seq"])
    assert [shot.frequency for shot in shots] == pytest.approx(np.array([-20, 30]) / 5 * 2 / 2e-3, rel=1e-4)
    assert exported.files["shim.txt"] == report.files["shim.txt"]


def test_a_pulse_that_takes_more_volts_than_allowed_fails_and_the_default_does_not(finished, export):
    maps = {"b1": 0.1 * SMALL.b1, "b1_unit": "uT/V", "limits": {"channel_amplitude": 4}, "target": 0.2}
    result = finished("shim-evaluation", weights=2 * WEIGHTS, **maps)[1]
    assert export(result, reference_voltage_v=100).metrics["peak_drive_v"] == pytest.approx(4, rel=1e-4)
    failure = export(result, reference_voltage_v=100, excitation={"flip_deg": 10}).failure
    assert "channel_amplitude is 2" in failure
    assert "lower excitation.flip_deg" in failure


def test_the_unit_and_the_reference_voltage_are_asked_for(finished, export, refusal):
    result = finished("shim-evaluation", b1=100 * SMALL.b1, weights=WEIGHTS, target=100)[1]
    document = export_spec(result)[0]
    assert refusal(**document).startswith("b1_unit: is missing")
    assert "more than a coil makes" in refusal(**document, b1_unit="uT/V")
    assert refusal(**document, b1_unit="nT/V").startswith("reference_voltage_v: is missing")
    metrics = export(result, b1_unit="nT/V", reference_voltage_v=250).metrics
    assert metrics["flip_deg"] == 10
    assert metrics["peak_rf_hz"] == pytest.approx(2 * metrics["peak_drive_v"])
    assert metrics["mean_flip_deg"] == pytest.approx(
        10 * np.abs(SMALL.b1[SMALL.mask] @ WEIGHTS).mean(), rel=0.01
    )


def test_a_default_flip_angle_that_a_weak_design_lowers_to_next_to_nothing_is_warned_of(finished, export):
    result = finished("shim-evaluation", b1=0.1 * SMALL.b1, b1_unit="uT/V", weights=WEIGHTS, target=0.01)[1]
    assert any("played at only 0.0" in each for each in export(result, reference_voltage_v=100).warnings)


def test_a_shim_of_many_channels_keeps_its_limit_with_the_few_digits_of_its_row(finished, export):
    weights = np.exp(1j * np.arange(20))
    maps = {"b1": np.tile(weights.conj() / 20, (30, 1)), "limits": {"channel_amplitude": 1}}
    exported = export(finished("shim-evaluation", weights=weights, **maps)[1], slice_positions_mm=[0])
    assert exported.failure is None
    assert exported.metrics["fraction_of_limit"]["channel_amplitude"] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scanner",
    [{"pulseq_version": "1.4.1"}, {"gradient_raster_us": 6.4}, {"gradient_raster_us": 4, "rf_raster_us": 2}],
)
def test_other_rasters_and_the_older_format_play_the_design(finished, export, scanner):
    result = finished("ptx", simulated_head={"size": 8}, starts=1, scanner=scanner)[1]
    exported = export(result)
    assert exported.failure is None
    assert exported.metrics["flip_change"] < 2e-3


@pytest.mark.slow
def test_a_slice_too_far_out_for_the_rf_raster_fails(finished, export):
    result = finished("ptx", simulated_head={"size": 8}, starts=1, centre_mm=[0, 0, 50])[1]
    assert "raster is too coarse" in export(result, scanner={"rf_raster_us": 10}).failure


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"weights": None}, "weights: or else pulse"),
        ({"b1_unit": None}, "b1_unit: is missing"),
        ({"tr_ms": 5}, "set excitation.tr_ms"),
        ({"reference_voltage_v": 100}, "reference_voltage_v: does not apply"),
        ({"scanner": {"pulseq_version": "1.4.1"}}, "shim_as: is rf-shims"),
        ({"scanner": {"channel_order": [2, 1]}}, "scanner.channel_order: has 2 channels"),
        ({"scanner": {"channel_order": [1, 1]}}, "scanner.channel_order: should hold"),
        ({"scanner": {"gradient_axes": ["x", "-x", "z"]}}, "scanner.gradient_axes: should name"),
        ({"scanner": {"gamma_mhz_per_t": 11.26}}, "is not the proton's"),
        ({"excitation": {"flip_deg": 180}}, "scanner.max_b1_ut"),
        ({"excitation": {"slice_thickness_mm": 0.5}}, "excitation.slice_thickness_mm: needs"),
        ({"excitation": {"tr_ms": 1}}, "excitation.tr_ms: is less"),
        ({"weights": np.array([WEIGHTS] * 3)}, "where each of the 3 slices is"),
        ({"check": np.ones(3)}, "is not the check.npz"),
        ({"weights": None, "pulse": {"rf_ut": np.ones((4, 2)), "dt_s": 1.5e-5}}, "pulse.dt_s: 15 us is off"),
        (
            {
                "weights": None,
                "pulse": {"rf_ut": np.ones((4, 2)), "dt_s": 1e-5, "gradient_mt_per_m": np.full((4, 3), 9)},
            },
            "scanner.max_slew",
        ),
    ],
)
def test_bad_input_names_its_field_and_the_mend(refusal, fields, expected):
    assert expected in refusal("ptx-export", **{"weights": WEIGHTS, "b1_unit": "relative"} | fields)


@pytest.mark.parametrize(("kind", "file"), [("shim-design", "shim.npz"), ("ptx-design", "pulse.npz")])
def test_a_result_of_the_first_release_is_exported_from_its_one_file(kind, file):
    result = Path(__file__).parents[3] / "release/0.1.0/jobs" / kind / "result.json"
    document, files = export_spec(json.loads(result.read_text()))
    assert (document["kind"], files, "check" in document) == ("ptx-export", [file], False)


def test_a_pulse_given_as_arrays_keeps_its_axes_slice_and_sense_and_a_slow_amplifier_shows(finished, export):
    gradient = np.outer(np.r_[1:6, [5] * 10, 5:0:-1], [0, 0, 1.0])
    rf = np.outer(np.r_[[0] * 5, [1] * 10, [0] * 5], WEIGHTS)
    pulse = {"rf_ut": rf, "gradient_mt_per_m": gradient, "dt_s": 1e-5, "map_phase_sign": -1}
    pulse |= {"axes": np.diag([1.0, -1, -1]), "slice_position_mm": 40}
    document = {"spec": {"kind": "ptx-evaluation", "name": None, "tr_ms": None}, "error": None}
    (shot,) = plain_seq.shots_of(export(document, pulse=pulse, b1_unit="relative").files["pulse.seq"])
    assert shot.gradient[50, 2] == pytest.approx(-5e3 * HZ_PER_UT, rel=1e-4)
    assert np.angle(shot.rf[51, 0] / shot.rf[50, 0]) == pytest.approx(
        2e-6 * np.pi * 5 * 40 * HZ_PER_UT, rel=1e-3
    )

    result = finished("ptx-evaluation", pulse=pulse, simulated_head={"size": 8}, centre_mm=[0, 0, 200])[1]
    for microseconds, shows in (0, False), (100, True):
        exported = export(result, scanner={"amplifier": {"time_constant_us": microseconds}})
        assert any("amplifier changes" in warning for warning in exported.warnings) == shows


def test_a_shim_is_written_as_waveforms_on_request(design):
    content = design("ptx-export", weights=WEIGHTS, b1_unit="relative", shim_as="waveforms").files[
        "pulse.seq"
    ]
    (shot,) = plain_seq.shots_of(content)
    assert b"RF_SHIMS" not in content
    np.testing.assert_allclose(shot.rf[1000] / shot.rf[1000, 0], WEIGHTS / WEIGHTS[0], rtol=1e-3)


def test_a_given_pulse_has_its_stated_use_and_is_reversed_unless_it_was_designed_for_the_files_sense(job_of):
    pulse = {"rf_ut": np.outer([1, 2], WEIGHTS), "dt_s": 1e-4, "pulse_type": "inversion"}
    for stated, scanner, first in (1, {}, 2), (-1, {}, 1), (None, {"map_phase_sign": -1}, 1):
        fields = {"pulse": pulse | {"map_phase_sign": stated}, "scanner": scanner}
        spec = job_of("ptx-export", b1_unit="relative", **fields).spec
        assert spec.use == "inversion"
        np.testing.assert_allclose(1e6 * spec.played_pulses[0].rf[0], first * WEIGHTS)


def test_gradients_are_turned_onto_the_stated_axes(job_of):
    scanner = {"gradient_axes": STATED["gradient_axes"]}
    spec = job_of("ptx-export", weights=WEIGHTS, b1_unit="relative", scanner=scanner).spec
    np.testing.assert_array_equal(spec.to_file_axes, TO_FILE)
