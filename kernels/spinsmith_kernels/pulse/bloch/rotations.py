"""Hot loops of the spin-domain simulator: one exact rotation per sample and spin.

A step is a row (u, v, slope, offset) of angles in radians. The spin at z turns about
w = (u, v, slope * z + offset) by |w|, which is the matrix exp(i w.sigma / 2).

Spins lie on the vector lanes, a block at a time. All that a block needs sits in rows of one small
scratch array, so it stays in the first-level cache and the compiler can see that no rows overlap.
No loop calls a library function: cos and sinc are polynomials in the squared angle, and larger
angles are reached by doubling. Derivatives are carried as three-vectors that the same rotations
turn, so no history is stored and no state is unwound.
"""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.pulse.bloch.series import RANGE, half_angle_series

Vector = tuple[float, float, float]

BLOCK = 256
LANES = 8
Z, COS, SINC, SQUARE, R0, R1, R2, R3, R4, R5, SCRATCH = range(0, 11 * BLOCK, BLOCK)

_COS, _SINC = (tuple(series.tolist()) for series in half_angle_series(7, 6))
"""The lowest degrees that hold to 1e-13."""
_MAX_DOUBLINGS = 60
"""It ends the halving of an angle that is not finite."""


def torque(spinors: ComplexArray, cotangent: ComplexArray) -> FloatArray:
    """Derivative of the cost by a small turn about x, y and z after the last step."""
    return _torque(np.ascontiguousarray(spinors), np.ascontiguousarray(cotangent, complex))


@kernel
def _torque(spinors: ComplexArray, cotangent: ComplexArray) -> FloatArray:
    out = np.empty((3, spinors.shape[1]))
    for j in range(spinors.shape[1]):
        a = spinors[0, j]
        b = spinors[1, j]
        p = 0.5 * cotangent[0, j].conjugate()
        q = 0.5 * cotangent[1, j].conjugate()
        out[0, j], out[1, j], out[2, j] = -(p * b + q * a).imag, (p * b - q * a).real, (q * b - p * a).imag
    return out


@inlined
def _load_block(work: FloatArray, z: FloatArray, first: int) -> tuple[int, int, float]:
    """Clear the scratch rows and copy positions in; return spins, padded width and largest |z|."""
    count = min(BLOCK, z.size - first)
    reach = 0.0
    for j in range(SCRATCH):
        work[j] = 0.0
    for j in range(count):
        work[Z + j] = z[first + j]
        reach = max(reach, abs(z[first + j]))
    return count, (count + LANES - 1) // LANES * LANES, reach


@inlined
def _half_angle_functions(
    work: FloatArray, width: int, reach: float, transverse: float, slope: float, offset: float
) -> None:
    """Fill the rows COS and SINC with cos(h) and sin(h) / h, for h = |w| / 2."""
    largest = transverse + (abs(slope) * reach + abs(offset)) ** 2
    scale, doublings = 0.5, 0
    while largest * scale * scale > RANGE and doublings < _MAX_DOUBLINGS:
        scale *= 0.5
        doublings += 1
    transverse, slope, offset = transverse * scale * scale, slope * scale, offset * scale
    for j in range(width):
        w = slope * work[Z + j] + offset
        work[SQUARE + j] = s = transverse + w * w
        # Terms go in pairs: Horner's long chain of dependent steps would leave the processor idle.
        c, k, s2 = _COS, _SINC, s * s
        work[COS + j] = (
            c[0] + s * c[1] + s2 * (c[2] + s * c[3] + s2 * (c[4] + s * c[5] + s2 * (c[6] + s * c[7])))
        )
        work[SINC + j] = k[0] + s * k[1] + s2 * (k[2] + s * k[3] + s2 * (k[4] + s * k[5] + s2 * k[6]))
    factor = 2.0
    for _ in range(doublings):
        for j in range(width):
            cos, sinc = work[COS + j], work[SINC + j]
            work[COS + j], work[SINC + j] = 1.0 - factor * work[SQUARE + j] * sinc * sinc, sinc * cos
        factor *= 4.0


@inlined
def _rodrigues(cos: float, sinc: float, squared: float) -> Vector:
    """sin(t) / t, (1 - cos t) / t^2 and (t - sin t) / t^3, for t^2 = squared.

    The last loses digits for small t, but is only ever multiplied by a term of order t^2.
    """
    first = sinc * cos
    return first, 0.5 * sinc * sinc, (1.0 - first) / (squared + 1e-100)


