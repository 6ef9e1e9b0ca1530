"""Folders as a reconstruction writes them, and the files that an export makes of them."""

import gzip
import io
import zipfile

import nibabel
import numpy as np
import pydicom
from scipy.spatial.transform import Rotation

from spinsmith_workers.inline import local_job

FILES = {"kind": "map-export", "maps": {"file": "maps.npz"}, "geometry": {"file": "t1_ms.nii.gz"}}
SHAPE = 7, 6, 3


def affine_of(degrees, steps, corner=(31.5, -48.25, 12.0)):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = (
        Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * steps,
        corner,
    )
    return affine


OBLIQUE = affine_of([20, -15, 30], [1.5, 2, 6])
GEOMETRIES = {
    "axial": (SHAPE, affine_of([0, 0, 0], [1.5, 2, 6]), False),
    "oblique": (SHAPE, OBLIQUE, False),
    "left-handed": (SHAPE, affine_of([20, -15, 100], [1.5, 2, -6]), False),
    "sagittal": (SHAPE, affine_of([10, 85, 0], [-1.5, 2, 6]), False),
    "coronal": (SHAPE, affine_of([95, 0, 10], [1.5, 2, 6]), False),
    "one slice": ((7, 6, 1), OBLIQUE, False),
    "cube of slices": ((5, 5, 5), OBLIQUE, False),
    "cubic volume": ((5, 5, 5), OBLIQUE, True),
}
"""Each shape, affine, and whether it is a volume."""


def random_maps(shape=SHAPE, seed=0, every=False):
    """As (rows, columns, slices), with values in the air too."""
    ranges = {"t1_ms": (300, 2400), "t2_ms": (20, 250), "proton_density": (1e-6, 3e-6)}
    if every:
        ranges |= {
            "t1_sd_ms": (5, 50),
            "t2_sd_ms": (1, 5),
            "bound_fraction": (0, 0.2),
            "fat_fraction": (0, 1),
        }
        ranges |= {
            "bound_fraction_sd": (0, 0.02),
            "b1": (0.7, 1.3),
            "b0_hz": (-90, 60),
            "off_resonance_hz": (-40, 40),
        }
    rng = np.random.default_rng(seed)
    maps = {key: rng.uniform(*ends, shape).astype(np.float32) for key, ends in ranges.items()}
    maps["foreground"] = rng.random(shape) > 0.2
    return maps | {"at_edge": maps["foreground"] & (rng.random(shape) > 0.9)}


def write_result(folder, maps, affine=OBLIQUE, is_volume=False, code="scanner", unit="mm"):
    folder.mkdir(exist_ok=True)
    stored = {key: each if is_volume else np.moveaxis(each, 2, 0) for key, each in maps.items()}
    np.savez(
        folder / "maps.npz", **{key: each[0] if len(each) == 1 else each for key, each in stored.items()}
    )
    image = nibabel.Nifti1Image(maps["t1_ms"], affine)
    image.set_sform(affine, code=code)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, folder / "t1_ms.nii.gz")
    return folder


def exported(folder, **fields):
    """The report."""
    job = local_job(FILES | fields, folder)
    return job.report(job.start())


def members(report, name):
    with zipfile.ZipFile(io.BytesIO(report.files[name])) as archive:
        return {path: archive.read(path) for path in archive.namelist()}


def nifti(content):
    return nibabel.Nifti1Image.from_bytes(gzip.decompress(content))


def dicom_series(report):
    """The images of each, by the end of its folder's name, for a subject with no session."""
    found = {}
    for path, content in members(report, "dicom.zip").items():
        found.setdefault(path.split("/")[-2].partition("_")[2], []).append(
            pydicom.dcmread(io.BytesIO(content))
        )
    return found


def assert_same_voxels(places, values, volume, affine, tolerance):
    """Each voxel of the volume is at one of the `places` (count, 3), in NIfTI's axes, and has its value there."""
    voxels = nibabel.affines.apply_affine(np.linalg.inv(affine), places)
    whole = np.rint(voxels).astype(int)
    np.testing.assert_allclose(voxels, whole, atol=1e-3)
    assert sorted(map(tuple, whole)) == list(np.ndindex(volume.shape))
    np.testing.assert_allclose(values, volume[tuple(whole.T)], rtol=0, atol=tolerance)
