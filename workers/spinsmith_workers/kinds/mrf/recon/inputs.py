"""A spec's inputs with their defaults resolved, and its maps on the scan's voxels."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.brain import BRAIN_MATRIX
from spinsmith_kernels.mrf.recon.stack import in_partitions
from spinsmith_kernels.mrf.recon.volume.recording import check_matrix
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath, Sampling
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon import checks
from spinsmith_workers.kinds.mrf.recon.fields import DataFields
from spinsmith_workers.kinds.mrf.recon.magnet_place import MagnetPlace
from spinsmith_workers.kinds.mrf.recon.regions import ScanRegions, placed_regions
from spinsmith_workers.kinds.mrf.sections.kspace_array import four_axes
from spinsmith_workers.kinds.mrf.sections.raw_data import (
    path_of,
    scanner_slices,
    slice_places,
    stated_matrix,
)
from spinsmith_workers.sections.field_map import doubt_of_hertz
from spinsmith_workers.sections.placement import (
    MIN_SIDE,
    GivenMap,
    Placement,
    nominal_grid,
    stacked,
)

_NEARLY_AS_FINE = 0.9
"""A coarser plain map does not decide a volume's matrix, since most of the scan's detail would go unnoticed."""
_EVEN_MM = 0.05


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
    doubts = checks.signature_doubts(spec, scan) + (
        doubt_of_hertz("b0_hz", b0.values) if (b0 := spec.b0_hz and spec.b0_in_hertz) else []
    )
    rows, columns, *planes = _shape(spec, raw, given)
    shape, framing = (rows, columns), spec.framing(magnitude=_holds_magnitudes(spec))
    slices, coils = _counts(spec, given, shape)
    slices, path, paths = planes[0] if planes else len(scan.slices) or slices, None, list[ReadoutPath]()
    if planes:
        checks.check_volume(spec, given, (*shape, slices))
    else:
        checks.check_sizes(shape, slices, 1 if spec.images else MIN_SIDE)
        path, paths = _paths(spec, scan, shape, framing)
    if spec.images is None:
        checks.check_coils(spec, given, coils)

    size = _voxel_mm(spec, raw, (*shape, *planes))
    nominal = nominal_grid((*shape, slices), size or (1.0, 1.0, 1.0))
    places = slice_places(raw, scan) if raw else None
    geometry = MagnetPlace.of(scan, places, size, bool(raw and raw.is_on_side)) if size else None
    if planes and size:
        depths = (np.arange(slices) - slices // 2) * size[2]
        places = places and (places[0].repeat(slices, axis=0), places[1] + depths[:, None] * places[0][:, 2])
        nominal.affine[2, 3] += 1e3 * scan.positions[0]
    own = scanner_slices(places, shape, size) if places and size else []
    is_even = False
    if scan.slices and not own and size:
        nominal, uneven = _at_positions(nominal, scan)
        doubts, is_even = doubts + uneven, not uneven
    if raw and raw.is_stack:
        scan, stack_doubts = in_partitions(scan, slices, raw.thickness_mm)
        doubts += stack_doubts
    if path is not None:
        path, *paths = (_as_played(spec, each, geometry) for each in (path, *paths))
    placement, unplaced = Placement.of(nominal, own, list(given.values())), _unplaced(given)
    is_own = stacked(own) is not None
    known = placement.known if is_own or not spec.voxel_size_mm else None
    grid, has_size, is_placed = known or nominal, bool(known or size), bool(known and known.space != "atlas")
    is_spaced = bool(known or planes or spec.voxel_size_mm or is_even) and not placement.apart
    sides = grid.voxel_mm[2] if is_spaced else math.inf, *grid.voxel_mm[:2]
    drawn = {name: given.pop(f"regions.{name}") for name in spec.regions}
    regions = placed_regions(spec, drawn, placement, sides if has_size else None)
    resampled = {
        field: new for field, each in given.items() if (new := placement.resampled(each)) is not None
    }
    warnings = doubts + placement.warnings + regions.warnings
    if raw and raw.directions is not None and not is_own:
        warnings.append(
            "The slices have no size, or are no even and parallel stack, so the NIfTI files do not have their place."
        )
    if raw and raw.is_reordered and unplaced and not scan.slices:
        warnings.append(
            "The slices were sorted by position, which is not the order of their counter. Check that the slices of "
            f"{', '.join(unplaced)} rise along the slice direction too, or give NIfTI images."
        )
    place = grid, spec.matrix is not None, has_size, is_placed
    return Inputs(
        scan, *place, coils, framing, path, given, resampled, regions, warnings, raw, paths, geometry
    )


def _counts(spec: DataFields, given: dict[str, GivenMap], shape: tuple[int, int]) -> tuple[int, int]:
    """The slices and the coils of the data."""
    if spec.kspace is not None:
        slices, _, coils, _ = four_axes(spec.kspace).shape
        return slices, coils
    counts = [len(each.stack) for each in given.values() if each.stack.shape[1:3] == shape]
    slices = len(given["images"].stack) if spec.images else max(counts, default=1)
    coils = given["coil_maps"].stack.shape[-1] if spec.coil_maps else 1
    return slices, (spec.simulation and spec.simulation.coils) or coils


def _paths(
    spec: DataFields, scan: Scan, shape: tuple[int, int], framing: Framing
) -> tuple[ReadoutPath | None, list[ReadoutPath]]:
    """As in `Inputs`, once the data are known to have the scan's frames."""
    if not MIN_PULSES <= framing.frames <= MAX_PULSES:
        name = "window" if spec.window else "readouts_per_frame"
        raise FieldError(name, f"makes {framing.frames} frames; it should make {MIN_PULSES} to {MAX_PULSES}")
    if spec.images is not None:
        checks.check_frames(spec, "images", spec.images.values.shape[-1], framing)
        return None, []
    if spec.kspace is not None and scan.slices:
        checks.check_slices(spec, scan, four_axes(spec.kspace).shape[:2])
    elif spec.kspace is not None:
        checks.check_frames(spec, "kspace", four_axes(spec.kspace).shape[1], framing)
    return _path(spec, spec.readouts, shape, framing), [
        _path(spec, each.readouts, shape, framing) for each in scan.slices
    ]


