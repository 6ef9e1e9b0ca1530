"""Where the voxels of B1 maps lie, by their header or by the spec."""

from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError

_SQUARE = 1e-3
"""The largest cosine between axes that count as perpendicular: 0.1 mm across half a head."""
_SAME_SIZE, _SAME_CENTRE_M = 0.02, 5e-4
"""People round: 3.4 mm stands for 3.4375, and a position is typed to the millimetre."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """Positions in metres along the three axes of a grid, each in the direction in which its index grows.

    `centre` is the voxel at index `size // 2`, from the isocentre. `offsets` are from there, for each index of
    each axis; they are NaN where the spacing is unknown. The columns of `directions` are the axes in NIfTI's
    right, anterior and superior, if a header gives them. A header that leads to an atlas is not `placed`: it
    gives the spacing, and which way is up, but no centre.
    """

    centre: FloatArray
    offsets: list[FloatArray]
    directions: FloatArray | None = None
    placed: bool = True

    @classmethod
    def regular(
        cls,
        shape: tuple[int, ...],
        size: FloatArray,
        centre: FloatArray,
        directions: FloatArray | None = None,
    ) -> "Geometry":
        """Evenly spaced voxels."""
        steps = [np.arange(count) - count // 2 for count in (*shape, 1, 1)[:3]]
        offsets = [np.where(step, step * spacing, 0.0) for step, spacing in zip(steps, size, strict=True)]
        return cls(centre, offsets, directions)

    @classmethod
    def of_grid(cls, grid: VoxelGrid) -> "Geometry | None":
        """What an affine says, unless it is sheared."""
        directions = grid.affine[:3, :3] / grid.voxel_mm
        if np.abs(directions.T @ directions - np.eye(3)).max() > _SQUARE:
            return None
        if grid.space == "atlas":
            nearest = np.round(directions * (np.abs(directions) == np.abs(directions).max(axis=0)))
            upright = nearest if np.array_equal(nearest.T @ nearest, np.eye(3)) else None
            return replace(cls.regular(grid.shape, grid.voxel_mm / 1e3, np.zeros(3), upright), placed=False)
        centre = grid.affine[:3] @ np.r_[np.array(grid.shape) // 2, 1] @ directions
        return cls.regular(grid.shape, grid.voxel_mm / 1e3, centre / 1e3, directions)

    @classmethod
    def of_positions(cls, positions_mm: list[FloatArray]) -> "Geometry":
        """From the position of each index of each axis."""
        rising = [(along if along[-1] >= along[0] else -along) / 1e3 for along in positions_mm]
        centre = np.array([along[len(along) // 2] for along in rising])
        return cls(centre, [along - middle for along, middle in zip(rising, centre, strict=True)])

    @property
    def voxel_size(self) -> FloatArray:
        """The mean spacing of each axis; NaN for an axis of one voxel."""
        return np.array([np.diff(along).mean() if len(along) > 1 else np.nan for along in self.offsets])

    @property
    def axes(self) -> FloatArray:
        """The grid's axes in the maps' coordinates, which without a header are those axes themselves."""
        return np.eye(3) if self.directions is None else self.directions

    def along(self, axis: int) -> FloatArray:
        """The position of each index of an axis, from the isocentre."""
        return np.asarray(self.centre[axis] + self.offsets[axis])

    def positions(self, voxels: IntArray, directions: FloatArray | None, origin: FloatArray) -> FloatArray:
        """(voxels, 3) for flat indices, along other `directions` if both are known, and from `origin`."""
        places = np.unravel_index(voxels, [len(along) for along in self.offsets])
        offsets = np.stack([along[at] for along, at in zip(self.offsets, places, strict=True)], axis=1)
        if directions is None or self.directions is None or np.array_equal(directions, self.directions):
            return np.asarray(offsets + (self.centre - origin))
        return np.asarray((offsets + self.centre) @ (self.directions.T @ directions) - origin)


@dataclass(frozen=True)
class StatedPlace:
    """A spec's `voxel_size_mm` and `centre_mm`, with the paths of the two."""

    size_mm: list[float] | None
    centre_mm: list[float] | None
    size_key: str
    centre_key: str

    def geometry(self, shape: tuple[int, ...], header: Geometry | None, axes_used: int) -> Geometry:
        """The header's if there is one, which the spec must not contradict; else the spec's."""
        sizes = self.size_mm or [np.nan]
        size = np.array(sizes * 3 if len(sizes) == 1 else [*sizes, np.nan][:3]) / 1e3
        centre = np.array(self.centre_mm or [0.0, 0.0, 0.0]) / 1e3
        if header is None:
            return Geometry.regular(shape, size, centre)
        if not header.placed:
            # Registration to an atlas may have scaled the voxels, so the spec may know their size better.
            spacing = np.where(np.isfinite(size), size, header.voxel_size)
            return replace(
                Geometry.regular(shape, spacing, centre, header.directions), placed=bool(self.centre_mm)
            )
        # One number is commonly the size of a pixel, whatever the slices' spacing.
        compared = 2 if len(sizes) == 1 and axes_used < 3 else 3
        mend = "remove it, or set use_headers to false if the header is wrong"
        if np.any(np.abs(size / header.voxel_size - 1)[:compared] > _SAME_SIZE):
            found = millimetres(header.voxel_size)
            raise FieldError(self.size_key, f"contradicts the header of the maps, which has {found}; {mend}")
        if self.centre_mm and np.abs(centre - header.centre).max() > _SAME_CENTRE_M:
            found = millimetres(header.centre)
            raise FieldError(
                self.centre_key, f"contradicts the header of the maps, which has {found}; {mend}"
            )
        return header


def millimetres(lengths: FloatArray) -> str:
    """The known ones of some lengths in metres, as text."""
    return ", ".join(f"{1e3 * length + 0.0:.4g}" for length in lengths if np.isfinite(length)) + " mm"
