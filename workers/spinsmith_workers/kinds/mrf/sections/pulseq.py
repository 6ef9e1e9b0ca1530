"""The `pulseq` section: a scan as its own Pulseq file states it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.mrf.signal.schedule import Schedule
from spinsmith_kernels.mrf.signal.timeline import Timeline
from spinsmith_workers.formats.pulseq import read_pulseq
from spinsmith_workers.formats.pulseq_events import PulseqFile
from spinsmith_workers.framework.arrays import RealVector
from spinsmith_workers.framework.spec import FieldError, FileSource, Section
from spinsmith_workers.kinds.mrf.sections import pulseq_checks, pulseq_timing
from spinsmith_workers.kinds.mrf.sections.pulseq_locks import lock_warnings
from spinsmith_workers.kinds.mrf.sections.pulseq_readouts import Readouts, resolution, sort_readouts
from spinsmith_workers.kinds.mrf.sections.pulseq_scan import PlayedScan
from spinsmith_workers.kinds.mrf.sections.pulseq_slice import excited_slice
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds

MEASURES_B1 = "MeasuresB1"
"""The definition by which a file says that its schedule was designed to tell B1."""
_USUAL_FIELD_T = 3.0
_USUAL_MATRIX = 256
_MOST_FOV_M = 2.0
"""A larger field of view is in millimetres, as older scripts wrote it."""
_SAME_THICKNESS = 1.25
"""A pulse's width at half maximum is within this factor of the thickness that it was designed for."""
_MAX_HEARTBEAT_MS = 60_000
_USUAL_THICKNESS_M = 0.005

Millimetres = Annotated[float, Field(ge=0.1, le=2000)]


@dataclass(frozen=True)
class PulseqScan:
    """All that a job takes from the file."""

    played: PlayedScan
    readouts: Readouts
    warnings: list[str]
    measures_b1: bool

    @cached_property
    def timeline(self) -> Timeline:
        """What the spins meet, with a sample for each frame."""
        return self.played.timeline(self.readouts.thickness)

    @property
    def schedule(self) -> Schedule:
        """A summary, with a pulse for each frame. The signal model is the timeline."""
        return self.played.schedule

    @property
    def duration(self) -> float:
        """Of the whole file, in seconds."""
        return float(self.played.starts[-1])


