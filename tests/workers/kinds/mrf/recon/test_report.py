import gzip
import io

import nibabel
import numpy as np
import pytest
import yaml

from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import final_state, run_inline
from spinsmith_workers.registry import example
from tests.workers.kinds.mrf.recon.scans import DENSITY, DICTIONARY, SHAPE, T1_MS, T2_MS, doubts, job, series


def outcome_of(**fields):
    made = job(**fields)
    return rounds.finish(made, final_state(made))


def test_nifti_files_hold_the_maps_with_slices_last():
    truth = {"t1_ms": T1_MS, "t2_ms": T2_MS, "proton_density": DENSITY}
    images, dictionary = np.array([series(), series()[::-1]]), DICTIONARY | {"b1": [0.9, 1, 1.1]}
    files = outcome_of(
        images=images, truth=truth, method="flor", voxel_size_mm=[1, 2, 5], dictionary=dictionary
    ).files
    maps = np.load(io.BytesIO(files["maps.npz"]))
    assert maps["t1_ms"].shape == (2, *SHAPE)
    for name in "t1_ms", "t2_ms", "proton_density", "b1":
        image = nibabel.Nifti1Image.from_bytes(gzip.decompress(files[f"{name}.nii.gz"]))
        np.testing.assert_array_equal(image.get_fdata(), np.moveaxis(maps[name], 0, -1))
        assert image.header.get_zooms() == (1, 2, 5)
    assert {"maps.png", "misfit.png", "errors.png", "convergence.png"} <= set(files)


@pytest.mark.slow
def test_maps_with_nothing_in_them_are_still_reported():
    outcome = outcome_of(simulation={}, method="mbir", coil_maps=1.0 * (np.arange(192) == 0).reshape(SHAPE))
    assert "The maps are empty" in outcome.warnings[0]


@pytest.mark.slow
def test_the_example_finds_white_and_grey_matter():
    outcome = run_inline(yaml.safe_load(example("mrf-reconstruction")))
    assert not outcome.warnings
    for tissue in outcome.metrics["tissues"][:2]:
        assert abs(tissue["t1_bias_ms"]) < 0.03 * tissue["t1_ms"]
        assert abs(tissue["t2_bias_ms"]) < 0.06 * tissue["t2_ms"]


@pytest.mark.parametrize("part", [np.s_[8:9, 6:7], np.s_[8:9, 2:10], np.s_[None, 6:9, 6:7]])
def test_a_series_of_one_voxel_or_one_row_is_matched_and_drawn(part):
    outcome = outcome_of(images=series()[part], b1_map=np.ones(SHAPE)[part])
    maps = np.load(io.BytesIO(outcome.files["maps.npz"]))
    np.testing.assert_allclose(maps["t1_ms"], T1_MS[part], rtol=0.005)
    np.testing.assert_allclose(maps["t2_ms"], T2_MS[part], rtol=0.005)
    assert not doubts(outcome)
