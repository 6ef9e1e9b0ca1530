import nibabel
import numpy as np
import pytest

from tests.manual.pages.scanned_brain import LABELS, WHITE_MATTER_MS, check_maps, scan

PICTURES = {"regions.png": "regions/regions.png"}


def drawn(label, row, column):
    """The part of a tissue that lies near a voxel."""
    rows, columns = np.indices(LABELS.shape)
    return (label == LABELS) & (np.hypot(rows - row, columns - column) < 10)


def prepare(folder):
    scan(folder)
    tissues = drawn(1, 30, 36) + 2 * drawn(2, 54, 72)
    for name, values in ("sub-01_dseg", tissues), ("fluid", drawn(3, 60, 38)):
        nibabel.save(nibabel.Nifti1Image(values.astype(np.uint8), np.eye(4)), folder / f"{name}.nii.gz")
    (folder / "sub-01_dseg.tsv").write_text("index\tname\n1\twhite matter\n2\tgrey matter\n")


def check(folder):
    white, *others = check_maps(folder / "regions")["regions"]
    assert [region["name"] for region in (white, *others)] == ["white matter", "grey matter", "fluid"]
    assert 0 < white["voxels"] < drawn(1, 30, 36).sum()
    assert [white[key]["mean"] for key in ("t1_ms", "t2_ms")] == pytest.approx(WHITE_MATTER_MS, rel=0.05)
    assert f"white matter {white['voxels']} " in (folder / "printed.txt").read_text()
    assert all((folder / f"regions/fingerprint.{suffix}").exists() for suffix in ("svg", "pdf"))