class PulseqSpec(Section):
    """A spoiled single-slice scan as a Pulseq file, which gives its pulses, timing and trajectory."""

    file: str
    """A .seq file of version 1.2 to 1.5."""
    heartbeats_ms: RealVector | None = None
    """The recorded times between its triggers; in a file without them, between its trains of readouts."""
    soft_delays_ms: dict[str, Annotated[float, Field(ge=0, le=1e6)]] = Field(
        default_factory=dict, max_length=100
    )
    """What the operator entered for the file's soft delays, by their names."""
    field_of_view_mm: Millimetres | tuple[Millimetres, Millimetres] | None = None
    """In place of the file's FOV definition."""
    slice_thickness_mm: Millimetres | None = None
    """For an excitation without a gradient, where the FOV definition gives none."""
    field_strength_t: float | None = Field(default=None, ge=0.01, le=30)
    """For frequency offsets that the file states in ppm; 3 if left out."""

    _scan: PulseqScan = PrivateAttr()

    @property
    def scan(self) -> PulseqScan:
        """What the file plays."""
        return self._scan

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        if self.heartbeats_ms is not None:
            beats = self.heartbeats_ms.values
            refuse_seconds("heartbeats_ms", beats, 20.0, 'add "scale": 1000')
            if not 0 < beats.min() <= beats.max() <= _MAX_HEARTBEAT_MS:
                span = f"values are {beats.min():g} to {beats.max():g}"
                raise FieldError(
                    "heartbeats_ms", f"{span}; give the intervals, each up to {_MAX_HEARTBEAT_MS} ms"
                )
        try:
            file = read_pulseq(self.file.rpartition("/")[2], cast(FileSource, info.context)(self.file))
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        self._scan = self._scan_of(file)
        return self

    def _scan_of(self, file: PulseqFile) -> PulseqScan:
        blocks, larmor_mhz = file.blocks, (self.field_strength_t or _USUAL_FIELD_T) * GAMMA_HZ_PER_T / 1e6
        lengths = pulseq_timing.durations(
            blocks, {hint: ms / 1e3 for hint, ms in self.soft_delays_ms.items()}
        )
        found = sort_readouts(blocks, lengths)
        if self.heartbeats_ms is not None:
            lengths = pulseq_timing.with_heartbeats(
                blocks, lengths, found.frames, self.heartbeats_ms.values / 1e3
            )
        pulseq_checks.check_pulses(blocks)
        excited = excited_slice([blocks[at] for at in found.pulses], larmor_mhz)
        played = PlayedScan(blocks, lengths, found, excited, larmor_mhz)
        k, arm = played.arms
        if not min(np.ptp(k.real), np.ptp(k.imag)) > 1e-3 * np.abs(k).max():
            raise FieldError(
                "file", "reads along one line of k-space alone; give a scan that encodes a 2D image"
            )

        warnings = self._timing_warnings(file)
        stated_view, stated_thickness = _stated_sizes(file, int(np.abs(excited.normal).argmax()))
        thickness = self._thickness(stated_thickness, excited.thickness, warnings)
        view = self._field_of_view() or stated_view
        if view is None:
            warnings.append(
                "The file states no field of view, so it is taken to be the matrix at the trajectory's "
                "resolution. Give pulseq.field_of_view_mm."
            )
        sides = view or (_USUAL_MATRIX * resolution(k),) * 2
        kept = pulseq_checks.samples_in_phase(played, thickness)
        pulseq_checks.check_scan(played, thickness, max(sides))
        adc = blocks[found.frames[0]].adc
        assert adc is not None
        readouts = Readouts(
            len(found.readouts),
            np.searchsorted(found.readouts, found.frames),
            np.searchsorted(found.readouts, found.noise),
            k,
            arm,
            adc.times - adc.times[played.echo],
            kept,
            played.echo_times,
            sides,
            view is not None,
            thickness,
            played.modulation,
        )
        warnings += pulseq_checks.scan_warnings(played, max(sides)) + lock_warnings(blocks, larmor_mhz)
        return PulseqScan(played, readouts, warnings, any(file.numbers(MEASURES_B1)))

    def _field_of_view(self) -> tuple[float, float] | None:
        if self.field_of_view_mm is None:
            return None
        width, height = np.broadcast_to(self.field_of_view_mm, 2) / 1e3
        return float(width), float(height)

    def _thickness(self, stated: float | None, measured: float | None, warnings: list[str]) -> float:
        """The nominal thickness, which sets the unit of the density. The profile is always the pulse's own."""
        if self.slice_thickness_mm is not None:
            if measured is not None:
                fault = f"has no effect, since the file's pulse selects {1e3 * measured:.3g} mm"
                raise FieldError("slice_thickness_mm", f"{fault}; leave it out")
            return self.slice_thickness_mm / 1e3
        if measured is None:
            if stated is None:
                warnings.append(
                    f"The excitation selects no slice, so the object is taken to be {1e3 * _USUAL_THICKNESS_M:g} mm "
                    "thick for the spoilers. Give pulseq.slice_thickness_mm."
                )
            return stated or _USUAL_THICKNESS_M
        if stated is not None and 1 / _SAME_THICKNESS <= stated / measured <= _SAME_THICKNESS:
            return stated
        if stated is not None:
            warnings.append(
                f"The file states a slice of {1e3 * stated:.3g} mm, but its pulse selects {1e3 * measured:.3g} mm, "
                "which is what the model uses."
            )
        return measured

    def _timing_warnings(self, file: PulseqFile) -> list[str]:
        warnings = []
        if self.heartbeats_ms is None and (count := len(pulseq_timing.triggers(file.blocks))) > 1:
            warnings.append(
                f"The file waits for {count} triggers, and the model takes each to come at once. If the scan "
                "was gated, T1 and T2 are wrong: give the recorded intervals as pulseq.heartbeats_ms."
            )
        if self.field_strength_t is None and any(b.rf and b.rf.frequency_ppm for b in file.blocks):
            warnings.append(
                f"The file has frequency offsets in ppm, and the field is taken to be {_USUAL_FIELD_T:g} T. "
                "Give pulseq.field_strength_t if it was not."
            )
        return warnings


def _stated_sizes(file: PulseqFile, slice_axis: int) -> tuple[tuple[float, float] | None, float | None]:
    """The field of view and the thickness, in metres, as far as the FOV definition has them."""
    sizes = file.numbers("FOV")[:3]
    if max(sizes, default=0) > _MOST_FOV_M:
        sizes = [size / 1e3 for size in sizes]
    thickness = None
    if len(sizes) == 3:
        # Scripts that turn the slice onto another axis do not always turn the definition with it.
        thickness = sizes.pop(slice_axis if sizes[slice_axis] <= sizes[2] else 2)
    view = (sizes[0], sizes[-1]) if sizes and 0 < min(sizes) <= max(sizes) <= _MOST_FOV_M else None
    return view, thickness if thickness and thickness > 0 else None
