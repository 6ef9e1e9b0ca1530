"""The spec of a FISP spiral scan, and its timing. What cannot be played is refused here, with the reason."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.gradients import Trapezoid, follow, peaks
from spinsmith_kernels.mrf.signal.schedule import Schedule
from spinsmith_workers.framework.spec import FieldError, Section, Spec
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import SpiralSpec, TrajectorySpec
from spinsmith_workers.sections.pulseq import off_raster
from spinsmith_workers.sections.scanner import Scanner

_ADC_MULTIPLE = 4
_MAX_READOUT_S = 0.1
_MAX_READOUT_VALUES = 2_000_000
_CRUSHER_CYCLES = 8
# A hyperbolic secant (Silver et al. 1985), at four times the adiabatic threshold.
_INVERSION_S, _BETA, _MU, _ADIABATICITY = 0.01, 800.0, 4.9, 4.0


class Excitation(Section):
    """A sinc pulse in a Hann window."""

    slice_thickness_mm: float = Field(default=5, ge=0.1, le=500)
    duration_ms: float = Field(default=1.6, ge=0.1, le=20)
    time_bandwidth: float = Field(default=4, ge=1, le=20)


class SequenceExportSpec(Spec):
    """A schedule as a complete FISP spiral scan, in a Pulseq file."""

    kind: Literal["sequence-export"]
    schedule: ScheduleSpec = ScheduleSpec()
    te_ms: float = Field(default=2.0, gt=0, le=1000)
    """From the centre of a pulse to the first sample, where the schedule has no echo times."""
    round_to_raster: bool = False
    """Move each TR and TE to the nearest step of the gradient raster, instead of refusing it."""
    trajectory: TrajectorySpec = Field(default={}, validate_default=True)
    matrix: int = Field(default=256, ge=16, le=1024)
    field_of_view_mm: float | None = Field(default=None, ge=10, le=1000)
    """Of a trajectory of your own. A spiral has its own."""
    dwell_us: float | None = Field(default=None, ge=0.1, le=100)
    """The time between the samples of a trajectory of your own."""
    excitation: Excitation = Excitation()
    inversion: bool = True
    """Begin with an adiabatic inversion and its crusher, and the first pulse right after them."""
    spoiler_cycles: float = Field(default=4, ge=1, le=100)
    """The turns of phase across the slice that the spoiler adds after each readout."""
    scanner: Scanner = Scanner()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in "field_of_view_mm", "dwell_us":
            if self.trajectory.k is not None and getattr(self, name) is None:
                raise FieldError(name, "is missing; a trajectory of your own cannot be played without it")
            if self.trajectory.k is None and getattr(self, name) is not None:
                raise FieldError(name, f"goes with a trajectory of your own; set trajectory.spiral.{name}")
        FispPlan(self).check()
        return self


@dataclass(frozen=True)
class Readout:
    """Gradients (arms, steps) in T/m, from rest to rest, and the samples of `k` (arms, samples) in 1/m."""

    k: ComplexArray
    gradients: ComplexArray
    lead: int
    """The steps before the first sample."""
    adc_delay: float
    adc_samples: int
    adc_end: int


class FispPlan:
    """The events of a scan. Whole numbers count steps of the gradient raster."""

    def __init__(self, spec: SequenceExportSpec) -> None:
        self.spec, self.scanner, self.system = spec, spec.scanner, spec.scanner.gradients
        spiral = spec.trajectory.spiral or SpiralSpec()
        self.field_of_view = (spec.field_of_view_mm or spiral.field_of_view_mm) / 1e3
        self.dwell = (spec.dwell_us or spiral.dwell_us) / 1e6
        self.thickness = spec.excitation.slice_thickness_mm / 1e3
        self.schedule: Schedule = spec.schedule.build(spec.te_ms)
        self.tr, self.te = self._in_steps(self.schedule.tr), self._in_steps(self.schedule.te)
        self.dead_time = self.system.steps(self.scanner.rf_dead_time_us / 1e6)
        self.ringdown = self.system.steps(self.scanner.rf_ringdown_us / 1e6)

        duration = spec.excitation.duration_ms / 1e3
        cycle = 1 / (self.scanner.gamma * self.thickness)  # The area that winds one turn across the slice.
        gradient = spec.excitation.time_bandwidth / duration * cycle
        self.select = Trapezoid(gradient, self.system.ramp_steps(gradient), self.system.steps(duration))
        self.rf_start = max(self.select.ramp, self.dead_time)
        self.rf_centre = self.rf_start + self.select.flat // 2
        self.excitation_steps = self.rf_start + self.select.flat + max(self.select.ramp, self.ringdown)
        self.rephaser = self.system.shortest(
            -gradient * (duration + self.select.ramp * self.system.raster) / 2
        )
        self.spoiler = self.system.shortest(spec.spoiler_cycles * cycle)
        self.crusher = self.system.shortest(_CRUSHER_CYCLES * cycle)

    @cached_property
    def sinc(self) -> FloatArray:
        """The excitation pulse for one radian, in Hz, on the RF raster."""
        count = self.select.flat * self.scanner.rf_steps
        time = (np.arange(count) + 0.5) / count - 0.5
        shape = np.sinc(self.spec.excitation.time_bandwidth * time) * np.cos(np.pi * time) ** 2
        return np.asarray(shape / (2 * np.pi * shape.sum() * self.scanner.rf_raster_us / 1e6))

    @cached_property
    def secant(self) -> ComplexArray:
        """The inversion pulse, in Hz, on the RF raster."""
        count = self.system.steps(_INVERSION_S) * self.scanner.rf_steps
        envelope = 1 / np.cosh(_BETA * (np.arange(count) + 0.5 - count / 2) * self.scanner.rf_raster_us / 1e6)
        peak = _BETA * math.sqrt(_MU * _ADIABATICITY) / (2 * np.pi)
        return np.asarray(peak * envelope ** (1 + 1j * _MU))

    @cached_property
    def readout(self) -> Readout:
        """Each arm with the gradients that lead into it and rewind it."""
        k, raster = self._arms(), self.system.raster
        # A sample is taken in the middle of its dwell, and the ADC can start only on the RF raster.
        rf_raster = self.scanner.rf_raster_us / 1e6
        early = math.floor(self.dwell / 2 / rf_raster + 1e-6) * rf_raster
        middles, starts = follow(
            k / self.scanner.gamma, self.dwell * (np.arange(k.shape[1]) + 0.5) - early, raster
        )
        mend = "design the trajectory for this scanner" + (
            ", and check dwell_us" if self.spec.dwell_us else ""
        )
        self.scanner.check("the readout", mend, *peaks(middles, raster))
        ends = starts + middles.sum(axis=1) * raster
        before = [
            self.system.rewind(-start, arm[0])[::-1] for start, arm in zip(starts, middles, strict=True)
        ]
        after = [self.system.rewind(end, arm[-1]) for end, arm in zip(ends, middles, strict=True)]
        adc_dead_time = self.scanner.adc_dead_time_us / 1e6
        lead = max(*map(len, before), self.system.steps(adc_dead_time + early))
        samples = _ADC_MULTIPLE * math.ceil(k.shape[1] / _ADC_MULTIPLE)
        adc_end = lead + self.system.steps(samples * self.dwell - early)
        steps = max(
            lead + middles.shape[1] + max(map(len, after)), adc_end + self.system.steps(adc_dead_time)
        )
        gradients = np.zeros((len(k), steps), complex)
        for row, *parts in zip(gradients, before, middles, after, strict=True):
            whole = np.concatenate(parts)
            row[lead - len(parts[0]) :][: len(whole)] = whole
        return Readout(k, gradients, lead, lead * raster - early, samples, adc_end)

    @property
    def readout_steps(self) -> int:
        """The length of the block that reads, rewinds and spoils."""
        return max(self.readout.gradients.shape[1], self.readout.adc_end + self.spoiler.steps)

    @property
    def shortest_te(self) -> int:
        """The echo time with no wait in it."""
        return self.excitation_steps - self.rf_centre + self.rephaser.steps + self.readout.lead

    def shortest_tr(self) -> NDArray[np.int64]:
        """For each pulse, the TR with no wait after the spoiler."""
        return self.rf_centre + self.te - self.readout.lead + self.readout_steps

    def milliseconds(self, steps: float) -> float:
        """A number of steps as a time."""
        return float(steps) * self.scanner.gradient_raster_us / 1e3

    def check(self) -> None:
        """Raise a `FieldError` that says why the scan cannot be played, if it cannot."""
        self._check_rasters()
        thicker = "lengthen excitation.duration_ms, or lower excitation.time_bandwidth"
        b1 = np.abs(self.schedule.flip).max() * self.sinc.max() / self.scanner.gamma
        self.scanner.check("the excitation", thicker, gradient=self.select.amplitude, b1=b1)
        if self.spec.inversion:
            self.scanner.check(
                "the inversion",
                "raise it, or set inversion to false",
                b1=abs(self.secant).max() / self.scanner.gamma,
            )
        if self.te.min() < self.shortest_te:
            raise FieldError(
                self._field("te_ms"),
                f"{self.milliseconds(self.te.min()):g} ms is too short for half the pulse and its rephaser; "
                f"give at least {self.milliseconds(self.shortest_te):g}, or shorten excitation.duration_ms",
            )
        shortest = self.shortest_tr()
        if (short := np.flatnonzero(self.tr < shortest)).size:
            worst = short[np.argmax((shortest - self.tr)[short])]
            reading = self.readout.adc_end - self.readout.lead
            parts = self.rf_centre, self.te[worst], reading, self.readout_steps - self.readout.adc_end
            raise FieldError(
                "schedule.tr_ms",
                f"{short.size} TRs are too short for the readout. Pulse {worst + 1} has "
                f"{self.milliseconds(self.tr[worst]):g} ms and needs {self.milliseconds(shortest[worst]):g}: "
                "{:g} to the pulse's centre, {:g} TE, {:g} readout and {:g} to rewind and spoil. "
                "Design with longer TRs, or use more arms".format(*map(self.milliseconds, parts)),
            )

    def _check_rasters(self) -> None:
        raster, raster_us = self.system.raster, self.scanner.gradient_raster_us
        if off_raster(self.spec.excitation.duration_ms / 1e3, 2 * raster):
            mend = f"make it a multiple of {2 * raster_us:g} us"
            raise FieldError("excitation.duration_ms", f"puts the pulse's centre off the raster; {mend}")
        if off_raster(self.dwell, self.scanner.adc_raster_us / 1e6) or off_raster(self.dwell, 1e-9):
            field = "dwell_us" if self.spec.dwell_us else "trajectory.spiral.dwell_us"
            raise FieldError(
                field, f"should be a multiple of the ADC raster, {self.scanner.adc_raster_us:g} us"
            )
        for name, times in ("tr_ms", self.schedule.tr), ("te_ms", self.schedule.te):
            if (off := np.flatnonzero(off_raster(times, raster))).size and not self.spec.round_to_raster:
                raise FieldError(
                    self._field(name),
                    f"{off.size} values are off the {raster_us:g} us raster, such as "
                    f"{1e3 * times[off[0]]:.7g} ms at pulse {off[0] + 1}; "
                    f"set round_to_raster to true to move them by up to {raster_us / 2:g} us",
                )

    def _field(self, name: str) -> str:
        return name if name == "te_ms" and self.spec.schedule.te_ms is None else f"schedule.{name}"

    def _in_steps(self, times: FloatArray) -> NDArray[np.int64]:
        return np.round(times / self.system.raster).astype(np.int64)

    def _arms(self) -> ComplexArray:
        """The arms that are played, in 1/m."""
        trajectory = self.spec.trajectory
        if trajectory.k is None:
            spiral = (trajectory.spiral or SpiralSpec()).build(self.spec.matrix)
            # The length of one arm bounds the memory of all.
            self._check_size(
                spiral.arms, dataclasses.replace(spiral, arms=1, dwell=1e-4).trajectory().size * 1e-4
            )
            k = spiral.trajectory()
        else:
            k = trajectory.k.values
            self._check_size(len(k), k.shape[1] * self.dwell)
        if k.shape[1] < 4 or np.abs(k[:, 0]).max() > 0.05:
            raise FieldError("trajectory", "should have arms of several samples that start at the centre")
        return np.asarray(k[: self.schedule.pulses] * self.spec.matrix / self.field_of_view)

    def _check_size(self, arms: int, duration: float) -> None:
        if duration > _MAX_READOUT_S:
            raise FieldError("trajectory", f"an arm takes {1e3 * duration:.0f} ms; use more and shorter arms")
        if arms * duration / min(self.dwell, self.system.raster) > _MAX_READOUT_VALUES:
            raise FieldError("trajectory", f"has over {_MAX_READOUT_VALUES:,} samples; use fewer arms")
