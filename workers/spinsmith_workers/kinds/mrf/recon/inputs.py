"""A spec's inputs with their defaults resolved, and its maps on the scan's voxels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.mrf.recon.partitions import in_partitions
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon import checks
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.magnet_place import MagnetPlace
from spinsmith_workers.kinds.mrf.recon.readout_paths import as_played, paths_of
from spinsmith_workers.kinds.mrf.recon.regions import ScanRegions, placed_regions
from spinsmith_workers.kinds.mrf.recon.scan_place import ScanPlace
from spinsmith_workers.kinds.mrf.recon.scan_sizes import matrix_of, slices_and_coils
from spinsmith_workers.sections.field_map import doubt_of_hertz
from spinsmith_workers.sections.placement import (
    MIN_SIDE,
    GivenMap,
)


@dataclass(frozen=True)
class Inputs:
    """All that is known of a scan's data and maps."""

    scan: Scan
    grid: VoxelGrid
    """Of (rows, columns, slices)."""
    states_matrix: bool
    has_size: bool
    """Whether the grid is in millimetres."""
    is_placed: bool
    """Whether it is in the scanner's coordinates."""
    coils: int
    framing: Framing
    path: ReadoutPath | None
    given: dict[str, GivenMap]
    resampled: dict[str, NDArray[Any]]
    """Those of the `given` maps that had to be, by their fields."""
    regions: ScanRegions
    warnings: list[str]
    raw: RawScan | None
    """What the file of raw data says, if `kspace` is one."""
    paths: list[ReadoutPath]
    """That of each of the Pulseq file's several slices."""
    geometry: MagnetPlace | None
    """Where the slices lie in the magnet, if their size is known."""
    is_misplaced: bool
    """Whether the slices are known to lie elsewhere than the grid has them."""

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a slice."""
        return self.grid.shape[:2]

    @property
    def slices(self) -> int:
        """The number of slices."""
        return self.grid.shape[2]

    def stack(self, field: str) -> NDArray[Any] | None:
        """A field's map with its slices first, if the spec has it."""
        return self.resampled.get(field, self.given[field].stack) if field in self.given else None


def resolve(spec: DataFields) -> Inputs:
    """The inputs that the fields describe, or a `FieldError`."""
    raw, given, scan = spec.raw, _given_maps(spec), spec.played()
    if spec.field_strength != scan.field_strength:
        slices_played = tuple(replace(each, field_strength=spec.field_strength) for each in scan.slices)
        scan = replace(scan, field_strength=spec.field_strength, slices=slices_played)
    warnings = checks.signature_warnings(spec, scan)
    if b0 := spec.b0_hz and spec.b0_in_hertz:
        warnings += doubt_of_hertz("b0_hz", b0.values)

    rows, columns, *planes = matrix_of(spec, raw, given)
    shape, framing = (rows, columns), spec.framing(magnitude=_holds_magnitudes(spec))
    slices, coils = slices_and_coils(spec, given, shape)
    slices, path, paths = planes[0] if planes else len(scan.slices) or slices, None, list[ReadoutPath]()
    if planes:
        checks.check_volume(spec, given, (*shape, slices))
    else:
        checks.check_sizes(shape, slices, 1 if spec.images else MIN_SIDE)
        path, paths = paths_of(spec, scan, shape, framing)
    if spec.images is None:
        checks.check_coils(spec, given, coils)

    place = ScanPlace.of(spec, scan, (*shape, slices), [*given.values()])
    order_warnings = _order_warnings(raw, scan, given)
    if raw and raw.is_stack:
        scan, of_profile = in_partitions(scan, slices, raw.thickness_mm)
        warnings += of_profile
    if path is not None:
        path, *paths = (as_played(spec, each, place.magnet) for each in (path, *paths))
    drawn = {name: given.pop(f"regions.{name}") for name in spec.regions}
    regions = placed_regions(spec, drawn, place.placement, place.sides_mm)
    resampled = {
        field: new for field, each in given.items() if (new := place.placement.resampled(each)) is not None
    }
    return Inputs(
        scan=scan,
        grid=place.grid,
        states_matrix=spec.matrix is not None,
        has_size=place.has_size,
        is_placed=place.is_placed,
        coils=coils,
        framing=framing,
        path=path,
        given=given,
        resampled=resampled,
        regions=regions,
        warnings=warnings + place.placement.warnings + regions.warnings + place.misplaced + order_warnings,
        raw=raw,
        paths=paths,
        geometry=place.magnet,
        is_misplaced=bool(place.misplaced),
    )


def _order_warnings(raw: RawScan | None, scan: Scan, given: dict[str, GivenMap]) -> list[str]:
    """One, if the slices were reordered, while those of some maps can only be taken as they are stored."""
    unplaced = [field for field, each in given.items() if len(each.stack) > 1 and not each.has_place]
    if not (raw and raw.is_reordered and unplaced) or scan.slices:
        return []
    return [
        "The slices were sorted by position, which is not the order of their counter. Check that the slices of "
        f"{', '.join(unplaced)} rise along the slice direction too, or give NIfTI images."
    ]


def _given_maps(spec: DataFields) -> dict[str, GivenMap]:
    arrays: dict[str, Array | None] = {"images": spec.images}
    for prefix, section in ("simulation", spec.simulation), ("truth", spec.truth):
        arrays |= {f"{prefix}.{name}": each for name, each in section or () if isinstance(each, Array)}
    arrays |= {"coil_maps": spec.coil_maps, "b1_map": spec.b1_factors, "b0_hz": spec.b0_in_hertz}
    arrays |= {f"regions.{name}": array for name, array in spec.regions.items()}
    return {
        field: GivenMap.of(
            field,
            array if spec.use_affines else replace(array, grid=None),
            spec.matrix,
            channels=field in ("images", "coil_maps"),
            is_volume=bool(spec.readouts and spec.readouts.volume),
        )
        for field, array in arrays.items()
        if array is not None
    }


def _holds_magnitudes(spec: DataFields) -> bool:
    if spec.images is None or spec.magnitude is False:
        return False
    signed = any(np.any(np.abs(part.imag) > 0) or np.any(part.real < 0) for part in spec.images.values)
    if signed and spec.magnitude:
        raise FieldError("magnitude", "is true, but images has complex or negative values; leave it out")
    return not signed
