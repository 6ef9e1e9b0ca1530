"""Hot loops of the simulator for any number of channels and axes. `rotations` has those for one of each.

A spin is a row of its channels' B1, as real and imaginary parts in turn, and then x, y, z and its frequency. A step is
a row of angles that match them, so that the spin turns about `w = (sum of b1 * rf, sum of the last four products)`.

Spins lie on the vector lanes, a block at a time, and a block stays in the first-level cache through all steps. The
loops work in the precision of their arrays. As in `rotations`, they call no library function and store no history.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.base.jit import inlined, lean_kernel
from spinsmith_kernels.base.simd import WIDTH, Floats, Lanes, broadcast, fma, item, load, store, total
from spinsmith_kernels.pulse.bloch.series import half_angle_series

Series = tuple[Any, ...]

BLOCK = 192
"""Spins. With eight channels in single precision, a block and its state take 20 KB."""


def _series(dtype: type[np.floating[Any]], degree: int) -> tuple[Series, Series]:
    cos, sinc = half_angle_series(degree, degree)
    return tuple(cos.astype(dtype)), tuple(sinc.astype(dtype))


SERIES = {np.float32: _series(np.float32, 4), np.float64: _series(np.float64, 8)}
"""cos(h) and sin(h) / h in powers of h^2, which hold to the last digit or two of each precision."""


def blocked(rows: Floats, dtype: type[np.floating[Any]]) -> Floats:
    """Rows (spins, columns) as (blocks, columns, BLOCK), padded with zeros and starting on a cache line."""
    blocks, columns = -(-len(rows) // BLOCK), rows.shape[1]
    spare = np.zeros(blocks * columns * BLOCK + 16, dtype)
    out = spare[-spare.ctypes.data % 64 // spare.itemsize :][: blocks * columns * BLOCK]
    out, whole = out.reshape(blocks, columns, BLOCK), len(rows) // BLOCK
    out[:whole] = rows[: whole * BLOCK].reshape(whole, BLOCK, columns).swapaxes(1, 2)
    out[whole:, :, : len(rows) % BLOCK] = rows[whole * BLOCK :].T
    return out


def unblocked(blocks: Floats, spins: int) -> NDArray[np.float64]:
    """The inverse of `blocked`."""
    return np.ascontiguousarray(blocks.swapaxes(1, 2), np.float64).reshape(-1, blocks.shape[1])[:spins]


@inlined
def _half_turn(steps: Floats, step: int, spins: Floats, spin: int) -> tuple[Lanes, Lanes, Lanes]:
    """w / 2, from half the angles at flat index `step` and the vector of spins at flat index `spin`."""
    last = steps.shape[1] - 4
    zero = broadcast(load(spins, spin), 0.0)
    x, x_less, y, y_more, z = zero, zero, zero, zero, zero
    for k in range(0, last, 2):
        real, imaginary = load(spins, spin + k * BLOCK), load(spins, spin + (k + 1) * BLOCK)
        u, v = broadcast(zero, item(steps, step + k)), broadcast(zero, item(steps, step + k + 1))
        x, x_less = fma(real, u, x), fma(imaginary, v, x_less)
        y, y_more = fma(real, v, y), fma(imaginary, u, y_more)
    for k in range(4):
        z = fma(load(spins, spin + (last + k) * BLOCK), broadcast(zero, item(steps, step + last + k)), z)
    return x - x_less, y + y_more, z


@inlined
def _cos_and_sinc(square: Lanes, doublings: int, series: tuple[Series, Series]) -> tuple[Lanes, Lanes]:
    """Of the root of `square`, which so many halvings bring into the polynomials' range."""
    for _ in range(doublings):
        square *= broadcast(square, 0.25)
    cosines, sincs = series
    cos, sinc = broadcast(square, cosines[-1]), broadcast(square, sincs[-1])
    for k in range(len(cosines) - 2, -1, -1):
        cos, sinc = (
            fma(cos, square, broadcast(square, cosines[k])),
            fma(sinc, square, broadcast(square, sincs[k])),
        )
    for _ in range(doublings):
        square += square
        cos, sinc = broadcast(square, 1.0) - square * sinc * sinc, sinc * cos
        square += square
    return cos, sinc


