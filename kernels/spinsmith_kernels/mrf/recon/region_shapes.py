"""The shapes of regions on a scan's voxels: their erosion, their middles and their outlines."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt

from spinsmith_kernels.base.arrays import BoolArray, FloatArray

_TIE = 1e-4
"""Headers hold single precision. A centre at just the depth stays, whichever way they round."""


def eroded(mask: BoolArray, sides: Sequence[float], depth: float) -> BoolArray:
    """Without the voxels whose centres lie nearer than `depth` to the mask's surface.

    The surface is made of the faces of voxels with these `sides`. The ends of the array are no part of it, since a
    region goes on beyond a scan. An axis whose side is infinite is not eroded along.
    """
    if not depth or not mask.any():
        return mask
    box = _box(mask)
    squares = np.where(mask[box], np.float32(np.inf), np.float32(0))
    # A squared distance is a sum over the axes, so its least value can be found one axis at a time.
    for axis, side in enumerate(sides):
        nearest = np.moveaxis(squares, axis, 0)
        before = nearest.copy()
        for step in range(1, min(math.floor(depth / side + 0.5) + 1, len(before))):
            gap = np.float32(((step - 0.5) * side) ** 2)
            np.minimum(nearest[step:], before[:-step] + gap, out=nearest[step:])
            np.minimum(nearest[:-step], before[step:] + gap, out=nearest[:-step])
    kept = np.zeros(mask.shape, bool)
    kept[box] = squares >= depth**2 * (1 - _TIE)
    return kept


def innermost(mask: BoolArray) -> tuple[int, int, int]:
    """Of a mask (slices, rows, columns) with any voxel: the one furthest from the edge, in its largest slice."""
    areas = mask.sum(axis=(1, 2))
    largest = np.flatnonzero(areas == areas.max())
    index = int(largest[len(largest) // 2])
    depths = distance_transform_edt(np.pad(mask[index], 1))[1:-1, 1:-1]
    row, column = np.unravel_index(np.argmax(depths), depths.shape)
    return index, int(row), int(column)


def outline(mask: BoolArray) -> FloatArray:
    """The edges of the pixels that bound a mask (rows, columns), as segments (count, 2 ends, column and row)."""
    padded, segments = np.pad(mask, 1), []
    for axis, ends in enumerate(([[-0.5, -0.5], [0.5, -0.5]], [[-0.5, -0.5], [-0.5, 0.5]])):
        changes = np.diff(padded, axis=axis)
        rows, columns = np.nonzero(changes[:, 1:-1] if axis == 0 else changes[1:-1])
        segments.append(np.column_stack([columns, rows])[:, None] + np.array(ends))
    return np.concatenate(segments)


def _box(mask: BoolArray) -> tuple[slice, ...]:
    """That of the mask's voxels and their neighbours."""
    axes = set(range(mask.ndim))
    places = (np.flatnonzero(mask.any(axis=tuple(axes - {axis}))) for axis in range(mask.ndim))
    return tuple(slice(max(each[0] - 1, 0), each[-1] + 2) for each in places)
