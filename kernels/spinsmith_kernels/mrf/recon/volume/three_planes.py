"""Three planes through a volume, as a stack of three slices that the figures of slices can show."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray


@dataclass(frozen=True)
class ThreePlanes:
    """Those through one voxel (plane, row, column), of voxels with these `sides`."""

    through: tuple[int, ...]
    sides: tuple[float, ...]

    @classmethod
    def of(cls, inside: BoolArray, voxel: tuple[float, ...] = (1.0, 1.0, 1.0)) -> Self:
        """Through the middle of the object. The `voxel` has its sides along x, y and z."""
        counts = (inside.sum(axis=tuple({0, 1, 2} - {axis})) + 1e-9 for axis in range(3))
        return cls(
            tuple(round(np.average(range(len(each)), weights=each)) for each in counts),
            (voxel[2], *voxel[:2]),
        )

    @property
    def labels(self) -> list[str]:
        """Each names the axis that it cuts, and its place on that."""
        return [f"{axis} = {place}" for axis, place in zip("zxy", self.through, strict=True)]

    def __call__(self, volume: NDArray[Any]) -> NDArray[Any]:
        """(3, side, side) in square pixels, from (planes, rows, columns). In the last two, z runs up."""
        pixel = min(self.sides)
        side = round(max(np.multiply(volume.shape, self.sides)) / pixel)
        found = np.zeros((3, side, side), volume.dtype)
        for axis, out in enumerate(found):
            plane, steps = volume.take(self.through[axis], axis), np.delete(self.sides, axis) / pixel
            rows, columns = (
                (np.arange(round(n * step)) / step).astype(int)
                for n, step in zip(plane.shape, steps, strict=True)
            )
            top, left = (side - len(rows)) // 2, (side - len(columns)) // 2
            out[top : top + len(rows), left : left + len(columns)] = plane[
                np.ix_(rows[::-1] if axis else rows, columns)
            ]
        return found
