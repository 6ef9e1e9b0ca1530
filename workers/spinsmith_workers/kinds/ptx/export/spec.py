"""The spec of a `ptx-export` job, and the pulses that follow from it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.scanner import check_peaks, off_raster
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_kernels.ptx.reversal import played_backwards
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats.pulseq.rf_shims import MAX_SHIM_CHANNELS
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.ptx.sections.channels import MAX_CHANNELS
from spinsmith_workers.kinds.ptx.sections.check_file import CheckFile, CheckVoxels
from spinsmith_workers.kinds.ptx.sections.conventions import (
    REFERENCE_HZ,
    Conventions,
    check_protons,
    file_sign,
)
from spinsmith_workers.kinds.ptx.sections.excitation import LEAST_FLIP_DEG, WindowedSinc
from spinsmith_workers.kinds.ptx.sections.maps import AS_LIST, Millimetres
from spinsmith_workers.kinds.ptx.sections.units import (
    PER_VOLT,
    B1Unit,
    magnitude_doubt,
    may_be_per_volt,
    to_microtesla,
)
from spinsmith_workers.kinds.ptx.sections.waveforms import GivenPulse
from spinsmith_workers.sections.scanner import Scanner

_MAX_RF_SAMPLES = 10_000_000
"""Of all slices and channels. The file is text, and this is 300 MB of it at the worst."""


class PtxExportSpec(Spec):
    """A shim or a parallel-transmit pulse, in a Pulseq file."""

    kind: Literal["ptx-export"]
    weights: Annotated[Array, Holds(np.complex128, axes=(1, 2))] | None = None
    """The shim to write, as (channels,) or (slices, channels). Give either this or `pulse`."""
    target: float = Field(default=1.0, gt=1e-30, lt=1e30)
    """The field that the shim's weights make, as in its design. The weights are scaled from it to the flip angle of
    `excitation`. A `pulse` is not scaled."""
    excitation: WindowedSinc | None = None
    """The pulse on which a shim is played; `spinsmith export` takes the design's. If you leave out its flip angle and
    the design was in volts, that angle is lowered until the pulse takes no more volts than the design."""
    shim_as: Literal["rf-shims", "waveforms"] = "rf-shims"
    """How a shim is written: with Pulseq's extension `RF_SHIMS`, or as a waveform for each channel. Choose
    `waveforms` for a pTx-Pulseq interpreter, for Pulseq 1.4, or for more than 20 channels. A `pulse` is always written
    as waveforms."""
    pulse: GivenPulse | None = None
    """The parallel-transmit pulse to write, such as a design's `pulse.npz`. Give either this or `weights`."""
    tr_ms: float | None = Field(default=None, gt=0, le=1e6)
    """For a `pulse`: the time from one slice's pulse to the next, over which power and SAR are averaged. `spinsmith
    export` takes the design's. Without it, the pulses follow each other at once."""
    check: CheckFile | None = None
    """The `check.npz` of the design or evaluation, which `spinsmith export` fills in. Without it, neither the flip
    angles nor the amplitude, power and SAR of the file are checked."""
    b1_unit: B1Unit | None = None
    """The unit of the maps on which the drive was designed. You are asked for it if the design did not state it and
    its maps may not be relative, or if there is no `check`."""
    reference_voltage_v: float | None = Field(default=None, ge=0.1, le=5000)
    """The voltage that one channel plays when the file asks that channel for 500 Hz. A drive in volts needs it. It
    need not be the reference voltage that the console shows for the whole coil."""
    slice_positions_mm: Annotated[list[Millimetres], Field(min_length=1, max_length=1024), AS_LIST] | None = (
        None
    )
    """Where the slices are played, counted from the isocentre along the maps' slice axis; by default, where they were
    designed. Give one for each slice's drive, or any number for a single drive."""
    scanner: Scanner = Scanner()
    """The scanner that is to play the file: its limits and rasters, and its conventions for channels, phases and
    axes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.weights is None) == (self.pulse is None):
            raise FieldError("weights", "or else pulse is needed; give one of the two")
        for key in ["tr_ms"] if self.weights else ["excitation"]:
            if getattr(self, key) is not None:
                mend = "a shim; set excitation.tr_ms" if self.weights else "a pulse; remove it"
                raise FieldError(key, f"does not apply to {mend}")
        check_protons(self.scanner)
        self.scanner.check_rasters()
        if self.uses_extension and self.scanner.writes_1_4:
            fault = f"is rf-shims, which Pulseq {self.scanner.pulseq_version} does not have"
            raise FieldError("shim_as", f"{fault}; set it to waveforms")
        if self.uses_extension and (channels := self.shims.shape[1]) > MAX_SHIM_CHANNELS:
            fault = (
                f"is rf-shims, whose line has room for {MAX_SHIM_CHANNELS} channels and not for {channels}"
            )
            raise FieldError("shim_as", f"{fault}; set it to waveforms")
        if self.pulse:
            self.pulse.check_sign(self.scanner)
        if self.in_volts != (self.reference_voltage_v is not None):
            raise FieldError(
                "reference_voltage_v",
                "is missing. The drive is in volts, and a Pulseq file in hertz; give the volts that your "
                f"interpreter plays on one channel when the file asks that channel for {REFERENCE_HZ:g} Hz"
                if self.in_volts
                else "does not apply, since the maps were relative; remove it",
            )
        self._check_pulses()
        return self.model_copy(update={"excitation": self.played_excitation}) if self.weights else self

    def _check_pulses(self) -> None:
        pulses, scanner, key = self.pulses, self.scanner, "pulse" if self.pulse else "weights"
        if (check := self.checks) and (
            check.b1.shape[1] != self.channels or check.drive.max() >= len(pulses)
        ):
            raise FieldError(
                "check", f"has other channels or slices than {key}; give that of the same result"
            )
        samples = len(self.positions) * len(pulses[0].rf) * scanner.rf_steps
        if samples * (1 if self.uses_extension else self.channels) > _MAX_RF_SAMPLES:
            raise FieldError(key, f"makes over {_MAX_RF_SAMPLES:,} RF samples; export fewer slices at a time")
        if self.tr_ms is not None and self.tr_ms < 1e3 * pulses[0].duration * (1 - 1e-9):
            raise FieldError("tr_ms", f"is less than the pulse's {1e3 * pulses[0].duration:.4g} ms; raise it")
        limits = np.max([pulse.gradient_peaks(self.to_file_axes) for pulse in pulses], axis=0)
        mend = "design again for this scanner, with dt_s at its gradient raster"
        check_peaks(scanner.hardware, "the pulse", mend, *limits)
        if self.weights:
            mend = "lower excitation.flip_deg, or raise excitation.duration_ms"
            check_peaks(
                scanner.hardware, "the excitation", mend, b1=self.played_excitation.peak_ut(scanner) / 1e6
            )

    @property
    def uses_extension(self) -> bool:
        return self.weights is not None and self.shim_as == "rf-shims"

    @cached_property
    def unit(self) -> B1Unit:
        """That of the maps as the drive was designed on them. It is never guessed."""
        check = self.check.content if self.check else None
        known = check.unit if check else "uT/V" if self.pulse and self.pulse.rf_v else None
        if known:
            if self.b1_unit and (self.b1_unit in PER_VOLT) != (known in PER_VOLT):
                raise FieldError("b1_unit", f"is {self.b1_unit}, which contradicts the design; remove it")
            return known
        if self.b1_unit == "nT/V" and self.pulse:
            fault = "is nT/V, but the pulse was designed as if the maps were 1000 times stronger"
            raise FieldError("b1_unit", f"{fault}; design it again with b1_unit")
        doubt = check and magnitude_doubt(check.b1 * to_microtesla(self.b1_unit), self.b1_unit)
        if doubt and self.b1_unit:
            raise FieldError("b1_unit", f"{doubt}; check it, or state it in the design with trust_maps")
        if self.b1_unit is None and (not check or doubt or may_be_per_volt(check.b1)):
            raise FieldError(
                "b1_unit",
                "is missing, and the strength of the RF depends on it; state whether the design's maps were in "
                "uT/V, in nT/V, or relative, with 1 for the nominal field",
            )
        return self.b1_unit or "relative"

    @property
    def in_volts(self) -> bool:
        return self.unit in PER_VOLT

    @property
    def hertz(self) -> float:
        """In the file, for a drive of 1."""
        return (
            REFERENCE_HZ / self.reference_voltage_v if self.reference_voltage_v else self.scanner.gamma / 1e6
        )

    @cached_property
    def checks(self) -> CheckVoxels | None:
        """With the maps in microtesla for a drive of 1."""
        check = self.check.content if self.check else None
        return check and replace(check, b1=check.b1 * to_microtesla(self.unit))

    @cached_property
    def shims(self) -> ComplexArray:
        """The weights as (slices, channels)."""
        assert self.weights
        values = self.weights.values
        shims = values.reshape(1, -1) if 1 in values.shape and not self.check else np.atleast_2d(values)
        if shims.shape[1] > MAX_CHANNELS or len(shims) > 1024:
            raise FieldError("weights", f"has shape {values.shape}; give ([slices,] channels)")
        if not 1e-30 < np.abs(shims).max(axis=1).min() <= np.abs(shims).max() < 1e30:
            raise FieldError(
                "weights", "holds a shim that is zero or absurdly large; check its key and scale"
            )
        return shims

    @cached_property
    def played_excitation(self) -> WindowedSinc:
        """The shim's pulse. If its flip angle is left open, it takes no more volts than a design in volts.

        A design that did not know its unit had a `target` of no physical size, which sets no flip angle.
        """
        excitation = self.excitation or WindowedSinc()
        if "flip_deg" in excitation.model_fields_set or not (self.checks and self.checks.unit in PER_VOLT):
            return excitation
        share = min(1.0, self.target / excitation.peak_ut(self.scanner))
        return excitation.model_copy(update={"flip_deg": max(share * excitation.flip_deg, LEAST_FLIP_DEG)})

    @property
    def limits_on_weights(self) -> bool:
        """Limits on relative weights say nothing about a pulse. Limits on volts hold for any."""
        return bool(self.checks and self.checks.limits_on_weights and not self.in_volts)

    @cached_property
    def limited_shims(self) -> tuple[ComplexArray, DriveLimits]:
        """The weights in the terms of their limits: as designed, or at the peak of the pulse."""
        check = self.checks
        if check and self.limits_on_weights:
            return self.shims, check.budget.drive_limits()
        duty = self.played_excitation.duty_cycle(self.scanner)
        limits = check.budget.drive_limits(mean_square=duty) if check else DriveLimits.none(self.channels)
        return self.peak_over_design * self.shims, limits

    @property
    def peak_over_design(self) -> float:
        """The drive at the peak of the shim's pulse, over its weights."""
        return self.played_excitation.peak_ut(self.scanner) / (self.target * to_microtesla(self.unit))

    @cached_property
    def pulses(self) -> list[Waveform]:
        """One, or one for each slice, on the scanner's gradient raster and along the maps' axes."""
        raster = self.scanner.gradients.raster
        if self.pulse is None:
            excitation, scale = self.played_excitation, self.target * to_microtesla(self.unit)
            train, flip = excitation.train(self.scanner), math.radians(excitation.flip_deg)
            return [train.waveform(shim[None] / scale, np.zeros((1, 3)), flip) for shim in self.shims]
        given = self.pulse.pulses
        steps = round(given[0].dt / raster)
        if off_raster(given[0].dt, raster) or not steps:
            fault = f"{1e6 * given[0].dt:.6g} us is off the gradient raster of {1e6 * raster:g} us"
            raise FieldError("pulse.dt_s", f"{fault}; design again for this scanner")
        if len(given) * given[0].rf.size * steps > _MAX_RF_SAMPLES:
            raise FieldError(
                "pulse", f"makes over {_MAX_RF_SAMPLES:,} RF samples; export fewer slices at a time"
            )
        return [replace(pulse.finer(steps), dt=raster) for pulse in given]

    @property
    def channels(self) -> int:
        return int(self.pulses[0].rf.shape[1])

    @cached_property
    def conventions(self) -> Conventions:
        return Conventions.of(self.scanner, self.channels)

    @property
    def played_sign(self) -> int:
        return file_sign(self.scanner)

    @property
    def designed_sign(self) -> int:
        """The `map_phase_sign` that a pulse was designed for. A shim suits either."""
        if self.pulse is None:
            return self.played_sign
        return self.pulse.map_phase_sign or self.scanner.map_phase_sign or 1

    @cached_property
    def played_pulses(self) -> list[Waveform]:
        """`pulses` for spins that precess as the file has them."""
        if self.played_sign == self.designed_sign:
            return self.pulses
        return played_backwards(
            self.pulses, self.scanner.gradients, self.is_selective, self.use == "excitation"
        )

    @cached_property
    def to_file_axes(self) -> FloatArray:
        """Turns a gradient along the maps' axes into one along the file's."""
        axes = self.pulse.axes.values if self.pulse and self.pulse.axes else np.eye(3)
        return self.conventions.axes @ (self.check.content.axes if self.check else axes)

    @property
    def use(self) -> Purpose:
        return (self.pulse and self.pulse.pulse_type) or "excitation"

    @property
    def is_selective(self) -> bool:
        return self.pulse is None or self.pulse.is_selective

    @cached_property
    def positions(self) -> FloatArray:
        """Of the slices in metres: one for each pulse, or any number if there is one pulse."""
        count, key = len(self.pulses), "slice_positions_mm"
        if not self.is_selective:
            if self.slice_positions_mm:
                raise FieldError(key, "does not apply to a pulse that selects no slice; remove it")
            return np.zeros(count)
        if self.slice_positions_mm:
            positions = np.array(self.slice_positions_mm) / 1e3
        elif self.pulse and self.pulse.slice_position_mm:
            positions = self.pulse.slice_position_mm.values / 1e3
        else:
            positions = self.check.content.slice_positions if self.check else np.zeros(1)
        if not (np.abs(positions) <= 1).all() or not len(positions) or count not in (1, len(positions)):
            raise FieldError(
                key, f"should say where each of the {count} slices is, from the isocentre; give them"
            )
        return np.asarray(positions)

    @property
    def period_s(self) -> float:
        """The least time from one pulse to the next."""
        return ((self.played_excitation.tr_ms if self.weights else self.tr_ms) or 0.0) / 1e3
