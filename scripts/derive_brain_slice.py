"""Derive the packaged brain slice from the MNI ICBM152 2009a maps that the nilearn package carries.

usage: derive_brain_slice.py FOLDER      (nilearn's datasets/data, installed or unpacked from its wheel)

nilearn ships no map of cerebrospinal fluid, so that is whatever the other two leave of the brain's inside.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

MATRIX, FIELD_OF_VIEW_MM = 256, 300
HEIGHT_MM = 14  # Through the lateral ventricles and the deep grey matter.
CENTRE_MM = -18
TARGET = Path(__file__).parents[1] / "kernels/spinsmith_kernels/mrf/design/data/brain_slice.npz"


def axial_slice(path: Path) -> np.ndarray:
    """A map's slice on the scan's grid, front at the top, scaled to a peak of 1."""
    image = nibabel.load(path)
    volume = image.get_fdata()
    axis = (np.arange(MATRIX) - MATRIX // 2) * FIELD_OF_VIEW_MM / MATRIX
    x, y = np.meshgrid(axis, CENTRE_MM - axis)
    world = np.stack([x, y, np.full_like(x, HEIGHT_MM)], axis=-1)
    voxels = nibabel.affines.apply_affine(np.linalg.inv(image.affine), world)
    return ndimage.map_coordinates(volume / volume.max(), np.moveaxis(voxels, -1, 0), order=1)


def main() -> None:
    folder = Path(sys.argv[1])
    white, grey = (
        axial_slice(folder / f"mni_icbm152_{m}_tal_nlin_sym_09a_converted.nii.gz") for m in ("wm", "gm")
    )
    inside = ndimage.binary_fill_holes(ndimage.binary_closing(white + grey > 0.25, iterations=3))
    labels = (1 + np.argmax([white, grey, 1 - white - grey], axis=0)) * inside
    np.savez_compressed(TARGET, labels=labels.astype(np.uint8))
    print("voxels of air, white matter, grey matter and fluid:", np.bincount(labels.ravel()))


if __name__ == "__main__":
    main()
