"""Hot loops of the signal model: Bloch spins through a train of rotations in float32, and the adjoint.

Spins share the vector lanes. A step's rotation is built once, and then serves a whole group of tissues, whose states
stay in the first cache. `rotations` and `precessions` have the block of spins as their first axis: rows a power of two
apart would evict each other from that cache.

`steps` has a row for each step: its piece of RF, its gradient moment, and the end of its samples. `factors` has
its cosine and sine of the RF phase and its Chebyshev polynomials, and for the adjoint their derivatives. `decays`
(steps, tissues, 3) has the factors on Mxy and on Mz before the step, and what Mz regains.

`pool` (steps, tissues, 4) is empty unless there is a bound pool. It has what the bound Mz adds to the free one, and
then the bound Mz after the step's pulse: its factors on the free and the bound Mz, and what it regains.
"""

import math

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel, lean_kernel
from spinsmith_kernels.base.simd import WIDTH, Lanes, aligned, fma, item, load, splat, store, total

BLOCK = 32
"""The spins that go through the scan together: few enough for the adjoint's tape to stay in the second cache."""
GROUP = 48
"""Tissues that share a rotation. Their states take 18 kB, and a third more with a bound pool."""
_MATRICES = 9 * BLOCK
TERMS = 6
"""Even Chebyshev terms in a pulse's amplitude, and as many odd: an error of 1e-6 up to `slab.largest_amplitude`."""

