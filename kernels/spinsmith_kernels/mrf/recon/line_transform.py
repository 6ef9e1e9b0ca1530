"""The Fourier transform of eight lines at once, which lie on the vector lanes.

A library's FFT would spend most of its time on padding, reordering and memory. Here the padding is never formed,
and the frequencies stay in the order that the butterflies leave them in.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray, aligned_zeros
from spinsmith_kernels.base.jit import inlined, lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import Lanes, fma, store

CELL = 2 * WIDTH
"""Eight complex numbers: their real parts, then their imaginary parts."""
START = cast(int, np.int64(0))
"""A literal 0 would have Numba compile each transform a second time."""


def transform_length(least: int) -> int:
    """The shortest that there is, of at least so many points."""
    parts, part_length = _factors(least)
    return parts * part_length


def _factors(least: int) -> tuple[int, int]:
    part_length = 16
    while 7 * part_length < least:
        part_length *= 4
    parts = -(-least // part_length)
    # The first step is a plain sum of products, which is slower than a step of radix 4.
    return (1, 4 * part_length) if parts == 4 else (parts, part_length)


@dataclass(frozen=True)
class LineTransform:
    """A transform as one step of any radix up to 7, which skips the padding, and then steps of radix 4."""

    first: Complex64Array
    twiddles: Complex64Array
    frequencies: IntArray

    @classmethod
    def of(cls, length: int, least: int) -> "LineTransform":
        """That of `length` points, padded to `transform_length(least)`."""
        parts, part_length = _factors(least)
        first = np.exp(-2j * np.pi * np.outer(range(parts), range(length)) / (parts * part_length))
        twiddles = np.exp(-2j * np.pi * np.arange(part_length) / part_length)
        order = np.zeros(1, np.int64)
        while len(order) < part_length:
            order = (np.arange(4)[:, None] + 4 * order).ravel()
        frequencies = (np.arange(parts)[:, None] + parts * order).ravel()
        return cls(first.astype(np.complex64), twiddles.astype(np.complex64), frequencies)


def strips_of(images: NDArray[Any]) -> Float32Array:
    """Images (count, rows, columns) as strips of eight columns: (count, strips, rows, 2, 8)."""
    count, rows, columns = images.shape
    wide = np.pad(images, ((0, 0), (0, 0), (0, -columns % WIDTH))) if columns % WIDTH else images
    split = wide.reshape(count, rows, -1, WIDTH).transpose(0, 2, 1, 3)
    strips = aligned_zeros(*split.shape[:3], 2, WIDTH)
    strips[:, :, :, 0], strips[:, :, :, 1] = split.real, split.imag
    return strips


@inlined
def _times(real: Lanes, imag: Lanes, cos: float, sin: float) -> tuple[Lanes, Lanes]:
    return fma(real, splat(cos), imag * splat(-sin)), fma(real, splat(sin), imag * splat(cos))


@inlined
def store_turned(out: Float32Array, at: int, real: Lanes, imag: Lanes, turn: complex) -> None:
    """Store a cell times `turn`."""
    store(out, at, fma(real, splat(turn.real), imag * splat(-turn.imag)))
    store(out, at + WIDTH, fma(real, splat(turn.imag), imag * splat(turn.real)))


@lean_kernel
def forward(
    source: Float32Array,
    start: int,
    first: Complex64Array,
    twiddles: Complex64Array,
    out: Float32Array,
    to: int,
) -> None:
    """Transform the line at `start` in `source` into `out` at `to`."""
    parts, length = first.shape
    size = len(twiddles)
    for part in range(parts):
        for j in range(size):
            ax = ay = bx = by = splat(0.0)
            n = j
            while n < length:
                x, y = load(source, start + n * CELL), load(source, start + n * CELL + WIDTH)
                w = first[part, np.uint64(n)]
                cos, sin, n = splat(w.real), splat(w.imag), n + size
                ax, ay, bx, by = fma(x, cos, ax), fma(y, cos, ay), fma(x, sin, bx), fma(y, sin, by)
            store(out, to + (part * size + j) * CELL, ax - by)
            store(out, to + (part * size + j) * CELL + WIDTH, ay + bx)
    span = size // 4
    while span:
        step, stride, groups = span * CELL, size // (4 * span), parts * size // (4 * span)
        for j in range(span):
            w1, w2, w3 = twiddles[j * stride], twiddles[2 * j * stride], twiddles[3 * j * stride]
            for group in range(groups):
                a = to + j * CELL + 4 * step * group
                b, c, d = a + step, a + 2 * step, a + 3 * step
                ax, bx, cx, dx = load(out, a), load(out, b), load(out, c), load(out, d)
                ay, by = load(out, a + WIDTH), load(out, b + WIDTH)
                cy, dy = load(out, c + WIDTH), load(out, d + WIDTH)
                ax, cx, bx, dx = ax + cx, ax - cx, bx + dx, bx - dx
                ay, cy, by, dy = ay + cy, ay - cy, by + dy, by - dy
                store(out, a, ax + bx)
                store(out, a + WIDTH, ay + by)
                store_turned(out, b, cx + dy, cy - dx, w1)
                store_turned(out, c, ax - bx, ay - by, w2)
                store_turned(out, d, cx - dy, cy + dx, w3)
        span //= 4


@lean_kernel
def backward(
    line: Float32Array,
    start: int,
    first: Complex64Array,
    twiddles: Complex64Array,
    out: Float32Array,
    to: int,
) -> None:
    """The adjoint of `forward`. It overwrites the line."""
    parts, length = first.shape
    size, span = len(twiddles), 1
    while span < size:
        step, stride, groups = span * CELL, size // (4 * span), parts * size // (4 * span)
        for j in range(span):
            w1, w2, w3 = twiddles[j * stride], twiddles[2 * j * stride], twiddles[3 * j * stride]
            for group in range(groups):
                a = start + j * CELL + 4 * step * group
                b, c, d = a + step, a + 2 * step, a + 3 * step
                ax, ay = load(line, a), load(line, a + WIDTH)
                bx, by = _times(load(line, b), load(line, b + WIDTH), w1.real, -w1.imag)
                cx, cy = _times(load(line, c), load(line, c + WIDTH), w2.real, -w2.imag)
                dx, dy = _times(load(line, d), load(line, d + WIDTH), w3.real, -w3.imag)
                ax, cx, bx, dx = ax + cx, ax - cx, bx + dx, bx - dx
                ay, cy, by, dy = ay + cy, ay - cy, by + dy, by - dy
                store(line, a, ax + bx)
                store(line, a + WIDTH, ay + by)
                store(line, b, cx - dy)
                store(line, b + WIDTH, cy + dx)
                store(line, c, ax - bx)
                store(line, c + WIDTH, ay - by)
                store(line, d, cx + dy)
                store(line, d + WIDTH, cy - dx)
        span *= 4
    for n in range(length):
        ax = ay = bx = by = splat(0.0)
        for part in range(parts):
            at, w = start + (part * size + (n & (size - 1))) * CELL, first[part, n]
            x, y, cos, sin = load(line, at), load(line, at + WIDTH), splat(w.real), splat(w.imag)
            ax, ay, bx, by = fma(x, cos, ax), fma(y, cos, ay), fma(x, sin, bx), fma(y, sin, by)
        store(out, to + n * CELL, ax + by)
        store(out, to + n * CELL + WIDTH, ay - bx)
