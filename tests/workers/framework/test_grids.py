import itertools
from typing import Annotated

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.grids import VoxelGrid, resample
from spinsmith_workers.framework.spec import Section, SpecError, validate


def centred(shape, voxel_mm, centre=(0, 0, 0), tilt_deg=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", tilt_deg, degrees=True).as_matrix() * voxel_mm
    affine[:3, 3] = centre - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return VoxelGrid(shape, affine.astype(np.float32).astype(float))


class Images(Section):
    b1: Annotated[Array, Holds(np.complex128, axes=(2, 3))]


def read(source, **images):
    return validate(Images, {"b1": source}, lambda name: images[name].to_bytes()).b1


PLACE = centred((4, 5, 1), (2, 3, 5), (10, -20, 30), (0, 20, 5))


def image(affine=PLACE.affine):
    return nibabel.Nifti1Image(np.ones((4, 5, 1, 2)), affine)


@pytest.mark.parametrize(
    "source",
    [
        {"file": "a", "scale": 2},
        {"real": {"file": "a"}, "imag": {"file": "a"}},
        {"magnitude": {"file": "nowhere"}, "phase_deg": {"file": "a"}},
    ],
)
def test_an_image_keeps_its_place(source):
    array = read(source, a=image(), nowhere=image(None))
    assert array.grid.matches(PLACE)
    assert resample(array.values, array.grid, PLACE).values.shape == (4, 5, 1, 2)


def test_the_place_may_be_a_qform_in_metres_or_be_missing():
    metres = image(None)
    assert read({"file": "a"}, a=metres).grid is None
    metres.set_qform(np.diag([1e-3, 1e-3, 1e-3, 1]) @ PLACE.affine, code=1)
    metres.header.set_xyzt_units("meter", "sec")
    assert read({"file": "a"}, a=metres).grid.matches(PLACE)


def test_parts_in_different_places_are_refused():
    with pytest.raises(SpecError, match="different places"):
        read({"real": {"file": "a"}, "imag": {"file": "b"}}, a=image(), b=image(np.eye(4)))


@pytest.mark.parametrize("mask", [False, True])
def test_every_orientation_gives_the_same_values_exactly(mask):
    grid = centred((3, 4, 5), (1.1, 2.3, 3.7), (90, -70, 40), (10, 20, 30))
    values = np.random.default_rng(0).integers(0, 2, (3, 4, 5, 2)).astype(float)
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        saved = nibabel.Nifti1Image(values, grid.affine).as_reoriented(np.c_[order, signs])
        source = VoxelGrid(saved.shape[:3], saved.header.get_sform())
        result = resample(saved.get_fdata(), source, grid, mask=mask)
        assert np.array_equal(result.values, values)
        assert (result.outside.any(), result.lost) == (False, 0)


def test_a_linear_map_is_exact_on_a_tilted_grid_and_nan_beyond_its_edge():
    source, target = centred((20, 20, 20), (2, 2, 2)), centred((30, 4, 1), (3, 3, 5), tilt_deg=(20, 0, 0))
    slope = np.array([1, 2j, -3])
    result = resample(source.centres_mm() @ slope, source, target)
    x = np.abs(target.centres_mm()[..., 0])
    assert np.array_equal(result.outside, x > 20)
    assert np.array_equal(np.isnan(result.values), x > 20)
    assert result.values[x < 19] == pytest.approx((target.centres_mm() @ slope)[x < 19], abs=0.01)


def test_nan_in_a_map_does_not_spread():
    result = resample(np.array([7, np.nan]), centred((2, 1, 1), (2, 1, 1)), centred((4, 1, 1), (1, 1, 1)))
    assert np.array_equal(result.values.ravel(), [7, 7, np.nan, np.nan], equal_nan=True)


def test_a_mask_becomes_the_covered_fraction_and_tells_what_is_lost():
    mask = np.zeros((12, 2, 2))
    mask[5:] = 1
    result = resample(mask, centred((12, 2, 2), (1, 1, 1)), centred((2, 1, 1), (4, 2, 2)), mask=True)
    assert result.values.ravel().tolist() == [0.25, 1]
    assert result.lost == pytest.approx(2 / 7, abs=1e-4)


def test_a_tilted_sphere_keeps_its_volume_and_centre():
    source, target = centred((40, 40, 40), (1, 1, 1), tilt_deg=(10, 25, 40)), centred((8, 8, 6), (4, 4, 6))
    sphere = np.linalg.norm(source.centres_mm() - (3, -2, 1), axis=-1) < 10
    result = resample(sphere, source, target, mask=True)
    assert result.values.sum() * 96 == pytest.approx(sphere.sum(), rel=0.005)
    centre = np.tensordot(result.values, target.centres_mm(), 3) / result.values.sum()
    assert centre == pytest.approx((3, -2, 1), abs=0.1)
    assert result.lost < 0.005


@pytest.mark.parametrize("mask", [False, True])
def test_a_thin_single_slice_fills_the_slice_in_which_it_lies(mask):
    source, target = centred((2, 2, 1), (1, 1, 1), (0, 0, 6)), centred((2, 2, 3), (1, 1, 5))
    result = resample(np.ones((2, 2)), source, target, mask=mask)
    assert result.outside[0, 0].tolist() == [True, True, False]
    assert result.values[0, 0, 2] == pytest.approx(0.8 if mask else 1)


MOVED = centred((4, 5, 1), (2, 3, 5), (0, 9, 70), (15, 20, 5))


def coded(qform_code, sform_code, qform=PLACE, sform=MOVED):
    saved = image(None)
    saved.set_qform(qform.affine, code=qform_code)
    saved.set_sform(sform.affine, code=sform_code)
    return saved


@pytest.mark.parametrize(("qform_code", "sform_code"), list(itertools.product(range(6), range(6)))[1:])
def test_the_place_is_that_of_the_form_nearest_to_the_scanner(qform_code, sform_code):
    grid = read({"file": "a"}, a=coded(qform_code, sform_code)).grid
    best = next((code for code in (1, 2) if code in (qform_code, sform_code)), sform_code or qform_code)
    assert grid.matches(MOVED if best == sform_code else PLACE)
    assert grid.space == {1: "scanner", 2: "aligned"}.get(best, "atlas")


def test_parts_go_together_if_one_has_lost_its_qform_or_gained_a_registration():
    for other in coded(0, 4), coded(0, 2), coded(1, 0):
        parts = {"real": {"file": "a"}, "imag": {"file": "b"}}
        assert read(parts, a=other, b=coded(1, 4)).grid.matches(PLACE)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_a_quaternion_that_rounding_made_too_long_is_half_a_turn(kind):
    saved = kind(np.ones((4, 5, 2)), None)
    saved.header["qform_code"] = 1
    for part in 0.707107, 0.71:
        saved.header["quatern_b"] = saved.header["quatern_c"] = part
        turn = read({"file": "a"}, a=saved).grid.affine[:3, :3]
        np.testing.assert_allclose(turn, [[0, 1, 0], [1, 0, 0], [0, 0, -1]], atol=1e-6)
    saved.header["quatern_d"] = 1
    with pytest.raises(SpecError, match="no rotation"):
        read({"file": "a"}, a=saved)


def test_the_intercept_reaches_both_parts_of_a_complex_value():
    data = bytearray(nibabel.Nifti1Image(np.full((2, 2), 1 + 3j, np.complex64), None).to_bytes())
    data[112:120] = np.float32([2, 5]).tobytes()
    assert (validate(Images, {"b1": {"file": "a"}}, lambda _: bytes(data)).b1.values == 7 + 11j).all()
