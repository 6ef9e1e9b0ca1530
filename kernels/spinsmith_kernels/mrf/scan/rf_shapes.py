"""The RF pulses of a fingerprinting scan, in hertz, with one value for each step of `dt` seconds."""

import math

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray

SECANT_S = 0.01
_BETA, _MU, _ADIABATICITY = 800.0, 4.9, 4.0
"""The hyperbolic secant of Silver et al. 1985, at four times the adiabatic threshold: a peak of 13 uT."""
HARD_S = 0.5e-3
"""A hard 90 degrees of this length needs 12 uT, a little under the secant, and covers +-500 Hz."""
FAT_CYCLES = 3.5
"""The length of a fat saturation, in cycles between fat and water. Water that is 0.8 ppm off is tipped by under 3°."""
_FAT_TURNS = 100 / 360
"""A little over 90°, since fat recovers quickly."""


def hann_sinc(count: int, dt: float, time_bandwidth: float) -> FloatArray:
    """A sinc in a Hann window that tips by one radian."""
    time = (np.arange(count) + 0.5) / count - 0.5
    shape = np.sinc(time_bandwidth * time) * np.cos(np.pi * time) ** 2
    return np.asarray(shape / (2 * np.pi * shape.sum() * dt))


def hyperbolic_secant(count: int, dt: float) -> ComplexArray:
    """An adiabatic full passage, for `count` steps that last about `SECANT_S`."""
    envelope = 1 / np.cosh(_BETA * (np.arange(count) + 0.5 - count / 2) * dt)
    peak = _BETA * math.sqrt(_MU * _ADIABATICITY) / (2 * np.pi)
    return np.asarray(peak * envelope ** (1 + 1j * _MU))


def hard_90(count: int, dt: float) -> FloatArray:
    """A rectangle that tips by 90 degrees."""
    return np.full(count, 1 / (4 * count * dt))


def fat_gaussian(count: int, dt: float) -> FloatArray:
    """The envelope of a fat saturation, for `count` steps that last about `FAT_CYCLES`."""
    time = (np.arange(count) + 0.5) * dt
    shape = np.exp(-18 * (time / (count * dt) - 0.5) ** 2) - math.exp(-4.5)
    return np.asarray(shape * _FAT_TURNS / (shape.sum() * dt))
