"""The maps of a spec on the voxels of its scan. NIfTI images go by their affines, and have their slices last."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.mrf.recon.region_shapes import eroded
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.grids import Resampled, VoxelGrid, as_volume, common_space, resample
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.sections.holes import holes_in

MIN_SIDE, MAX_SIDE = 4, 1024
_SAME_CORNER_MM = 0.01
"""Far above the rounding of a header's single precision, and far below any voxel."""
_EVEN_MM = 0.05
"""Slices whose corners lie this near to those of an even stack are one."""
_MASKED_BY_ZEROS = "b1_map", "b1", "t1_ms", "t2_ms"
"""These cannot be zero, so a zero is a hole."""
_MAY_BE_MASKED = "b0_hz", "off_resonance_hz"


@dataclass(frozen=True)
class GivenMap:
    """The array of a `field`, which ends in an axis of coils or frames if it has `channels`."""

    field: str
    array: Array
    channels: bool = False
    grid: VoxelGrid | None = None
    """Of a NIfTI image whose slices are last."""

    @classmethod
    def of(
        cls,
        field: str,
        array: Array,
        matrix: tuple[int, ...] | None,
        *,
        channels: bool = False,
        is_volume: bool = False,
    ) -> "GivenMap":
        """An image whose sides fit only if its slices come first is taken as a plain array.

        For a scan that `is_volume`, a plain array is (x, y, z) as an image is.
        """
        grid = None if array.axes else array.grid
        if is_volume:
            x, y, z, *_ = *array.values.shape, 1, 1
            return cls(
                field, array, channels, grid if grid or array.axes else VoxelGrid((x, y, z), np.eye(4))
            )
        if grid and channels and array.values.ndim == 3 and array.values.shape == grid.shape:
            grid = grid.first_slice()
        if grid and grid.shape[:2] != matrix and (grid.shape[1:] == matrix or grid.shape[0] < MIN_SIDE):
            grid = None
        return cls(field, array, channels, grid)

    @property
    def has_place(self) -> bool:
        """Programs write the identity where they know none."""
        return self.grid is not None and not np.array_equal(self.grid.affine, np.eye(4))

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

    def resampled(self, source: VoxelGrid, target: VoxelGrid) -> Resampled:
        """The map on another grid. The zeros of a mask are not drawn into the rim of what it keeps."""
        stack, name = self.stack, self.field.rpartition(".")[2]
        if name in _MASKED_BY_ZEROS and (stack <= 0).any():
            placed = resample(np.moveaxis(np.where(stack > 0, stack, np.nan), 0, 2), source, target)
            return replace(placed, values=np.nan_to_num(placed.values))
        if name in _MAY_BE_MASKED and (holes := holes_in(stack)).any():
            stack = _grown(stack, holes)
        return resample(np.moveaxis(stack, 0, 2), source, target)


def _grown(stack: NDArray[Any], holes: NDArray[np.bool_]) -> NDArray[Any]:
    """A field with its values carried one voxel into its holes. Further in, their zeros may be meant."""
    from scipy.ndimage import binary_dilation, distance_transform_edt

    nearest = distance_transform_edt(holes, return_distances=False, return_indices=True)
    return np.where(binary_dilation(~holes, np.ones((3, 3, 3), bool)), stack[tuple(nearest)], stack)


def stacked(slices: list[VoxelGrid]) -> VoxelGrid | None:
    """Single slices as one grid, if they are parallel and evenly spaced."""
    if len(slices) < 2:
        return next(iter(slices), None)
    (rows, columns, _), affine = slices[0].shape, slices[0].affine.copy()
    affine[:, 2] = (slices[-1].affine[:, 3] - affine[:, 3]) / (len(slices) - 1)
    corners = np.array([[0, 0, 0, 1], [rows, 0, 0, 1], [0, columns, 0, 1]]).T
    found = np.array([each.affine @ corners for each in slices])
    expected = affine @ corners + np.arange(len(slices))[:, None, None] * affine[:, [2]]
    normal = slices[0].affine[:, 2] / np.linalg.norm(slices[0].affine[:, 2])
    is_even = np.abs(found - expected).max() <= _EVEN_MM < abs(normal @ affine[:, 2])
    return VoxelGrid((rows, columns, len(slices)), affine) if is_even else None