@lean_kernel
def turn(
    steps: Floats, doublings: IntArray, spins: Floats, series: tuple[Series, Series], state: Floats
) -> None:
    """Turn the spinors `state` (blocks, 4, BLOCK), the parts of a and b, by steps that hold half their angles."""
    columns = steps.shape[1]
    for block in range(len(spins)):
        for m in range(len(steps)):
            for j in range(0, BLOCK, WIDTH):
                x, y, z = _half_turn(steps, m * columns, spins, block * columns * BLOCK + j)
                cos, sinc = _cos_and_sinc(fma(x, x, fma(y, y, z * z)), doublings[m], series)
                x, y, z, at = sinc * x, sinc * y, sinc * z, 4 * BLOCK * block + j
                ar, ai = load(state, at), load(state, at + BLOCK)
                br, bi = load(state, at + 2 * BLOCK), load(state, at + 3 * BLOCK)
                store(state, at, fma(cos, ar, y * br) - fma(z, ai, x * bi))
                store(state, at + BLOCK, fma(cos, ai, z * ar) + fma(x, br, y * bi))
                store(state, at + 2 * BLOCK, fma(cos, br, z * bi) - fma(y, ar, x * ai))
                store(state, at + 3 * BLOCK, fma(cos, bi, x * ar) - fma(z, br, y * ai))


@lean_kernel
def turn_back(
    steps: Floats,
    doublings: IntArray,
    spins: Floats,
    series: tuple[Series, Series],
    state: Floats,
    out: NDArray[np.float64],
) -> None:
    """Add to `out` the derivative by each step's whole angles, but for the last.

    `state` (blocks, 6, BLOCK) holds the derivative by a turn after the last step, and three rows of scratch. That
    torque is turned back through the steps, and its mean over each is the derivative by that step's w.
    """
    columns = steps.shape[1]
    for block in range(len(spins)):
        first, torque = block * columns * BLOCK, 6 * BLOCK * block
        mean = torque + 3 * BLOCK
        for m in range(len(steps) - 1, -1, -1):
            for j in range(0, BLOCK, WIDTH):
                x, y, z = _half_turn(steps, m * columns, spins, first + j)
                square = fma(x, x, fma(y, y, fma(z, z, broadcast(z, 1e-30))))
                cos, sinc = _cos_and_sinc(square, doublings[m], series)
                tx, ty = load(state, torque + j), load(state, torque + BLOCK + j)
                tz, f, g = load(state, torque + 2 * BLOCK + j), sinc * cos, sinc * sinc
                # The quotient loses digits at small angles, but then multiplies a term of the order of its divisor.
                along = (broadcast(f, 1.0) - f) / square * fma(x, tx, fma(y, ty, z * tz))
                mx = fma(g, y * tz - z * ty, fma(along, x, f * tx))
                my = fma(g, z * tx - x * tz, fma(along, y, f * ty))
                mz = fma(g, x * ty - y * tx, fma(along, z, f * tz))
                x, y, z = x + x, y + y, z + z
                store(state, torque + j, fma(y, mz, tx) - z * my)
                store(state, torque + BLOCK + j, fma(z, mx, ty) - x * mz)
                store(state, torque + 2 * BLOCK + j, fma(x, my, tz) - y * mx)
                store(state, mean + j, mx)
                store(state, mean + BLOCK + j, my)
                store(state, mean + 2 * BLOCK + j, mz)
            zero = broadcast(load(state, mean), 0.0)
            for k in range(0, columns - 4, 2):
                u, u_more, v, v_less = zero, zero, zero, zero
                for j in range(0, BLOCK, WIDTH):
                    real, imaginary = (
                        load(spins, first + k * BLOCK + j),
                        load(spins, first + (k + 1) * BLOCK + j),
                    )
                    mx, my = load(state, mean + j), load(state, mean + BLOCK + j)
                    u, u_more = fma(real, mx, u), fma(imaginary, my, u_more)
                    v, v_less = fma(real, my, v), fma(imaginary, mx, v_less)
                out[m, k] += total(u + u_more)
                out[m, k + 1] += total(v - v_less)
            for k in range(columns - 4, columns - 1):
                slope = zero
                for j in range(0, BLOCK, WIDTH):
                    slope = fma(load(spins, first + k * BLOCK + j), load(state, mean + 2 * BLOCK + j), slope)
                out[m, k] += total(slope)
