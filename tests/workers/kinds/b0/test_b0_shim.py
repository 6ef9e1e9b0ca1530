import csv
import io
import itertools
import json
import pickle
import re
import subprocess
import sys
import tracemalloc

import nibabel
import numpy as np
import pytest

from spinsmith import Client
from spinsmith.dashboard import editor
from spinsmith.packer import Packer
from spinsmith_kernels.b0 import ShimCoil, design_b0_shim, spherical_harmonics
from spinsmith_kernels.b0.phases import wrapped
from spinsmith_workers import registry
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.kinds.b0.assessment import report as assessment

SHAPE = 18, 16, 8
AFFINE = np.array([[8.0, 0, 0, -70], [0, 9, 0, -60], [0, 0, 10, -30], [0, 0, 0, 1]])
COARSE = np.array([[0, -19.0, 6, 80], [19, 0, 0, -95], [0, 6, 19, -120], [0, 0, 0, 1]])
HARMONICS = [{"harmonics": [1, 2], "max_current": 2000}]


def metres(affine, shape):
    return nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) / 1e3


def linear_profile(places):
    """Linear interpolation is exact for these, on any grid."""
    return places @ [[900, 0, 200, 100], [0, 700, -300, 500], [100, 200, 800, -900]] + [5, 0, -9, 2]


PLACES = metres(AFFINE, SHAPE)
X, Y, Z = np.moveaxis(PLACES, -1, 0)
MASK = (X / 0.066) ** 2 + (Y / 0.058) ** 2 + (Z / 0.045) ** 2 < 1
B0 = 3500 * X - 3e4 * Z * Y + 1500 * Z + 150 * np.exp(-(X**2 + (Y - 0.04) ** 2 + (Z + 0.03) ** 2) / 9e-4)
B0 *= 300 / np.abs(B0[MASK]).max()


@pytest.fixture(autouse=True)
def _no_figures(request, monkeypatch):
    """Building figures takes most of a small job's time."""
    if not re.search("figures|referee|naming_the_job", request.node.name):
        for name in "field_picture", "slices_picture", "currents_picture":
            monkeypatch.setattr(assessment, name, lambda *_: [])


@pytest.fixture
def image(tmp_path):
    numbers = itertools.count()

    def save(values, affine=AFFINE, **sidecar):
        name = f"{next(numbers)}.npy" if affine is None else f"{next(numbers)}.nii"
        values = values.astype(np.uint8) if values.dtype == bool else values
        if affine is None:
            np.save(tmp_path / name, values)
        else:
            nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / name)
        if sidecar:
            (tmp_path / name).with_suffix(".json").write_text(json.dumps(sidecar))
        return {"file": name}

    return save


@pytest.fixture
def spec_of(image):
    def spec(**fields):
        usual = {"kind": "b0-shim-design", "coils": HARMONICS}
        if not {"subjects", "simulated_head"} & set(fields):
            usual |= {"mask": image(MASK)} | ({} if "b0_map" in fields else {"b0_hz": image(B0)})
        return usual | fields

    return spec


@pytest.fixture
def design(spec_of, tmp_path):
    def run(**fields):
        job = local_job(spec_of(**fields), tmp_path)
        job = type(job)(pickle.loads(pickle.dumps(job.spec)))  # As it travels to a worker.
        return job.report(final_state(job))

    return run


def currents(report):
    return report.data["shim.npz"]["currents"]


def restored(values, affine, order, flips):
    """The same image with its axes stored in another order and direction."""
    saved = nibabel.Nifti1Image(values.astype(float), affine).as_reoriented(np.c_[order, flips])
    return saved.get_fdata(), saved.affine


