import itertools
import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.registry import migrated_spec

HEAD = simulated_head(10, 3)
AFFINE = np.array([[-20.0, 0, 0, 95], [0, 20, 0, -80], [0, 0, 30, -25], [0, 0, 0, 1]])
LOPSIDED = HEAD.mask & (np.indices(HEAD.mask.shape).T @ [2, 1, 1] < 16).T


def resaved(values, order=(0, 1, 2), flips=(False,) * 3, factors=(1, 1, 1), margin=0):
    """The same image with finer voxels, a wider field of view, and its axes reversed and reordered."""
    affine = AFFINE.copy()
    for axis, (flip, factor) in enumerate(zip(flips, factors, strict=True)):
        values = np.repeat(values, factor, axis)
        affine[:3, axis] /= factor
        affine[:3, 3] -= affine[:3, axis] * ((factor - 1) / 2 + margin)
        values = np.pad(values, [(margin, 0) if each == axis else (0, 0) for each in range(3)])
        if flip:
            affine[:3, 3] += affine[:3, axis] * (values.shape[axis] - 1)
            values, affine[:3, axis] = np.flip(values, axis), -affine[:3, axis]
    return values.transpose(order), affine[:, [*order, 3]]


def shim_of(job):
    return final_state(job).best[0].weights[0]


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(itertools.permutations(range(3)))),
    st.tuples(*[st.booleans()] * 3),
    st.tuples(*[st.integers(1, 4)] * 3),
    st.integers(0, 3),
    st.sampled_from([1, 255, 0.37]),
    st.sampled_from([0, 1e-16, 0.2]),
)
def test_the_shim_does_not_depend_on_how_a_mask_is_oriented_or_sampled(
    job_of, image, order, flips, factors, margin, inside, outside
):
    mask = image(*resaved(inside * np.where(LOPSIDED, 1.0, outside * 0.999), order, flips, factors, margin))
    placed = job_of("shim", b1=image(HEAD.b1, AFFINE), mask=mask, starts=1)
    np.testing.assert_array_equal(
        shim_of(placed), shim_of(job_of("shim", b1=HEAD.b1, mask=LOPSIDED, starts=1))
    )


def test_a_mask_on_a_tilted_grid_selects_the_voxels_that_its_region_covers(job_of, image):
    turn, affine = np.radians(30), np.diag([4.0, 4, 4, 1])
    affine[:2, :2] = 4 * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    affine[:3, 3] = -affine[:3, :3] @ [25, 25, 15]

    def distance(shape, affine):
        places = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
        return np.linalg.norm((places - [20, -10, 0])[..., :2], axis=-1)

    mask = image(distance((50, 50, 31), affine) < 45, affine)
    found = job_of("shim", b1=image(HEAD.b1 + 0.01, AFFINE), mask=mask).spec.regions[0].mask
    assert found[distance(found.shape, AFFINE) < 41].all()
    assert not found[distance(found.shape, AFFINE) > 48].any()


def test_b0_maps_and_envelope_targets_are_placed_too(job_of, image):
    b1, other = (
        image(HEAD.b1, AFFINE),
        {"order": (2, 0, 1), "flips": (True, True, False), "factors": (3, 3, 1)},
    )
    region = job_of("ptx", b1=b1, mask=HEAD.mask, b0_hz=image(*resaved(HEAD.b0, **other))).spec.regions[0]
    np.testing.assert_allclose(region.b0[HEAD.mask], HEAD.b0[HEAD.mask], atol=1e-9)
    assert "Only one of b1 and mask has a header" in region.warnings[0]
    spec = job_of("envelope", b1=b1, mask=HEAD.mask, spiral={}, target=image(*resaved(HEAD.b0, **other))).spec
    np.testing.assert_allclose(spec.wanted, HEAD.b0[HEAD.mask], atol=1e-9)


