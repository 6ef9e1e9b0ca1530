"""A scanner's limits, rasters and dead times."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T, USUAL_FIELD_T
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradients import GradientSystem

MOST_B1 = 0.01
"""In tesla. A greater limit is in another unit."""
_MARGIN = 0.999
"""Of the limits, for the gradients that are designed here: a Pulseq file keeps only six digits."""


@dataclass(frozen=True)
class Hardware:
    """A scanner, in tesla, metres and seconds.

    The default limits are those that nearly every clinical system at 1.5 or 3 T can play, on each axis. The default
    rasters and dead times are Siemens's.
    """

    max_gradient: float = 40e-3
    max_slew: float = 150.0
    max_b1: float = 20e-6
    gradient_raster: float = 10e-6
    rf_raster: float = 1e-6
    adc_raster: float = 0.1e-6
    rf_dead_time: float = 100e-6
    rf_ringdown: float = 30e-6
    adc_dead_time: float = 10e-6
    max_adc_segment_samples: int = 8192
    gamma: float = GAMMA_HZ_PER_T
    """In hertz per tesla."""
    field_strength: float = USUAL_FIELD_T
    """It sets how far fat is off resonance."""
    forbidden_bands: tuple[tuple[float, float], ...] = ()
    """The ends, in hertz, of each band in which the gradient coil resonates."""

    def __post_init__(self) -> None:
        for name, most, unit in (
            ("max_gradient", 10, "T/m"),
            ("max_b1", MOST_B1, "T"),
            ("gradient_raster", 1e-4, "s"),
            ("field_strength", 30, "T"),
        ):
            if not 0 < getattr(self, name) <= most:
                raise ValueError(f"{name} is {getattr(self, name):g}; give up to {most:g}, in {unit}")
        if not 0 < self.rf_raster <= self.gradient_raster or off_raster(self.gradient_raster, self.rf_raster):
            raise ValueError(f"rf_raster should divide gradient_raster, {self.gradient_raster:g} s")


def gradients_of(scanner: Hardware) -> GradientSystem:
    """The limits for the ramps, rewinders and spoilers that are added to a design."""
    return GradientSystem(_MARGIN * scanner.max_gradient, _MARGIN * scanner.max_slew, scanner.gradient_raster)


def check_peaks(
    scanner: Hardware, what: str, mend: str, gradient: float = 0, slew: float = 0, b1: float = 0
) -> None:
    """Refuse a waveform whose peaks, in T/m, T/m/s and T, are past a limit."""
    for name, unit, factor, limit, needed in (
        ("max_gradient_mt_per_m", "mT/m", 1e3, scanner.max_gradient, gradient),
        ("max_slew_t_per_m_per_s", "T/m/s", 1, scanner.max_slew, slew),
        ("max_b1_ut", "uT", 1e6, scanner.max_b1, b1),
    ):
        if needed > limit * (1 + 1e-10):
            found = f"is {factor * limit:g}, but {what} needs {factor * needed:.5g} {unit}"
            raise FieldError(f"scanner.{name}", f"{found}; {mend}")


def off_raster(values: Any, raster: float) -> Any:
    """Which of the values are no whole multiple of a raster."""
    return np.abs(values / raster - np.round(values / raster)) > 1e-4


def whole_steps(raster: float) -> int:
    """The fewest steps of a raster that last whole microseconds, in which delays and trapezoids are written."""
    return 1000 // math.gcd(round(1e9 * raster), 1000)


def on_whole_microseconds(steps: int, raster: float) -> int:
    """The first number of steps, from these on, that a file can give as a delay."""
    whole = whole_steps(raster)
    return whole * math.ceil(steps / whole)