def test_a_profile_on_an_oblique_grid_gives_the_librarys_shim_however_the_axes_are_stored(design, image):
    profile, limits = (
        linear_profile(metres(COARSE, (11, 12, 12))),
        {"max_current": 2.5, "max_total_current": 4},
    )
    expected = design_b0_shim(B0, [ShimCoil(linear_profile(PLACES), **limits)], MASK, slices="each")
    report = design(
        b0_hz=image(*restored(B0, AFFINE, [1, 2, 0], [-1, 1, -1])),
        mask=image(*restored(MASK, AFFINE, [2, 0, 1], [1, -1, 1])),
        coils=[{"profile": image(*restored(profile[..., None, :], COARSE, [2, 1, 0], [1, 1, -1]))} | limits],
        slices="each",
        slice_axis=0,
    )
    np.testing.assert_allclose(currents(report)[::-1], expected.currents, atol=2e-3)
    assert report.metrics["rms_hz"] == pytest.approx(expected.rms, rel=1e-5)
    assert report.metrics["before_hz"] == pytest.approx(B0[MASK].std())
    assert report.metrics["gap_hz"] < 1e-3
    assert [each["shims_at_limit"] > 0 for each in report.metrics["limits"]] == [True, True]
    assert not report.warnings


def test_harmonics_lie_about_the_isocentre_in_microtesla(design, image):
    wanted = np.array([3, -4, 5, 60, -70, 80, 90, -50])
    field = 1e-6 * spherical_harmonics(metres(COARSE, SHAPE)) @ wanted + 11
    report = design(b0_hz=image(field, COARSE), mask=image(MASK, COARSE))
    np.testing.assert_allclose(currents(report), -wanted, rtol=1e-3)
    assert report.data["shim.npz"]["frequency_hz"] == pytest.approx(11, abs=0.01)
    assert "Do not type them into a console" in report.remarks[0]
    field = 1e-6 * spherical_harmonics(PLACES - PLACES[9, 8, 4]) @ wanted
    plain = design(b0_hz=image(field, None), mask=image(MASK, None), voxel_size_mm=[8, 9, 10])
    np.testing.assert_allclose(currents(plain), -wanted, rtol=1e-3)


def test_every_unit_gives_the_shim_of_the_map_in_hertz(design, image):
    expected = currents(design())
    for fields in (
        {"b0_hz": image(2 * np.pi * B0, Units="rad/s")},
        {"b0_hz": image(B0 / 42.577478e6, Units="T")},
        {"b0_hz": image(B0, Units="rad/s") | {"sidecar": {"Units": "Hz"}}},
        {"b0_map": {"values": image(2 * np.pi * B0, Units="rad/s")}},
        {
            "b0_map": {
                "values": image(B0 / 123.2, ImagingFrequency=123.2, MagneticFieldStrength=3),
                "unit": "ppm",
            }
        },
        {"b0_map": {"values": image(B0 / 298.04), "unit": "ppm"}, "scanner": {"field_strength_t": 7}},
    ):
        report = design(**fields)
        np.testing.assert_allclose(currents(report), expected, rtol=1e-4, atol=1e-3)
        assert not report.warnings


def test_wrapped_phases_of_300_hz_give_the_shim_of_that_field(design, image):
    rng, times, expected = np.random.default_rng(0), [4.92, 7.38, 12.0], currents(design())
    offset = 3 * np.sin(90 * X) + 40 * Y
    phases = [
        wrapped(np.where(MASK, 2e-3 * np.pi * B0 * ms + offset, rng.uniform(0, 99, SHAPE))) for ms in times
    ]
    echoes = [image(phase, EchoTime=ms / 1e3) for phase, ms in zip(phases, times, strict=True)]
    difference = image(wrapped(phases[1] - phases[0]) * MASK, EchoTime1=0.00492, EchoTime2=0.00738)
    assert np.ptp(B0[MASK]) > 1.3e3 / (times[1] - times[0])
    for b0_map, sign in (
        ({"phases": echoes[:2]}, 1),
        ({"phases": echoes[::-1]}, 1),
        ({"phases": [difference]}, 1),
        ({"phases": [image(-phase) for phase in phases[:2]], "echo_times_ms": times[:2]}, -1),
    ):
        report = design(b0_map=b0_map, scanner={"b0_phase_sign": sign})
        np.testing.assert_allclose(currents(report), expected, atol=1e-4)
        assert not report.warnings
    [warning] = design(b0_map={"phases": echoes}).warnings
    assert "b0_phase_sign" in warning
    warnings = design(b0_map={"phases": echoes, "echo_times_ms": [4.92, 7.38, 21]}).warnings
    assert "the sidecars say 4.92, 7.38, 12 ms" in warnings[0]
    assert "do not lie on a line" in warnings[1]
    assert "unwrapped" in design(b0_map={"phases": echoes[:2]}, mask=image(X < 1)).warnings[0]


