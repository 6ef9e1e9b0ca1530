"""Hot loops of the augmented Lagrangian: each inequality c <= 0 costs stiffness / 2 * max(c + shift, 0)^2.

A shift is a multiplier over its stiffness. Each loop leaves max(c + shift, 0) in `pressed`, which is both
the next shift and the mark of an active constraint.
"""

import math

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel

PEAK, HIGH, LOW, SLEW = range(4)


@kernel
def tip_penalty(
    b: ComplexArray, rows: FloatArray, shift: FloatArray, pressed: FloatArray, seeds: ComplexArray
) -> float:
    """For c = gain * (|b| - aim), with rows (3, points) of gain, aim and stiffness."""
    total = 0.0
    for i in range(shift.size):
        size = math.sqrt(b[i].real ** 2 + b[i].imag ** 2) + 1e-30
        excess = max(rows[0, i] * (size - rows[1, i]) + shift[i], 0.0)
        pressed[i] = excess
        total += 0.5 * rows[2, i] * excess * excess
        force = rows[2, i] * excess * rows[0, i] / size
        seeds[i] = complex(force * b[i].real, force * b[i].imag)
    return total


@kernel
def waveform_penalty(
    angles: FloatArray,
    stretch: FloatArray,
    limits: FloatArray,
    stiffness: FloatArray,
    shift: FloatArray,
    pressed: FloatArray,
    derivative: FloatArray,
) -> float:
    """For peak RF, the gradient's two bounds, and slew, in rows (4, samples) of `shift`.

    Each sample lasts `stretch` time steps. `limits` holds the four limits as angles per step, then the unit
    of the gradient's excess. Adds the derivative by the angles and log(stretch) to `derivative` (samples, 4).
    """
    peak, high, low, slew, unit = limits[0], limits[1], limits[2], limits[3], limits[4]
    total = 0.0
    for m in range(angles.shape[0]):
        before, pace = max(m - 1, 0), 1.0 / stretch[m]
        u, v, slope = angles[m, 0] * pace, angles[m, 1] * pace, angles[m, 2] * pace
        size = math.sqrt(u * u + v * v) + 1e-30
        previous = angles[before, 2] / stretch[before]
        jump = (slope - previous) * pace
        pressed[PEAK, m] = max(size / peak - 1.0 + shift[PEAK, m], 0.0)
        pressed[HIGH, m] = max((slope - high) / unit + shift[HIGH, m], 0.0)
        pressed[LOW, m] = max((low - slope) / unit + shift[LOW, m], 0.0)
        pressed[SLEW, m] = max(abs(jump) / slew - 1.0 + shift[SLEW, m], 0.0)
        for row in range(4):
            total += 0.5 * stiffness[row, m] * pressed[row, m] ** 2
        by_size = stiffness[PEAK, m] * pressed[PEAK, m] / peak
        by_jump = stiffness[SLEW, m] * pressed[SLEW, m] / slew * np.sign(jump)
        by_slope = (stiffness[HIGH, m] * pressed[HIGH, m] - stiffness[LOW, m] * pressed[LOW, m]) / unit
        by_slope += by_jump * pace
        derivative[m, 0] += by_size * u / size * pace
        derivative[m, 1] += by_size * v / size * pace
        derivative[m, 2] += by_slope * pace
        derivative[m, 3] -= by_size * size + by_slope * slope + by_jump * jump
        derivative[before, 2] -= by_jump * pace / stretch[before]
        derivative[before, 3] += by_jump * pace * previous
    return total


@kernel
def factor_k_space_metric(node: FloatArray, slope: FloatArray, jump: FloatArray, factors: FloatArray) -> None:
    """LDL' (3, n + 1) of the form sum node k^2 + slope (dk)^2 + jump (ddk)^2, with dk = 0 beyond the ends.

    There are n + 1 nodes, n slopes and n + 1 jumps. Rows of `factors` are 1 / D and L's two subdiagonals.
    """
    n = slope.size
    for i in range(n + 1):
        left, right = (1.0 if i > 0 else 0.0), (1.0 if i < n else 0.0)
        before, after = max(i - 1, 0), min(i + 1, n)
        diagonal = node[i] + (left + right) ** 2 * jump[i]
        diagonal += left * (slope[before] + jump[before]) + right * (slope[min(i, n - 1)] + jump[after])
        first = -left * (slope[before] + (left + right) * jump[i] + (2.0 if i > 1 else 1.0) * jump[before])
        second = jump[before] if i > 1 else 0.0
        factors[1, i] = factors[2, i] = 0.0
        if i > 1:
            factors[2, i] = second * factors[0, i - 2]
            first -= second * factors[1, i - 1]
        if i > 0:
            factors[1, i] = first * factors[0, i - 1]
        factors[0, i] = 1.0 / (diagonal - first * factors[1, i] - second * factors[2, i])


@kernel
def solve_k_space_metric(factors: FloatArray, vector: FloatArray) -> None:
    """Apply, in place, the inverse of the factored form as a form in the n slopes."""
    n = vector.size
    k = np.zeros(n + 3)
    one = two = 0.0
    for i in range(n + 1):
        load = (vector[i - 1] if i > 0 else 0.0) - (vector[i] if i < n else 0.0)
        one, two = load - factors[1, i] * one - factors[2, i] * two, one
        k[i] = one * factors[0, i]
    for i in range(n - 1, -1, -1):
        k[i] -= factors[1, i + 1] * k[i + 1] + factors[2, min(i + 2, n)] * k[i + 2]
        vector[i] = k[i + 1] - k[i]
