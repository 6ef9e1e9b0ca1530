"""The shim coils of a spec: their channels as the console has them, and their fields on a subject's voxels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.b0.currents import CoilLimits
from spinsmith_kernels.b0.harmonics import TERMS, spherical_harmonics, terms_of
from spinsmith_kernels.b0.subject import in_blocks
from spinsmith_kernels.base.arrays import BoolArray, FloatArray, IntArray
from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.grids import Interpolant, VoxelGrid, as_volume
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.b0.sections.maps import MeasuredField
from spinsmith_workers.sections.b0_console import B0Console, ColumnName, ConsoleChannel
from spinsmith_workers.sections.regions import squeezed

MAX_CHANNELS = 256
_HARMONIC_UNITS = {1: "µT/m", 2: "µT/m^2", 3: "µT/m^3"}
FieldsAt = Callable[[IntArray], FloatArray]
"""From voxel indices (3, voxels) to (voxels, channels), with NaN where the fields were not measured."""


class CoilSpec(Section):
    """A set of shim channels, with its limits. All its currents are in the units of the report's table."""

    name: ColumnName | None = None
    """The coil's label in the report, by which `scanner.b0_shims` can name its channels. By default the coils are
    `Coil A`, `Coil B` and so on."""
    profile: Annotated[Array, Holds(np.float32, axes=(3, 4), finite=False)] | None = None
    """The measured field of each channel, in hertz for one unit of current, as (x, y, z, channels). With a header it
    may lie on a grid of its own. Give either this or `harmonics`."""
    harmonics: list[Literal[1, 2, 3]] | None = Field(default=None, min_length=1, max_length=3)
    """The orders of ideal spherical harmonics, such as `[1, 2]`, in place of a `profile`. Their currents are in µT/m,
    µT/m² and µT/m³, unless `scanner.b0_shims` describes them."""
    max_current: RealVector
    """The largest current in either direction: one number, or one for each channel. 0 switches a channel off."""
    max_total_current: float | None = None
    """The largest sum of the magnitudes of this coil's currents. By default there is no such limit."""
    max_step: RealVector | None = None
    """The largest change of a current from one slice's shim to the next, and from the last back to the first. By
    default there is no such limit."""
    fixed: bool = False
    """Set it for a coil that cannot switch during the scan. It then has the same currents in every slice."""
    present: RealVector | None = None
    """The currents with which the field was mapped, one for each channel; by default, zero. The limits hold for these
    plus the change. A console that takes new values needs them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.profile is None) == (self.harmonics is None):
            raise FieldError("profile", "or else harmonics should be given, and not both")
        return self


@dataclass(frozen=True, eq=False)
class WiredCoil:
    """A coil with its channels in the order, signs and units of the console, if the scanner describes them.

    `drives` names each channel's harmonic or measured channel, and `console` is empty if none is described.
    """

    spec: CoilSpec
    name: str
    drives: list[str]
    console: list[ConsoleChannel]
    limits: CoilLimits

    @classmethod
    def of(cls, spec: CoilSpec, name: str, channels: int, scanner: B0Console | None) -> "WiredCoil":
        """`channels` is the number that a profile has."""
        listed = scanner.channels if scanner else []
        own = terms_of(spec.harmonics) if spec.harmonics else [f"{name} {n + 1}" for n in range(channels)]
        if spec.harmonics:
            console = [each for each in listed if each.drives in own]
            missing = set(spec.harmonics) - {TERMS[each.drives][0] for each in console}
            if missing and any(each.drives in TERMS for each in listed):
                fault = f"has order {min(missing)}, of which scanner.b0_shims lists no channel"
                raise FieldError("harmonics", f"{fault}; add them there, or remove the order")
            if spec.present and not console:
                mend = "describe its channels in scanner.b0_shims, since their order, signs and units differ by vendor"
                raise FieldError("present", f"is what a console shows; {mend}")
        else:
            console = [each for each in listed if each.drives.rpartition(" ")[0] == name]
            if console and {each.drives for each in console} != set(own):
                fault = f"has {channels} channels, but scanner.b0_shims lists others for {name}"
                raise FieldError("profile", f"{fault}; list each from `{own[0]}` to `{own[-1]}` once")
        if console and scanner and scanner.takes == "values" and not spec.present:
            raise FieldError(
                "present", "is missing, and the console takes new values; give those that it shows now"
            )
        drives = [each.drives for each in console] or own
        step, present = (array.values if array else None for array in (spec.max_step, spec.present))
        limits = CoilLimits.of(
            len(drives), spec.max_current.values, spec.max_total_current, step, spec.fixed, present
        )
        return cls(spec, name, drives, console, limits)

    @property
    def labels(self) -> list[str]:
        return [each.name or each.drives for each in self.console] or self.drives

    @property
    def units(self) -> list[str]:
        usual = [
            _HARMONIC_UNITS[TERMS[name][0]] if name in TERMS else "as in the profile" for name in self.drives
        ]
        return [each.unit for each in self.console] or usual

    def fields_on(self, subject: MeasuredField, voxels: IntArray) -> tuple[FieldsAt, BoolArray, list[str]]:
        """The fields in Hz for one unit, at which of some flat indices they are known, and any doubts."""
        gains, shape = np.array([each.gain for each in self.console] or [1.0]), subject.b0.shape
        if self.spec.profile is None:
            orders, grid = self.spec.harmonics or [], subject.grid
            if grid is None or grid.space == "atlas":
                mend = "give the field map as the scanner's NIfTI or DICOM, or with no header and its voxel_size_mm"
                raise FieldError("harmonics", f"need to know where the voxels lie in the magnet; {mend}")
            order = [terms_of(orders).index(name) for name in self.drives]
            ideal = partial(_harmonics_at, orders, grid)
            return partial(_wired_at, ideal, order, 1e-6 * gains), np.ones(len(voxels), bool), []
        volume = profile_volume(self.spec.profile, subject)
        grids, doubts = subject.frame.pairing("profile", self.spec.profile.grid, volume.shape[:3])
        if grids is None:
            plain = VoxelGrid((shape[0], shape[1], shape[2]), np.eye(4))
            volume, grids = volume.reshape(*shape, -1), (plain, plain)
        whole = Interpolant.of(volume, _measured(volume)[..., None], *grids)
        one_channel = replace(whole, values=whole.values[..., :1])
        samples = [one_channel.at(np.array(np.unravel_index(block, shape))) for block in in_blocks(voxels)]
        order = [int(name.rpartition(" ")[2]) - 1 for name in self.drives]
        return partial(_wired_at, whole.at, order, gains), np.isfinite(np.concatenate(samples)[:, 0]), doubts


def all_fields(coils: list[FieldsAt], shape: tuple[int, ...], voxels: IntArray) -> FloatArray:
    """The channels of all coils at flat indices."""
    places = np.array(np.unravel_index(voxels, shape))
    return np.hstack([fields(places) for fields in coils])


def _wired_at(fields: FieldsAt, order: list[int], gains: FloatArray, places: IntArray) -> FloatArray:
    return fields(places)[:, order] * gains


def _harmonics_at(orders: Sequence[int], grid: VoxelGrid, places: IntArray) -> FloatArray:
    return spherical_harmonics((places.T @ grid.affine[:3, :3].T + grid.affine[:3, 3]) / 1e3, orders)


def profile_volume(profile: Array, subject: MeasuredField) -> FloatArray:
    """A profile as (x, y, z, channels). With no header, it has one channel if it has just the shape of the map."""
    values, shape = profile.values, subject.frame.shape
    if profile.grid:
        volume = as_volume(values, profile.grid)
        if volume.ndim > 4:
            raise FieldError("profile", f"has shape {volume.shape}; give (x, y, z, channels)")
        return volume.reshape(*profile.grid.shape, -1)
    if squeezed(shape) not in (squeezed(values.shape), squeezed(values.shape[:-1])):
        mend = "put it on the map's grid with its channels last, or give both as NIfTI with their affines"
        raise FieldError("profile", f"has shape {values.shape}, but the field map's grid is {shape}; {mend}")
    return values.reshape(*shape, -1)


def _measured(volume: FloatArray) -> BoolArray:
    """A voxel that is zero on every channel was not measured, unless a channel passes through zero there."""
    finite, live = np.asarray(np.isfinite(volume).all(axis=-1)), np.asarray(volume.any(axis=-1))
    known = finite & live
    for axis in range(3):
        values = np.moveaxis(volume, axis, 0)
        sound, empty = np.moveaxis(finite & live, axis, 0), np.moveaxis(~live, axis, 0)
        between = empty[1:-1] & sound[2:] & sound[:-2]
        between[between] = np.any(np.sign(values[2:][between]) * np.sign(values[:-2][between]) < 0, axis=-1)
        np.moveaxis(known, axis, 0)[1:-1] |= between
    return np.asarray(known)