def test_the_client_sends_what_a_sidecar_says_of_the_map_and_nothing_of_the_patient(image, tmp_path):
    field = image(B0, Units="rad/s", PatientName="Doe")
    document = {"b0_hz": field, "mask": field, "b0_map": {"phases": [field]}}
    packed = Packer(tmp_path, lambda name, _: name).pack(document)
    assert packed["b0_hz"] == packed["b0_map"]["phases"][0] == field | {"sidecar": {"Units": "rad/s"}}
    assert packed["mask"] == field
    with pytest.warns(UserWarning, match="without their sidecars"):
        Packer(tmp_path, lambda name, _: name).pack({"grid": {"b0_hz.file": [field["file"]]}})


def test_the_dashboard_sends_a_sidecar_that_is_attached_with_its_map(design, image):
    for attached in {"map.nii.gz": "1/map"}, {"map.nii.gz": "1/map", "map.json": "2/sidecar"}:
        answer = editor.parse(editor.Draft(text="b0_hz: {file: fmap/map.nii.gz}", files=attached))
        sidecar = {"sidecar": {"file": "2/sidecar"}} if "map.json" in attached else {}
        assert (json.loads(answer["body"])["b0_hz"], answer["problems"]) == ({"file": "1/map"} | sidecar, [])
    sidecar = {"file": image(B0, Units="rad/s")["file"].replace("nii", "json")}
    report = design(b0_hz=image(2 * np.pi * B0) | {"sidecar": sidecar})
    assert report.metrics["before_hz"] == pytest.approx(B0[MASK].std())


def test_a_single_slice_and_maps_with_named_axes_have_their_figures(design, image):
    profile, plane = linear_profile(PLACES), np.s_[:, :, 3]
    fields = {"b0_hz": image(B0[plane], None), "mask": image(MASK[plane], None)}
    report = design(**fields, coils=[{"profile": image(profile[plane], None), "max_current": 9}])
    expected = design_b0_shim(B0, [ShimCoil(profile, 9)], MASK * (np.arange(8) == 3))
    assert report.metrics["rms_hz"] == pytest.approx(expected.rms, rel=1e-5)
    assert [picture.name for picture in report.pictures] == ["field", "currents"]
    turned = image(wrapped(2 * np.pi * 0.002 * B0.T), None) | {"axes": ["slices", "columns", "rows"]}
    fields = {"b0_map": {"phases": [turned], "echo_times_ms": [3, 5]}, "mask": image(MASK, None)}
    report = design(**fields, voxel_size_mm=[8, 9, 10])
    assert report.metrics["before_hz"] == pytest.approx(B0[MASK].std())


def test_voxels_where_a_coil_or_the_field_was_not_measured_are_left_out_and_counted(design, image):
    profile, beyond = linear_profile(PLACES), MASK & (X > 0.04)
    expected = design_b0_shim(B0, [ShimCoil(profile, 9)], MASK & ~beyond)
    for b0, measured in (
        (B0, profile[:14]),
        (B0, np.where(beyond[..., None], 0, profile)),
        (B0, np.where(beyond[..., None], [0, np.nan, 0, 0], 0) + profile),
        (np.where(beyond, np.nan, B0), profile),
        (B0 * (MASK & ~beyond), profile),
    ):
        report = design(b0_hz=image(b0), coils=[{"profile": image(measured), "max_current": 9}])
        [warning] = report.warnings
        assert f" {beyond.sum()} voxels" in warning
        assert report.metrics["rms_hz"] == pytest.approx(expected.rms, rel=1e-5)
    trusted = design(b0_hz=image(B0 * ~beyond), trust_maps=True)
    assert (trusted.metrics["voxels"], trusted.warnings) == (MASK.sum(), [])