def _at_positions(nominal: VoxelGrid, scan: Scan) -> tuple[VoxelGrid, list[str]]:
    """The grid with the slices where the Pulseq file has them, if they are evenly spaced; or else a warning."""
    positions, affine = 1e3 * np.array(scan.positions), nominal.affine.copy()
    if np.ptp(np.diff(positions)) > _EVEN_MM:
        listed = ", ".join(f"{position:.4g}" for position in positions)
        return nominal, [
            f"The slices lie at {listed} mm. That is no even stack, so the NIfTI files do not say so."
        ]
    affine[2, 2:] = np.diff(positions).mean(), positions[0]
    return replace(nominal, affine=affine), []


def _as_played(spec: DataFields, path: ReadoutPath, geometry: MagnetPlace | None) -> ReadoutPath:
    """The path through the gradients' response. A scanner's own is not put on a trajectory that may be measured."""
    if not (girf := spec.girf or (spec.scanner.girf if path.course else None)):
        return path
    if spec.readouts and not path.course:
        raise FieldError(
            "girf", "cannot go with a measured trajectory, which has it already; leave one of them out"
        )
    if path.times is None:
        raise FieldError("dwell_us", "is missing; girf needs the time between the readout's samples")
    return path.through(girf.model, geometry.steps[:2] if geometry else np.eye(3)[:2])


def _unplaced(given: dict[str, GivenMap]) -> list[str]:
    """The fields whose several slices can only be taken in the order in which they are stored."""
    return [field for field, each in given.items() if len(each.stack) > 1 and not each.has_place]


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


