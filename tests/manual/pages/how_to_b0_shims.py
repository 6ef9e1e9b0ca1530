import nibabel
import numpy as np
import pytest

from spinsmith_kernels.b0.phantom import simulated_field
from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"b0-shim.png": "b0/field.png"}
SHAPE = 40, 48, 32
AFFINE = nibabel.affines.from_matvec(4 * np.eye(3), [-80, -96, -64])


def prepare(folder):
    """A brain, the same with a drift of 5 Hz, and twelve small loops of 30 mm in two rings around it."""
    places = nibabel.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1)) / 1e3
    field, mask = simulated_field(places)
    angles = np.arange(12) * np.pi / 6
    normals = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    offsets = places[..., None, :] - normals * [0.11, 0.13, 0] - np.outer((-1) ** np.arange(12), [0, 0, 0.04])
    dipoles = 3 * offsets[..., 2] * np.sum(offsets * normals, axis=-1) / np.linalg.norm(offsets, axis=-1) ** 5
    loops = 42.577e6 * 1e-7 * np.pi * 0.03**2 * dipoles
    for name, values in {"fieldmap": field, "second_visit": field + 5, "brain": mask, "loops": loops}.items():
        nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), AFFINE), folder / f"{name}.nii.gz")


def check(folder):
    one, each = metrics_of(folder / "b0"), metrics_of(folder / "slices")
    assert one["rms_hz"] < 0.9 * one["before_hz"]
    assert each["signal_loss_percent"] < each["signal_loss_before_percent"]
    assert metrics_of(folder / "second-visit")["rms_hz"] == pytest.approx(one["rms_hz"], rel=1e-4)
    assert metrics_of(folder / "console")["rms_hz"] > one["rms_hz"]
    assert "A11 new value" in (folder / "console/console.csv").read_text()