def test_zeros_that_rounding_or_a_crossing_makes_are_values(design, image):
    gradients = 1e3 * (PLACES - PLACES[9, 8, 4])
    report = design(
        b0_hz=image(np.round(B0 / 5) * 5 * MASK), coils=[{"profile": image(gradients), "max_current": 9}]
    )
    assert (report.metrics["voxels"], report.warnings) == (MASK.sum(), [])


def test_weights_and_the_masks_threshold_choose_what_counts(design, image):
    weights, coil = 1 + 9.0 * (Y > 0.02), ShimCoil(1e-6 * spherical_harmonics(PLACES), 2000)
    expected = design_b0_shim(B0, [coil], weights * MASK)
    report = design(weights=image(*restored(weights, AFFINE, [1, 0, 2], [-1, 1, 1])))
    np.testing.assert_allclose(currents(report), expected.currents, atol=1e-3)
    [warning] = design(weights=image(weights[:, :, :6])).warnings
    assert f" {MASK[:, :, 6:].sum()} voxels" in warning
    soft = image(MASK * np.where(Y > 0, 1, 0.3))
    assert design(mask=soft).metrics["voxels"] == np.sum(MASK & (Y > 0))
    assert design(mask=soft, mask_threshold=0.2).metrics["voxels"] == MASK.sum()


def test_images_whose_headers_are_wrong_can_be_matched_voxel_by_voxel(design, image):
    report = design(mask=image(MASK, COARSE), use_headers=False, voxel_size_mm=[8, 9, 10])
    assert report.metrics["rms_hz"] == pytest.approx(design().metrics["rms_hz"], rel=1e-4)


def test_subjects_share_the_currents_and_each_has_its_own_frequency(design, image):
    fields = [42.577478518 * slope * X + offset for slope, offset in ((10, 500), (20, -300))]
    subjects = [
        {"name": f"<b>{n}", "b0_hz": image(field), "mask": image(MASK)} for n, field in enumerate(fields)
    ]
    report = design(subjects=subjects, coils=[{"harmonics": [1], "max_current": 99}])
    np.testing.assert_allclose(currents(report), [-15, 0, 0], atol=1e-3)
    np.testing.assert_allclose(report.data["shim.npz"]["frequency_hz"], [500, -300], atol=1)
    left = 42.577478518 * 5 * X[MASK].std()
    assert [each["rms_hz"] for each in report.metrics["subjects"]] == pytest.approx([left, left], rel=1e-4)
    assert [each["name"] for each in report.metrics["subjects"]] == ["<b>0", "<b>1"]
    assert list(report.files) == ["shimmed.nii.gz", "shimmed_2.nii.gz"]


def test_the_objective_of_signal_loss_uses_the_gradient_that_the_rms_of_a_slice_cannot_see(design, image):
    scan = {"slices": "each", "echo_time_ms": 30, "slice_thickness_mm": 4}
    scan |= {"b0_hz": image(2000 * Z + 500 * X), "coils": [{"harmonics": [1], "max_current": 99}]}
    plain, kept = design(**scan).metrics, design(**scan, objective="signal_loss").metrics
    assert plain["signal_loss_percent"] == pytest.approx(100 - 100 * np.sinc(2000 * 0.004 * 0.03), rel=1e-4)
    assert kept["signal_loss_before_percent"] == plain["signal_loss_before_percent"]
    assert max(kept["signal_loss_percent"], kept["rms_hz"]) < 0.01
    low, high = (design(echo_time_ms=30, objective="signal_loss", rms_weight=w).metrics for w in (0, 100))
    assert low["signal_loss_percent"] < high["signal_loss_percent"]
    assert low["rms_hz"] > high["rms_hz"]


