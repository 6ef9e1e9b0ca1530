"""What a study takes from one scan's files, of any release. It holds a few of that scan's maps at a time."""

import gzip
import json
import math
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Image
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, Float32Array
from spinsmith_kernels.base.lazy import changed
from spinsmith_workers.framework.study import StudyScan
from spinsmith_workers.kinds.mrf.recon.region_statistics import region_statistics

WHOLE_OBJECT = "whole object"
COMPARED = {
    "t1_ms": "t1",
    "t2_ms": "t2",
    "fat_fraction": "fat_fraction",
    "bound_fraction": "bound_fraction",
}
"""The maps that have one unit in all scans, as the density has not, with their names in the figures."""
TILE = 160
"""Pixels along a side of a scan's picture, which is about what the sheet has room for."""


@dataclass(frozen=True)
class ScanMaps:
    """Empty for a scan that has no maps."""

    tiles: dict[str, Float32Array]
    """The middle slice of each compared map, in its true proportions. Air is NaN."""
    whole: list[dict[str, Any]]
    """The object as the one region, if that was asked for."""
    ranges: dict[str, Any]
    """The `colour_ranges` of its spec."""


def read_maps(scan: StudyScan, *, with_whole: bool) -> ScanMaps | None:
    """None if its files are gone or damaged."""
    try:
        with scan.open("maps.npz") as stream, np.load(stream) as stored:
            if "t1_ms" not in stored:
                return ScanMaps({}, [], {})
            has_slices_last, sides = _layout(scan, stored)
            volumes = changed(
                stored,
                lambda each: (
                    np.moveaxis(each, 2, 0) if has_slices_last else each.reshape(-1, *each.shape[-2:])
                ),
            )
            inside = volumes["foreground"]
            middle = _middle_slice(inside)
            tiles = {
                key: _tile(np.where(inside[middle], volumes[key][middle], np.nan), sides)
                for key in COMPARED
                if key in volumes
            }
            whole = region_statistics({WHOLE_OBJECT: inside}, volumes) if with_whole else []
        return ScanMaps(tiles, whole, _stated_ranges(scan))
    except (OSError, EOFError, ValueError, zipfile.BadZipFile):
        return None


def _layout(scan: StudyScan, stored: Any) -> tuple[bool, tuple[float, float]]:
    """Whether the arrays are (x, y, z), as a volume's are, and a pixel's sides. The NIfTI file tells both."""
    try:
        stream = scan.open("t1_ms.nii.gz")
    except FileNotFoundError:
        return False, (1.0, 1.0)
    with stream, gzip.open(stream) as unpacked:
        image, shape = Nifti1Image.from_stream(unpacked), stored["foreground"].shape
        has_slices_last = shape == image.shape
        if has_slices_last and len(set(shape)) == 1:  # A cube's shape leaves it open.
            has_slices_last = np.array_equal(np.asarray(image.dataobj), stored["t1_ms"], equal_nan=True)
        rows, columns = image.header.get_zooms()[:2]
        return has_slices_last, (float(rows), float(columns))


def _stated_ranges(scan: StudyScan) -> dict[str, Any]:
    try:
        with scan.open("result.json") as stream:
            return json.load(stream)["spec"].get("colour_ranges") or {}
    except FileNotFoundError:
        return {}


def _middle_slice(inside: BoolArray) -> int:
    """The one with half of the object to each side."""
    counts = np.cumsum(inside.sum(axis=(1, 2)))
    return int(np.searchsorted(counts, counts[-1] / 2))


def _tile(plane: NDArray[Any], sides: tuple[float, float]) -> Float32Array:
    """Each of its pixels has the nearest voxel's value, so that no tissue shows that is not there."""
    extents = np.multiply(plane.shape, sides)
    counts = [math.ceil(TILE * (extent / extents.max())) for extent in extents]
    places = (
        ((np.arange(n) + 0.5) * size / n).astype(int) for n, size in zip(counts, plane.shape, strict=True)
    )
    margins = [((TILE - n) // 2, (TILE - n + 1) // 2) for n in counts]
    return np.pad(plane[np.ix_(*places)].astype(np.float32), margins, constant_values=np.nan)