@pytest.mark.parametrize("whole_hertz", [False, True])
def test_the_zeros_around_a_b0_map_are_holes_and_those_within_it_are_not(job_of, image, whole_hertz):
    coarse = np.diag([30.0, 30, 30, 1]) + np.outer([-120, -105, -25, 0], [0, 0, 0, 1])
    places = np.moveaxis(np.indices((9, 8, 3)), 0, -1) * 30 + coarse[:3, 3]
    offsets = 2.0 * places[..., 0] + (0 if whole_hertz else 200.3)
    inside = np.hypot(places[..., 0], places[..., 1]) < 80
    maps = {"b1": image(HEAD.b1, AFFINE), "mask": image(HEAD.mask, AFFINE)}
    zero, nan = (
        job_of("ptx", b0_hz=image(np.where(inside, offsets, hole), coarse), **maps).spec.regions[0]
        for hole in (0, np.nan)
    )
    np.testing.assert_array_equal(zero.mask, nan.mask)
    np.testing.assert_array_equal(zero.b0[zero.mask], nan.b0[nan.mask])
    assert "taken for holes" in zero.warnings[0]
    trusted = job_of("ptx", b0_hz=image(offsets * inside, coarse), trust_maps=True, **maps).spec.regions[0]
    np.testing.assert_array_equal(trusted.mask, HEAD.mask)


def test_a_b0_map_may_pass_through_zero_or_fade_into_it(job_of):
    x, y, _ = np.indices(HEAD.mask.shape) - 5.0
    for offsets in 20 * x, np.round(x / 2), x**2 + y**2, np.zeros_like(x):
        region = job_of("ptx", b1=HEAD.b1, mask=HEAD.mask, b0_hz=offsets, voxel_size_mm=20).spec.regions[0]
        np.testing.assert_array_equal(region.mask, HEAD.mask)
        assert not region.warnings


def test_a_soft_mask_is_thresholded_and_the_report_says_so(design, job_of):
    soft = HEAD.mask * np.where(LOPSIDED, 0.9, 0.3)
    report = design("shim", b1=HEAD.b1, mask=soft, method="circular")
    assert report.metrics["voxels"] == LOPSIDED.sum()
    assert "thresholded at half of its peak of 0.9" in report.remarks[0]
    assert "thresholded" in dict(report.tables[-1].rows)["mask"]
    for mask, threshold in (soft, 0.3), (np.round(10 * soft), None):
        region = job_of("shim", b1=HEAD.b1, mask=mask, mask_threshold=threshold).spec.regions[0]
        np.testing.assert_array_equal(region.mask, HEAD.mask)
    assert "taken for labels" in region.warnings[0]


def test_a_header_that_knows_no_place_is_passed_over_unless_the_other_agrees_with_it(job_of, image):
    for affine in np.eye(4), np.diag([20.0, 20, 30, 1]):
        region = job_of("shim", b1=image(HEAD.b1, AFFINE), mask=image(LOPSIDED, affine)).spec.regions[0]
        np.testing.assert_array_equal(region.mask, LOPSIDED)
        assert "matched voxel by voxel" in region.warnings[0]
    mirrored = image(LOPSIDED[::-1], np.diag([-1.0, 1, 1, 1]) + 9 * np.eye(4, k=3))
    region = job_of("shim", b1=image(HEAD.b1, np.eye(4)), mask=mirrored).spec.regions[0]
    np.testing.assert_array_equal(region.mask, LOPSIDED)
    assert not region.warnings


def test_a_mask_that_reaches_beyond_the_maps_draws_a_warning(job_of, image):
    mask = image(np.tile(LOPSIDED, (1, 1, 2)), AFFINE)
    assert (
        "50% of the mask" in job_of("shim", b1=image(HEAD.b1, AFFINE), mask=mask).spec.regions[0].warnings[0]
    )


