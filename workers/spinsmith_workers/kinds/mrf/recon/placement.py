"""The maps of a spec on the voxels of its scan. NIfTI images go by their affines, and have their slices last."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.grids import Grid, as_volume, resample
from spinsmith_workers.framework.spec import FieldError

MIN_SIDE, MAX_SIDE = 4, 1024
MAX_REGIONS = 200
_SAME_CORNER_MM = 0.01
"""Far above the rounding of a header's single precision, and far below any voxel."""


@dataclass(frozen=True)
class GivenMap:
    """The array of a `field`, which ends in an axis of coils or frames if it has `channels`."""

    field: str
    array: Array
    channels: bool = False
    grid: Grid | None = None
    """Of a NIfTI image whose slices are last."""

    @classmethod
    def of(
        cls, field: str, array: Array, matrix: tuple[int, int] | None, *, channels: bool = False
    ) -> "GivenMap":
        """An image whose sides fit only if its slices come first is taken as a plain array."""
        grid = None if array.axes else array.grid
        if grid and channels and array.values.ndim == 3 and array.values.shape == grid.shape:
            grid = Grid((*grid.shape[:2], 1), grid.affine)
        if grid and grid.shape[:2] != matrix and (grid.shape[1:] == matrix or grid.shape[0] < MIN_SIDE):
            grid = None
        return cls(field, array, channels, grid)

    @property
    def stack(self) -> NDArray[Any]:
        """The values as stored, as a view (slices, rows, columns), with any channels after those."""
        values = self.array.values
        if self.grid is not None:
            values = np.moveaxis(as_volume(values, self.grid), 2, 0)
            return values[..., None] if self.channels and values.ndim == 3 else values
        if self.channels and (values.ndim == 2 or (self.array.axes or ("",))[-1] == "columns"):
            values = values[..., None]
        return values if values.ndim == 3 + self.channels else values[None]


def nominal_grid(shape: tuple[int, int, int], voxel_mm: tuple[float, float, float]) -> Grid:
    """Voxels about the origin, for a scan whose place in the scanner is not known."""
    affine = np.diag([*voxel_mm, 1.0])
    affine[:3, 3] = -(np.array(shape) // 2) * voxel_mm
    return Grid(shape, affine)


@dataclass
class Placement:
    """Where a scan lies: on its `known` grid if it has one, or else on the `nominal` one."""

    nominal: Grid
    known: Grid | None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, nominal: Grid, own: Grid | None, maps: list[GivenMap]) -> "Placement":
        """A scan without its `own` place takes that of the first map that has its voxels."""
        drawn = (m.grid for m in maps if m.grid and m.grid.shape == nominal.shape and not _is_blank(m.grid))
        return cls(nominal, own or next((grid for grid in drawn if not _same_box(grid, nominal)), None))

    def resampled(self, given: GivenMap) -> NDArray[Any] | None:
        """The map as (slices, rows, columns, any channels), NaN where it does not reach; None if it fits as it is."""
        target = self._target(given)
        if target is None:
            return None
        assert given.grid is not None
        placed = resample(np.moveaxis(given.stack, 0, 2), given.grid, target)
        if placed.outside.all():
            raise _elsewhere(given)
        values = placed.values.reshape(*target.shape, *given.stack.shape[3:])
        return np.ascontiguousarray(np.moveaxis(values, 2, 0), given.array.values.dtype)

    def regions(self, name: str, given: GivenMap) -> dict[str, NDArray[np.bool_]]:
        """The masks (slices or 1, rows, columns) in an image: one, or one for each of its whole labels."""
        stack, target = np.nan_to_num(given.stack), self._target(given)
        labels = np.unique(stack[stack > 0])
        if not labels.size:
            raise FieldError(given.field, "is empty; give a mask, or whole numbers that label the regions")
        masks = {name: stack / labels[-1]}
        if len(labels) > 1 and np.array_equal(labels, np.round(labels)):
            if len(labels) > MAX_REGIONS:
                raise FieldError(given.field, f"has {len(labels)} labels; give at most {MAX_REGIONS}")
            masks = {f"{name} {label:g}": stack == label for label in labels}
        if target is not None:
            assert given.grid is not None
            for key, mask in masks.items():
                placed = resample(np.moveaxis(mask, 0, 2), given.grid, target, mask=True)
                masks[key] = np.moveaxis(placed.values, 2, 0)
            if not any(mask.any() for mask in masks.values()):
                raise _elsewhere(given)
        return {key: mask >= 0.5 for key, mask in masks.items()}

    def _target(self, given: GivenMap) -> Grid | None:
        """The grid onto which a map is resampled; None if it is used as stored."""
        rows, columns, slices = self.nominal.shape
        shape, grid, target = given.stack.shape, given.grid, self.known or self.nominal
        fits = shape[1:3] == (rows, columns) and shape[0] in (1, slices)
        if grid is None or _is_blank(grid):
            if shape[1:3] != (rows, columns):
                found = f"has {shape[1:3]} pixels, but the matrix is {rows, columns}"
                raise FieldError(given.field, f"{found}; make them equal, with any slices on the first axis")
            if not fits:
                found = f"has {shape[0]} slices, but the scan has {slices}"
                raise FieldError(given.field, f"{found}; give one for each, or one for all")
            return None
        if _same_box(grid, self.nominal):
            target = self.nominal
        elif self.known is None:
            if fits:
                return None
            self.warnings.append(
                f"The scan's place is not known, so {given.field} was resampled as if the scan were centred on "
                "the origin, with its axes along x, y and z. Check it against the maps, or give the data as ISMRMRD."
            )
        return None if grid.matches(target) else target


def _elsewhere(given: GivenMap) -> FieldError:
    mend = "check that it is of this scan, or give it on the scan's matrix with use_affines: false"
    return FieldError(given.field, f"lies outside the scan, by its affine; {mend}")


def _is_blank(grid: Grid) -> bool:
    """Programs write the identity where they know no place."""
    return bool(np.array_equal(grid.affine, np.eye(4)))


def _same_box(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same voxels, in any order and direction of their axes."""
    ends = [
        np.sort(
            [grid.affine[:3] @ [*corner, 1] for corner in ((0, 0, 0), np.subtract(grid.shape, 1))], axis=0
        )
        for grid in (first, second)
    ]
    return math.prod(first.shape) == math.prod(second.shape) and np.allclose(
        ends[0], ends[1], 0, _SAME_CORNER_MM
    )
