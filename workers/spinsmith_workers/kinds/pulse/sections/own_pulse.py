"""A pulse that a spec gives as arrays."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.problem import MAX_DURATION_S, MIN_SAMPLES
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.formats.pulseq import sense as pulseq_sense
from spinsmith_workers.formats.pulseq.pulse_reader import MAX_OWN_SAMPLES
from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.spec import FieldError, Section

_LONGEST_STEP_S = 5e-4
_LEAST_AREA_T_S = 5.5e-11
"""It tips protons by 0.85 degrees. A pulse that is fainter than 0.05 uT and tips by less is in another unit."""


def check_time_step(field: str, dt_s: float) -> None:
    """Refuse a time step that no scanner has."""
    if not 1e-7 <= dt_s <= _LONGEST_STEP_S:
        raise FieldError(field, f"is {dt_s:g} s; give 1e-7 to 5e-4 seconds, such as 1e-5 for 10 us")


def sense_of_arrays(gradient: FloatArray) -> int:
    """RF under a gradient is given as a design writes it. Without one, a rising phase is a positive frequency."""
    return pulseq_sense.KERNELS if gradient.any() else pulseq_sense.FILE


class OwnPulse(Section):
    """Your own pulse. The keys are those of `pulse.npz`."""

    rf_ut: Annotated[Array, Holds(np.complex128, axes=(1,))]
    """The RF samples, real or complex; there may be up to 50,000. A design's `pulse.npz` has all three arrays of this
    section under these names."""
    gradient_mt_per_m: RealVector
    """The slice gradient: one value for each RF sample, one for each equal run of samples, or one for the whole
    pulse. Give 0 for a pulse that selects no slice."""
    dt_s: RealVector
    """The time for which each RF sample is held."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        rf, gradient = self.rf_ut.values, self.gradient_mt_per_m.values
        if rf.size > MAX_OWN_SAMPLES:
            raise FieldError("rf_ut", f"has {rf.size} samples; give at most {MAX_OWN_SAMPLES}")
        if rf.size % gradient.size:
            raise FieldError(
                "gradient_mt_per_m",
                f"has {gradient.size} samples; give {rf.size}, as rf_ut has, or a divisor of that",
            )
        if self.dt_s.values.size != 1:
            raise FieldError("dt_s", "holds several numbers; give one")
        check_time_step("dt_s", self.dt_s.values[0] / self._parts)
        if (duration_s := rf.size * self.dt_s.values[0]) > MAX_DURATION_S * (1 + 1e-9):
            raise FieldError(
                "dt_s", f"makes the pulse {duration_s:.3g} s long; give at most {MAX_DURATION_S:g} s"
            )
        area = 1e-6 * self.dt_s.values[0] * np.abs(np.fft.fft(rf, 4 * rf.size)).max()
        for field, values, least, unit, scale in (
            ("rf_ut", rf, 0.05 * (area < _LEAST_AREA_T_S), "microtesla", "1e6 for tesla"),
            ("gradient_mt_per_m", gradient, 0.05, "mT/m", "1000 for T/m"),
        ):
            if not least <= (peak := np.abs(values).max()) <= 2000 and (peak or values is rf):
                mend = f'give {unit}, or add a "scale", such as {scale}'
                raise FieldError(field, f"peaks at {peak:.3g}, which cannot be {unit}; {mend}")
        return self

    @property
    def _parts(self) -> int:
        """Into how many steps each sample is cut: a hard pulse may be given as one."""
        if (samples := self.rf_ut.values.size) >= MIN_SAMPLES:
            return 1
        return math.ceil(
            max(MIN_SAMPLES / samples, min(self.dt_s.values[0], MAX_DURATION_S) / _LONGEST_STEP_S)
        )

    @property
    def sense(self) -> int:
        """That of `rf_ut`."""
        return sense_of_arrays(self.gradient_mt_per_m.values)

    def pulse(self) -> Pulse:
        """The same in SI units, and in the kernels' sense."""
        rf = pulseq_sense.converted(self.rf_ut.values * 1e-6, self.sense, pulseq_sense.KERNELS)
        dt_s = float(self.dt_s.values[0]) / self._parts
        return Pulse(rf.repeat(self._parts), self.held_gradient_mt_per_m * 1e-3, dt_s)

    @property
    def held_gradient_mt_per_m(self) -> FloatArray:
        """The gradient at each step of `pulse`."""
        gradient = self.gradient_mt_per_m.values
        return np.repeat(gradient, self._parts * self.rf_ut.values.size // gradient.size)

    @property
    def gradient_step_s(self) -> float:
        """How long each value of the gradient lasts."""
        return float(self.dt_s.values[0] * self.rf_ut.values.size / self.gradient_mt_per_m.values.size)