def test_a_shim_of_slices_that_steepens_the_field_through_them_says_so(design, image):
    coil = {"profile": image(1e3 * X + 2e4 * Z + 1), "max_current": 9}
    scan = {"b0_hz": image(500 * X), "coils": [coil], "slices": "each"}
    assert "may steepen" in design(**scan).remarks[-1]
    [warning] = design(**scan, echo_time_ms=5).warnings
    assert f"from 0.0% to {100 - 100 * np.sinc(0.5):.1f}%" in warning


def console_rows(report):
    return list(csv.reader(io.StringIO(report.files["console.csv"].decode())))


def test_the_console_gets_its_own_order_signs_and_units(design, image):
    channels = [
        {"drives": "Y", "gain": -0.5, "unit": "mA", "name": "B11"},
        {"drives": "array 2", "gain": 1e-3, "unit": "mA"},
        {"drives": "X", "gain": 2, "unit": "mA", "name": "A11"},
        {"drives": "Z2", "gain": 1, "unit": "mA"},
        {"drives": "array 1", "gain": -1, "unit": "A"},
    ]
    profile = np.stack([3e3 * X * Y, 2e4 * Z * Y], axis=-1)
    field = image(42.577478518 * (10 * X + 4 * Y) + profile @ [0.5, 0.2] + 25)
    coils = [
        {"harmonics": [1], "max_current": 100, "present": [30, -7]},
        {"name": "array", "profile": image(profile), "max_current": [500, 2], "present": [100, 0]},
    ]
    for takes, word, expected in (
        ("changes", "change", [8, -200, -5, 0.5]),
        ("values", "new value", [38, -100, -12, 0.5]),
    ):
        report = design(
            b0_hz=field, coils=coils, scanner={"b0_shims": {"takes": takes, "channels": channels}}
        )
        header, row = console_rows(report)
        names = "B11 {} (mA)", "array 2 {} (mA)", "A11 {} (mA)", "array 1 {} (A)"
        assert header == ["slices", *(name.format(word) for name in names), "frequency change (Hz)"]
        assert list(map(float, row[1:])) == pytest.approx([*expected, 25], rel=1e-3)
        assert not report.warnings
    coils[0]["max_current"] = 35
    scanner = {"b0_shims": {"takes": "values", "channels": channels}}
    _, *rows = console_rows(
        design(b0_hz=field, coils=coils, scanner=scanner, slices=[[1, 3, 5, 7], [0, 2, 4, 6]])
    )
    assert [(row[0], float(row[1])) for row in rows] == [("1 3 5 7", 35), ("0 2 4 6", 35)]


def test_a_designs_currents_give_its_figures_and_others_may_break_a_limit(design, image):
    coils = [
        {"harmonics": [1], "max_current": 90, "max_step": 0.5},
        {"harmonics": [2, 3], "max_current": 500, "fixed": True},
    ]
    problem = {"coils": coils, "slices": [0, 2, 4, 6, 1, 3, 5, 7]}
    designed = design(**problem)
    played = currents(designed)[problem["slices"]]
    assert np.abs(played - np.roll(played, 1, axis=0)).max() == pytest.approx(0.5)
    again = design(kind="b0-shim-evaluation", currents=image(currents(designed), None), **problem)
    assert again.metrics | {"gap_hz": designed.metrics["gap_hz"]} == designed.metrics
    assert not again.warnings
    other = design(kind="b0-shim-evaluation", currents=[3000, 0, 0, 0, 0, 0, 0, 0])
    assert other.metrics["rms_hz"] == pytest.approx(np.std((B0 + 3000 * 42.577478518 * X)[MASK]))
    assert "150.0% of its max_current" in other.warnings[0]


