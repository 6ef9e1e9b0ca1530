"""Volumes from their Pulseq file: a stack of spirals that Bloch spins play, and the referee's head by projection."""

import gzip
import io
import json
import re
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from spinsmith import read_pulseq
from spinsmith_kernels.mrf import reconstruct
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline
from tests.workers.formats.scanner_files import readout, write_twix
from tests.workers.kinds.mrf.recon import volumes
from tests.workers.kinds.mrf.recon.volumes import MATRIX, SPEC, T1_MS, T2_MS, medians

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    volumes.write(path := tmp_path_factory.mktemp("stack"))
    return path


@pytest.fixture(scope="module")
def outcome(folder):
    np.save(folder / "organs.npy", volumes.LABELS * (np.abs(volumes.Z) <= 2))
    regions = {"organs": {"file": "organs.npy", "labels": ["short", "long"]}}
    return run_inline(SPEC | {"regions": regions, "region_erosion_mm": 4, "vector_figures": True}, folder)


def maps_of(outcome):
    return np.load(io.BytesIO(outcome.files["maps.npz"]))


def test_a_stack_that_is_undersampled_along_kz_is_right_in_every_plane_of_its_slab(outcome):
    maps = maps_of(outcome)
    for plane in range(-4, 5):
        assert medians(maps["t1_ms"], T1_MS, plane) == pytest.approx([1, 1], abs=0.05)
        assert medians(maps["t2_ms"], T2_MS, plane) == pytest.approx([1, 1], abs=0.06)
    assert not maps["proton_density"][..., 0].any()
    assert not outcome.warnings
    assert "Only planes 1 to 9" in outcome.files["report.html"].decode()


def test_the_nifti_files_have_the_volume_with_its_voxels(outcome):
    image = nibabel.Nifti1Image.from_bytes(gzip.decompress(outcome.files["t1_ms.nii.gz"]))
    assert image.header.get_zooms() == pytest.approx((10, 10, 5))
    np.testing.assert_allclose(image.get_fdata(), maps_of(outcome)["t1_ms"], rtol=1e-6)


def test_regions_lose_their_end_planes_and_each_shows_a_fingerprint_of_its_own_tissue(outcome):
    for label, row in enumerate(outcome.metrics["regions"], 1):
        assert row["voxels"] == 3 * np.sum(volumes.LABELS[..., 0] == label)
    titles = re.findall(r", 5\)<.*?T1 (\d+) ms", outcome.files["fingerprint.svg"].decode(), re.S)
    assert [float(t1) for t1 in titles] == pytest.approx([700, 1300], rel=0.1)


def test_the_library_gives_the_jobs_maps_and_tells_its_progress(folder, outcome):
    shares, scan = [], read_pulseq(folder / "stack.seq")
    maps = reconstruct(scan, volumes.kspace(), bound_fraction=0, progress=shares.append)
    np.testing.assert_allclose(
        1e3 * maps.t2[maps.foreground], maps_of(outcome)["t2_ms"][maps.foreground], 1e-3
    )
    assert maps.coefficients.shape == (*MATRIX, len(maps.basis))
    assert shares == sorted(shares)
    assert np.diff(shares).max() < 0.25
    assert [label.get_text()[0] for label in maps.plot().axes[0].texts] == ["z", "x", "y"]


def test_siemens_raw_data_give_the_same_maps(folder, outcome):
    write_twix(folder / "stack.dat", [*map(readout, volumes.kspace())])
    found = maps_of(run_inline(SPEC | {"kspace": {"file": "stack.dat"}}, folder))
    np.testing.assert_array_equal(found["t2_ms"], maps_of(outcome)["t2_ms"])


def test_an_object_that_would_fold_in_is_a_warning(folder):
    narrow = {"pulseq": {"file": "stack.seq", "field_of_view_mm": [200, 200, 30]}}
    assert any("folds into the maps" in text for text in run_inline(SPEC | narrow, folder).warnings)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"method": "matched-filter"}, "method: should be .* for a volume"),
        ({"b1_map": np.ones((20, 20, 4)).tolist()}, r"b1_map: .*\(20, 20, 10\)"),
        ({"matrix": [512, 512, 512]}, "matrix: .* give a coarser one"),
    ],
)
def test_what_does_not_suit_a_volume_is_refused(folder, fields, message):
    with pytest.raises(SpecError, match=f"^{message}"):
        local_job(SPEC | fields, folder).memory_bytes()


def test_a_head_by_spiral_projection_meets_the_referee(reference_dir, tmp_path):
    def run(script, *arguments):
        command = [sys.executable, "-B", reference_dir / "referee" / script, *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout

    run("make_projection.py", "a.seq", "--size", 96, "--groups", 4)
    run("play_head.py", "a.seq", "a.npz", "--size", 96, "--coils", 6, "--without", "mt,fat,b1,b0,gradients")
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "a.seq"}, "kspace": {"file": "a.npz"}}
    outcome = run_inline(spec, tmp_path)
    (tmp_path / "maps.npz").write_bytes(outcome.files["maps.npz"])
    found = json.loads(run("check_head.py", "a.npz", "maps.npz"))
    assert found["worst_bias"] < 3.5
    assert found["rms_t1"] < 5
    assert found["rms_t2"] < 5.5
    assert min(found["lesion_contrast"]) > 0.6
    assert not outcome.warnings