def test_positions_are_the_headers_or_else_the_specs(job_of, image):
    world = (np.argwhere(HEAD.mask) @ AFFINE[:3, :3].T + AFFINE[:3, 3]) / 1e3
    stated = {"voxel_size_mm": [20, 20, 30], "centre_mm": [5, 20, 5]}
    for maps in (
        {"b1": image(HEAD.b1, AFFINE)},
        {"b1": image(HEAD.b1, AFFINE)} | stated,
        {"b1": HEAD.b1} | stated,
    ):
        spec = job_of("ptx", pulse="kt-points", mask=HEAD.mask, **maps).spec
        np.testing.assert_allclose(spec.positions(spec.parts[0]), world * [-1, 1, 1], atol=1e-12)


def test_subjects_saved_in_other_orientations_or_places_share_one_frame(job_of, image):
    mirrored, affine = resaved(HEAD.mask, flips=(True, False, False))
    subjects = [
        {"b1": image(HEAD.b1, AFFINE), "mask": image(HEAD.mask, AFFINE)},
        {"b1": image(HEAD.b1[::-1], affine), "mask": image(mirrored, affine)},
        {"b1": HEAD.b1, "mask": HEAD.mask, "voxel_size_mm": [20, 20, 30], "centre_mm": [5, 20, 5]},
    ]
    spec = job_of("ptx", pulse="kt-points", subjects=subjects).spec
    voxels = spec.parts[0]
    moments = [
        at.T @ b1
        for at, b1 in zip(voxels.split(spec.positions(voxels)), voxels.split(voxels.b1()), strict=True)
    ]
    np.testing.assert_allclose(moments[1:], [moments[0]] * 2, atol=1e-12)


TO_ATLAS = np.array([[1, 0, 0, 4], [0, 0.96, -0.28, -17], [0, 0.28, 0.96, 26], [0, 0, 0, 1]])


@pytest.mark.parametrize("code", [2, 3, 4, 5])
def test_a_registration_does_not_move_the_maps_in_the_scanner(job_of, image, code):
    b1, (mask, own) = image(HEAD.b1, TO_ATLAS @ AFFINE, code, AFFINE), resaved(LOPSIDED, factors=(2, 2, 1))
    plain = job_of("ptx", b1=image(HEAD.b1, AFFINE), mask=image(mask, own)).spec
    wider, around = resaved(LOPSIDED, margin=2)
    for drawn in (
        image(mask, own, 1),
        image(mask, own, 2),
        image(mask, TO_ATLAS @ own, 2),
        image(mask, TO_ATLAS @ own, code),
        image(wider, TO_ATLAS @ around, code, around),
    ):
        spec = job_of("ptx", b1=b1, mask=drawn).spec
        np.testing.assert_array_equal(spec.regions[0].mask, LOPSIDED)
        np.testing.assert_allclose(spec.positions(spec.parts[0]), plain.positions(plain.parts[0]), atol=1e-7)
        np.testing.assert_allclose(spec.slice_positions(2), plain.slice_positions(2), atol=1e-7)
        assert not spec.regions[0].warnings


def test_a_mask_is_laid_on_the_maps_in_coordinates_that_both_have(job_of, image):
    mask, own = resaved(LOPSIDED, margin=2)

    def region(b1, drawn):
        return job_of("shim", b1=b1, mask=drawn).spec.regions[0]

    scanned, in_atlas = image(HEAD.b1, AFFINE, 1), image(HEAD.b1, TO_ATLAS @ AFFINE, 4)
    for found in (
        region(scanned, image(mask, TO_ATLAS @ own, 4, own)),
        region(in_atlas, image(mask, TO_ATLAS @ own, 4, own)),
        region(image(HEAD.b1, TO_ATLAS @ AFFINE, 4, AFFINE), image(mask, TO_ATLAS @ own, 4)),
    ):
        np.testing.assert_array_equal(found.mask, LOPSIDED)
        assert not found.warnings
    assert "may not share" in region(scanned, image(mask, TO_ATLAS @ own, 4)).warnings[0]
    coregistered = region(scanned, image(mask, own, 2, TO_ATLAS @ own))
    np.testing.assert_array_equal(coregistered.mask, LOPSIDED)
    assert "mask was placed by its aligned coordinates" in coregistered.warnings[0]


