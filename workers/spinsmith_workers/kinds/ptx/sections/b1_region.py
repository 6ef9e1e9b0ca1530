"""One subject's B1 maps, checked, with the voxels that a design is to serve."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.b1_layout import PlacedMaps, place_maps
from spinsmith_workers.kinds.ptx.sections.channels import check_not_raw, check_values, lone_channel_warnings
from spinsmith_workers.kinds.ptx.sections.units import B1Unit, to_microtesla
from spinsmith_workers.sections.field_map import as_hertz
from spinsmith_workers.sections.geometry import Geometry, StatedPlace, millimetres
from spinsmith_workers.sections.masks import derive_mask
from spinsmith_workers.sections.regions import Frame, placed_b0, selected_voxels, spread_sample

_CHECKED_VOXELS = 20_000
"""Enough to find a dead channel or a wrong unit, and quick on the largest maps."""


@dataclass(frozen=True, eq=False)
class Region:
    """`b1` is contiguous with its channels last, and `mask` holds only voxels that have usable maps.

    Maps that came in nT/V are in uT/V here. `readings` says how each input was understood.
    """

    name: str
    b1: ComplexArray
    mask: BoolArray
    b0: FloatArray | None
    unit: B1Unit | None
    frame: Frame
    geometry: Geometry
    readings: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def channels(self) -> int:
        return int(self.b1.shape[-1])

    def rows(self, voxels: IntArray) -> ComplexArray:
        """The maps at flat indices, as (voxels, channels)."""
        return self.b1.reshape(-1, self.channels)[voxels]

    def centre(self, voxels: IntArray) -> ComplexArray:
        """The B1 of the one of `voxels` that is nearest to their centroid."""
        distances = sum((along - along.mean()) ** 2 for along in np.unravel_index(voxels, self.mask.shape))
        return np.asarray(self.rows(voxels[np.argmin(distances)]))

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of the mask's voxels on the grid, with NaN around them."""
        image = np.full(self.mask.shape, np.nan, values.dtype)
        image[self.mask] = values
        return image

    def sample(self) -> ComplexArray:
        """The maps at some of the mask's voxels."""
        return self.rows(spread_sample(np.flatnonzero(self.mask), _CHECKED_VOXELS))


@dataclass(frozen=True, eq=False)
class Images:
    """What a spec gives for one subject. `path` precedes their keys in it."""

    name: str
    path: str
    b1: Array
    mask: Array | None
    b0_hz: Array | None
    place: StatedPlace


@dataclass(frozen=True)
class ReadingRules:
    """The fields of a spec that apply to all subjects, and what its kind makes use of."""

    channel_axis: int | None
    unit: B1Unit | None
    mask_threshold: float | None
    use_headers: bool
    trust_maps: bool
    uses_b0: bool
    axes_used: int
    needs_place: bool


def read_region(images: Images, rules: ReadingRules) -> Region:
    """Check one subject's arrays, and bring them onto the grid of its B1 maps."""
    path = images.path
    maps = place_maps(path, images.b1, images.mask, rules.channel_axis, rules.use_headers)
    unit = _unit(maps, rules)
    b1 = maps.b1 if to_microtesla(unit) == 1 else maps.b1 * to_microtesla(unit)
    geometry = images.place.geometry(maps.frame.shape, maps.header, rules.axes_used)
    readings = {"b1": _description(maps, unit, geometry)}
    finite, live = np.asarray(np.isfinite(b1).all(axis=-1)), np.asarray(b1.any(axis=-1))
    faults = {"NaN or infinite": ~finite, "zero on every channel": ~live}
    if mask := images.mask or maps.mask:
        wanted, how, notes, remarks = selected_voxels(f"{path}mask", mask, maps.frame, rules.mask_threshold)
        readings["mask"] = how if images.mask else f"W of the maps' file, {how}"
    else:
        wanted, readings["mask"] = derive_mask(b1, finite & live), "derived from the maps"
        others = _counts(faults | {"noisy or faint": finite & live}, ~wanted)
        notes = []
        remarks = [
            f"No mask was given, so {wanted.sum()} voxels were taken for tissue"
            + (f" and the rest left out: {others}." if others else ".")
        ]
    if not geometry.placed:
        (notes if rules.needs_place else remarks).append(
            "The header of b1 leads to an atlas, and gives no place in the scanner. The maps were taken to be "
            "centred on the isocentre, and not tilted. Give them as the scanner wrote them, or state centre_mm."
        )
    b0 = None
    if rules.uses_b0 and (offsets := images.b0_hz or maps.b0_hz):
        placed = placed_b0(
            f"{path}b0_hz", as_hertz(f"{path}b0_hz", offsets), maps.frame, wanted, rules.trust_maps
        )
        b0, readings["b0_hz"] = placed.values, placed.how if images.b0_hz else "B0 of the maps' file"
        notes += placed.warnings
        faults["without a B0 value"] = finite & live & ~np.isfinite(b0)
        if np.any(np.abs(b0[wanted & np.isfinite(b0)]) > 1e5):
            raise FieldError(
                f"{path}b0_hz", "reaches beyond 100 kHz; give the offset from resonance in hertz"
            )
    if counts := _counts(faults, wanted):
        notes.append(f"Voxels of the mask were left out: {counts}.")
    usable = wanted & ~np.any(list(faults.values()), axis=0)
    if not usable.any():
        found = f" ({counts})" if counts else ""
        raise FieldError(f"{path}b1", f"has no usable voxel{found}; check the maps and the mask")
    rows = maps.b1.reshape(-1, b1.shape[-1])[spread_sample(np.flatnonzero(usable), _CHECKED_VOXELS)]
    if not rules.trust_maps and usable.ndim > 1:
        check_not_raw(path, rows, is_nifti=images.b1.grid is not None)
    notes += check_values(path, rows)
    if not mask and rules.channel_axis is None:
        notes += lone_channel_warnings(b1)
    whose = f"{images.name}: " if images.name else ""
    warnings, remarks = ([whose + text for text in texts] for texts in (notes, remarks))
    return Region(images.name, b1, usable, b0, unit, maps.frame, geometry, readings, warnings, remarks)


def _unit(maps: PlacedMaps, rules: ReadingRules) -> B1Unit | None:
    if not maps.unit_is_known:
        return rules.unit
    if rules.unit not in (None, "uT/V") and not rules.trust_maps:
        raise FieldError("b1_unit", f"is {rules.unit}, but a scanner's adjustment file is in uT/V; remove it")
    return rules.unit or "uT/V"


def _description(maps: PlacedMaps, unit: B1Unit | None, geometry: Geometry) -> str:
    shape = " x ".join(map(str, maps.frame.shape))
    text = f"{shape} voxels of {maps.b1.shape[-1]} channels; unit {unit or 'not stated'}"
    if np.isfinite(geometry.voxel_size).any():
        source = "spec"
        if maps.header is not None:
            source = "header" if maps.header.placed else "atlas's header and the spec"
        text += f"; by the {source}, spaced {millimetres(geometry.voxel_size)}"
        text += f" about a centre at {millimetres(geometry.centre)} from the isocentre" * geometry.placed
    return text


def _counts(faults: dict[str, BoolArray], among: BoolArray) -> str:
    return ", ".join(f"{count} {fault}" for fault, bad in faults.items() if (count := np.sum(among & bad)))