@inlined
def _cross(p: Vector, q: Vector) -> Vector:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]


@inlined
def _combine(p: Vector, f: float, q: Vector, g: float, r: Vector) -> Vector:
    return p[0] + f * q[0] + g * r[0], p[1] + f * q[1] + g * r[1], p[2] + f * q[2] + g * r[2]


@kernel
def compose(steps: FloatArray, z: FloatArray, a: ComplexArray, b: ComplexArray) -> None:
    """Write the Cayley-Klein parameters of all steps in turn into a and b."""
    work = np.empty(SCRATCH)
    for first in range(0, z.size, BLOCK):
        count, width, reach = _load_block(work, z, first)
        for j in range(width):
            work[R0 + j] = 1.0
        for m in range(steps.shape[0]):
            u, v, slope, offset = steps[m, 0], steps[m, 1], steps[m, 2], steps[m, 3]
            _half_angle_functions(work, width, reach, u * u + v * v, slope, offset)
            u, v, slope, offset = 0.5 * u, 0.5 * v, 0.5 * slope, 0.5 * offset
            for j in range(width):
                c, sinc = work[COS + j], work[SINC + j]
                x, y, w = sinc * u, sinc * v, sinc * (slope * work[Z + j] + offset)
                ar, ai, br, bi = work[R0 + j], work[R1 + j], work[R2 + j], work[R3 + j]
                work[R0 + j] = c * ar - w * ai + y * br - x * bi
                work[R1 + j] = c * ai + w * ar + x * br + y * bi
                work[R2 + j] = c * br + w * bi - y * ar - x * ai
                work[R3 + j] = c * bi - w * br + x * ar - y * ai
        for j in range(count):
            a[first + j] = complex(work[R0 + j], work[R1 + j])
            b[first + j] = complex(work[R2 + j], work[R3 + j])


@kernel
def pull_back(steps: FloatArray, z: FloatArray, final: FloatArray, out: FloatArray) -> None:
    """Add to out (samples, 3) the derivative by (u, v, slope), given that by a final turn (3, spins).

    Each step works in the frame of its own RF, where v = 0 saves a third of the products.
    """
    work, frames = np.empty(SCRATCH), np.empty((steps.shape[0], 3))
    for m in range(steps.shape[0]):
        size = np.hypot(steps[m, 0], steps[m, 1])
        frames[m, 0] = size
        frames[m, 1], frames[m, 2] = (steps[m, 0] / size, steps[m, 1] / size) if size > 1e-150 else (1.0, 0.0)
    for first in range(0, z.size, BLOCK):
        count, width, reach = _load_block(work, z, first)
        for axis in range(3):
            for j in range(count):
                work[R0 + axis * BLOCK + j] = final[axis, first + j]
        cos, sin = 1.0, 0.0
        for m in range(steps.shape[0] - 1, -1, -1):
            size, slope, offset = frames[m, 0], steps[m, 2], steps[m, 3]
            turn_cos = frames[m, 1] * cos + frames[m, 2] * sin
            turn_sin = frames[m, 2] * cos - frames[m, 1] * sin
            cos, sin, transverse = frames[m, 1], frames[m, 2], size * size
            _half_angle_functions(work, width, reach, transverse, slope, offset)
            along = across = grad_slope = 0.0
            for j in range(width):
                w = slope * work[Z + j] + offset
                f, g, h = _rodrigues(work[COS + j], work[SINC + j], transverse + w * w)
                tx = turn_cos * work[R0 + j] + turn_sin * work[R1 + j]
                ty, tz = turn_cos * work[R1 + j] - turn_sin * work[R0 + j], work[R2 + j]
                # The torque's mean over the step; its change is the rotation vector times that mean.
                lead = w * tx - size * tz
                tilt = g * ty + h * lead
                mean_x, mean_y, mean_z = tx - w * tilt, f * ty + g * lead, tz + size * tilt
                work[R0 + j], work[R2 + j] = tx - w * mean_y, tz + size * mean_y
                work[R1 + j] = ty + w * mean_x - size * mean_z
                along += mean_x
                across += mean_y
                grad_slope += mean_z * work[Z + j]
            out[m, 0] += cos * along - sin * across
            out[m, 1] += sin * along + cos * across
            out[m, 2] += grad_slope


