"""One subject's field map in hertz, with its place and the voxels that are to be shimmed."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from spinsmith_kernels.b0.phantom import FIELD_OF_VIEW, simulated_field
from spinsmith_kernels.b0.phases import unwrapped
from spinsmith_kernels.b0.subject import in_blocks
from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.grids import Interpolant, VoxelGrid, as_volume
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.sections.field_map import (
    B0Map,
    doubt_of_hertz,
    in_unit,
    sidecar_strength,
    sidecar_unit,
    steady_phase,
)
from spinsmith_workers.sections.holes import holes_in
from spinsmith_workers.sections.placement import nominal_grid
from spinsmith_workers.sections.regions import Frame, is_identity, selected_voxels

Volume = Annotated[Array, Holds(np.float32, axes=(2, 3), finite=False)]
"""Single precision is finer than any measured map, and a head at 1 mm has 17 million voxels."""
_MOST_HZ = 1e5
"""No map of a body spans this, and any map of absolute frequencies lies beyond it."""
_FEW_IN_DOUBT = 0.005
"""Of a mask. So few voxels beside a jump, as there are next to air in any head, hardly move a shim."""
_MISFIT_RAD, _MANY_MISFITS = np.pi / 2, 0.05
"""Half the way to a wrong turn. Noise does not put an echo so far off in so large a share of a mask."""


class ShimMaps(Section):
    """A subject's map of B0, and the region to shim."""

    b0_hz: Volume | None = None
    """The field map, as (x, y, z), in which a positive value is a stronger field. If its BIDS sidecar gives another
    unit than hertz, it is converted."""
    b0_map: B0Map | None = None
    """In place of `b0_hz`: a field map in another unit, or the wrapped phases of two or more echoes."""
    mask: Volume | None = None
    """The region to shim, which every map needs. It may be soft, or lie on another grid."""
    weights: Volume | None = None
    """An image of how much each voxel of the mask counts, both in the design and in the reported RMS fields. By
    default they count alike."""
    voxel_size_mm: list[Annotated[float, Field(ge=0.01, le=200)]] | None = Field(
        None, min_length=3, max_length=3
    )
    """The three sides of a voxel, for a map that has no header; harmonics need them. The map's axes are then taken as
    x, y and z, with the isocentre at the index `size // 2`."""


class SimulatedField(Section):
    """A brain at 3 T, with the field of its sinuses and ears, for trying things out."""

    size: int = Field(default=56, ge=12, le=128)
    """The number of voxels along each side of the field of view of 220 mm."""


@dataclass(frozen=True)
class MapRules:
    """The fields of a spec that apply to all subjects. `field_strength` is None if the scanner does not state it."""

    mask_threshold: float | None
    use_headers: bool
    trust_maps: bool
    field_strength: float | None
    phase_sign: int | None
    slice_axis: int


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """`b0` is (x, y, z), with NaN where it is not known. `weights` is that of each of the `wanted` voxels.

    `grid` is None if the voxels have no known place. `frame` has a grid only if a header gives it.
    """

    b0: NDArray[np.floating]
    wanted: BoolArray
    weights: FloatArray
    frame: Frame
    grid: VoxelGrid | None
    warnings: list[str]
    remarks: list[str]
    posture: str | None = None


def simulated(head: SimulatedField) -> MeasuredField:
    """The field in the simulated brain, which is centred on the isocentre."""
    size, voxel_mm = head.size, 1e3 * FIELD_OF_VIEW / head.size
    grid = nominal_grid((size, size, size), (voxel_mm, voxel_mm, voxel_mm))
    b0, mask = simulated_field(grid.centres_mm() / 1e3)
    return MeasuredField(b0, mask, np.ones(mask.sum()), Frame(grid.shape, grid, owner="b0_hz"), grid, [], [])


