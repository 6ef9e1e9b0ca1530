"""Where a scan's voxels lie: by its raw data, by its Pulseq file, or by an image in its spec."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.magnet_place import MagnetPlace
from spinsmith_workers.kinds.mrf.recon.raw_data import (
    scanner_slices,
    slice_places,
)
from spinsmith_workers.kinds.mrf.recon.scan_sizes import voxel_mm_of
from spinsmith_workers.sections.placement import (
    GivenMap,
    Placement,
    nominal_grid,
    stacked,
)

_EVEN_MM = 0.05
"""Slices whose distances differ by less are evenly spaced."""


@dataclass(frozen=True)
class ScanPlace:
    """A scan's `grid` of (rows, columns, slices), and the `placement` that brings maps onto it."""

    grid: VoxelGrid
    placement: Placement
    has_size: bool
    """Whether the grid is in millimetres."""
    is_placed: bool
    """Whether it is in the scanner's coordinates."""
    is_spaced: bool
    """Whether the distance from slice to slice is known."""
    magnet: MagnetPlace | None
    """Where the slices lie in the magnet, if their size is known."""
    misplaced: list[str]
    """A warning, if the slices are known to lie elsewhere than the grid has them."""

    @classmethod
    def of(cls, spec: DataFields, scan: Scan, sides: tuple[int, int, int], maps: list[GivenMap]) -> Self:
        """For so many rows, columns and slices or planes."""
        raw, shape, slices = spec.raw, sides[:2], sides[2]
        size = voxel_mm_of(spec, raw, sides if scan.is_volume else shape)
        nominal = nominal_grid(sides, size or (1.0, 1.0, 1.0))
        places = slice_places(raw, scan) if raw else None
        magnet = MagnetPlace.of(scan, places, size, bool(raw and raw.is_on_side)) if size else None
        if scan.is_volume and size:
            depths = (np.arange(slices) - slices // 2) * size[2]
            places = places and (
                places[0].repeat(slices, axis=0),
                places[1] + depths[:, None] * places[0][:, 2],
            )
            nominal.affine[2, 3] += 1e3 * scan.positions[0]
        own = scanner_slices(places, shape, size) if places and size else []
        is_own, is_even, misplaced = stacked(own) is not None, False, list[str]()
        if scan.slices and not own and size:
            nominal, misplaced = _at_positions(nominal, scan)
            is_even = not misplaced
        if raw and raw.directions is not None and not is_own:
            misplaced.append(
                "The slices have no size, or are not parallel and evenly spaced, so the NIfTI files misplace them."
            )

        placement = Placement.of(nominal, own, maps)
        known = placement.known if is_own or not spec.voxel_size_mm else None
        return cls(
            grid=known or nominal,
            placement=placement,
            has_size=bool(known or size),
            is_placed=bool(known and known.space != "atlas"),
            is_spaced=bool(known or scan.is_volume or spec.voxel_size_mm or is_even) and not placement.apart,
            magnet=magnet,
            misplaced=misplaced,
        )

    @property
    def sides_mm(self) -> tuple[float, ...] | None:
        """Those of a voxel along slices, rows and columns. The first is infinite if it is not known."""
        sides = self.grid.voxel_mm[2] if self.is_spaced else math.inf, *self.grid.voxel_mm[:2]
        return sides if self.has_size else None


def _at_positions(nominal: VoxelGrid, scan: Scan) -> tuple[VoxelGrid, list[str]]:
    """The grid with the slices where the Pulseq file has them, if they are evenly spaced; or else a warning."""
    positions, affine = 1e3 * np.array(scan.positions), nominal.affine.copy()
    if np.ptp(np.diff(positions)) > _EVEN_MM:
        listed = ", ".join(f"{position:.4g}" for position in positions)
        return nominal, [
            f"The slices lie at {listed} mm. They are not evenly spaced, so the NIfTI files misplace them."
        ]
    affine[2, 2:] = np.diff(positions).mean(), positions[0]
    return replace(nominal, affine=affine), []
