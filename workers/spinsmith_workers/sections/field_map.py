"""A map of B0 as a scanner or a program writes it: in another unit than hertz, or as phases."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from spinsmith_kernels.b0.phases import fitted_field, wrapped
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_workers.formats.sidecar import FAULT
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.phases import check_phase
from spinsmith_workers.framework.spec import FieldError, Section

MAP_AXES = "slices", "rows", "columns"
Map = Annotated[Array, Holds(np.float64, axes=(2, 3), finite=False, names=MAP_AXES)]
_LEAST_STEP_MS, _LATEST_ECHO_MS, _MOST_ECHOES = 0.05, 500, 32
_UNITS = {"hz": "Hz", "rad/s": "rad/s", "t": "T", "tesla": "T", "ppm": "ppm"}
_STEADY = 0.8
"""The length of the mean of three by three unit phasors. In air, whose phase is noise, it rarely reaches this."""
_SCANNERS_INTEGERS = 4000, 4096
_FEW_HZ = 5.0
"""No object is so well shimmed."""


class B0Map(Section):
    """A map of B0 that is not in hertz: `values` with their `unit`, or `phases` with their echo times."""

    values: Map | None = None
    """A map of the off-resonance in `unit`. Give either this or `phases`."""
    unit: Literal["rad/s", "ppm"] | None = None
    """The unit of `values`. If left out, it is read from the map's BIDS sidecar. A map in hertz belongs in `b0_hz`
    instead."""
    phases: list[Map] | None = Field(default=None, min_length=1, max_length=_MOST_ECHOES)
    """The phase images of two or more echoes, or one image of the difference of two. They are in radians, or DICOM."""
    echo_times_ms: list[float] | None = Field(default=None, min_length=2, max_length=_MOST_ECHOES)
    """The echo times of `phases`. If left out, they are read from the images' BIDS sidecars."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.values is None) == (self.phases is None):
            raise FieldError("values", "or else phases should be given, and not both")
        needed, other = ("unit", "echo_times_ms") if self.phases is None else ("echo_times_ms", "unit")
        if getattr(self, other) is not None:
            raise FieldError(other, f"has no use beside {needed}; leave it out")
        if self.phases is None:
            assert self.values is not None
            if not (self.unit or sidecar_unit("values", self.values)):
                raise FieldError("unit", "is missing; give rad/s or ppm, or a map in hertz as b0_hz")
            return self
        times, count = self.times_ms, max(len(self.phases), 2)
        if len(times) != count:
            fault = (
                f"has {len(times)} times"
                if self.echo_times_ms
                else "is missing, and no sidecars have them all"
            )
            raise FieldError("echo_times_ms", f"{fault}; give those of the {count} echoes, in ms")
        if np.diff(sorted(times)).min() < _LEAST_STEP_MS:
            raise FieldError("echo_times_ms", "are all but equal, or in seconds; give milliseconds")
        if not self.echo_times_ms and max(times) > _LATEST_ECHO_MS:
            fault = (
                f"is missing, and a sidecar has an echo at {max(times) / 1e3:g}, which BIDS reads as seconds"
            )
            raise FieldError("echo_times_ms", f"{fault}; give the times here, in ms")
        for at, each in enumerate(self.phases):
            if each.values.shape != self.phases[0].values.shape:
                raise FieldError(f"phases.{at}", "has another shape than the first; give echoes of one scan")
            try:
                check_phase("phase_rad", each.values, each.source, is_image=True)
            except ValueError as error:
                mend = str(error).replace("call it phase_deg", 'give it "scale": 0.01745329')
                raise FieldError(f"phases.{at}", mend.removeprefix("phase_rad ")) from None
        return self

    @property
    def sidecar_times_ms(self) -> list[float]:
        """The echo times that the sidecars of the phases give."""
        keys = ["EchoTime1", "EchoTime2"] if len(self.phases or ()) == 1 else ["EchoTime"]
        sidecars = [each.sidecar or {} for each in self.phases or ()]
        return [1e3 * sidecar[key] for sidecar in sidecars for key in keys if key in sidecar]

    @property
    def times_ms(self) -> list[float]:
        """The echo times, as stated or else as the sidecars have them."""
        return self.echo_times_ms or self.sidecar_times_ms

    def in_hertz(self, field_strength: float) -> Array:
        """Phases give a field within half the inverse of the first echoes' distance, and NaN where they are noise."""
        if self.values is not None:
            return in_unit(self.values, self.unit or sidecar_unit("values", self.values), field_strength)
        assert self.phases is not None
        last, difference = self.phases[-1], self.first_difference()
        is_steady = steady_phase(difference, (0, 1) if last.grid and not last.axes else (-2, -1))
        return replace(last, values=self.fit(np.where(is_steady, wrapped(difference), np.nan))[0])

    def first_difference(self) -> NDArray[Any]:
        """The phase of the second echo less that of the first, with NaN where either has none."""
        assert self.phases is not None
        first, second, *_ = np.argsort(self.times_ms)
        if len(self.phases) == 1:
            difference = self.phases[0].values * (second - first)
        else:
            with np.errstate(invalid="ignore"):
                difference = self.phases[second].values - self.phases[first].values
        difference[np.isinf(difference)] = np.nan
        return np.asarray(difference)

    def fit(self, difference: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any] | None]:
        """The field in hertz, from `first_difference` with its right turns; and the misfit of any later echoes."""
        assert self.phases is not None
        times = np.sort(self.times_ms) / 1e3
        field = difference / float(math.tau * (times[1] - times[0]))
        if len(times) == 2:
            return field, None
        with np.errstate(invalid="ignore"):
            return fitted_field(
                field, [self.phases[at].values for at in np.argsort(self.times_ms)], list(times)
            )


