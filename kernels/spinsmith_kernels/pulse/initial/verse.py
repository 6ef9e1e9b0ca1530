"""Gives a train of hard pulses in k-space its timing, within the gradient's limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicHermiteSpline

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.problem import DesignProblem, PulseLimits
from spinsmith_kernels.pulse.waveform import Pulse

_BISECTIONS = 24
"""They find the RF level to one part in a million, from a range of four decades."""


@dataclass(frozen=True, eq=False)
class VerseTiming:
    """A pulse in pieces of unequal length: the duration and RF area of each, and the gradient between them."""

    durations_s: FloatArray
    rf_t_s: ComplexArray
    gradient_t_per_m: FloatArray
    """At the ends of the pieces, of which there is one more; it is linear within each."""

    @property
    def duration_s(self) -> float:
        """The length of the whole."""
        return float(self.durations_s.sum())

    @property
    def energy_t2_s(self) -> float:
        """The integral of |B1|^2."""
        return float(np.sum(np.abs(self.rf_t_s) ** 2 / self.durations_s))

    def sampled(self, samples: int, dt_s: float) -> Pulse:
        """The pulse, stretched to fill a time grid."""
        ends = np.cumsum(np.append(0.0, self.durations_s))
        grid = np.linspace(0, ends[-1], samples + 1)
        rf = np.interp(grid, ends, np.cumsum(np.append(0.0, self.rf_t_s)))
        areas = self.durations_s * (self.gradient_t_per_m[1:] + self.gradient_t_per_m[:-1]) / 2
        path = CubicHermiteSpline(ends, np.cumsum(np.append(0.0, areas)), self.gradient_t_per_m)
        return Pulse(np.diff(rf).astype(np.complex128) / dt_s, np.diff(path(grid)) / dt_s, dt_s)


def _fastest(ceiling: FloatArray, area: float, slew: float) -> tuple[FloatArray, FloatArray]:
    """Durations of equal steps of gradient area, and the gradient at their ends, under a ceiling.

    Along k-space the slew limit bounds the slope of G^2, so one pass each way finds the largest G.
    """
    ramp = 2 * slew * area * np.arange(ceiling.size)
    rising = ramp + np.minimum.accumulate(ceiling**2 - ramp)
    falling = np.minimum.accumulate((ceiling**2 + ramp)[::-1])[::-1] - ramp
    gradient = np.sqrt(np.maximum(np.minimum(rising, falling), 0.0))
    return 2 * area / (gradient[1:] + gradient[:-1]), gradient


def variable_rate(
    rf_t_s: ComplexArray, area: float, limits: PulseLimits, b1_t: float, constant: bool
) -> VerseTiming:
    """VERSE (Conolly et al. 1988): as fast as keeps RF under b1_t; or, if `constant`, at one gradient."""
    size = np.maximum(np.abs(rf_t_s), 1e-9 * np.abs(rf_t_s).max())
    allowed = b1_t * area / (np.full_like(size, size.max()) if constant else size)
    allowed = np.clip(allowed, limits.min_gradient_t_per_m, limits.max_gradient_t_per_m)
    ceiling = np.minimum(np.append(allowed, np.inf), np.append(np.inf, allowed))
    ceiling[[0, -1]] = np.maximum(limits.end_gradients_t_per_m, 0.0)
    durations, gradient = _fastest(ceiling, area, limits.max_slew_t_per_m_per_s)
    return VerseTiming(durations, rf_t_s, gradient)


def blipped(
    pauses_t_s: ComplexArray, moving_t_s: ComplexArray, area: float, limits: PulseLimits, b1_t: float
) -> VerseTiming:
    """PINS: RF at b1_t in pauses between the shortest blips, and `moving_t_s` (blips, pieces) in them."""
    blips, pieces = moving_t_s.shape
    ceiling = np.full(pieces + 1, limits.max_gradient_t_per_m)
    ceiling[[0, -1]] = 0.0
    blip, gradient = _fastest(ceiling, area / pieces, limits.max_slew_t_per_m_per_s)
    pauses = np.maximum(np.abs(pauses_t_s) / b1_t, 1e-12)

    def woven(still: NDArray[Any], moving: ArrayLike) -> NDArray[Any]:
        return np.append(np.column_stack([still[:-1], np.broadcast_to(moving, (blips, pieces))]), still[-1])

    return VerseTiming(
        woven(pauses, blip), woven(pauses_t_s, moving_t_s), np.pad(np.tile(gradient, blips), 1)
    )


def paced(timing_at: Callable[[float], VerseTiming], problem: DesignProblem) -> VerseTiming:
    """The timing whose RF level fills the given time, or is the highest that peak and energy limits allow."""
    low, high = 1e-4 * problem.limits.max_b1_t, problem.limits.max_b1_t
    for _ in range(_BISECTIONS):
        level = math.sqrt(low * high)
        timing = timing_at(level)
        if problem.objective == "power":
            too_high = timing.duration_s < problem.samples * problem.dt_s
        else:
            too_high = timing.energy_t2_s > problem.limits.max_energy_t2_s
        low, high = (low, level) if too_high else (level, high)
    return timing
