"""What a design and an evaluation of a B0 shim both state: the subjects, the coils and the slices."""

import contextlib
import string
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from spinsmith_kernels.b0.subject import ShimSubject, SliceGroups
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.b0.sections.coils import (
    MAX_CHANNELS,
    CoilSpec,
    WiredCoil,
    all_fields,
    profile_volume,
)
from spinsmith_workers.kinds.b0.sections.maps import (
    MapRules,
    MeasuredField,
    ShimMaps,
    SimulatedField,
    measured,
    simulated,
)
from spinsmith_workers.sections.scanner import Scanner

_MOST_COUPLINGS = 4_000_000
"""Shims times the square of the channels. The solver then takes about half a minute and 700 MB."""


def _as_groups(slices: object) -> object:
    """A lone number is a group of one slice. Anything else that is no list of lists gets one message, not two."""
    if slices is None or slices == "each":
        return slices
    groups = (
        [each if isinstance(each, list) else [each] for each in slices] if isinstance(slices, list) else []
    )
    if not groups or any(type(level) is not int for group in groups for level in group):
        raise ValueError("should be `each`, or the slices of each shim, such as [[0, 2], [1, 3]]")
    return groups


class ShimmedSubject(ShimMaps):
    """One of the subjects that share a shim."""

    name: str | None = Field(default=None, max_length=100)
    """The subject's label in the report. By default the subjects are numbered."""


@dataclass(frozen=True, eq=False)
class PlacedSubject:
    """A subject with the coils' fields on it, and what its report should say of that."""

    name: str
    subject: ShimSubject
    grid: VoxelGrid | None
    warnings: list[str]
    remarks: list[str]


