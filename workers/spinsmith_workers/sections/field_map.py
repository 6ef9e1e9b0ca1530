"""A map of B0 as a scanner or a program writes it: in another unit than hertz, or as phases."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.phases import check_phase
from spinsmith_workers.framework.spec import FieldError, Section

MAP_AXES = "slices", "rows", "columns"
Map = Annotated[Array, Holds(np.float64, axes=(2, 3), finite=False, names=MAP_AXES)]
_LEAST_STEP_MS = 0.05
_STEADY = 0.8
"""The length of the mean of three by three unit phasors. In air, whose phase is noise, it rarely reaches this."""
_SCANNERS_INTEGERS = 4000, 4096
_FEW_HZ = 5.0
"""No object is so well shimmed."""


class B0Map(Section):
    """A map of B0 that is not in hertz: `values` with their `unit`, or `phases` with their echo times."""

    values: Map | None = None
    """The off-resonance."""
    unit: Literal["rad/s", "ppm"] | None = None
    """Of `values`. A map in hertz goes into `b0_hz`."""
    phases: list[Map] | None = Field(default=None, min_length=1, max_length=2)
    """In radians, or as DICOM: the phase images of two echoes, or one of their difference."""
    echo_times_ms: tuple[float, float] | None = None
    """Of those two echoes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.values is None) == (self.phases is None):
            raise FieldError("values", "or else phases should be given, and not both")
        needed, other = ("unit", "echo_times_ms") if self.phases is None else ("echo_times_ms", "unit")
        if getattr(self, needed) is None:
            mend = (
                "give rad/s or ppm, or a map in hertz as b0_hz" if self.phases is None else "give both, in ms"
            )
            raise FieldError(needed, f"is missing; {mend}")
        if getattr(self, other) is not None:
            raise FieldError(other, f"has no use beside {needed}; leave it out")
        if self.echo_times_ms and abs(self.echo_times_ms[1] - self.echo_times_ms[0]) < _LEAST_STEP_MS:
            raise FieldError("echo_times_ms", "are all but equal, or in seconds; give milliseconds")
        for at, each in enumerate(self.phases or ()):
            if self.phases and each.values.shape != self.phases[0].values.shape:
                raise FieldError(
                    f"phases.{at}", "has another shape than the first; give two echoes of one scan"
                )
            try:
                check_phase("phase_rad", each.values, each.source, is_image=True)
            except ValueError as error:
                mend = str(error).replace("call it phase_deg", 'give it "scale": 0.01745329')
                raise FieldError(f"phases.{at}", mend.removeprefix("phase_rad ")) from None
        return self

    def in_hertz(self, field_strength: float) -> Array:
        """Phases give a field within half the inverse of the echoes' distance, and NaN where they are noise."""
        if self.values is not None:
            factor = 1 / math.tau if self.unit == "rad/s" else 1e-6 * GAMMA_HZ_PER_T * field_strength
            return replace(self.values, values=factor * self.values.values)
        from scipy.ndimage import uniform_filter

        assert self.phases is not None
        assert self.echo_times_ms is not None
        *first, last = self.phases
        difference = last.values - sum(each.values for each in first)
        turned, step = (
            np.exp(1j * np.nan_to_num(difference)),
            (self.echo_times_ms[1] - self.echo_times_ms[0]) / 1e3,
        )
        plane = (0, 1) if last.grid and not last.axes else (-2, -1)
        is_steady = np.isfinite(difference) & (np.abs(uniform_filter(turned, 3, axes=plane)) > _STEADY)
        return replace(last, values=np.where(is_steady, np.angle(turned) / (math.tau * step), np.nan))


def doubt_of_hertz(field: str, values: NDArray[Any]) -> list[str]:
    """Refuse a map in "hertz" that is plainly a phase image. One that may be in ppm gets a warning."""
    known = values[np.isfinite(values)]
    low, high = float(known.min()), float(known.max())
    is_whole = np.array_equal(known, known.round()) and _SCANNERS_INTEGERS[0] < high <= _SCANNERS_INTEGERS[1]
    if is_whole or (0.97 * math.pi < min(-low, high) and max(-low, high) < 1.001 * math.pi):
        mend = "give it as b0_map.phases, with its echo_times_ms"
        raise FieldError(field, f"runs from {low:.4g} to {high:.4g}, as a phase image does; {mend}")
    return [
        f"{field} lies within {max(-low, high):.2g} Hz of zero. If it is in ppm or radians, give it as b0_map."
    ] * (high > low and max(-low, high) < _FEW_HZ)