def test_the_shimmed_file_holds_the_field_that_is_left_in_the_maps_place(design, image, tmp_path):
    report = design(b0_hz=image(np.where(X < 0.06, B0, 0), COARSE), mask=image(MASK & (X < 0.05), COARSE))
    (tmp_path / "shimmed.nii.gz").write_bytes(report.files["shimmed.nii.gz"])
    saved = nibabel.load(tmp_path / "shimmed.nii.gz")
    field = B0 + 1e-6 * spherical_harmonics(metres(COARSE, SHAPE)) @ currents(report)
    expected = np.where(X < 0.06, field - field[MASK & (X < 0.05)].mean(), np.nan)
    np.testing.assert_allclose(saved.get_fdata(), expected, atol=1e-3)
    np.testing.assert_allclose(saved.affine, COARSE)


CONSOLE = {"takes": "values", "channels": [{"drives": "X", "gain": 1, "unit": "mA"}]}
FIRST = {"harmonics": [1], "max_current": 9}
EVALUATION = {"kind": "b0-shim-evaluation", "coils": [FIRST]}


def test_a_fault_is_named_with_its_mend(spec_of, image, tmp_path):
    far = AFFINE + np.outer([900, 0, 0, 0], [0, 0, 0, 1])
    phases = {"phases": [image(wrapped(B0 / 50))], "echo_times_ms": [2, 4]}
    for fields, words in (
        ({"mask": None}, "mask: is missing"),
        ({"b0_hz": image(wrapped(B0))}, "b0_hz: runs from .* as a phase image does"),
        ({"b0_hz": image(B0 + 1.2e8)}, "b0_hz: reaches beyond 100 kHz"),
        ({"b0_hz": image(B0 * np.nan)}, "b0_hz: has no value within the mask"),
        ({"b0_hz": image(B0, Units="arbitrary")}, "b0_hz: has a sidecar with the Units 'arbitrary'"),
        ({"b0_hz": image(B0, Units="rad/s") | {"scale": 0.159}}, "b0_hz: has a scale, and a sidecar"),
        ({"b0_hz": image(B0, EchoTime="soon")}, "b0_hz: its sidecar has 'soon' as its EchoTime"),
        ({"b0_map": {"values": image(B0), "unit": "ppm"}}, "state scanner.field_strength_t"),
        ({"b0_map": {"phases": phases["phases"] * 3}}, "b0_map.echo_times_ms: is missing"),
        ({"b0_hz": image(B0, None), "mask": image(MASK, None)}, "coils.0.harmonics: need to know where"),
        ({"voxel_size_mm": [1, 1, 1]}, "voxel_size_mm: cannot go with the header"),
        ({"simulated_head": {}, "mask": image(MASK)}, "mask: cannot go with simulated_head"),
        ({"subjects": [{"b0_hz": image(B0)}]}, "subjects.0.mask: is missing"),
        ({"weights": image(B0)}, "weights: has negative"),
        (
            {"coils": [{"profile": image(PLACES, far), "max_current": 1}]},
            "coils.0.profile: was measured in no",
        ),
        ({"coils": [{"profile": image(PLACES.T, None), "max_current": 1}]}, "with its channels last"),
        ({"coils": [FIRST, FIRST]}, "coils: have the channel X twice"),
        ({"coils": [FIRST | {"max_current": [1, 2]}]}, "coils.0.max_current: has 2 values"),
        ({"coils": [FIRST | {"max_step": 1}]}, "coils.0.max_step: has no use with one shim"),
        ({"coils": [FIRST | {"name": "=cmd|A1"}]}, "coils.0.name: should start with a letter"),
        ({"coils": [FIRST | {"present": [1, 2, 3]}]}, "coils.0.present: is what a console shows"),
        ({"coils": [FIRST], "scanner": {"b0_shims": CONSOLE}}, "coils.0.present: is missing"),
        ({"scanner": {"b0_shims": CONSOLE}}, "coils.0.harmonics: has order 2"),
        (
            {"b0_map": phases, "coils": [FIRST | {"present": 0}], "scanner": {"b0_shims": CONSOLE}},
            "scanner.b0_phase_sign: is missing",
        ),
        ({"slices": "all"}, "^slices: should be `each`"),
        ({"slices": [[0, 1], [1]]}, "slices: names slice 1 twice"),
        ({"objective": "signal_loss"}, "echo_time_ms: is missing"),
        (EVALUATION | {"currents": [1, 2]}, "currents: has shape"),
        (EVALUATION | {"currents": [[1, 2, 3]] * 8}, "slices: is missing"),
        (EVALUATION | {"currents": [[1, 2, 3]] * 7, "slices": "each"}, "currents: are for 7 slices"),
    ):
        with pytest.raises(SpecError, match=words):
            local_job(spec_of(**fields), tmp_path)


