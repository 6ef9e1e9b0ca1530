"""Units, and the scanner's own files."""

import pickle

import numpy as np
import pytest

from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.inline import local_job
from spinsmith_workers.registry import job_type, migrated_spec

HEAD = simulated_head(10, 3)
UT_PER_V, MASK, B0 = 0.1 * HEAD.b1[:, 1:], HEAD.mask[:, 1:], HEAD.b0[:, 1:]
MAPS = {"b1": UT_PER_V, "mask": MASK, "b1_unit": "uT/V"}
VOPS, FORWARD = 1e-2 * HEAD.local_sar[:5], 0.02 * np.eye(8)
ZZ = np.moveaxis(np.concatenate([[FORWARD], VOPS, [0 * FORWARD], [np.eye(8)]]), 0, -1)
SAR_DATA = {
    "ZZ": ZZ,
    "ZZtype": [8, 6, 6, 6, 6, 6, 3, 5],
    "VOPTypeLimitID": [8, 6, 3],
    "VOPTypeLimit": [30, 2.0, 1],
}
MODE = np.exp(-2j * np.pi * np.arange(8) / 8) / np.sqrt(8)
SYSTEM = {"txScaleFactor": MODE, "UCoilLimit": 12.0, "gmax": 70.0, "smax": 200.0, "bmain": 6.98}


def adjustment(slices=slice(None)):
    """As MATLAB holds it: S(pixel, channel, slice), with the pixels counted down the columns."""
    pixels = [UT_PER_V[m, n, slices].T for n in range(9) for m in range(10)]
    positions = {"values_m": 22.0 * np.arange(10) - 90, "values_n": 70 - 22.0 * np.arange(9)}
    positions["values_s"] = np.array([-20.0, 10, 45])[slices]
    return {
        "S": np.array(pixels),
        "W": MASK[..., slices],
        "B0": B0[..., slices],
        "image_m": 10,
        "image_n": 9,
    } | positions


def sar(matrices, weights):
    return np.max((matrices @ weights @ weights.conj()).real)


def test_a_pulse_is_in_volts_whichever_unit_its_maps_have(design):
    shared = {"mask": MASK, "voxel_size_mm": 22, "flip_deg": 30, "subpulses": 1, "starts": 1}
    relative = design("ptx", b1=10 * UT_PER_V, **shared).data["pulse.npz"]
    assert "rf_v" not in relative
    for unit, scale in ("uT/V", 1), ("nT/V", 1000):
        report = design("ptx", b1=scale * UT_PER_V, b1_unit=unit, **shared)
        shown = job_type("ptx-design").guide.named(report.metrics)
        assert not any("µT" in metric.unit for metric in shown)
        assert [metric.key for metric in shown[-2:]] == ["peak_rf_ut", "energy_ut2_ms"]
        assert report.metrics["energy_v2_ms"] == report.metrics["energy_ut2_ms"]
        assert "read rf_v" in report.remarks[-1]
        assert report.metrics["peak_drive_v"] == np.abs(report.data["pulse.npz"]["rf_v"]).max()
        assert report.metrics["peak_drive_v"] == pytest.approx(10 * np.abs(relative["rf_ut"]).max(), rel=1e-2)


@pytest.mark.parametrize(
    ("kind", "scale", "unit", "expected"),
    [
        ("ptx", 1000, None, "b1_unit: is missing, but a typical channel's map is 14.9"),
        ("ptx", 1000, "relative", "looks like nT/V"),
        ("ptx", 1e-6, None, "looks like T/V"),
        ("shim", 1000, "uT/V", "more than a coil makes"),
        ("shim", 1, "nT/V", "less than a coil makes"),
    ],
)
def test_implausible_magnitudes_are_queried(job_of, refusal, kind, scale, unit, expected):
    fields = {"b1": scale * UT_PER_V, "b1_unit": unit, "voxel_size_mm": 22}
    assert expected in refusal(kind, **fields)
    assert job_of(kind, **fields, trust_maps=True)


def test_maps_of_no_stated_unit_that_gave_a_right_result_run_with_a_warning(job_of):
    assert "the drive is in volts" in job_of("ptx", b1=UT_PER_V, voxel_size_mm=22).spec.unit_warnings()[0]
    assert "looks like nT/V" in job_of("shim", b1=1000 * UT_PER_V, target=30).spec.unit_warnings()[0]


@pytest.mark.parametrize("stored", ["integers", "degrees", "positive"])
def test_flip_and_phase_maps_are_not_taken_for_twice_the_channels(refusal, image, stored):
    flips, phases = 300 * np.abs(HEAD.b1), np.angle(HEAD.b1, deg=True)
    raw = np.concatenate([flips, phases if stored == "degrees" else 2048 + 10 * phases], axis=-1)
    b1 = image(raw, np.eye(4)) if stored == "positive" else raw.round() if stored == "integers" else raw
    assert "8 flip-angle and 8 phase maps" in refusal("shim", b1=b1, mask=HEAD.mask)


