"""The hot loops of `StackTransform`.

Eight images share the work of a sample's weights, and a cell of them is one line of the cache. `half` holds them
once they are transformed across. The samples are then visited line by line of the spectrum, so only the few lines
round them exist at a time, in a `ring` that stays in the cache.

Lane `l` holds the product number `start + l` of an image and a map, in which the image counts fastest. Complex
arrays come as real and imaginary parts in turn. The visits to each line begin at its entry in `starts`. Each has a
row of `visits`, with its sample and its first cell, and one of `fractions`, with its place in a cell along each axis.
"""

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base import simd
from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.shuffles import apart, in_turn, transpose
from spinsmith_kernels.base.simd import fma, integer_item, item, prefetch, store
from spinsmith_kernels.mrf.recon.line_transform import CELL, START, backward, forward, store_turned

TAPS, RING = 7, 8
"""The cells round a sample along each axis, and the next power of two."""
DEGREE = 8
"""Of the polynomials that give the taps, to the precision of float32."""
_AHEAD = 12
"""Samples lie scattered in memory, so each is asked for so many visits before its turn."""

Axis = tuple[Complex64Array, Complex64Array, IntArray, Complex64Array]
"""A `LineTransform`, and the phase of each of its outputs that puts the image's centre at the origin."""


@lean_kernel
def across(
    images: Float32Array,
    maps: Float32Array,
    start: int,
    first: Complex64Array,
    twiddles: Complex64Array,
    frequencies: IntArray,
    turns: Complex64Array,
    lines: Float32Array,
    seen: Float32Array,
    half: Float32Array,
) -> None:
    """Transform each row of the products into a column of `half`."""
    rank, rows, width = images.shape
    done, pitch = lines.shape[1] * CELL, half.shape[1] * CELL
    for row in range(rows):
        for lane in range(min(WIDTH, rank * len(maps) - start)):
            image, coil = (
                ((start + lane) % rank * rows + row) * width,
                ((start + lane) // rank * rows + row) * width,
            )
            for j in range(width // 2):
                x, y = item(images, image + 2 * j), item(images, image + 2 * j + 1)
                u, v = item(maps, coil + 2 * j), item(maps, coil + 2 * j + 1)
                seen[lane, 2 * j], seen[lane, 2 * j + 1] = x * u - y * v, x * v + y * u
        for at in range(0, width, WIDTH):
            transpose(seen, at, seen.shape[1], lines, at * WIDTH, WIDTH)
        forward(lines, START, first, twiddles, lines, done)
        for j in range(len(turns)):
            at, to = done + j * CELL, integer_item(frequencies, j) * pitch + row * CELL
            prefetch(half, to + CELL)
            store_turned(half, to, load(lines, at), load(lines, at + WIDTH), turns[j])


@lean_kernel
def back_across(
    half: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    frequencies: IntArray,
    turns: Complex64Array,
    lines: Float32Array,
    seen: Float32Array,
    maps: Float32Array,
    start: int,
    rank: int,
    out: Float32Array,
) -> None:
    """The adjoint of `across`, with an image in `out` for each lane."""
    lanes, rows, width = out.shape
    done, pitch = lines.shape[1] * CELL, half.shape[1] * CELL
    for row in range(rows):
        for j in range(len(turns)):
            at = integer_item(frequencies, j) * pitch + row * CELL
            prefetch(half, at + CELL)
            store_turned(lines, done + j * CELL, load(half, at), load(half, at + WIDTH), turns[j].conjugate())
        backward(lines, done, first, twiddles, lines, START)
        for at in range(0, width, WIDTH):
            transpose(lines, at * WIDTH, WIDTH, seen, at, seen.shape[1])
        for lane in range(lanes):
            coil = ((start + lane) // rank * rows + row) * width
            for j in range(width // 2):
                x, y = seen[lane, 2 * j], seen[lane, 2 * j + 1]
                u, v = item(maps, coil + 2 * j), item(maps, coil + 2 * j + 1)
                out[lane, row, 2 * j], out[lane, row, 2 * j + 1] = x * u + y * v, y * u - x * v


@lean_kernel
def _weigh(fractions: Float32Array, start: int, stop: int, powers: Float32Array, taps: Float32Array) -> None:
    """A row of `taps` for each of these visits: those along the line, and then those across the lines."""
    for at in range(2 * (stop - start)):
        x, axis = splat(item(fractions, 2 * start + at)), (at & 1) * WIDTH
        weights = load(powers, axis)
        for power in range(1, DEGREE + 1):
            weights = fma(weights, x, load(powers, power * CELL + axis))
        store(taps, at * WIDTH, weights)


@lean_kernel
def gather(
    half: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    frequencies: IntArray,
    turns: Complex64Array,
    starts: IntArray,
    visits: NDArray[np.int32],
    fractions: Float32Array,
    powers: Float32Array,
    lines: Float32Array,
    ring: Float32Array,
    taps: Float32Array,
    samples: Float32Array,
    column: int,
) -> None:
    """Finish the transform, and write its `samples` from a `column` on."""
    points, pitch, width = len(turns), ring.shape[1] * CELL, samples.shape[1]
    for newest in range(len(half) + TAPS - 1):
        forward(half, newest % len(half) * half.shape[1] * CELL, first, twiddles, lines, START)
        line, row = newest % RING * pitch, newest + 1 - TAPS
        for j in range(points):
            to = line + integer_item(frequencies, j) * CELL
            store_turned(ring, to, load(lines, j * CELL), load(lines, j * CELL + WIDTH), turns[j])
        for at in range(line, line + TAPS * CELL, WIDTH):
            store(ring, at + points * CELL, load(ring, at))
        start, stop = integer_item(starts, max(row, 0)), integer_item(starts, max(row + 1, 0))
        _weigh(fractions, start, stop, powers, taps)
        for visit in range(start, stop):
            prefetch(samples, integer_item(visits, 2 * min(visit + _AHEAD, len(visits) - 1)) * width + column)
            own = (visit - start) * CELL
            for part in range(0, CELL, simd.WIDTH):
                corner, cell = integer_item(visits, 2 * visit + 1) * CELL + part, simd.splat(0.0)
                for a in range(TAPS):
                    at, along = corner + (row + a & RING - 1) * pitch, simd.splat(0.0)
                    for b in range(TAPS):
                        along = fma(simd.load(ring, at + b * CELL), simd.splat(item(taps, own + b)), along)
                    cell = fma(along, simd.splat(item(taps, own + WIDTH + a)), cell)
                store(lines, part, cell)
            low, high = in_turn(load(lines, 0), load(lines, WIDTH))
            store(samples, integer_item(visits, 2 * visit) * width + column, low)
            store(samples, integer_item(visits, 2 * visit) * width + column + WIDTH, high)


@lean_kernel
def scatter(
    samples: Float32Array,
    column: int,
    weights: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    frequencies: IntArray,
    turns: Complex64Array,
    starts: IntArray,
    visits: NDArray[np.int32],
    fractions: Float32Array,
    powers: Float32Array,
    lines: Float32Array,
    ring: Float32Array,
    taps: Float32Array,
    half: Float32Array,
) -> None:
    """The adjoint of `gather`, with a weight on each visit."""
    points, pitch, width = len(turns), ring.shape[1] * CELL, samples.shape[1]
    done = lines.shape[1] * CELL
    for row in range(len(half) + TAPS - 1):
        start, stop = integer_item(starts, min(row, len(half))), integer_item(starts, min(row + 1, len(half)))
        _weigh(fractions, start, stop, powers, taps)
        for visit in range(start, stop):
            prefetch(samples, integer_item(visits, 2 * min(visit + _AHEAD, len(visits) - 1)) * width + column)
            own, at = (visit - start) * CELL, integer_item(visits, 2 * visit) * width + column
            real, imag = apart(load(samples, at), load(samples, at + WIDTH))
            store(lines, 0, real * splat(item(weights, visit)))
            store(lines, WIDTH, imag * splat(item(weights, visit)))
            # These are read first, since the compiler must assume that each store overwrites them.
            along = (
                item(taps, own), item(taps, own + 1), item(taps, own + 2), item(taps, own + 3),
                item(taps, own + 4), item(taps, own + 5), item(taps, own + 6),
            )  # fmt: skip
            for part in range(0, CELL, simd.WIDTH):
                corner, cell = integer_item(visits, 2 * visit + 1) * CELL + part, simd.load(lines, part)
                for a in range(TAPS):
                    at, share = (
                        corner + (row + a & RING - 1) * pitch,
                        cell * simd.splat(item(taps, own + WIDTH + a)),
                    )
                    for tap in along:
                        store(ring, at, fma(share, simd.splat(tap), simd.load(ring, at)))
                        at += CELL
        line = row % RING * pitch
        for at in range(line, line + TAPS * CELL, WIDTH):
            store(ring, at, load(ring, at) + load(ring, at + points * CELL))
        for j in range(points):
            at = line + integer_item(frequencies, j) * CELL
            store_turned(lines, j * CELL, load(ring, at), load(ring, at + WIDTH), turns[j].conjugate())
        for at in range(line, line + pitch, WIDTH):
            store(ring, at, splat(0.0))
        to = row % len(half) * half.shape[1] * CELL
        if row < len(half):
            backward(lines, START, first, twiddles, half, to)
        else:  # The last samples reach round to the first lines.
            backward(lines, START, first, twiddles, lines, done)
            for at in range(0, first.shape[1] * CELL, WIDTH):
                store(half, to + at, load(half, to + at) + load(lines, done + at))


@lean_kernel
def mix(samples: Float32Array, matrices: Float32Array, maps: int, row: Float32Array) -> None:
    """Multiply each map's values in `samples` (arms, samples, columns) by the real matrix of their arm, in place.

    The matrices' rows are padded with zeros to whole vectors. Those spill over, so each `row` is formed apart.
    """
    (arms, length, width), (size, padded) = samples.shape, matrices.shape[1:]
    for point in range(arms * length):
        matrix = point // length * size * padded
        for start in range(0, maps * size, size):
            for part in range(0, padded, simd.WIDTH):
                real = imag = simd.splat(0.0)
                for r in range(0, size, 2):
                    at, entry = point * width + start + r, matrix + r * padded + part
                    real = fma(simd.splat(item(samples, at)), simd.load(matrices, entry), real)
                    imag = fma(simd.splat(item(samples, at + 1)), simd.load(matrices, entry + padded), imag)
                store(row, start + part, real + imag)
        for at in range(0, width, simd.WIDTH):
            store(samples, point * width + at, simd.load(row, at))
