"""The Fourier transform of eight lines at once, which lie on the vector lanes.

A library's FFT would spend most of its time on padding, reordering and memory. Here the padding is never formed,
and the frequencies stay in the order that the butterflies leave them in.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray
from spinsmith_kernels.base.jit import inlined, kernel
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
    return -(-least // part_length), part_length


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


@inlined
def _times(real: Lanes, imag: Lanes, cos: float, sin: float) -> tuple[Lanes, Lanes]:
    return real * splat(cos) - imag * splat(sin), fma(real, splat(sin), imag * splat(cos))


@inlined
def store_turned(out: Float32Array, at: int, real: Lanes, imag: Lanes, turn: complex) -> None:
    """Store a cell times `turn`."""
    store(out, at, real * splat(turn.real) - imag * splat(turn.imag))
    store(out, at + WIDTH, fma(real, splat(turn.imag), imag * splat(turn.real)))


@kernel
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
            real, imag, n = splat(0.0), splat(0.0), j
            while n < length:
                at, w = start + n * CELL, first[part, np.uint64(n)]
                x, y = _times(load(source, at), load(source, at + WIDTH), w.real, w.imag)
                real, imag, n = real + x, imag + y, n + size
            store(out, to + (part * size + j) * CELL, real)
            store(out, to + (part * size + j) * CELL + WIDTH, imag)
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


@kernel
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
        real, imag = splat(0.0), splat(0.0)
        for part in range(parts):
            at, w = start + (part * size + (n & (size - 1))) * CELL, first[part, n]
            x, y = _times(load(line, at), load(line, at + WIDTH), w.real, -w.imag)
            real, imag = real + x, imag + y
        store(out, to + n * CELL, real)
        store(out, to + n * CELL + WIDTH, imag)