def test_fat_follows_the_field_strength(job_of, design):
    fields = {"pulse": "spectral-spatial", "simulated_head": {"size": 8}, "subpulses": 2, "starts": 1}
    spec = job_of("ptx", **fields, scanner={"field_strength_t": 7}).spec
    assert spec.fat_hz == pytest.approx([-3.4e-6 * 7 * 42.577e6], rel=1e-3)
    assert np.cos(2 * np.pi * spec.fat_hz[0] * spec.train.times[0]) < -0.99
    assert "as at 3 T" in design("ptx", **fields).warnings[-1]
    assert (
        "at the scanner's 7 T"
        in design("ptx", **fields, fat_hz=-434, scanner={"field_strength_t": 7}).warnings[-1]
    )


def test_a_pulses_limits_and_raster_follow_its_scanner(job_of):
    scanner = {"max_gradient_mt_per_m": 30, "max_slew_t_per_m_per_s": 90, "gradient_raster_us": 4}
    system = job_of("ptx", simulated_head={"size": 8}, scanner=scanner).spec.train.system
    assert (system.max_gradient, system.max_slew, system.raster) == (0.03, 90, 4e-6)


@pytest.mark.parametrize("key", [{}, {"key": "Adj.S"}, {"key": "Adj"}])
def test_an_adjustment_file_brings_its_unit_mask_b0_and_positions(job_of, mat, key):
    spec = job_of("ptx", b1=mat(Adj=adjustment()) | key, slice_by_slice=True).spec
    (region,) = spec.regions
    for found, expected in (region.b1, UT_PER_V), (region.mask, MASK), (region.b0[MASK], B0[MASK]):
        np.testing.assert_array_equal(found, expected)
    assert spec.in_volts
    np.testing.assert_allclose(spec.slice_positions(2), [-0.02, 0.01, 0.045])
    expected = (22 * np.argwhere(MASK[..., 1]) - [90, 70]) / 1e3
    np.testing.assert_allclose(spec.positions(spec.parts[1])[:, :2], expected, atol=1e-12)


def test_an_adjustment_of_one_slice_and_a_mask_that_lists_its_pixels(job_of, mat):
    file = mat(Adj=adjustment(1))
    np.testing.assert_array_equal(job_of("shim", b1=file).spec.regions[0].b1[:, :, 0], UT_PER_V[:, :, 1])
    listed = job_of("shim", b1=file | {"key": "Adj.S"}, mask=MASK[..., 1].ravel("F")).spec
    np.testing.assert_array_equal(listed.parts[0].b1(), UT_PER_V[:, :, 1].swapaxes(0, 1)[MASK[..., 1].T])


def test_each_type_of_matrix_has_its_own_limit_under_both_conventions(design, mat):
    limits = {"sar_file": mat(**SAR_DATA), "type_limits": [{"type": 8, "max": 4}]}
    report = design("shim", **MAPS, limits=limits, starts=4)
    weights = report.data["shim.npz"]["weights"]
    local = {"direct": sar(VOPS, weights), "transposed": sar(VOPS.swapaxes(1, 2), weights)}
    assert report.metrics["sar"]["type_6"] == pytest.approx(local | {"limit": 2})
    used = {"type_6": max(local.values()) / 2, "type_8": sar(FORWARD, weights) / 4}
    assert report.metrics["fraction_of_limit"] == pytest.approx(used)
    assert 0.999 < max(used.values()) <= 1
    assert any("type 5, so they were NOT kept" in warning for warning in report.warnings)


def test_a_stated_sar_limit_holds_for_one_type_alone(job_of, mat, tmp_path):
    limit = {"matrices": mat(**SAR_DATA) | {"key": "ZZ"}, "max": 0.5}
    forms = job_of("shim", **MAPS, limits={"local_sar": limit}).spec.budget.forms
    np.testing.assert_array_equal(forms["local_sar"][0], VOPS)
    assert {name: most for name, (_, most) in forms.items()} == {"local_sar": 0.5, "type_8": 30}
    forms = job_of("shim", **MAPS, limits={"global_sar": limit | {"type": 5}}).spec.budget.forms
    assert {name: most for name, (_, most) in forms.items()} == {"global_sar": 0.5, "type_6": 2, "type_8": 30}
    old = migrated_spec(
        {"kind": "shim-design", "simulated_head": {"size": 8}, "limits": {"local_sar": limit}}, 1
    )
    assert len(local_job(old, tmp_path).spec.budget.forms["local_sar"][0]) == 8


@pytest.mark.parametrize(("chosen", "other"), [("direct", "transposed"), ("transposed", "direct")])
def test_the_other_convention_is_reported_and_warned_of(design, chosen, other):
    limits = {"local_sar": {"matrices": VOPS, "max": 0.3}, "sar_convention": chosen}
    report = design("shim", **MAPS, limits=limits, starts=4)
    matrices = VOPS if chosen == "direct" else VOPS.conj()
    assert sar(matrices, report.data["shim.npz"]["weights"]) == pytest.approx(0.3, rel=1e-3)
    assert report.metrics["sar"]["local_sar"][other] > 0.33
    assert "set limits.sar_convention to both" in report.warnings[0]


