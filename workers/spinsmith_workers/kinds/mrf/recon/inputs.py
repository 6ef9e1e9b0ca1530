"""A spec's inputs with their defaults resolved, and the checks that they fit each other."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.design.brain import BRAIN_MATRIX
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath, Sampling
from spinsmith_kernels.mrf.scan.scan import Scan, all_frames
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon.fields import DataFields
from spinsmith_workers.kinds.mrf.recon.magnet_place import MagnetPlace
from spinsmith_workers.kinds.mrf.recon.sections import MAX_COILS
from spinsmith_workers.kinds.mrf.recon.window import likely_mends
from spinsmith_workers.kinds.mrf.sections.raw_data import (
    four_axes,
    path_of,
    scanner_slices,
    slice_places,
    stated_matrix,
)
from spinsmith_workers.sections.field_map import doubt_of_hertz
from spinsmith_workers.sections.placement import (
    MAX_SIDE,
    MIN_SIDE,
    GivenMap,
    Placement,
    nominal_grid,
    stacked,
)

_EVEN_MM = 0.05
_MAX_VOXELS = 2**23
"""The finished maps of so many take 270 MB of each checkpoint."""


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
    regions: dict[str, BoolArray]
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
    doubts = _signature_doubts(spec, scan) + (
        doubt_of_hertz("b0_hz", spec.b0_hz.values) if spec.b0_hz else []
    )
    shape = _shape(spec, raw, given)
    if spec.kspace is not None:
        slices, _, coils, _ = four_axes(spec.kspace).shape
    else:
        counts = [len(each.stack) for each in given.values() if each.stack.shape[1:3] == shape]
        slices = len(given["images"].stack) if spec.images else max(counts, default=1)
        coils = given["coil_maps"].stack.shape[-1] if spec.coil_maps else 1
        coils = (spec.simulation and spec.simulation.coils) or coils
    slices = len(scan.slices) or slices
    _check_sizes(shape, slices, 1 if spec.images else MIN_SIDE)
    framing = spec.framing(magnitude=_holds_magnitudes(spec))
    if not MIN_PULSES <= framing.frames <= MAX_PULSES:
        name = "window" if spec.window else "readouts_per_frame"
        raise FieldError(name, f"makes {framing.frames} frames; it should make {MIN_PULSES} to {MAX_PULSES}")
    path, paths = None, []
    if spec.images is not None:
        _check_frames(spec, "images", spec.images.values.shape[-1], framing)
    else:
        if spec.kspace is not None and scan.slices:
            _check_slices(spec, scan, four_axes(spec.kspace).shape[:2])
        elif spec.kspace is not None:
            _check_frames(spec, "kspace", four_axes(spec.kspace).shape[1], framing)
        path = _path(spec, spec.readouts, shape, framing)
        paths = [_path(spec, each.readouts, shape, framing) for each in scan.slices]
        _check_coils(spec, given, coils)

    size = _voxel_mm(spec, raw, shape)
    nominal = nominal_grid((*shape, slices), size or (1.0, 1.0, 1.0))
    places = slice_places(raw, scan) if raw else None
    own = scanner_slices(places, shape, size) if places and size else []
    geometry = MagnetPlace.of(scan, places, size, bool(raw and raw.is_on_side)) if size else None
    if scan.slices and not own and size:
        nominal, uneven = _at_positions(nominal, scan)
        doubts += uneven
    if path is not None:
        path, *paths = (_as_played(spec, each, geometry) for each in (path, *paths))
    placement, unplaced = Placement.of(nominal, own, list(given.values())), _unplaced(given)
    regions: dict[str, BoolArray] = {}
    for name in spec.regions:
        regions |= placement.regions(name, given.pop(f"regions.{name}"))
    resampled = {
        field: new for field, each in given.items() if (new := placement.resampled(each)) is not None
    }
    is_own = stacked(own) is not None
    known, warnings = (
        placement.known if is_own or not spec.voxel_size_mm else None,
        doubts + placement.warnings,
    )
    if raw and raw.directions is not None and not is_own:
        warnings.append(
            "The slices have no size, or are no even and parallel stack, so the NIfTI files do not have their place."
        )
    if raw and raw.is_reordered and unplaced and not scan.slices:
        warnings.append(
            "The slices were sorted by position, which is not the order of their counter. Check that the slices of "
            f"{', '.join(unplaced)} rise along the slice direction too, or give NIfTI images."
        )
    grid, has_size, is_placed = known or nominal, bool(known or size), bool(known and known.space != "atlas")
    place = grid, spec.matrix is not None, has_size, is_placed
    return Inputs(
        scan, *place, coils, framing, path, given, resampled, regions, warnings, raw, paths, geometry
    )


def _signature_doubts(spec: DataFields, scan: Scan) -> list[str]:
    recorded = spec.raw and spec.raw.signature
    if not (spec.pulseq and recorded and scan.signature) or recorded == scan.signature:
        return []
    found = f"recorded with a Pulseq file whose signature is {recorded}, but pulseq has {scan.signature:.40}"
    if not spec.pulseq.ignore_signature:
        mend = "give the file that was played, or set pulseq.ignore_signature if this one plays the same"
        raise FieldError("kspace", f"was {found}; {mend}")
    return [f"The data were {found}. Unless both files play the same, the maps are wrong."]


def _check_slices(spec: DataFields, scan: Scan, stored: tuple[int, ...]) -> None:
    """The rows of a file's several slices are in the order of time, unless an array has sorted them by position."""
    assert scan.readouts is not None
    count, rows = scan.readouts.count, stored[0] * stored[1]
    is_sorted = stored == (len(scan.slices), scan.frames)
    if not (is_sorted or ((stored[0] == 1 or spec.raw) and rows in (count, all_frames(scan)))):
        plays = f"{count} readouts, with {scan.frames} frames for each of {len(scan.slices)} slices"
        raise FieldError(
            "kspace", f"has {rows} readouts, but the file has {plays}; give every readout, in its order"
        )
    if not spec.framing().is_plain:
        raise FieldError("window", "cannot go with a Pulseq file of several slices; leave it out")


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
    return path.through(girf.model, geometry.pixel_steps if geometry else np.eye(3)[:2])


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
        )
        for field, array in arrays.items()
        if array is not None
    }


