"""The hot loops of magnitude least squares (Martin et al. 2024, algorithms 1 and 2).

They minimise `sum((|Q u| - b)^2) + sum(ridge * |u|^2)` for a whitened system, in which
`Q^H Q + diag(ridge)` is the identity. An exact Gerchberg-Saxton update is then a unit step down half the
gradient: it needs no pseudo-inverse, and float32 serves however ill-conditioned the maps are.

Arrays are filled and copied by plain loops, since Numba would compile each of NumPy's functions for that as well.
"""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import Lanes, fma, sqrt, store, total

TILE = 4 * WIDTH
"""Rows that are stored together. `tiles` is (row tiles, columns, real and imaginary, TILE)."""

# Added to each field, so that 0 / |0| is 1.
_TINY = 1e-18
# Single-precision sums move to double precision this often, so that their error does not grow with the rows.
_TILES_PER_SUM = 64


@inlined
def _add_product(
    array: Float32Array,
    at: int,
    gap: int,
    re: Lanes,
    im: Lanes,
    minus_im: Lanes,
    sum_re: Lanes,
    sum_im: Lanes,
) -> tuple[Lanes, Lanes]:
    """Add `(re + i im)` times eight complex entries, whose imaginary parts lie `gap` after the real ones."""
    a, b = load(array, at), load(array, at + gap)
    return fma(b, minus_im, fma(a, re, sum_re)), fma(b, re, fma(a, im, sum_im))


@kernel
def sweep(
    tiles: Float32Array, target: Float32Array, ridge: FloatArray, u: ComplexArray, slope: ComplexArray
) -> float:
    """The cost at `u`, with half its gradient written to `slope`.

    A tile goes forward and back while it is in the nearest cache, so the matrix is read once, and eight
    independent sums keep both multiply-add units busy.
    """
    columns = len(u)
    parts = np.empty((columns, 3), np.float32)
    cost = 0.0
    for c in range(columns):
        parts[c, 0], parts[c, 1], parts[c, 2] = u[c].real, u[c].imag, -u[c].imag
        slope[c] = ridge[c] * u[c]
        cost += ridge[c] * (u[c].real ** 2 + u[c].imag ** 2)
    field = np.empty(3 * TILE, np.float32)
    sums = np.empty(2 * WIDTH * columns, np.float32)
    zero = splat(0.0)
    for first in range(0, len(tiles), _TILES_PER_SUM):
        for at in range(0, len(sums), WIDTH):
            store(sums, at, zero)
        squares = zero
        for tile in range(first, min(first + _TILES_PER_SUM, len(tiles))):
            r0 = r1 = r2 = r3 = splat(_TINY)
            i0 = i1 = i2 = i3 = zero
            for c in range(columns):
                at = (tile * columns + c) * 2 * TILE
                re, im, minus = splat(parts[c, 0]), splat(parts[c, 1]), splat(parts[c, 2])
                r0, i0 = _add_product(tiles, at, TILE, re, im, minus, r0, i0)
                r1, i1 = _add_product(tiles, at + WIDTH, TILE, re, im, minus, r1, i1)
                r2, i2 = _add_product(tiles, at + 2 * WIDTH, TILE, re, im, minus, r2, i2)
                r3, i3 = _add_product(tiles, at + 3 * WIDTH, TILE, re, im, minus, r3, i3)
            for part, (re, im) in enumerate(((r0, i0), (r1, i1), (r2, i2), (r3, i3))):
                size = sqrt(fma(re, re, im * im))
                error = size - load(target, tile * TILE + part * WIDTH)
                squares = fma(error, error, squares)
                share = error / size
                store(field, part * WIDTH, re * share)
                store(field, TILE + part * WIDTH, im * share)
            for c in range(columns):
                at = (tile * columns + c) * 2 * TILE
                r0, i0 = load(sums, 2 * WIDTH * c), load(sums, 2 * WIDTH * c + WIDTH)
                r1 = i1 = zero
                for lane in range(0, TILE, WIDTH):
                    a, b = load(tiles, at + lane), load(tiles, at + TILE + lane)
                    re, im = load(field, lane), load(field, TILE + lane)
                    r0, r1, i0, i1 = fma(a, re, r0), fma(b, im, r1), fma(a, im, i0), fma(b, re, i1)
                store(sums, 2 * WIDTH * c, r0 + r1)
                store(sums, 2 * WIDTH * c + WIDTH, i0 - i1)
        cost += total(squares)
        for c in range(columns):
            slope[c] += complex(total(load(sums, 2 * WIDTH * c)), total(load(sums, 2 * WIDTH * c + WIDTH)))
    return cost