def test_the_example_has_its_figures_and_no_warning():
    outcome = run_inline(
        read_document(registry.example("b0-shim-design").encode()) | {"simulated_head": {"size": 20}}
    )
    assert {"field.png", "slices.png", "currents.png", "shim.csv"} < set(outcome.files)
    assert outcome.metrics["voxels"] == pytest.approx(4 / 3 * np.pi * 68 * 85 * 55 / 11**3, rel=0.05)
    assert outcome.metrics["rms_hz"] < 0.8 * outcome.metrics["before_hz"]
    assert not outcome.warnings


@pytest.mark.slow
def test_a_fine_map_never_holds_the_profiles_of_all_its_voxels(design, image):
    fine, profile = (
        AFFINE @ np.diag([0.25, 0.25, 0.25, 1]),
        np.random.default_rng(0).normal(size=(*SHAPE, 64)),
    )
    b0 = np.random.default_rng(1).normal(size=(68, 60, 28)) * 30
    fields = {"b0_hz": image(b0, fine), "mask": image(b0 < 999, fine)}
    design()
    tracemalloc.start()
    design(coils=[{"profile": image(profile), "max_current": 1}], **fields)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 64 * b0.size


@pytest.mark.slow
def test_other_jobs_take_the_shimmed_field_and_the_currents_by_naming_the_job(spec_of, image, tmp_path):
    def local(reference):
        return {"file": str(tmp_path / reference["file"])}

    maps = {"b0_hz": local(image(2 * np.pi * B0, Units="rad/s")), "mask": local(image(MASK))}
    b1 = local(image(np.exp(9j * linear_profile(PLACES) / 900)))
    with Client.local(workers=1) as client:
        shim = client.submit(spec_of(**maps))
        field = {"b0_hz": shim.file("shimmed.nii.gz")}
        again = client.submit(spec_of(**maps, kind="b0-shim-evaluation", currents=shim.file("shim.npz")))
        twice = client.submit(spec_of(**maps | field))
        pulse = {"kind": "ptx-design", "pulse": "kt-points", "subpulses": 2, "starts": 1}
        pulse = client.submit(pulse | {"b1": b1, "mask": maps["mask"]} | field)
        assert shim.wait(progress=False).metrics["before_hz"] == pytest.approx(B0[MASK].std())
        assert again.wait(progress=False).metrics["rms_hz"] == shim.metrics["rms_hz"]
        assert twice.wait(progress=False).metrics["before_hz"] == pytest.approx(shim.metrics["rms_hz"])
        assert pulse.wait(progress=False).state == "succeeded"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["b0_jar", "b0_head_slices"])
def test_the_referee_finds_the_optimum_and_no_broken_limit(name, reference_dir, tmp_path, monkeypatch):
    case = reference_dir / "cases" / f"{name}.json"
    outcome = run_inline(json.loads(case.read_text()), case.parent)
    (tmp_path / "shim.npz").write_bytes(outcome.files["shim.npz"])
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    command = [sys.executable, "-B", reference_dir / "referee/check_b0.py", case, tmp_path / "shim.npz"]
    verdict = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    assert verdict["rms_hz"] <= 1.0001 * verdict["optimum_hz"]
    for key in "before_hz", "rms_hz":
        assert outcome.metrics[key] == pytest.approx(verdict[key], abs=1e-3)
    assert not outcome.warnings
