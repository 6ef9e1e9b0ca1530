"""Interpolation from Chebyshev points."""

import math

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.jit import kernel


@kernel
def interpolation_weights(places: FloatArray, count: int) -> FloatArray:
    """From values at NumPy's `chebpts1(count)` to those at `places` in [-1, 1], as (places, count).

    This is the barycentric formula, which keeps its precision however close a place is to a point.
    """
    points, signs, weights = np.empty(count), np.empty(count), np.empty((len(places), count))
    for n in range(count):
        angle = math.pi * (n - (count - 1) / 2) / count
        points[n], signs[n] = math.sin(angle), (1 - 2 * (n % 2)) * math.cos(angle)
    for row in range(len(places)):
        total = 0.0
        for n in range(count):
            distance = places[row] - points[n]
            weights[row, n] = signs[n] / (distance if abs(distance) > 1e-100 else 1e-100)
            total += weights[row, n]
        for n in range(count):
            weights[row, n] /= total
    return weights