@kernel
def push_forward(steps: FloatArray, change: FloatArray, z: FloatArray, turn: FloatArray) -> None:
    """Write the final turn (3, spins) that a change (samples, 3) of (u, v, slope) adds, to first order."""
    work = np.empty(SCRATCH)
    for first in range(0, z.size, BLOCK):
        count, width, reach = _load_block(work, z, first)
        for m in range(steps.shape[0]):
            u, v, slope, offset = steps[m, 0], steps[m, 1], steps[m, 2], steps[m, 3]
            du, dv, dslope = change[m, 0], change[m, 1], change[m, 2]
            transverse = u * u + v * v
            _half_angle_functions(work, width, reach, transverse, slope, offset)
            for j in range(width):
                w = (u, v, slope * work[Z + j] + offset)
                f, g, h = _rodrigues(work[COS + j], work[SINC + j], transverse + w[2] * w[2])
                t = (work[R0 + j], work[R1 + j], work[R2 + j])
                d = (du, dv, dslope * work[Z + j])
                inner = _cross(w, _combine((0.0, 0.0, 0.0), g, t, h, d))
                outer = _cross(w, _combine(inner, -f, t, -g, d))
                work[R0 + j], work[R1 + j], work[R2 + j] = _combine(t, 1.0, d, 1.0, outer)
        for axis in range(3):
            for j in range(count):
                turn[axis, first + j] = work[R0 + axis * BLOCK + j]


@kernel
def pull_back_change(
    steps: FloatArray, change: FloatArray, z: FloatArray, torques: FloatArray, out: FloatArray
) -> None:
    """Add the derivative of `pull_back` along a change; torques (6, spins) are the torque and its own."""
    work = np.empty(SCRATCH)
    for first in range(0, z.size, BLOCK):
        count, width, reach = _load_block(work, z, first)
        for axis in range(6):
            for j in range(count):
                work[R0 + axis * BLOCK + j] = torques[axis, first + j]
        for m in range(steps.shape[0] - 1, -1, -1):
            u, v, slope, offset = steps[m, 0], steps[m, 1], steps[m, 2], steps[m, 3]
            du, dv, dslope = change[m, 0], change[m, 1], change[m, 2]
            transverse = u * u + v * v
            _half_angle_functions(work, width, reach, transverse, slope, offset)
            grad_u = grad_v = grad_slope = 0.0
            for j in range(width):
                w = (u, v, slope * work[Z + j] + offset)
                d = (du, dv, dslope * work[Z + j])
                s = transverse + w[2] * w[2]
                f, g, h = _rodrigues(work[COS + j], work[SINC + j], s)
                # Here the quotients would lose too many digits, so small angles take the series.
                small, inverse = s < 0.01, 1.0 / (s + 1e-100)
                h = 1 / 6 - s * (1 / 120 - s / 5040) if small else h
                along = w[0] * d[0] + w[1] * d[1] + w[2] * d[2]
                df = along * (h - g)
                dg = along * (s * (1 / 180 - s / 6720) - 1 / 12 if small else (f - 2.0 * g) * inverse)
                dh = along * (s * (1 / 1260 - s / 60480) - 1 / 60 if small else (g - 3.0 * h) * inverse)
                t = (work[R0 + j], work[R1 + j], work[R2 + j])
                dt = (work[R3 + j], work[R4 + j], work[R5 + j])
                once = _cross(w, t)
                twice = _cross(w, once)
                d_once = _combine((0.0, 0.0, 0.0), 1.0, _cross(d, t), 1.0, _cross(w, dt))
                d_twice = _combine((0.0, 0.0, 0.0), 1.0, _cross(d, once), 1.0, _cross(w, d_once))
                work[R0 + j], work[R1 + j], work[R2 + j] = _combine(t, f, once, g, twice)
                turned = _combine(_combine(dt, f, d_once, g, d_twice), df, once, dg, twice)
                work[R3 + j], work[R4 + j], work[R5 + j] = turned
                mean = _combine(_combine(dt, g, d_once, h, d_twice), dg, once, dh, twice)
                grad_u += mean[0]
                grad_v += mean[1]
                grad_slope += mean[2] * work[Z + j]
            out[m, 0] += grad_u
            out[m, 1] += grad_v
            out[m, 2] += grad_slope