class B0ShimFields(ShimMaps, Spec):
    """A spec with field maps and shim coils."""

    subjects: list[ShimmedSubject] | None = Field(default=None, min_length=1, max_length=200)
    """The maps of several subjects, in place of one, for a shim that serves them all. Map them all with the same
    shim. Every voxel counts alike, and each subject has a centre frequency of its own."""
    simulated_head: SimulatedField | None = None
    """A simulated brain at 3 T, with the field of its sinuses and ears, in place of your own map."""
    coils: list[CoilSpec] = Field(min_length=1, max_length=16)
    """The shim coils, which may be measured ones and spherical harmonics in any mix. The currents list their channels
    in this order."""
    slices: Annotated[Literal["each"] | list[list[int]] | None, BeforeValidator(_as_groups)] = None
    """Asks for several shims: `each` gives one for every slice of the map. Or list each shim's slices, counted from
    0, in the order in which the shims are played. By default one shim serves the whole volume."""
    slice_axis: int = Field(default=2, ge=0, le=2)
    """The axis of the field map, as it is stored, along which the slices are stacked. It counts from 0."""
    echo_time_ms: float | None = Field(default=None, ge=0.5, le=500)
    """The echo time of the gradient-echo scan that is to be shimmed. With it, the report gives the signal that is
    lost through the slices."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.05, le=100)
    """The slice thickness of that gradient-echo scan, for the loss of signal. By default it is the spacing of the
    field map's slices."""
    scanner: Scanner = Scanner()
    """The scanner. If its `b0_shims` describe the console's channels, the result has a table for the console."""
    mask_threshold: float | None = Field(default=None, ge=0, lt=1)
    """For a soft mask or one on another grid: a voxel counts if the mask's mean over it is above this share of the
    mask's peak. By default the mask must cover half of the voxel."""
    use_headers: bool = True
    """Whether images are placed by the headers of their files. Set it to false if a header is wrong; arrays are then
    taken as stored, and matched voxel by voxel."""
    trust_maps: bool = False
    """Takes the zeros of a field map as 0 Hz, and not as holes to leave out. It also silences the warning about a map
    whose values look like phases."""

    @property
    def wired(self) -> list[WiredCoil]:
        return self._parts[0]

    @property
    def placed(self) -> list[PlacedSubject]:
        return self._parts[1]

    @property
    def channels(self) -> int:
        return sum(len(coil.drives) for coil in self.wired)

    @cached_property
    def groups(self) -> SliceGroups:
        return SliceGroups.of(self.slices, [each.subject for each in self.placed])

    def memory_bytes(self) -> int:
        """What a worker needs for the maps, their shimmed copies, the slopes of the profiles and the solver."""
        profiles = sum(coil.profile.values.nbytes for coil in self.coils if coil.profile)
        subjects = [each.subject for each in self.placed]
        maps = sum(30 * each.b0.size + (100 + 4 * self.channels) * len(each.voxels) for each in subjects)
        unwrapping = max(100 * each.b0.size for each in subjects) * self._has_phases
        return 3 * profiles + maps + unwrapping + 250 * self.groups.count * self.channels**2 + 10**8

    def core_seconds(self) -> float:
        """For one solution and its report, from `benchmarks/b0_shim.py`."""
        voxels = sum(len(each.subject.voxels) for each in self.placed)
        return 1 + 2e-7 * voxels * self.channels + 1e-7 * self.groups.count * self.channels**3

    @property
    def _has_phases(self) -> bool:
        return any(each.b0_map and each.b0_map.phases for each in (self, *(self.subjects or ())))

    def _check_shim(self) -> None:
        if self.slice_thickness_mm and self.echo_time_ms is None:
            raise FieldError(
                "slice_thickness_mm", "serves the loss of signal; add echo_time_ms, or leave it out"
            )
        if self.channels > MAX_CHANNELS:
            mend = f"give at most {MAX_CHANNELS}, and check that each profile has its channels last"
            raise FieldError("coils", f"have {self.channels} channels; {mend}")
        if self.groups.count * self.channels**2 > _MOST_COUPLINGS:
            most = _MOST_COUPLINGS // self.channels**2
            raise FieldError(
                "slices", f"come to {self.groups.count} shims; with these coils, ask for at most {most}"
            )
        if self.echo_time_ms and any(each.subject.slice_count == 1 for each in self.placed):
            raise FieldError("echo_time_ms", "needs the field in neighbouring slices; give a map of a volume")
        terms = [name for coil in self.wired for name in coil.drives]
        if twice := next((name for at, name in enumerate(terms) if name in terms[:at]), None):
            raise FieldError(
                "coils", f"have the channel {twice} twice; give each order once, and each coil its own name"
            )
        for at, coil in enumerate(self.coils):
            if coil.max_step and self.slices is None:
                raise FieldError(
                    f"coils.{at}.max_step", "has no use with one shim; add slices, or leave it out"
                )
        if (
            self._has_phases
            and self.scanner.b0_phase_sign is None
            and any(coil.console for coil in self.wired)
        ):
            mend = "give 1 if the phase grows with the echo time where the field is stronger, and else -1"
            raise FieldError(
                "scanner.b0_phase_sign", f"is missing, and the wrong sign doubles the field; {mend}"
            )

    @cached_property
    def _parts(self) -> tuple[list[WiredCoil], list[PlacedSubject]]:
        fields, coils = self._measured(), []
        for at, coil in enumerate(self.coils):
            with _within(f"coils.{at}"):
                channels = profile_volume(coil.profile, fields[0]).shape[-1] if coil.profile else 0
                name = coil.name or f"Coil {string.ascii_uppercase[at]}"
                coils.append(WiredCoil.of(coil, name, channels, self.scanner.b0_shims))
        names = [each.name or f"Subject {at + 1}" for at, each in enumerate(self.subjects or [])] or [""]
        return coils, [self._placed(name, field, coils) for name, field in zip(names, fields, strict=True)]

    def _measured(self) -> list[MeasuredField]:
        sources = [key for key in ("subjects", "simulated_head") if getattr(self, key) is not None]
        if sources and (more := sources[1:] + [key for key in ShimMaps.model_fields if getattr(self, key)]):
            mend = "give each subject its own" if self.subjects and not sources[1:] else "keep one of the two"
            raise FieldError(more[0], f"cannot go with {sources[0]}; {mend}")
        if self.simulated_head:
            return [simulated(self.simulated_head)]
        scanner = self.scanner
        strength = scanner.field_strength_t if "field_strength_t" in scanner.model_fields_set else None
        rules = MapRules(
            self.mask_threshold,
            self.use_headers,
            self.trust_maps,
            strength,
            scanner.b0_phase_sign,
            self.slice_axis,
        )
        fields = []
        for at, subject in enumerate(self.subjects or ()):
            with _within(f"subjects.{at}"):
                fields.append(measured(subject, rules))
        return fields or [measured(self, rules)]

    def _placed(self, name: str, field: MeasuredField, coils: list[WiredCoil]) -> PlacedSubject:
        voxels, weights = np.flatnonzero(field.wanted), field.weights
        readers, warnings, whose = [], list(field.warnings), f"{name}: " if name else ""
        for at, coil in enumerate(coils):
            with _within(f"coils.{at}"):
                read, known, doubts = coil.fields_on(field, voxels)
                if not known.any():
                    mend = "check the headers of both, or set use_headers to false if one is wrong"
                    raise FieldError("profile", f"was measured in no voxel of {name or 'the mask'}; {mend}")
            if not known.all():
                doubts.append(
                    f"The mask reaches beyond where {coil.name} was measured. Those {np.sum(~known)} voxels "
                    f"({1 - known.mean():.1%}) were left out, and the shim may make them worse. Cut the mask, or "
                    "measure the coil further out."
                )
            voxels, weights = voxels[known], weights[known]
            readers.append(read)
            warnings += doubts
        if field.posture not in (None, "HFS"):
            warnings.append(
                f"The sidecar gives the patient's position as {field.posture!r:.20}, and an image's axes turn with "
                "the patient. Check that the profiles and the signs of the harmonics are for that position."
            )
        fields = partial(all_fields, readers, field.b0.shape)
        thickness = 1.0
        if self.slice_thickness_mm:
            if field.grid is None:
                raise FieldError(
                    "slice_thickness_mm", "needs the spacing of the field map; add its voxel_size_mm"
                )
            thickness = self.slice_thickness_mm / field.grid.voxel_mm[self.slice_axis]
        subject = ShimSubject(field.b0, voxels, weights, fields, self.slice_axis, thickness)
        notes = ([whose + text for text in texts] for texts in (warnings, field.remarks))
        return PlacedSubject(name, subject, field.grid, *notes)


@contextlib.contextmanager
def _within(path: str) -> Iterator[None]:
    try:
        yield
    except FieldError as error:
        raise FieldError(f"{path}.{error.field}", str(error)) from None