def steady_phase(phase: NDArray[Any], plane: tuple[int, int]) -> NDArray[np.bool_]:
    """Where a phase image is no noise, by its neighbours along two axes."""
    from scipy.ndimage import uniform_filter

    is_steady = np.isfinite(phase)
    images, verdicts = np.moveaxis(phase, plane, (-2, -1)), np.moveaxis(is_steady, plane, (-2, -1))
    for at in np.ndindex(images.shape[:-2]):
        verdicts[at] &= np.abs(uniform_filter(np.exp(1j * np.nan_to_num(images[at])), 3)) > _STEADY
    return np.asarray(is_steady)


def sidecar_unit(field: str, image: Array) -> str | None:
    """The unit that a map's sidecar gives, or a `FieldError` if that is no field's."""
    written, fault = ((image.sidecar or {}).get(key) for key in ("Units", FAULT))
    if written is None and fault:
        raise FieldError(
            field, f"its sidecar {fault:.120}; mend it, or state the unit, as in sidecar: {{Units: Hz}}"
        )
    if written is None:
        return None
    if (unit := _UNITS.get(written.replace(" ", "").lower())) is None:
        mend = "give phases as b0_map.phases; for a field, state its unit, as in sidecar: {Units: Hz}"
        raise FieldError(
            field, f"has a sidecar with the Units {written!r:.40}, not Hz, rad/s, T or ppm; {mend}"
        )
    if unit != "Hz" and abs(float(image.source.get("scale", 1))) != 1:
        mend = "remove the scale, or state the unit after it, as in sidecar: {Units: Hz}"
        raise FieldError(
            field, f"has a scale, and a sidecar that says {unit}, which would be converted too; {mend}"
        )
    return unit


def in_unit(image: Array, unit: str | None, field_strength: float) -> Array:
    """A map in hertz, from one in `unit`."""
    factors = {"rad/s": 1 / math.tau, "T": GAMMA_HZ_PER_T, "ppm": 1e-6 * GAMMA_HZ_PER_T * field_strength}
    return replace(image, values=factors[unit] * image.values) if unit in factors else image


def sidecar_strength(image: Array) -> float | None:
    """The field in tesla. A sidecar's frequency is the scanner's own, in MHz, while its "3 T" may be 2.89."""
    sidecar = image.sidecar or {}
    strength: float | None = 1e6 * sidecar.get("ImagingFrequency", 0) / GAMMA_HZ_PER_T
    return strength or sidecar.get("MagneticFieldStrength")


def as_hertz(field: str, image: Array, field_strength: float | None = None) -> Array:
    """A `b0_hz` in the unit of its sidecar, converted. One with a `scale` is taken to be converted by that."""
    unit = _UNITS.get((image.sidecar or {}).get("Units", "").replace(" ", "").lower())
    if unit is None or abs(float(image.source.get("scale", 1))) != 1:
        return image
    strength = sidecar_strength(image) or field_strength
    if unit == "ppm" and not strength:
        raise FieldError(field, "is in ppm by its sidecar, which has no field strength; add a scale to hertz")
    return in_unit(image, unit, strength or 0.0)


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
