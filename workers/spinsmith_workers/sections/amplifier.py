"""A scanner's gradient amplifier: a time constant, or a measured impulse response."""

from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_workers.framework.arrays import RealVector
from spinsmith_workers.framework.spec import FieldError, Section

TIME_CONSTANT_US = 35.0
"""A bandwidth of 4.5 kHz, which is on the slow side for a whole-body gradient system."""
_MAX_SAMPLES, _MAX_LENGTH_US = 20_000, 50_000
_LEAST_NET_AREA = 0.05
"""Of the response's absolute area. With less, its gain and delay would be set by noise."""
_SLOWEST_US, _FLAT_TOP = 200.0, 0.22
"""These tell a spectrum that was given by mistake. A true response stays over half its peak for longer than
`_SLOWEST_US` only if it is a slow decay, and a decay stays over 90% for less than `_FLAT_TOP` of that time."""
_AS_GIRF = "give a spectrum, or the response of all three coils, as scanner.girf"


class GradientAmplifier(Section):
    """How the gradient follows its waveform. The gain and the mean delay are taken as calibrated."""

    time_constant_us: float | None = Field(default=None, ge=0, le=1000)
    """The time constant of a first-order response, where 0 is an ideal amplifier. It is 35 µs unless you give this or
    `impulse_response`."""
    impulse_response: RealVector | None = None
    """A measured response against time, in any unit, in place of the time constant. Its gain and mean delay are taken
    as calibrated. Cut the noise off its tails, since noise shifts that mean."""
    dt_us: float | None = Field(default=None, ge=0.01, le=200)
    """The time between the samples of `impulse_response`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.impulse_response is None:
            if self.dt_us is not None:
                raise FieldError("dt_us", "belongs to an impulse_response; add one, or remove dt_us")
            if self.time_constant_us is None:
                return self.model_copy(update={"time_constant_us": TIME_CONSTANT_US})
            if 0 < self.time_constant_us < 0.1:
                raise FieldError("time_constant_us", "looks like seconds; give microseconds, such as 35")
            return self
        values = self.impulse_response.values
        if self.time_constant_us is not None:
            raise FieldError("time_constant_us", "stands beside an impulse_response; remove one of the two")
        if self.dt_us is None:
            raise FieldError("dt_us", "is missing; give the time between the samples of impulse_response")
        if values.size > _MAX_SAMPLES or values.size * self.dt_us > _MAX_LENGTH_US:
            mend = f"keep at most {_MAX_SAMPLES} samples and {_MAX_LENGTH_US / 1e3:g} ms, around its peak"
            raise FieldError("impulse_response", f"is too long; {mend}")
        if abs(values.sum()) <= _LEAST_NET_AREA * np.abs(values).sum():
            mend = "give the response against time, not its spectrum, and cut off the noise far from its peak"
            raise FieldError("impulse_response", f"has next to no area; {mend}")
        if _is_spectrum(values, self.dt_us):
            raise FieldError(
                "impulse_response", f"is flat on top and slow, as a spectrum's magnitude is; {_AS_GIRF}"
            )
        return self

    @field_validator("impulse_response", mode="wrap")
    @classmethod
    def _not_a_spectrum(cls, given: Any, read: ValidatorFunctionWrapHandler) -> Any:
        try:
            return read(given)
        except ValidationError as error:
            fault = str(error.errors()[0].get("ctx", {}).get("error"))
            if fault.startswith(("holds complex", "has shape")):
                raise ValueError(f"{fault}; or {_AS_GIRF}") from None
            raise

    def model(self) -> Amplifier:
        """The same in SI units."""
        if self.impulse_response is None:
            return Amplifier.first_order(1e-6 * (self.time_constant_us or 0.0))
        return Amplifier(tuple(self.impulse_response.values.tolist()), 1e-6 * (self.dt_us or 0.0))

    def __str__(self) -> str:
        if self.impulse_response is None:
            return f"a time constant of {self.time_constant_us:g} us"
        return "the measured impulse response"


def _is_spectrum(values: FloatArray, dt_us: float) -> bool:
    half, top = (int(np.sum(np.abs(values) > share * np.abs(values).max())) for share in (0.5, 0.9))
    return half * dt_us > _SLOWEST_US and top > max(_FLAT_TOP * half, 3)
