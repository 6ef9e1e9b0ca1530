"""Convolution of a stack of images with a Hermitian matrix of kernels, by a Fourier transform of its own.

A library's FFT would spend most of its time on padding, reordering and memory. Here eight lines of an image
lie on the vector lanes, the padding is never formed, frequencies stay in the order that the butterflies
leave them in, and the second axis is transformed, mixed and transformed back while it is in the cache.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray, aligned_zeros
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import Lanes, fma, store

_CELL = 2 * WIDTH
"""Eight complex numbers: their real parts, then their imaginary parts."""
_START = cast(int, np.int64(0))
"""A literal 0 would have Numba compile each transform a second time."""


def padded_length(length: int) -> int:
    """The length of the transform that convolves so many pixels without wrapping round."""
    parts, part_length = _factors(length)
    return parts * part_length


def _factors(length: int) -> tuple[int, int]:
    part_length = 16
    while 7 * part_length < 2 * length - 1:
        part_length *= 4
    return -(-(2 * length - 1) // part_length), part_length


@dataclass(frozen=True)
class _Axis:
    """A transform as one step of any radix up to 7, which skips the padding, and then steps of radix 4."""

    first: Complex64Array
    twiddles: Complex64Array
    frequencies: IntArray

    @classmethod
    def of(cls, length: int) -> "_Axis":
        parts, part_length = _factors(length)
        first = np.exp(-2j * np.pi * np.outer(range(parts), range(length)) / (parts * part_length))
        twiddles = np.exp(-2j * np.pi * np.arange(part_length) / part_length)
        order = np.zeros(1, np.int64)
        while len(order) < part_length:
            order = (np.arange(4)[:, None] + 4 * order).ravel()
        frequencies = (np.arange(parts)[:, None] + parts * order).ravel()
        return cls(first.astype(np.complex64), twiddles.astype(np.complex64), frequencies)


class ToeplitzNormal:
    """`out[r] = sum over coils of conj(map) * (sum over s of kernel[r, s] conv (map * images[s]))`."""

    def __init__(self, shape: tuple[int, int], rank: int, *, real: bool) -> None:
        """All kernels start at zero. If the matrix of their spectra is `real`, half the memory will do."""
        self._shape = shape
        self._rows, self._columns = _Axis.of(shape[0]), _Axis.of(shape[1])
        upper = np.triu_indices(rank)
        self._slots = np.zeros((1 if real else 2, rank, rank), np.int64)
        self._slots[0][upper] = self._slots[0].T[upper] = np.arange(len(upper[0]))
        self.entries = [(int(r), int(s), False) for r, s in zip(*upper, strict=True)]
        """What `set_spectrum` needs: row, column, and whether it is the imaginary part."""
        for r, s in [] if real else zip(*np.triu_indices(rank, 1), strict=True):
            self._slots[1, r, s] = self._slots[1, s, r] = len(self.entries)
            self.entries.append((int(r), int(s), True))
        self.padded = len(self._rows.frequencies), len(self._columns.frequencies)
        self._spectra = aligned_zeros(self.padded[0] // WIDTH, self.padded[1], len(self.entries), WIDTH)

    def set_spectrum(self, entry: int, spectrum: NDArray[Any]) -> None:
        """Give one of `entries` its real spectrum, of shape `padded` and in the order of `numpy.fft`."""
        ordered = spectrum[self._rows.frequencies][:, self._columns.frequencies] / spectrum.size
        self._spectra[:, :, entry] = ordered.reshape(-1, WIDTH, self.padded[1]).transpose(0, 2, 1)

    def strips(self, images: NDArray[Any]) -> Float32Array:
        """Images (count, rows, columns) as strips of eight columns: (count, strips, rows, 2, 8)."""
        count, rows, columns = images.shape
        wide = np.pad(images, ((0, 0), (0, 0), (0, -columns % WIDTH))) if columns % WIDTH else images
        split = wide.reshape(count, rows, -1, WIDTH).transpose(0, 2, 1, 3)
        strips = aligned_zeros(*split.shape[:3], 2, WIDTH)
        strips[:, :, :, 0], strips[:, :, :, 1] = split.real, split.imag
        return strips

    def apply(self, images: Complex64Array, maps: Float32Array) -> Complex64Array:
        """Convolve images (rank, rows, columns), seen through coil `maps` that are given as `strips`."""
        rows, columns, given = self._rows, self._columns, self.strips(images)
        out = aligned_zeros(*given.shape)
        # The spare cells keep lines that are used together out of one set of the cache.
        half = aligned_zeros(self.padded[0] // WIDTH, len(images), given.shape[1] * WIDTH + 1, _CELL)
        lines = aligned_zeros(len(images), max(self.padded) + 1, _CELL)
        for coil in maps:
            _down_columns(given, coil, rows.first, rows.twiddles, lines, half)
            _along_rows(half, self._spectra, WIDTH * self._slots, columns.first, columns.twiddles, lines)
            _up_columns(half, coil, rows.first, rows.twiddles, lines, out)
        result = np.empty((len(images), self._shape[0], out.shape[1], WIDTH), np.complex64)
        result.real, result.imag = (out[:, :, :, part].transpose(0, 2, 1, 3) for part in (0, 1))
        return np.ascontiguousarray(result.reshape(*result.shape[:2], -1)[:, :, : self._shape[1]])


@inlined
def _times(real: Lanes, imag: Lanes, cos: float, sin: float) -> tuple[Lanes, Lanes]:
    return real * splat(cos) - imag * splat(sin), fma(real, splat(sin), imag * splat(cos))


@inlined
def _store_turned(out: Float32Array, at: int, real: Lanes, imag: Lanes, turn: complex) -> None:
    store(out, at, real * splat(turn.real) - imag * splat(turn.imag))
    store(out, at + WIDTH, fma(real, splat(turn.imag), imag * splat(turn.real)))


@kernel
def _forward(
    source: Float32Array,
    start: int,
    first: Complex64Array,
    twiddles: Complex64Array,
    out: Float32Array,
    to: int,
) -> None:
    parts, length = first.shape
    size = len(twiddles)
    for part in range(parts):
        for j in range(size):
            real, imag, n = splat(0.0), splat(0.0), j
            while n < length:
                at, w = start + n * _CELL, first[part, np.uint64(n)]
                x, y = _times(load(source, at), load(source, at + WIDTH), w.real, w.imag)
                real, imag, n = real + x, imag + y, n + size
            store(out, to + (part * size + j) * _CELL, real)
            store(out, to + (part * size + j) * _CELL + WIDTH, imag)
    span = size // 4
    while span:
        step, stride, groups = span * _CELL, size // (4 * span), parts * size // (4 * span)
        for j in range(span):
            w1, w2, w3 = twiddles[j * stride], twiddles[2 * j * stride], twiddles[3 * j * stride]
            for group in range(groups):
                a = to + j * _CELL + 4 * step * group
                b, c, d = a + step, a + 2 * step, a + 3 * step
                ax, bx, cx, dx = load(out, a), load(out, b), load(out, c), load(out, d)
                ay, by = load(out, a + WIDTH), load(out, b + WIDTH)
                cy, dy = load(out, c + WIDTH), load(out, d + WIDTH)
                ax, cx, bx, dx = ax + cx, ax - cx, bx + dx, bx - dx
                ay, cy, by, dy = ay + cy, ay - cy, by + dy, by - dy
                store(out, a, ax + bx)
                store(out, a + WIDTH, ay + by)
                _store_turned(out, b, cx + dy, cy - dx, w1)
                _store_turned(out, c, ax - bx, ay - by, w2)
                _store_turned(out, d, cx - dy, cy + dx, w3)
        span //= 4


@kernel
def _backward(
    line: Float32Array,
    start: int,
    first: Complex64Array,
    twiddles: Complex64Array,
    out: Float32Array,
    to: int,
) -> None:
    """The adjoint of `_forward`. It overwrites the line."""
    parts, length = first.shape
    size, span = len(twiddles), 1
    while span < size:
        step, stride, groups = span * _CELL, size // (4 * span), parts * size // (4 * span)
        for j in range(span):
            w1, w2, w3 = twiddles[j * stride], twiddles[2 * j * stride], twiddles[3 * j * stride]
            for group in range(groups):
                a = start + j * _CELL + 4 * step * group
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
            at, w = start + (part * size + (n & (size - 1))) * _CELL, first[part, n]
            x, y = _times(load(line, at), load(line, at + WIDTH), w.real, -w.imag)
            real, imag = real + x, imag + y
        store(out, to + n * _CELL, real)
        store(out, to + n * _CELL + WIDTH, imag)


@inlined
def _transpose(source: Float32Array, start: int, out: Float32Array, to: int) -> None:
    """Swap cell and lane within eight cells. Unsigned indices spare the test for negative ones."""
    for cell in range(WIDTH):
        for part in 0, WIDTH:
            for lane in range(WIDTH):
                value = source[np.uint64(start + lane * _CELL + part + cell)]
                out[np.uint64(to + cell * _CELL + part + lane)] = value


@kernel
def _down_columns(
    images: Float32Array,
    coil: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    lines: Float32Array,
    half: Float32Array,
) -> None:
    rank, strips, rows = images.shape[:3]
    seen, line, flat = np.empty(rows * _CELL, np.float32), lines.ravel(), half.ravel()
    for r in range(rank):
        for strip in range(strips):
            for at in range(0, rows * _CELL, _CELL):
                pixel, weight = (r * strips + strip) * rows * _CELL + at, strip * rows * _CELL + at
                x, y = load(images, pixel), load(images, pixel + WIDTH)
                u, v = load(coil, weight), load(coil, weight + WIDTH)
                store(seen, at, x * u - y * v)
                store(seen, at + WIDTH, fma(x, v, y * u))
            _forward(seen, _START, first, twiddles, line, _START)
            for band in range(len(half)):
                to = ((band * rank + r) * half.shape[2] + strip * WIDTH) * _CELL
                _transpose(line, band * WIDTH * _CELL, flat, to)


@kernel
def _up_columns(
    half: Float32Array,
    coil: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    lines: Float32Array,
    out: Float32Array,
) -> None:
    rank, strips, rows = out.shape[:3]
    seen, line, flat = np.empty(rows * _CELL, np.float32), lines.ravel(), half.ravel()
    for r in range(rank):
        for strip in range(strips):
            for band in range(len(half)):
                start = ((band * rank + r) * half.shape[2] + strip * WIDTH) * _CELL
                _transpose(flat, start, line, band * WIDTH * _CELL)
            _backward(line, _START, first, twiddles, seen, _START)
            for at in range(0, rows * _CELL, _CELL):
                pixel, weight = (r * strips + strip) * rows * _CELL + at, strip * rows * _CELL + at
                x, y = load(seen, at), load(seen, at + WIDTH)
                u, v = load(coil, weight), load(coil, weight + WIDTH)
                store(out, pixel, fma(x, u, fma(y, v, load(out, pixel))))
                store(out, pixel + WIDTH, fma(y, u, load(out, pixel + WIDTH)) - x * v)


@kernel
def _along_rows(
    half: Float32Array,
    spectra: Float32Array,
    slots: IntArray,
    first: Complex64Array,
    twiddles: Complex64Array,
    lines: Float32Array,
) -> None:
    bands, frequencies, entries = spectra.shape[:3]
    rank, pitch, width = len(lines), lines.shape[1] * _CELL, half.shape[2] * _CELL
    line, flat, held = lines.ravel(), half.ravel(), np.empty(rank * _CELL, np.float32)
    for band in range(bands):
        for r in range(rank):
            _forward(flat, (band * rank + r) * width, first, twiddles, line, r * pitch)
        for f in range(frequencies):
            matrix = (band * frequencies + f) * entries * WIDTH
            for s in range(rank):
                store(held, s * _CELL, load(line, s * pitch + f * _CELL))
                store(held, s * _CELL + WIDTH, load(line, s * pitch + f * _CELL + WIDTH))
            for r in range(rank):
                real, imag = splat(0.0), splat(0.0)
                for s in range(rank):
                    gain = load(spectra, matrix + slots[0, r, s])
                    real = fma(gain, load(held, s * _CELL), real)
                    imag = fma(gain, load(held, s * _CELL + WIDTH), imag)
                for s in range(rank if len(slots) == 2 else 0):
                    gain = load(spectra, matrix + slots[1, r, s]) * splat((s > r) - (s < r))
                    real = real - gain * load(held, s * _CELL + WIDTH)
                    imag = fma(gain, load(held, s * _CELL), imag)
                store(line, r * pitch + f * _CELL, real)
                store(line, r * pitch + f * _CELL + WIDTH, imag)
        for r in range(rank):
            _backward(line, r * pitch, first, twiddles, flat, (band * rank + r) * width)
