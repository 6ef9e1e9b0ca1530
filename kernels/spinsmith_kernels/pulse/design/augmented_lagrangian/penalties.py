"""Hot loops of the augmented Lagrangian: each inequality c <= 0 costs penalty / 2 * max(c + u, 0)^2.

u is the scaled multiplier, a multiplier over its penalty. Each loop leaves max(c + u, 0) in `updated`, which
is both the next u and the mark of an active constraint.
"""

import math

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel

PEAK, HIGH, LOW, SLEW = range(4)


@kernel
def tip_penalty(
    b: ComplexArray,
    rows: FloatArray,
    scaled_multiplier: FloatArray,
    updated: FloatArray,
    cotangent: ComplexArray,
) -> float:
    """For c = gain * (|b| - aim), with rows (3, points) of gain, aim and penalty."""
    total = 0.0
    for i in range(scaled_multiplier.size):
        size = math.sqrt(b[i].real ** 2 + b[i].imag ** 2) + 1e-30
        excess = max(rows[0, i] * (size - rows[1, i]) + scaled_multiplier[i], 0.0)
        updated[i] = excess
        total += 0.5 * rows[2, i] * excess * excess
        force = rows[2, i] * excess * rows[0, i] / size
        cotangent[i] = complex(force * b[i].real, force * b[i].imag)
    return total


@kernel
def waveform_penalty(
    angles: FloatArray,
    time_scale: FloatArray,
    limits: FloatArray,
    penalty: FloatArray,
    scaled_multiplier: FloatArray,
    updated: FloatArray,
    derivative: FloatArray,
) -> float:
    """For peak RF, the gradient's two bounds, and slew, in rows (4, samples) of `scaled_multiplier`.

    Each sample lasts `time_scale` time steps. `limits` holds the four limits as angles per step, then the unit
    of the gradient's excess. Adds the derivative by the angles and log(time_scale) to `derivative` (samples, 4).
    """
    peak, high, low, slew, unit = limits[0], limits[1], limits[2], limits[3], limits[4]
    total = 0.0
    for m in range(angles.shape[0]):
        before, pace = max(m - 1, 0), 1.0 / time_scale[m]
        u, v, slope = angles[m, 0] * pace, angles[m, 1] * pace, angles[m, 2] * pace
        size = math.sqrt(u * u + v * v) + 1e-30
        previous = angles[before, 2] / time_scale[before]
        jump = (slope - previous) * pace
        updated[PEAK, m] = max(size / peak - 1.0 + scaled_multiplier[PEAK, m], 0.0)
        updated[HIGH, m] = max((slope - high) / unit + scaled_multiplier[HIGH, m], 0.0)
        updated[LOW, m] = max((low - slope) / unit + scaled_multiplier[LOW, m], 0.0)
        updated[SLEW, m] = max(abs(jump) / slew - 1.0 + scaled_multiplier[SLEW, m], 0.0)
        for row in range(4):
            total += 0.5 * penalty[row, m] * updated[row, m] ** 2
        grad_size = penalty[PEAK, m] * updated[PEAK, m] / peak
        grad_jump = penalty[SLEW, m] * updated[SLEW, m] / slew * np.sign(jump)
        grad_slope = (penalty[HIGH, m] * updated[HIGH, m] - penalty[LOW, m] * updated[LOW, m]) / unit
        grad_slope += grad_jump * pace
        derivative[m, 0] += grad_size * u / size * pace
        derivative[m, 1] += grad_size * v / size * pace
        derivative[m, 2] += grad_slope * pace
        derivative[m, 3] -= grad_size * size + grad_slope * slope + grad_jump * jump
        derivative[before, 2] -= grad_jump * pace / time_scale[before]
        derivative[before, 3] += grad_jump * pace * previous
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
