"""The spec of a pulse's export, and the pulse on the scanner's rasters."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.hardware.scanner import check_peaks
from spinsmith_kernels.pulse.playing import rastered, slice_gradient
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats.pulseq import sense as pulseq_sense
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.pulse.sections.own_pulse import OwnPulse
from spinsmith_workers.kinds.pulse.sections.pair import EchoTrainSpec, OwnRefocusing
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec
from spinsmith_workers.kinds.pulse.sections.spec import Position
from spinsmith_workers.kinds.pulse.sections.units import given
from spinsmith_workers.sections.scanner import LIMITS, Scanner

_MAX_OFFSETS, _MAX_RF_SAMPLES = 128, 4_000_000
"""The latter, over all offsets, makes a file of about 100 MB."""
_MAX_PULSES = 2048
"""Refocusing pulses over all offsets. PyPulseq takes about a minute for so many."""


class PulseExportSpec(Spec):
    """A pulse and its gradient, or a pair with its crushers, in a Pulseq file."""

    kind: Literal["pulse-export"]
    pulse: OwnPulse
    """The pulse to write, with or without a gradient. It may have any time step, and is resampled onto the scanner's
    rasters."""
    refocusing: OwnRefocusing | None = None
    """A refocusing pulse. With it, `pulse` is an excitation, and the file plays the two as an echo train with
    crushers."""
    echo_train: EchoTrainSpec | None = None
    """How the pair is played. What you leave out is taken from the `design`."""
    design: PulseSpec | None = None
    """The spec that the pulse was designed to, which `spinsmith export` fills in. The job fails if the file misses
    one of its tolerances, and warns of a missed safeguard. Without it, the slice profile is not checked."""
    pulse_type: Purpose | None = None
    """What the pulse is for; by default, what the `design` says. Only an excitation gets a rephaser."""
    slice_offsets_mm: list[Position] = Field(default=[0.0], min_length=1, max_length=_MAX_OFFSETS)
    """The file plays the pulse once for each of these distances, with its slices moved by so much. The amplifier's
    errors grow with the distance, so for a large one, design the pulse at that position."""
    conjugate_rf: bool | None = None
    """Whether the file holds the complex conjugate of `rf_ut`. Leave it out, and slices and bands lie where you asked
    by Pulseq's convention: it is then true under a gradient, and false without one. The other value is for a scanner
    that mirrors them, and draws a warning."""
    scanner: Scanner = Scanner()
    """The scanner that is to play the file. What you leave out is taken from the `design`."""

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
    def _pair(self) -> Self:
        if not self.refocusing:
            if self.echo_train:
                raise FieldError("echo_train", "needs a refocusing pulse; add refocusing, or remove it")
            return self
        if self.pulse_type not in (None, "excitation") or not self.pulse.gradient_mt_per_m.values.any():
            raise FieldError("refocusing", "follows an excitation that selects a slice; give that as pulse")
        stated = self.echo_train.model_dump(exclude_none=True) if self.echo_train else {}
        train = (
            ((self.design and self.design.echo_train) or EchoTrainSpec())
            .model_copy(update=stated)
            .completed()
        )
        if given(train.echoes) * len(self.slice_offsets_mm) > _MAX_PULSES:
            raise FieldError(
                "slice_offsets_mm", f"would make over {_MAX_PULSES} echoes; give fewer at a time"
            )
        return self.model_copy(update={"pulse_type": "excitation", "echo_train": train})

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.scanner.check_rasters()
        all_played, raster = self.rastered(), self.scanner.gradients.raster
        if any(self.slice_offsets_mm) and not all_played[0].gradient.any():
            raise FieldError("slice_offsets_mm", "cannot move a pulse that has no gradient; remove it")
        if sum(played.rf.size for played in all_played) * len(self.slice_offsets_mm) > _MAX_RF_SAMPLES:
            raise FieldError(
                "slice_offsets_mm", f"would make over {_MAX_RF_SAMPLES} RF samples; give fewer at a time"
            )
        for name, own, played in zip(
            ("the pulse", "the refocusing pulse"), self.pulses, all_played, strict=False
        ):
            if (peak := np.abs(played.rf).max()) < 1e-3 * np.abs(own.pulse().rf_t).max():
                raise FieldError(
                    "scanner.rf_raster_us", "is so coarse that the RF averages out; check it, and pulse.dt_s"
                )
            limits = peaks(slice_gradient(played, raster), raster)
            check_peaks(self.scanner.hardware, name, "design again for this scanner", *limits, peak)
        return self

    @property
    def pulses(self) -> list[OwnPulse]:
        """The pulse, and any that refocuses it."""
        return [self.pulse, self.refocusing] if self.refocusing else [self.pulse]

    @property
    def file_sense(self) -> int:
        """The sense in which the RF is written: Pulseq's, unless `conjugate_rf` makes it the other."""
        if self.conjugate_rf is None:
            return pulseq_sense.FILE
        return -self.pulse.sense if self.conjugate_rf else self.pulse.sense

    def rastered(self) -> list[Waveform]:
        """`pulses` on the scanner's rasters."""
        return [rastered(each.pulse(), self.scanner.hardware, each.gradient_step_s) for each in self.pulses]