def _shape(spec: DataFields, raw: RawScan | None, given: dict[str, GivenMap]) -> tuple[int, ...]:
    """A plain array cannot be resampled, so it decides before the files do; an image with a place, after."""
    if spec.readouts and spec.readouts.volume and not spec.matrix:
        own, plain = (
            spec.readouts.volume_matrix,
            (each.stack.shape for each in given.values() if not each.has_place),
        )
        sides = next(((x, y, z) for z, x, y, *_ in plain), own)
        return sides if np.all(np.divide(sides, own) > _NEARLY_AS_FINE) else own
    if matrix := check_matrix(spec.readouts, spec.matrix):
        return matrix
    stated = None if spec.images else stated_matrix(raw, spec.readouts)
    maps = [each.stack.shape[1:3] for each in given.values() if not (stated and each.grid)]
    shape = next(iter(maps), stated) or (spec.simulation and (BRAIN_MATRIX, BRAIN_MATRIX))
    if not shape:
        raise FieldError("matrix", "is missing; give the image's rows and columns, such as [256, 256]")
    return shape[0], shape[1]


def _holds_magnitudes(spec: DataFields) -> bool:
    if spec.images is None or spec.magnitude is False:
        return False
    signed = any(np.any(np.abs(part.imag) > 0) or np.any(part.real < 0) for part in spec.images.values)
    if signed and spec.magnitude:
        raise FieldError("magnitude", "is true, but images has complex or negative values; leave it out")
    return not signed


def _path(
    spec: DataFields, readouts: Readouts | None, shape: tuple[int, int], framing: Framing
) -> ReadoutPath:
    if spec.readouts and spec.dwell_us:
        raise FieldError("dwell_us", "cannot go with pulseq, whose file states it; leave it out")
    path = path_of(spec.trajectory, readouts, spec.raw, shape, spec.dwell_us)
    if spec.readouts and not framing.is_plain:
        if framing.repeats > 1 or framing.width > 1:
            name = "window" if spec.window else "readouts_per_frame"
            raise FieldError(name, "cannot regroup the readouts of a pulseq file; leave it out")
        rows = framing.per_frame(np.arange(framing.pulses) % len(path.k))
        course = path.course and replace(path.course, k=path.course.k[rows])
        path = replace(path, k=path.k[rows], density=None, course=course)
    blurred = (
        spec.b0_hz
        or spec.b0_map
        or (spec.sequence == "fisp" and spec.simulation and spec.simulation.off_resonance_hz)
    )
    if blurred and path.times is None:
        raise FieldError("dwell_us", "is missing; off-resonance needs the time between the readout's samples")
    if spec.kspace is None:
        return path
    k, (_, _, _, samples), frames = path.k, four_axes(spec.kspace).shape, framing.frames
    if (expected := k.shape[1] + sum(path.dropped)) != samples:
        found = f"has shape {k.shape}, but kspace {spec.kspace.values.shape} has {samples} samples on its last axis"
        if path.field == "pulseq":
            raise FieldError(
                "kspace", f"has {samples} samples a readout, and the file {expected}; give them all"
            )
        raise FieldError(path.field, f"{found}; give (arms, samples) and (frames, coils, samples)")
    if path.field == "trajectory.k" and not spec.readouts and len(k) != frames:
        arm = Sampling.of(k, len(k)).arm
        period = arm.max() + 1
        if len(k) > frames or (len(k) % period and np.array_equal(arm, np.arange(len(k)) % period)):
            found = f"has shape {k.shape}, but kspace has {frames} frames"
            raise FieldError(
                path.field, f"{found}; give a row for each frame, or one whole cycle of the arms"
            )
    return path


def _voxel_mm(
    spec: DataFields, raw: RawScan | None, shape: tuple[int, ...]
) -> tuple[float, float, float] | None:
    view: FloatArray
    if spec.voxel_size_mm:
        return spec.voxel_size_mm
    if spec.readouts:
        view = 1e3 * np.array(
            [*spec.readouts.on((shape[0], shape[1])).field_of_view, spec.readouts.thickness]
        )
        view[2] = (raw and raw.is_stack and raw.thickness_mm) or view[2]
    elif raw and raw.header.field_of_view_mm and raw.thickness_mm:
        view = np.array([*raw.header.field_of_view_mm, raw.thickness_mm])
    elif spec.trajectory and (nominal := spec.trajectory.spiral or spec.trajectory.radial):
        side = nominal.field_of_view_mm / max(shape)
        return side, side, side
    else:
        return None
    return float(view[0] / shape[0]), float(view[1] / shape[1]), float(view[2] / math.prod(shape[2:]))