def test_an_atlas_alone_gives_no_place(job_of, image):
    maps = {"b1": image(HEAD.b1, TO_ATLAS @ AFFINE, 4), "mask": image(HEAD.mask, TO_ATLAS @ AFFINE, 4)}
    spec = job_of("ptx", pulse="kt-points", **maps).spec
    assert "leads to an atlas" in spec.regions[0].warnings[0]
    assert not spec.regions[0].geometry.centre.any()
    spec = job_of("ptx", pulse="kt-points", centre_mm=[5, 20, 5], **maps).spec
    world = (np.argwhere(HEAD.mask) @ AFFINE[:3, :3].T + AFFINE[:3, 3]) / 1e3
    np.testing.assert_allclose(spec.positions(spec.parts[0]) @ spec.directions.T, world, atol=1e-7)
    assert not spec.regions[0].warnings


def test_the_reference_slice_lies_where_its_qform_says(reference_dir):
    folder = reference_dir / "cases/faults/second"
    spec = local_job(json.loads((folder / "atlas_sform.json").read_text()), folder).spec
    np.testing.assert_allclose(spec.slice_positions(2), [0.01])
    np.testing.assert_allclose(spec.directions, np.eye(3))


def test_a_job_from_the_first_release_goes_on_with_the_arrays_as_stored(image, tmp_path):
    values, affine = resaved(LOPSIDED + 1e-16 * HEAD.mask, flips=(True, False, False))
    maps = {"b1": image(100 * HEAD.b1, AFFINE), "mask": image(values, affine), "voxel_size_mm": 3}
    spec = local_job(migrated_spec({"kind": "ptx-design"} | maps, 1), tmp_path).spec
    np.testing.assert_array_equal(spec.regions[0].mask, HEAD.mask[::-1] & HEAD.mask)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            lambda image: {"voxel_size_mm": 8},
            "voxel_size_mm: contradicts the header of the maps, which has 20, 20, 30 mm",
        ),
        (lambda image: {"voxel_size_mm": 20, "pulse": "kt-points"}, "voxel_size_mm: contradicts"),
        (lambda image: {"centre_mm": [0, 0, 0]}, "centre_mm: contradicts"),
        (
            lambda image: {"mask": image(HEAD.mask, AFFINE + 900 * np.eye(4, k=3))},
            "mask: lies wholly outside",
        ),
        (
            lambda image: {"mask": image(np.ones((4, 4, 4)), np.diag([2.0, 2, 2, 1]))},
            "set mask_threshold below",
        ),
        (lambda image: {"mask": np.ones((20, 20, 6))}, "give both as NIfTI"),
        (lambda image: {"pulse": "kt-points", "slice_by_slice": True}, "slice_by_slice: does not apply"),
    ],
)
def test_bad_input_names_its_field_and_the_mend(refusal, image, change, expected):
    assert expected in refusal("ptx", b1=image(HEAD.b1, AFFINE), **change(image))


@pytest.mark.slow
def test_the_reference_faults(reference_dir, refusal):
    folder = reference_dir / "cases/faults/maps"

    def report(name, **fields):
        job = local_job(json.loads((folder / f"{name}.json").read_text()) | fields, folder)
        return job.report(final_state(job))

    good = report("good").data["shim.npz"]["weights"]
    for name in "mirrored", "dust":
        np.testing.assert_array_equal(report(name).data["shim.npz"]["weights"], good)
    adjusted = report("adj").data["shim.npz"]["weights"]
    assert np.linalg.norm(adjusted / 1e3 - good) < 0.01 * np.linalg.norm(good)
    assert report("mixed_zz").metrics["sar"]["type_8"]["limit"] == 100
    with pytest.raises(Exception, match="b1_unit: is missing"):
        report("nanotesla")
    assert 10 < report("nanotesla", b1_unit="nT/V").metrics["peak_drive_v"] <= 175