def _shape(spec: DataFields, raw: RawScan | None, given: dict[str, GivenMap]) -> tuple[int, int]:
    """A plain array cannot be resampled, so it decides before the files do; an image with a place, after."""
    stated = None if spec.images else stated_matrix(raw, spec.readouts)
    maps = [each.stack.shape[1:3] for each in given.values() if not (stated and each.grid)]
    shape = spec.matrix or next(iter(maps), stated) or (spec.simulation and (BRAIN_MATRIX, BRAIN_MATRIX))
    if not shape:
        raise FieldError("matrix", "is missing; give the image's rows and columns, such as [256, 256]")
    return shape[0], shape[1]


def _check_sizes(shape: tuple[int, int], slices: int, least: int) -> None:
    rows, columns = shape
    if not least <= min(shape) <= max(shape) <= MAX_SIDE:
        raise FieldError("matrix", f"is {rows} x {columns}; give {least} to {MAX_SIDE} pixels a side")
    if slices > (most := _MAX_VOXELS // (rows * columns)):
        raise ValueError(f"the scan has {slices} slices; split it into jobs of at most {most}")


def _holds_magnitudes(spec: DataFields) -> bool:
    if spec.images is None or spec.magnitude is False:
        return False
    signed = any(np.any(np.abs(part.imag) > 0) or np.any(part.real < 0) for part in spec.images.values)
    if signed and spec.magnitude:
        raise FieldError("magnitude", "is true, but images has complex or negative values; leave it out")
    return not signed


def _check_frames(spec: DataFields, field: str, frames: int, framing: Framing) -> None:
    data, readouts = getattr(spec, field).values, spec.readouts if field == "kspace" else None
    if frames != framing.frames and not (readouts and framing.is_plain and frames == readouts.count):
        expected = f"the schedule has {framing.pulses} pulses"
        if spec.readouts:
            expected = f"the file has {spec.readouts.count} readouts, of which {framing.pulses} are frames"
        if not framing.is_plain:
            expected += f", which make {framing.frames}"
        mend = likely_mends(framing, frames, series=field == "images")
        if {framing.frames, readouts.count if readouts else None} & set(data.shape):
            layout = "(rows, columns, frames)" if field == "images" else "(frames, coils, samples)"
            mend = f'its axes should be {layout}, after any slices; or state their order as "axes"'
        elif readouts:
            mend = "give every readout of this file, in its order"
        raise FieldError(field, f"has shape {data.shape}, so {frames} frames, but {expected}; {mend}")
    if not any(np.any(np.abs(part) > 0) for part in data):
        raise FieldError(field, "is zero throughout; check the file and its key")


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


def _check_coils(spec: DataFields, given: dict[str, GivenMap], coils: int) -> None:
    if spec.kspace is not None and coils > MAX_COILS:
        found = f"has shape {spec.kspace.values.shape}, so {coils} coils"
        raise FieldError("kspace", f"{found}; give at most {MAX_COILS}")
    if spec.coil_maps is not None:
        maps = spec.coil_maps.values
        if given["coil_maps"].stack.shape[-1] != coils or coils > MAX_COILS:
            found = f"has shape {maps.shape}, but the scan has {coils} coils"
            raise FieldError("coil_maps", f"{found}; give (rows, columns, coils), with at most {MAX_COILS}")
        if not np.any(np.abs(maps) > 0):
            raise FieldError("coil_maps", "is zero throughout; leave it out to have the maps estimated")
    if spec.noise is not None and spec.noise.values.shape[-2] != coils:
        found = f"has shape {spec.noise.values.shape}, but the scan has {coils} coils"
        raise FieldError("noise", f"{found}; give (readouts, coils, samples)")


def _voxel_mm(
    spec: DataFields, raw: RawScan | None, shape: tuple[int, int]
) -> tuple[float, float, float] | None:
    view: FloatArray
    if spec.voxel_size_mm:
        return spec.voxel_size_mm
    if spec.readouts:
        view = 1e3 * np.array([*spec.readouts.on(shape).field_of_view, spec.readouts.thickness])
        view[2] = (raw and raw.is_stack and raw.thickness_mm) or view[2]
    elif raw and raw.header.field_of_view_mm and raw.thickness_mm:
        view = np.array([*raw.header.field_of_view_mm, raw.thickness_mm])
    elif spec.trajectory and (nominal := spec.trajectory.spiral or spec.trajectory.radial):
        side = nominal.field_of_view_mm / max(shape)
        return side, side, side
    else:
        return None
    return float(view[0] / shape[0]), float(view[1] / shape[1]), float(view[2])