Quaternion = tuple[Lanes, Lanes, Lanes, Lanes]
Matrix = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@kernel
def precession_tables(moments: FloatArray, places: FloatArray, weights: FloatArray) -> Float32Array:
    """(blocks, moments, 4, BLOCK): cosine and sine of half each moment's angle, and weighted ones of the whole."""
    tables = np.empty((places.shape[1] // BLOCK, len(moments), 4, BLOCK), np.float32)
    for row in range(len(moments)):
        for spin in range(places.shape[1]):
            half = 0.0
            for axis in range(3):
                half -= math.pi * moments[row, axis] * places[axis, spin]
            cos, sin = math.cos(half), math.sin(half)
            block, lane = spin // BLOCK, spin % BLOCK
            tables[block, row, 0, lane], tables[block, row, 1, lane] = cos, sin
            tables[block, row, 2, lane] = weights[spin] * (cos * cos - sin * sin)
            tables[block, row, 3, lane] = weights[spin] * 2 * sin * cos
    return tables


@inlined
def _spread(array: Float32Array, index: int) -> Lanes:
    return splat(item(array, index))


@inlined
def _parts(pool: Float32Array) -> int:
    """The numbers in a spin's state: Mx, My, Mz and any bound Mz."""
    return 4 if len(pool) else 3


@inlined
def _row(tables: Float32Array, block: int, index: int, rows: int) -> int:
    """The flat index at which a block's piece or moment begins, if each has so many `rows`."""
    return int((block * tables.shape[1] + index) * rows * BLOCK)


@inlined
def _rf(rotations: Float32Array, at: int, factors: Float32Array, step: int, first: int) -> Quaternion:
    """Sum the series at `at` with the factors from column `first` on, and turn it by the RF phase."""
    w, x, y, z = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    row = step * factors.shape[1]
    for term in range(TERMS):
        even, odd = _spread(factors, row + first + 2 * term), _spread(factors, row + first + 2 * term + 1)
        w, x = fma(even, load(rotations, at), w), fma(odd, load(rotations, at + BLOCK), x)
        y, z = fma(odd, load(rotations, at + 2 * BLOCK), y), fma(even, load(rotations, at + 3 * BLOCK), z)
        at += 4 * BLOCK
    cos, sin = _spread(factors, row), _spread(factors, row + 1)
    return w, cos * x - sin * y, fma(sin, x, cos * y), z


@inlined
def _matrix(rf: Quaternion, precessions: Float32Array, at: int) -> Matrix:
    """The rotation of the precession at `at` and then a pulse, row by row."""
    cos, sin, one = load(precessions, at), load(precessions, at + BLOCK), splat(1.0)
    w, x = rf[0] * cos - rf[3] * sin, fma(rf[1], cos, rf[2] * sin)
    y, z = rf[2] * cos - rf[1] * sin, fma(rf[3], cos, rf[0] * sin)
    scale = splat(2.0) / fma(w, w, fma(x, x, fma(y, y, z * z)))  # Else round-off would act as relaxation.
    sx, sy, sz = scale * x, scale * y, scale * z
    return (
        one - fma(sy, y, sz * z), sx * y - sz * w, fma(sx, z, sy * w),
        fma(sx, y, sz * w), one - fma(sx, x, sz * z), sy * z - sx * w,
        sx * z - sy * w, fma(sy, z, sx * w), one - fma(sx, x, sy * y),
    )  # fmt: skip


@inlined
def _stored_matrix(states: Float32Array, at: int) -> Matrix:
    return (
        load(states, at), load(states, at + WIDTH), load(states, at + 2 * WIDTH),
        load(states, at + 3 * WIDTH), load(states, at + 4 * WIDTH), load(states, at + 5 * WIDTH),
        load(states, at + 6 * WIDTH), load(states, at + 7 * WIDTH), load(states, at + 8 * WIDTH),
    )  # fmt: skip


@lean_kernel
def _evolve(
    steps: IntArray,
    factors: Float32Array,
    decays: Float32Array,
    pool: Float32Array,
    samples: IntArray,
    rotations: Float32Array,
    precessions: Float32Array,
    block: int,
    tissues: tuple[int, int],
    states: Float32Array,
    stride: int,
    sums: Float32Array,
) -> None:
    """Run one block of spins for a range of tissues. The matrices come first in `states`; with a `stride`, it keeps
    every step."""
    (first, last), sample, count = tissues, 0, decays.shape[1]
    parts = _parts(pool)
    for at in range(_MATRICES, _MATRICES + (last - first) * parts * BLOCK, parts * WIDTH):
        for part in range(parts):
            store(states, at + part * WIDTH, splat(1.0 if part >= 2 else 0.0))
    for step in range(len(steps)):
        piece = _row(rotations, block, steps[step, 0], 4 * TERMS)
        moment = _row(precessions, block, steps[step, 1], 4)
        for lane in range(0, BLOCK, WIDTH):
            matrix = _matrix(_rf(rotations, piece + lane, factors, step, 2), precessions, moment + lane)
            for entry, value in enumerate(matrix):
                store(states, 9 * lane + entry * WIDTH, value)
        for lane in range(0, BLOCK, WIDTH):
            r, at = _stored_matrix(states, 9 * lane), _MATRICES + step * stride + parts * lane
            for row in range(step * count + first, step * count + last):
                e2, free = _spread(decays, 3 * row), load(states, at + 2 * WIDTH)
                x, y = e2 * load(states, at), e2 * load(states, at + WIDTH)
                z = fma(_spread(decays, 3 * row + 1), free, _spread(decays, 3 * row + 2))
                if parts == 4:
                    bound = load(states, at + 3 * WIDTH)
                    z = fma(_spread(pool, 4 * row), bound, z)
                    bound = fma(_spread(pool, 4 * row + 2), bound, _spread(pool, 4 * row + 3))
                    store(states, at + stride + 3 * WIDTH, fma(_spread(pool, 4 * row + 1), free, bound))
                store(states, at + stride, fma(r[0], x, fma(r[1], y, r[2] * z)))
                store(states, at + stride + WIDTH, fma(r[3], x, fma(r[4], y, r[5] * z)))
                store(states, at + stride + 2 * WIDTH, fma(r[6], x, fma(r[7], y, r[8] * z)))
                at += parts * BLOCK
        while sample < steps[step, 2] and len(sums):
            row = _row(precessions, block, samples[sample], 4) + 2 * BLOCK
            at = _MATRICES + (step + 1) * stride
            for tissue in range(first, last):
                real, imag = splat(0.0), splat(0.0)
                for lane in range(0, BLOCK, WIDTH):
                    cos, sin = load(precessions, row + lane), load(precessions, row + BLOCK + lane)
                    x, y = load(states, at), load(states, at + WIDTH)
                    real, imag = real + (cos * x - sin * y), imag + fma(sin, x, cos * y)
                    at += parts * WIDTH
                sums[np.uintp(sample), np.uintp(tissue), 0] += total(real)
                sums[np.uintp(sample), np.uintp(tissue), 1] += total(imag)
            sample += 1


@kernel
def add_samples(
    steps: IntArray,
    factors: Float32Array,
    decays: Float32Array,
    pool: Float32Array,
    samples: IntArray,
    rotations: Float32Array,
    precessions: Float32Array,
    sums: Float32Array,
) -> None:
    """Add these spins' Mx and My to `sums` (samples, tissues, 2). `samples` has the moment since each one's step."""
    states, count = aligned(_MATRICES + GROUP * _parts(pool) * BLOCK), decays.shape[1]
    for first in range(0, count, GROUP):
        group = first, min(first + GROUP, count)
        for block in range(len(precessions)):
            _evolve(
                steps, factors, decays, pool, samples, rotations, precessions, block, group, states, 0, sums
            )


@kernel
def step_gradients(
    steps: IntArray,
    factors: Float32Array,
    decays: Float32Array,
    pool: Float32Array,
    samples: IntArray,
    rotations: Float32Array,
    precessions: Float32Array,
    rates: Float32Array,
    cotangents: Float32Array,
) -> FloatArray:
    """Derivatives (4, steps) of `sum(cotangents * sums)` by each step's amplitude, RF phase, gap and absorption.

    `rates` (tissues, 6) are minus the four `exchange_rates`, 1 / T2 and the lineshape. Relaxation cannot be undone,
    so each block is run onto a tape.
    """
    count, parts = decays.shape[1], _parts(pool)
    stride = count * parts * BLOCK
    tape, adjoint = aligned(_MATRICES + (len(steps) + 1) * stride), aligned(stride)
    sums, none = np.zeros((len(steps), 4, WIDTH), np.float32), cotangents[:0]
    for block in range(len(precessions)):
        _evolve(
            steps,
            factors,
            decays,
            pool,
            samples,
            rotations,
            precessions,
            block,
            (0, count),
            tape,
            stride,
            none,
        )
        adjoint[:] = 0
        for step in range(len(steps) - 1, -1, -1):
            for sample in range(steps[step - 1, 2] if step else 0, steps[step, 2]):
                row = _row(precessions, block, samples[sample], 4) + 2 * BLOCK
                for tissue in range(count):
                    real, imag = splat(cotangents[sample, tissue, 0]), splat(cotangents[sample, tissue, 1])
                    for lane in range(0, BLOCK, WIDTH):
                        at = parts * (tissue * BLOCK + lane)
                        cos, sin = load(precessions, row + lane), load(precessions, row + BLOCK + lane)
                        store(adjoint, at, fma(real, cos, fma(imag, sin, load(adjoint, at))))
                        store(adjoint, at + WIDTH, fma(imag, cos, load(adjoint, at + WIDTH)) - real * sin)
            out = 4 * step * WIDTH
            grad_amplitude, grad_phase = load(sums, out), load(sums, out + WIDTH)
            grad_gap, grad_absorption = load(sums, out + 2 * WIDTH), load(sums, out + 3 * WIDTH)
            piece = _row(rotations, block, steps[step, 0], 4 * TERMS)
            moment = _row(precessions, block, steps[step, 1], 4)
            for lane in range(0, BLOCK, WIDTH):
                q = _rf(rotations, piece + lane, factors, step, 2)
                r = _matrix(q, precessions, moment + lane)
                tx, ty, tz = splat(0.0), splat(0.0), splat(0.0)  # The torque M x adjoint, after the pulse.
                for tissue in range(count):
                    at = parts * (tissue * BLOCK + lane)
                    before = _MATRICES + step * stride + at
                    after = before + stride
                    u, v, w = load(adjoint, at), load(adjoint, at + WIDTH), load(adjoint, at + 2 * WIDTH)
                    x, y, z = load(tape, after), load(tape, after + WIDTH), load(tape, after + 2 * WIDTH)
                    tx, ty, tz = fma(y, w, tx) - z * v, fma(z, u, ty) - x * w, fma(x, v, tz) - y * u
                    e2 = _spread(decays, 3 * (step * count + tissue))
                    e1 = _spread(decays, 3 * (step * count + tissue) + 1)
                    u, v, unturned = (
                        e2 * fma(r[0], u, fma(r[3], v, r[6] * w)),
                        e2 * fma(r[1], u, fma(r[4], v, r[7] * w)),
                        fma(r[2], u, fma(r[5], v, r[8] * w)),
                    )
                    w = e1 * unturned
                    x, y, z = load(tape, before), load(tape, before + WIDTH), load(tape, before + 2 * WIDTH)
                    grad_phase = fma(y, u, grad_phase) - x * v
                    if parts == 4:
                        row, b = 4 * (step * count + tissue), load(adjoint, at + 3 * WIDTH)
                        absorbed = _spread(rates, 6 * tissue + 5) * load(tape, after + 3 * WIDTH)
                        grad_absorption = grad_absorption - b * absorbed
                        w = fma(_spread(pool, row + 1), b, w)
                        b = fma(_spread(pool, row + 2), b, _spread(pool, row) * unturned)
                        store(adjoint, at + 3 * WIDTH, b)
                        by_bound = fma(_spread(rates, 6 * tissue + 1), w, _spread(rates, 6 * tissue + 3) * b)
                        grad_gap = fma(by_bound, splat(1.0) - load(tape, before + 3 * WIDTH), grad_gap)
                        grad_gap = fma(_spread(rates, 6 * tissue + 2) * b, splat(1.0) - z, grad_gap)
                    regained = _spread(rates, 6 * tissue) * w * (splat(1.0) - z)
                    grad_gap = grad_gap + (regained - _spread(rates, 6 * tissue + 4) * fma(u, x, v * y))
                    store(adjoint, at, u)
                    store(adjoint, at + WIDTH, v)
                    store(adjoint, at + 2 * WIDTH, w)
                # A change of amplitude turns the spins about twice the vector part of dq q*.
                d = _rf(rotations, piece + lane, factors, step, 2 + 2 * TERMS)
                ox = fma(q[0], d[1], q[2] * d[3]) - fma(d[0], q[1], q[3] * d[2])
                oy = fma(q[0], d[2], q[3] * d[1]) - fma(d[0], q[2], q[1] * d[3])
                oz = fma(q[0], d[3], q[1] * d[2]) - fma(d[0], q[3], q[2] * d[1])
                grad_amplitude = fma(splat(2.0), fma(ox, tx, fma(oy, ty, oz * tz)), grad_amplitude)
                grad_phase = grad_phase + tz
            store(sums, out, grad_amplitude)
            store(sums, out + WIDTH, grad_phase)
            store(sums, out + 2 * WIDTH, grad_gap)
            store(sums, out + 3 * WIDTH, grad_absorption)
    gradients = np.empty((4, len(steps)))
    for step in range(len(steps)):
        for row in range(4):
            gradients[row, step] = total(load(sums, (4 * step + row) * WIDTH))
    return gradients