def measured(maps: ShimMaps, rules: MapRules) -> MeasuredField:
    """Check one subject's arrays, and bring them onto the grid of its field map."""
    given = maps.b0_map
    if maps.b0_hz and given:
        raise FieldError("b0_map", "cannot go with b0_hz; keep one of the two")
    image = maps.b0_hz or (given and (given.values or (given.phases or [])[0]))
    if not image:
        raise FieldError("b0_hz", 'is missing; add your field map, or "simulated_head": {} to try things out')
    if maps.mask is None:
        raise FieldError(
            "mask", "is missing; give the region to shim, since the air around it would spoil the shim"
        )
    key, header = "b0_map" if given else "b0_hz", image.grid if rules.use_headers and not image.axes else None
    x, y, z = _volume(image, image.values).shape
    frame = Frame((x, y, z), header, rules.use_headers, key)
    grid = None if header is None or is_identity(header) else header
    if maps.voxel_size_mm:
        if grid:
            mend = "remove it, or set use_headers to false if the header is wrong"
            raise FieldError("voxel_size_mm", f"cannot go with the header of {key}; {mend}")
        width, depth, height = maps.voxel_size_mm
        grid = nominal_grid((x, y, z), (width, depth, height))
    wanted, _, warnings, remarks = selected_voxels("mask", maps.mask, frame, rules.mask_threshold)
    if given and given.phases:
        b0 = _from_phases(given, frame, wanted, rules, warnings)
    else:
        b0 = _from_values(key, image, given.unit if given else None, wanted, rules, warnings)
    if unknown := np.count_nonzero(wanted & np.isnan(b0)):
        if unknown == wanted.sum():
            raise FieldError(key, "has no value within the mask; check that both are of one scan")
        warnings.append(
            f"{key} has no value in {unknown} voxels of the mask, which were left out. They are NaN, or a hole of "
            "zeros; if 0 Hz is meant, set trust_maps."
        )
        wanted &= ~np.isnan(b0)
    if np.abs(b0[wanted]).max() > _MOST_HZ:
        raise FieldError(key, "reaches beyond 100 kHz; give the offset from resonance, and check its unit")
    weights = (
        np.ones(wanted.sum()) if maps.weights is None else _weights(maps.weights, frame, wanted, warnings)
    )
    wanted[wanted] = weights > 0
    posture = (image.sidecar or {}).get("PatientPosition")
    return MeasuredField(b0, wanted, weights[weights > 0], frame, grid, warnings, remarks, posture)


def _volume(image: Array, values: NDArray[Any]) -> NDArray[Any]:
    """Values of an image's shape as (x, y, z). Named axes were read with the slices first."""
    if image.axes:
        return np.moveaxis(values, 0, 2) if values.ndim == 3 else values[..., None]
    volume = as_volume(values, image.grid) if image.grid else np.atleast_3d(values)
    if volume.ndim > 3:
        raise FieldError("b0_hz", f"has shape {volume.shape}, with more than one volume; give one")
    return volume


def _from_values(
    key: str, image: Array, unit: str | None, wanted: BoolArray, rules: MapRules, warnings: list[str]
) -> NDArray[Any]:
    sidecar = image.sidecar or {}
    if unit is None:
        unit = sidecar_unit(key, image)
    elif (written := sidecar.get("Units", unit)).lower() != unit:
        warnings.append(
            f"b0_map.unit is {unit}, which was used, but the sidecar says {written!r:.40}. Mend one."
        )
    strength = sidecar_strength(image)
    if unit == "ppm" and not (strength := strength or rules.field_strength):
        raise FieldError(key, "is in ppm, which needs the field; state scanner.field_strength_t")
    b0 = _volume(image, in_unit(image, unit, strength or 0.0).values)
    is_blank = ~np.isfinite(b0)
    if not rules.trust_maps:
        if unit is None and not is_blank.all():
            warnings += doubt_of_hertz(key, b0)
        is_blank |= _holes(b0, wanted)
    return np.where(is_blank, np.nan, b0)


