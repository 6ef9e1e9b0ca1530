"""Gradients in T/m, one value for each step of the raster. A complex value is `gx + i gy`.

An area, or moment, is in T s/m: times the gyromagnetic ratio in Hz/T, it is a step in k-space.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray

_SPECTRUM_STEP_HZ = 2.0
_ROUND_OFF = 1e-6


@dataclass(frozen=True)
class Trapezoid:
    """A gradient of `amplitude` for `flat` steps, with a ramp of `ramp` steps on either side."""

    amplitude: float
    ramp: int
    flat: int

    @property
    def steps(self) -> int:
        """The whole length."""
        return 2 * self.ramp + self.flat

    def waveform(self) -> FloatArray:
        """The mean of each step."""
        rise = (np.arange(self.ramp) + 0.5) / self.ramp
        return np.asarray(self.amplitude * np.concatenate([rise, np.ones(self.flat), rise[::-1]]))


@dataclass(frozen=True)
class GradientSystem:
    """The largest gradient (T/m) and slew rate (T/m/s) of each axis, and the raster (s)."""

    max_gradient: float
    max_slew: float
    raster: float

    def steps(self, duration: float) -> int:
        """The fewest steps that last at least `duration`."""
        return math.ceil(duration / self.raster - _ROUND_OFF)

    def ramp_steps(self, gradient: float) -> int:
        """The fewest steps, and at least one, in which a gradient can be switched on."""
        return max(self.steps(abs(gradient) / self.max_slew), 1)

    def shortest(self, area: float) -> Trapezoid:
        """The trapezoid that reaches an area soonest."""
        ramp = self.ramp_steps(min(math.sqrt(abs(area) * self.max_slew), self.max_gradient))
        top = min(self.max_gradient, self.max_slew * ramp * self.raster)
        flat = max(self.steps(abs(area) / top) - ramp, 0)
        return Trapezoid(area / ((ramp + flat) * self.raster), ramp, flat)

    def ramp_down(self, gradient: complex) -> ComplexArray:
        """The steps that follow one of value `gradient`, down to a last step of zero."""
        return gradient * np.linspace(1, 0, self.ramp_steps(abs(gradient)) + 1, dtype=complex)[1:]

    def rewind(self, moment: complex, gradient: complex) -> ComplexArray:
        """The steps that lead from `moment`, at `gradient`, to rest at the centre of k-space.

        The limits hold for the vector, so they hold on each axis however the slice is turned.
        """
        ramp = self.ramp_down(gradient)
        left = moment + ramp.sum() * self.raster
        if not left:
            return ramp
        return np.append(ramp, -left / abs(left) * self.shortest(abs(left)).waveform())

    def lobe(self, area: float, samples: int) -> FloatArray:
        """A trapezoid of `area` T s/m, which keeps the limits if it has `samples_for(area)` or more."""
        if not area:
            return np.zeros(samples)
        strongest = self._strongest(samples)
        return np.asarray(strongest * (area / self.raster / strongest.sum()))

    def samples_for(self, area: float) -> int:
        """The length of the shortest lobe of that area."""
        area = abs(area)
        if area <= self.max_gradient**2 / self.max_slew:
            duration = 2 * math.sqrt(area / self.max_slew)
        else:
            duration = area / self.max_gradient + self.max_gradient / self.max_slew
        samples = math.ceil(duration / self.raster)
        while self._strongest(samples).sum() * self.raster < area * (1 + 1e-9):
            samples += 1
        return samples

    def ramp(self, level: float) -> FloatArray:
        """The shortest way up from zero to `level`."""
        samples = math.ceil(level / (self.max_slew * self.raster) * (1 + 1e-9))
        return np.asarray((np.arange(samples) + 0.5) * (level / max(samples, 1)))

    def _strongest(self, samples: int) -> FloatArray:
        rising = (np.arange(samples) + 0.5) * (self.max_slew * self.raster)
        return np.asarray(np.minimum(np.minimum(rising, rising[::-1]), self.max_gradient))


def follow(moments: ComplexArray, times: FloatArray, raster: float) -> tuple[ComplexArray, ComplexArray]:
    """The gradients (arms, steps) that pass through `moments` (arms, samples) at `times`, and the moments at 0.

    Each step has the mean gradient of a spline through the samples, so no error builds up along an arm.
    """
    spline = scipy.interpolate.CubicSpline(times, moments, axis=1)
    edges = raster * np.arange(math.ceil(times[-1] / raster - _ROUND_OFF) + 1)
    inside = np.clip(edges, times[0], times[-1])
    path = spline(inside) + spline(inside, 1) * (edges - inside)
    return np.diff(path, axis=1) / raster, path[:, 0]


def peaks(gradient: ComplexArray | FloatArray, raster: float) -> tuple[float, float]:
    """The largest gradient and slew rate on either axis, with time along the last axis of the array."""
    axes = np.stack([gradient.real, gradient.imag])
    return float(np.abs(axes).max()), float(np.abs(np.diff(axes)).max(initial=0) / raster)


def strength_in_bands(
    gradient: ComplexArray, raster: float, bands: tuple[tuple[float, float], ...]
) -> tuple[float, list[float]]:
    """The frequency at which a waveform on two axes is strongest, and its peak in each band over that amplitude."""
    count = max(len(gradient), round(1 / (_SPECTRUM_STEP_HZ * raster)))
    amplitude = np.linalg.norm(np.fft.rfft([gradient.real, gradient.imag], count), axis=0)
    hz = np.fft.rfftfreq(count, raster)
    inside = (np.interp(np.arange(low, high, _SPECTRUM_STEP_HZ), hz, amplitude) for low, high in bands)
    return float(hz[amplitude.argmax()]), [float(each.max() / amplitude.max()) for each in inside]