def nominal_grid(shape: tuple[int, int, int], voxel_mm: tuple[float, float, float]) -> VoxelGrid:
    """Voxels about the origin, for a scan whose place in the scanner is not known."""
    affine = np.diag([*voxel_mm, 1.0])
    affine[:3, 3] = -(np.array(shape) // 2) * voxel_mm
    return VoxelGrid(shape, affine)


@dataclass
class Placement:
    """Where a scan lies: on its `known` grid if it has one, or else on the `nominal` one."""

    nominal: VoxelGrid
    known: VoxelGrid | None
    apart: list[VoxelGrid]
    """The places of slices that make no one grid."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, nominal: VoxelGrid, slices: list[VoxelGrid], maps: list[GivenMap]) -> "Placement":
        """A scan that does not know the places of its `slices` takes that of the first map that has its voxels."""
        own = stacked(slices)
        # Slices that all state one place have not been given theirs.
        if own is None and any(not each.matches(slices[0]) for each in slices):
            return cls(nominal, None, slices)
        drawn = (m.grid for m in maps if m.grid and m.grid.shape == nominal.shape and m.has_place)
        return cls(nominal, own or next((grid for grid in drawn if not _same_box(grid, nominal)), None), [])

    def resampled(self, given: GivenMap) -> NDArray[Any] | None:
        """The map as (slices, rows, columns, any channels), NaN where it does not reach; None if it fits as it is."""
        if not (pairs := self._pairs(given)):
            return None
        placed = [given.resampled(*pair) for pair in pairs]
        if all(each.outside.all() for each in placed):
            raise _elsewhere(given)
        values = np.concatenate([each.values for each in placed], axis=2)
        values = values.reshape(*self.nominal.shape, *given.stack.shape[3:])
        return np.ascontiguousarray(np.moveaxis(values, 2, 0), given.array.values.dtype)

    def masks(
        self, given: GivenMap, shares: Iterable[NDArray[Any]], depth_mm: float
    ) -> Iterator[tuple[BoolArray, BoolArray]]:
        """For each of some `shares` of an image's voxels: the scan's voxels that it half covers, and those of its core.

        The core is what an erosion on the image's own voxels leaves, which know what lies beside a thick slice. Each
        is (slices or 1, rows, columns).
        """
        pairs, reaches = self._pairs(given), False

        def placed(stack: NDArray[Any]) -> BoolArray:
            nonlocal reaches
            parts = [resample(np.moveaxis(stack, 0, 2), *pair, mask=True) for pair in pairs]
            reaches = reaches or any(part.values.any() or not part.outside.all() for part in parts)
            return np.moveaxis(np.concatenate([part.values for part in parts], axis=2), 2, 0) >= 0.5

        for each in shares:
            mask = core = placed(each) if pairs else each >= 0.5
            if pairs and depth_mm and mask.any():
                core = placed(eroded(each >= 0.5, np.roll(pairs[0][0].voxel_mm, 1).tolist(), depth_mm))
            yield mask, core
        if pairs and not reaches:
            raise _elsewhere(given)

    def _pairs(self, given: GivenMap) -> list[tuple[VoxelGrid, VoxelGrid]]:
        """The map's grid with each that it is resampled onto, in coordinates of both; none if it is used as stored."""
        rows, columns, slices = self.nominal.shape
        shape, grid, target = given.stack.shape, given.grid, self.known or self.nominal
        fits = shape[1:3] == (rows, columns) and shape[0] in (1, slices)
        if grid is None or not given.has_place:
            if shape[1:3] != (rows, columns):
                found = f"has {shape[1:3]} pixels, but the matrix is {rows, columns}"
                raise FieldError(given.field, f"{found}; make them equal, with any slices on the first axis")
            if not fits:
                found = f"has {shape[0]} slices, but the scan has {slices}"
                raise FieldError(given.field, f"{found}; give one for each, or one for all")
            return []
        if _same_box(grid, self.nominal):
            return [] if grid.matches(self.nominal) else [(grid, self.nominal)]
        if self.known is None and not self.apart:
            if fits:
                return []
            self.warnings.append(
                f"The scan's place is not known, so {given.field} was resampled as if the scan were centred on "
                "the origin, with its axes along x, y and z. Check it against the maps, or give the data as ISMRMRD."
            )
            return [(grid, target)]
        common = [common_space(grid, each) for each in self.apart or [target]]
        (source, first, is_shared), pairs = common[0], [each[:2] for each in common]
        if not is_shared:
            self.warnings.append(
                f"{given.field} was placed by its {source.space} coordinates, and the scan by its {first.space} ones, "
                "which may not be the same. Check it against the maps, or give it in the scanner's coordinates."
            )
        return [] if not self.apart and source.matches(first) else pairs


def _elsewhere(given: GivenMap) -> FieldError:
    mend = "check that it is of this scan, or give it on the scan's matrix with use_affines: false"
    return FieldError(given.field, f"lies outside the scan, by its affine; {mend}")


def _same_box(first: VoxelGrid, second: VoxelGrid) -> bool:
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
