"""A scanner's measured gradient impulse response (GIRF), in time or as a spectrum."""

from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.spec import FieldError, Section

_MOST_VALUES = 1_000_000


class GirfSpec(Section):
    """How the gradient coils x, y and z follow their waveforms."""

    response: Annotated[Array, Holds(np.complex128, axes=(1, 2))]
    """The response of the coils x, y and z, as three rows or three columns; a single one serves all three. It is either
    a response in time whose sum is the gain, or a complex spectrum."""
    time_us: RealVector | None = None
    """For a response in time, the time of each value, counted from the impulse."""
    frequency_hz: RealVector | None = None
    """For a spectrum, the frequency of each value. A delay d must appear in it as exp(-2 pi i f d)."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.time_us is None and self.frequency_hz is None:
            name = "frequency_hz" if self.response.values.imag.any() else "time_us"
            raise FieldError(
                name, "is missing; give time_us for a response in time, or frequency_hz for a spectrum"
            )
        if self.time_us is not None and self.frequency_hz is not None:
            raise FieldError(
                "frequency_hz", "cannot go with time_us; keep the one that response is given against"
            )
        if self.response.values.size > _MOST_VALUES:
            raise FieldError("response", f"has over {_MOST_VALUES:,} values; keep the first 10 ms of it")
        self.model  # noqa: B018
        return self

    @cached_property
    def model(self) -> GradientResponse:
        """In SI units."""
        if self.frequency_hz is not None:
            return GradientResponse.of_spectrum(self.response.values, self.frequency_hz.values)
        assert self.time_us is not None
        return GradientResponse.in_time(self.response.values, self.time_us.values / 1e6)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """By their fields."""
        return {
            name: array.values
            for name in type(self).model_fields
            if (array := getattr(self, name)) is not None
        }
