"""The spec of a pulse's export, and the pulse on the scanner's rasters."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Pulse, averaged
from spinsmith_workers.formats import pulseq_sense
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.pulse.sections.parts import OwnPulse
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec
from spinsmith_workers.kinds.pulse.sections.spec import Position
from spinsmith_workers.sections.scanner import LIMITS, Scanner

_MAX_OFFSETS, _MAX_RF_SAMPLES = 128, 4_000_000
"""The latter, over all offsets, makes a file of about 100 MB."""
_ROUNDING = 2e-6
"""What a file may make of two samples that were equal, as a share of the peak."""
_RAMP_PARTS = 4
"""Steps that follow a ramp from one gradient sample to the next, to a sixteenth of its effect."""


@dataclass(frozen=True, eq=False)
class Rastered:
    """RF in T on the RF raster, and the gradient in T/m on its own."""

    rf_t: ComplexArray
    gradient_t_per_m: FloatArray
    raster_s: float
    interpolated: bool = False
    """Whether the gradient's steps were too steep to hold."""

    def pulse(self, ramped: bool = False) -> Pulse:
        """In the longest steps that lose nothing. If `ramped`, the gradient runs straight between its samples."""
        steps, count = self.rf_t.size // self.gradient_t_per_m.size, self.gradient_t_per_m.size
        changes = np.abs(np.diff(self.rf_t)) > _ROUNDING * np.abs(self.rf_t).max()
        held = int(np.gcd.reduce(np.flatnonzero(changes) + 1, initial=steps))
        rf, parts = self.rf_t.reshape(-1, held).mean(axis=1), steps // held
        if not ramped:
            return Pulse(rf, np.repeat(self.gradient_t_per_m, parts), self.raster_s / parts)
        finer = math.ceil(_RAMP_PARTS / parts)
        times = (np.arange(count * parts * finer) + 0.5) / (parts * finer) - 0.5
        gradient = np.interp(times, np.arange(count), self.gradient_t_per_m)
        return Pulse(np.repeat(rf, finer), gradient, self.raster_s / (parts * finer))


class PulseExportSpec(Spec):
    """A pulse and its gradient, in a Pulseq file."""

    kind: Literal["pulse-export"]
    pulse: OwnPulse
    """On any time step, with or without a gradient."""
    design: PulseSpec | None = None
    """The spec that the pulse was designed to. The file is simulated against its tolerances."""
    pulse_type: Purpose | None = None
    """By default the design's. An excitation gets its rephaser."""
    slice_offsets_mm: list[Position] = Field(default=[0.0], min_length=1, max_length=_MAX_OFFSETS)
    """The file plays the pulse once for each, with its slices moved by so much."""
    conjugate_rf: bool | None = None
    """Whether the file has the conjugate of `rf_ut`. By default it does under a gradient, which puts the slices
    where Pulseq's convention has them. False is for a scanner that mirrors them."""
    scanner: Scanner = Scanner()
    """What is left out is the design's."""

    @model_validator(mode="after")
    def _inherit(self) -> Self:
        if not self.design:
            return self
        if self.pulse_type not in (None, self.design.pulse_type):
            raise FieldError("pulse_type", f"differs from the design's, {self.design.pulse_type}; remove it")
        stated = self.scanner.model_fields_set
        inherited = dict(self.design.scanner) | {name: getattr(self.design, name) for name in LIMITS}
        left = inherited.keys() - stated - ({"rf_raster_us"} if "gradient_raster_us" in stated else set())
        try:
            scanner = self.scanner.model_copy(
                update={name: inherited[name] for name in left}
            ).with_rf_raster()
        except FieldError as error:
            raise FieldError(f"scanner.{error.field}", str(error)) from None
        return self.model_copy(update={"scanner": scanner, "pulse_type": self.design.pulse_type})

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.scanner.check_rasters()
        played = self.rastered()
        if any(self.slice_offsets_mm) and not played.gradient_t_per_m.any():
            raise FieldError("slice_offsets_mm", "cannot move a pulse that has no gradient; remove it")
        if played.rf_t.size * len(self.slice_offsets_mm) > _MAX_RF_SAMPLES:
            raise FieldError(
                "slice_offsets_mm", f"would make over {_MAX_RF_SAMPLES} RF samples; give fewer at a time"
            )
        if np.abs(played.rf_t).max() < 1e-3 * np.abs(self.pulse.pulse().rf_t).max():
            raise FieldError(
                "scanner.rf_raster_us", "is so coarse that the RF averages out; check it, and pulse.dt_s"
            )
        limits = peaks(played.gradient_t_per_m, played.raster_s)
        self.scanner.check("the pulse", "design again for this scanner", *limits, np.abs(played.rf_t).max())
        return self

    @property
    def file_sense(self) -> int:
        """The sense in which the RF is written: Pulseq's, unless `conjugate_rf` makes it the other."""
        if self.conjugate_rf is None:
            return pulseq_sense.FILE
        return -self.pulse.sense if self.conjugate_rf else self.pulse.sense

    def rastered(self) -> Rastered:
        """The pulse with the mean of each step of the rasters, so that its areas stay as they are."""
        pulse, scanner = self.pulse.pulse(), self.scanner
        raster, given, step = scanner.gradients.raster, pulse.gradient_t_per_m, self.pulse.gradient_step_s
        gradient = averaged(given, pulse.dt_s, raster, given[-1])
        too_steep = step > 1.001 * raster and peaks(gradient, raster)[1] > scanner.max_slew_t_per_m_per_s
        if too_steep:
            values = 1e-3 * self.pulse.gradient_mt_per_m.values
            gradient = np.interp(
                (np.arange(gradient.size) + 0.5) * raster / step - 0.5, np.arange(values.size), values
            )
        rf = averaged(pulse.rf_t, pulse.dt_s, raster / scanner.rf_steps)[: gradient.size * scanner.rf_steps]
        return Rastered(
            np.pad(rf, (0, gradient.size * scanner.rf_steps - rf.size)), gradient, raster, too_steep
        )