def test_a_system_file_brings_the_default_mode_and_the_limits(design, job_of, mat):
    report = design("shim", **MAPS, system_file=mat(**SYSTEM), starts=2)
    field = np.abs(UT_PER_V[MASK] @ MODE)
    assert report.metrics["default_mode_cov"] == pytest.approx(field.std() / field.mean())
    assert report.metrics["peak_drive_v"] == pytest.approx(12, rel=1e-3)
    spec = job_of("ptx", **MAPS, pulse="spectral-spatial", system_file=mat(**SYSTEM)).spec
    assert (spec.max_gradient_mt_per_m, spec.max_slew_t_per_m_per_s, round(spec.fat_hz[0])) == (
        70,
        200,
        -1010,
    )


def test_a_spec_of_the_scanners_files_reaches_a_worker_and_runs_again_from_its_result(job_of, mat, tmp_path):
    files = {
        "b1": mat(Adj=adjustment()),
        "limits": {"sar_file": mat(**SAR_DATA)},
        "system_file": mat(**SYSTEM),
    }
    spec = job_of("ptx", pulse="spectral-spatial", **files).spec
    stated = spec.model_dump(mode="json")
    assert local_job(stated, tmp_path).spec.model_dump(mode="json") == stated
    assert pickle.loads(pickle.dumps(spec)).system_file.coil_limit_v() == 12


def test_a_default_mode_that_turns_the_wrong_way_draws_a_warning(design):
    maps = MAPS | {"mask": MASK & (np.abs(np.indices(MASK.shape)[:2].T - [5, 4]).max(axis=-1).T < 2)}
    for mode, doubted in (MODE, False), (MODE.conj(), True):
        warnings = design("shim", **maps, default_mode=mode, method="circular").warnings
        assert any("opposite senses" in warning for warning in warnings) == doubted


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda mat: {"b1": mat(Adj=adjustment()), "b1_unit": "nT/V"}, "adjustment file is in uT/V"),
        (lambda mat: {"b1": mat(Adj=adjustment() | {"image_m": 7})}, "its file has images of (7, 9)"),
        (lambda mat: {"b1": mat(Adj=adjustment() | {"values_s": [1, 1, 1]})}, "are no positions"),
        (lambda mat: {"b1": mat(Adj=adjustment()), "voxel_size_mm": 3}, "voxel_size_mm: contradicts"),
        (
            lambda mat: {"b1_unit": None, "limits": {"sar_file": mat(**SAR_DATA)}},
            "b1_unit: is not uT/V or nT/V",
        ),
        (lambda mat: {"limits": {"sar_file": mat(ZZ=ZZ)}}, "limits.sar_file: has no ZZ with ZZtype"),
        (
            lambda mat: {"limits": {"sar_file": mat(ZZ=ZZ, ZZtype=SAR_DATA["ZZtype"])}},
            "type_limits: is missing",
        ),
        (
            lambda mat: {"limits": {"sar_file": mat(**SAR_DATA | {"ZZtype": [6, 8]})}},
            "8 matrices but 2 types",
        ),
        (
            lambda mat: {"limits": {"global_sar": {"matrices": mat(**SAR_DATA), "max": 1}}},
            "global_sar.type: is missing",
        ),
        (
            lambda mat: {"limits": {"local_sar": {"matrices": mat(ZZ=ZZ, ZZtype=[5] * 7 + [6]), "max": 1}}},
            "local_sar.type: is missing",
        ),
        (lambda mat: {"limits": {"type_limits": [{"type": 6, "max": 1}]}}, "add it as sar_file"),
        (lambda mat: {"b1_unit": None, "system_file": mat(**SYSTEM)}, "b1_unit: is missing"),
        (lambda mat: {"system_file": mat(**SAR_DATA)}, "give SysDataUser.mat"),
        (
            lambda mat: {"system_file": mat(**SYSTEM | {"gmax": 0.07})},
            "scanner.max_gradient_mt_per_m: is missing",
        ),
        (lambda mat: {"system_file": mat(**SYSTEM), "scanner": {"field_strength_t": 3}}, "is from 6.98 T"),
        (lambda mat: {"default_mode": MODE[:4]}, "default_mode: has a mode of 4 weights"),
        (lambda mat: {"target": 2, "excitation": {}}, "target: follows from excitation"),
        (lambda mat: {"excitation": {"flip_deg": 180}}, "scanner.max_b1_ut: is 20"),
    ],
)
def test_bad_input_names_its_field_and_the_mend(refusal, mat, change, expected):
    assert expected in refusal("shim", **MAPS | change(mat))
