"""A natural cubic spline through movable knots. SciPy's would take an eighth of a search's time."""

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.jit import kernel


@kernel
def spline_through(heights: FloatArray, places: FloatArray, samples: int) -> FloatArray:
    """Even samples from 0 to 1. The first and last knot lie at the ends, and the others near their `places`.

    Knots may pass each other, but never meet: each is moved so that all stay `0.02 / knots` apart.
    """
    knots = len(heights)
    gap, at, through = 0.02 / knots, np.zeros(knots), heights.copy()
    for i in range(len(places)):
        rank = 1
        for j in range(len(places)):
            rank += (places[j], j) < (places[i], i)
        at[rank], through[rank] = places[i] * (1 - gap * (knots - 1)) + gap * rank, heights[i + 1]
    at[-1] = 1.0
    # A tridiagonal system gives a sixth of each second derivative.
    bend, upper = np.zeros(knots), np.zeros(knots)
    for i in range(1, knots - 1):
        before, after = at[i] - at[i - 1], at[i + 1] - at[i]
        kink = (through[i + 1] - through[i]) / after - (through[i] - through[i - 1]) / before
        pivot = 2 * (before + after) - before * upper[i - 1]
        upper[i], bend[i] = after / pivot, (kink - before * bend[i - 1]) / pivot
    for i in range(knots - 2, 0, -1):
        bend[i] -= upper[i] * bend[i + 1]
    curve, i = np.empty(samples), 0
    for sample in range(samples):
        place = sample / max(samples - 1, 1)
        while i < knots - 2 and place > at[i + 1]:
            i += 1
        width = at[i + 1] - at[i]
        right = (place - at[i]) / width
        left = 1 - right
        sag = width * width * ((left * left - 1) * left * bend[i] + (right * right - 1) * right * bend[i + 1])
        curve[sample] = left * through[i] + right * through[i + 1] + sag
    return curve