@inlined
def minibatch_update(
    tiles: Float32Array, target: Float32Array, ridge: FloatArray, rows: IntArray, u: ComplexArray
) -> None:
    """Replace `u` by the least-squares fit to `rows` alone, at their present phases (equation 5)."""
    columns = len(u)
    width = -(-columns // WIDTH) * WIDTH
    block = np.empty((len(rows), 2, width), np.float32)
    right = np.empty(columns, np.complex128)
    for c in range(columns):
        right[c] = 0
    for at in range(0, block.size, WIDTH):
        store(block, at, splat(0.0))
    for j in range(len(rows)):
        tile, lane = rows[j] // TILE, rows[j] % TILE
        field = _TINY + 0j
        for c in range(columns):
            block[j, 0, c], block[j, 1, c] = tiles[tile, c, 0, lane], tiles[tile, c, 1, lane]
            field += complex(block[j, 0, c], block[j, 1, c]) * u[c]
        field *= target[rows[j]] / np.sqrt(field.real**2 + field.imag**2)
        for c in range(columns):
            right[c] += complex(block[j, 0, c], -block[j, 1, c]) * field
    # Only the upper triangle of the normal equations is formed and eliminated.
    gram = np.empty((columns, 2, width), np.float32)
    for c in range(columns):
        for lane in range(c - c % WIDTH, width, WIDTH):
            re = im = splat(0.0)
            for j in range(len(rows)):
                a, b = block[j, 0, c], block[j, 1, c]
                re, im = _add_product(
                    block, 2 * width * j + lane, width, splat(a), splat(-b), splat(b), re, im
                )
            store(gram, 2 * width * c + lane, re)
            store(gram, 2 * width * c + width + lane, im)
        gram[c, 0, c] = gram[c, 0, c] * 1.00001 + ridge[c]
    for k in range(columns):
        for c in range(k + 1, columns):
            a, b = -gram[k, 0, c] / gram[k, 0, k], gram[k, 1, c] / gram[k, 0, k]
            right[c] += complex(a, b) * right[k]
            for lane in range(c - c % WIDTH, width, WIDTH):
                at = 2 * width * c + lane
                re, im = load(gram, at), load(gram, at + width)
                re, im = _add_product(
                    gram, 2 * width * k + lane, width, splat(a), splat(b), splat(-b), re, im
                )
                store(gram, at, re)
                store(gram, at + width, im)
    for k in range(columns - 1, -1, -1):
        for c in range(k + 1, columns):
            right[k] -= complex(gram[k, 0, c], gram[k, 1, c]) * u[c]
        u[k] = right[k] * (1 / gram[k, 0, k])


@kernel
def exact_updates(
    tiles: Float32Array, target: Float32Array, ridge: FloatArray, u: ComplexArray, count: int
) -> float:
    """Algorithm 1 on `u`, in place. Returns the bound on its cost that the last update gives for free."""
    slope = np.empty(len(u), np.complex128)
    cost = np.inf
    for _ in range(count):
        cost = sweep(tiles, target, ridge, u, slope)
        for c in range(len(u)):
            u[c] -= slope[c]
            cost -= slope[c].real ** 2 + slope[c].imag ** 2
    return cost


def interleaved_updates(
    tiles: Float32Array,
    target: Float32Array,
    ridge: FloatArray,
    rows: int,
    draws: FloatArray,
    exact_per_cycle: int,
    u: ComplexArray,
) -> None:
    """The first stage of algorithm 2, which leaves its best cycle in `u`.

    `draws` is (cycles, batch), uniform on [0, 1), and picks each cycle's rows without replacement.
    """
    batch_ridge = (ridge + 1e-7) * (draws.shape[1] / rows)
    _cycles(tiles, target, ridge, batch_ridge, np.arange(rows), draws, exact_per_cycle, u.copy(), u)


@kernel
def _cycles(
    tiles: Float32Array,
    target: Float32Array,
    ridge: FloatArray,
    batch_ridge: FloatArray,
    order: IntArray,
    draws: FloatArray,
    exact_per_cycle: int,
    current: ComplexArray,
    best: ComplexArray,
) -> None:
    (cycles, batch), lowest = draws.shape, np.inf
    for cycle in range(cycles):
        for j in range(batch):
            pick = j + np.int64(draws[cycle, j] * (len(order) - j))
            order[j], order[pick] = order[pick], order[j]
        minibatch_update(tiles, target, batch_ridge, order[:batch], current)
        cost = exact_updates(tiles, target, ridge, current, exact_per_cycle)
        if cost < lowest:
            lowest = cost
            for c in range(len(best)):
                best[c] = current[c]
        elif not cost < np.inf:
            for c in range(len(best)):
                current[c] = best[c]
