"""Convolution of a stack of images with a Hermitian matrix of kernels, by a Fourier transform of its own.

Eight lines of an image are transformed at once, and the second axis is transformed, mixed and transformed back while
it is in the cache.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray, aligned_zeros
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import fma, store
from spinsmith_kernels.mrf.recon.line_transform import (
    CELL,
    START,
    LineTransform,
    backward,
    forward,
    transform_length,
)


def padded_length(length: int) -> int:
    """The length of the transform that convolves so many pixels without wrapping round."""
    return transform_length(2 * length - 1)


class ToeplitzNormal:
    """`out[r] = sum over coils of conj(map) * (sum over s of kernel[r, s] conv (map * images[s]))`."""

    def __init__(self, shape: tuple[int, int], rank: int, *, real: bool) -> None:
        """All kernels start at zero. If the matrix of their spectra is `real`, half the memory will do."""
        self._shape = shape
        self._rows, self._columns = (LineTransform.of(side, 2 * side - 1) for side in shape)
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
        half = aligned_zeros(self.padded[0] // WIDTH, len(images), given.shape[1] * WIDTH + 1, CELL)
        lines = aligned_zeros(len(images), max(self.padded) + 1, CELL)
        for coil in maps:
            _down_columns(given, coil, rows.first, rows.twiddles, lines, half)
            _along_rows(half, self._spectra, WIDTH * self._slots, columns.first, columns.twiddles, lines)
            _up_columns(half, coil, rows.first, rows.twiddles, lines, out)
        result = np.empty((len(images), self._shape[0], out.shape[1], WIDTH), np.complex64)
        result.real, result.imag = (out[:, :, :, part].transpose(0, 2, 1, 3) for part in (0, 1))
        return np.ascontiguousarray(result.reshape(*result.shape[:2], -1)[:, :, : self._shape[1]])


@inlined
def _transpose(source: Float32Array, start: int, out: Float32Array, to: int) -> None:
    """Swap cell and lane within eight cells. Unsigned indices spare the test for negative ones."""
    for cell in range(WIDTH):
        for part in 0, WIDTH:
            for lane in range(WIDTH):
                value = source[np.uint64(start + lane * CELL + part + cell)]
                out[np.uint64(to + cell * CELL + part + lane)] = value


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
    seen, line, flat = np.empty(rows * CELL, np.float32), lines.ravel(), half.ravel()
    for r in range(rank):
        for strip in range(strips):
            for at in range(0, rows * CELL, CELL):
                pixel, weight = (r * strips + strip) * rows * CELL + at, strip * rows * CELL + at
                x, y = load(images, pixel), load(images, pixel + WIDTH)
                u, v = load(coil, weight), load(coil, weight + WIDTH)
                store(seen, at, x * u - y * v)
                store(seen, at + WIDTH, fma(x, v, y * u))
            forward(seen, START, first, twiddles, line, START)
            for band in range(len(half)):
                to = ((band * rank + r) * half.shape[2] + strip * WIDTH) * CELL
                _transpose(line, band * WIDTH * CELL, flat, to)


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
    seen, line, flat = np.empty(rows * CELL, np.float32), lines.ravel(), half.ravel()
    for r in range(rank):
        for strip in range(strips):
            for band in range(len(half)):
                start = ((band * rank + r) * half.shape[2] + strip * WIDTH) * CELL
                _transpose(flat, start, line, band * WIDTH * CELL)
            backward(line, START, first, twiddles, seen, START)
            for at in range(0, rows * CELL, CELL):
                pixel, weight = (r * strips + strip) * rows * CELL + at, strip * rows * CELL + at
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
    rank, pitch, width = len(lines), lines.shape[1] * CELL, half.shape[2] * CELL
    line, flat, held = lines.ravel(), half.ravel(), np.empty(rank * CELL, np.float32)
    for band in range(bands):
        for r in range(rank):
            forward(flat, (band * rank + r) * width, first, twiddles, line, r * pitch)
        for f in range(frequencies):
            matrix = (band * frequencies + f) * entries * WIDTH
            for s in range(rank):
                store(held, s * CELL, load(line, s * pitch + f * CELL))
                store(held, s * CELL + WIDTH, load(line, s * pitch + f * CELL + WIDTH))
            for r in range(rank):
                real, imag = splat(0.0), splat(0.0)
                for s in range(rank):
                    gain = load(spectra, matrix + slots[0, r, s])
                    real = fma(gain, load(held, s * CELL), real)
                    imag = fma(gain, load(held, s * CELL + WIDTH), imag)
                for s in range(rank if len(slots) == 2 else 0):
                    gain = load(spectra, matrix + slots[1, r, s]) * splat((s > r) - (s < r))
                    real = real - gain * load(held, s * CELL + WIDTH)
                    imag = fma(gain, load(held, s * CELL), imag)
                store(line, r * pitch + f * CELL, real)
                store(line, r * pitch + f * CELL + WIDTH, imag)
        for r in range(rank):
            backward(line, r * pitch, first, twiddles, flat, (band * rank + r) * width)