def _holes(values: FloatArray, wanted: BoolArray) -> BoolArray:
    """The zeros that stand for no value. Those in the mask do not, if rounding makes as many of the next values."""
    sizes = np.abs(values[wanted])
    others = sizes[sizes > 0]
    # There are ten values within five steps of zero. The margin covers the scatter of such counts.
    by_chance = np.sum(others < 5.5 * others.min(initial=np.inf)) / 10
    holes = holes_in(values)
    return holes & ~wanted if np.sum(sizes == 0) <= 2 * by_chance + 3 else holes


def _from_phases(
    given: B0Map, frame: Frame, wanted: BoolArray, rules: MapRules, warnings: list[str]
) -> NDArray[Any]:
    assert given.phases
    first = given.phases[0]
    for at, echo in enumerate(given.phases):
        if frame.grid and echo.grid and not echo.grid.matches(frame.grid):
            raise FieldError(f"b0_map.phases.{at}", "lies elsewhere than the first; give echoes of one scan")
    stated, written = given.times_ms, given.sidecar_times_ms
    if len(stated) == len(written) and not np.allclose(stated, written, 0, 0.02):
        times = ", ".join(f"{time:g}" for time in written)
        warnings.append(
            f"b0_map.echo_times_ms was used, but the sidecars say {times} ms. Mend one of the two."
        )
    difference = _volume(first, given.first_difference().astype(np.float32))
    known = np.isfinite(difference)
    if not rules.trust_maps:
        known &= ~_holes(1e3 * difference, wanted)  # In milliradians, as it takes whole numbers for rounding.
    plane = [axis for axis in range(3) if axis != rules.slice_axis]
    known &= wanted | steady_phase(difference, (plane[0], plane[1]))
    if not np.any(known & wanted):
        return np.full(known.shape, np.nan)
    phase, in_doubt = unwrapped(difference, wanted, known)
    if in_doubt > _FEW_IN_DOUBT:
        warnings.append(
            f"The phase could not be unwrapped surely in {in_doubt:.1%} of the mask, where it is noise, too steep, or "
            "cut off from the rest. Look for jumps in the picture, and tighten the mask or use closer echoes."
        )
    del difference
    stored = np.moveaxis(phase, 2, 0) if first.axes else phase
    b0, misfit = given.fit(stored.reshape(first.values.shape))
    if misfit is not None and (off := np.mean(_volume(first, misfit)[wanted] > _MISFIT_RAD)) > _MANY_MISFITS:
        warnings.append(
            f"The echoes' phases do not lie on a line in {off:.0%} of the mask. Check their times and order, or "
            "give only echoes that were read in one direction."
        )
    if rules.phase_sign is None:
        warnings.append(
            "A phase that grows with the echo time was taken for a stronger field. Vendors differ, and the wrong "
            "sign doubles the field: state scanner.b0_phase_sign as 1 or -1."
        )
    b0 *= rules.phase_sign or 1
    return np.ascontiguousarray(_volume(first, b0), np.float32)


def _weights(image: Array, frame: Frame, wanted: BoolArray, warnings: list[str]) -> FloatArray:
    if np.any(image.values < 0) or np.isinf(image.values).any():
        raise FieldError("weights", "has negative or infinite values; give 0 or more for each voxel")
    grids, doubts = frame.pairing("weights", image.grid, image.values.shape)
    values = np.nan_to_num(image.values)
    if grids is None:
        weights = values.reshape(frame.shape)[wanted].astype(float)
    elif (volume := as_volume(values, grids[0])).ndim > 3:
        raise FieldError("weights", f"has shape {volume.shape}, with more than one volume; give one")
    else:
        placed = Interpolant.of(volume, np.ones(volume.shape, bool), *grids)
        weights = np.concatenate([placed.at(block.T) for block in in_blocks(np.argwhere(wanted))])
    if not np.any(weights > 0):
        raise FieldError("weights", "is positive nowhere in the mask; check that both are of one scan")
    if beyond := np.isnan(weights).sum():
        doubts.append(f"The mask reaches beyond the image of weights. Those {beyond} voxels were left out.")
    warnings += doubts
    return np.asarray(np.nan_to_num(weights / np.nanmax(weights)))
