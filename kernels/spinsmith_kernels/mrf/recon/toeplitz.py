"""Convolution of a stack of images with a Hermitian matrix of kernels, by a Fourier transform of its own.

Eight lines of an image are transformed at once, and the second axis is transformed, mixed and transformed back while
it is in the cache.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray, aligned_empty, aligned_zeros
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.jit import inlined, lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.shuffles import transpose
from spinsmith_kernels.base.simd import fma, store
from spinsmith_kernels.mrf.recon.line_transform import (
    CELL,
    START,
    LineTransform,
    backward,
    forward,
    strips_of,
    transform_length,
)

_BANDS_AT_ONCE = 8
"""They take about a millisecond."""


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

    def apply(self, images: Complex64Array, maps: Float32Array) -> Complex64Array:
        """Convolve images (rank, rows, columns), seen through coil `maps` that are given as `strips_of` makes them."""
        rows, columns, given = self._rows, self._columns, strips_of(images)
        out, (rank, strips) = aligned_zeros(*given.shape), given.shape[:2]
        # The spare cells keep lines that are used together out of one set of the cache.
        half = aligned_empty(self.padded[0] // WIDTH, rank, strips * WIDTH + 1, CELL)
        bands, slots = range(0, len(half), _BANDS_AT_ONCE), WIDTH * self._slots

        def lines(count: int) -> Float32Array:
            return aligned_empty(count, max(self.padded) + 1, CELL)

        def down(coil: Float32Array, r: int) -> None:
            _down_columns(given, r, coil, rows.first, rows.twiddles, lines(2), half)

        def along(band: int) -> None:
            some = slice(band, band + _BANDS_AT_ONCE)
            scratch = lines(rank), aligned_empty(rank, CELL)
            _along_rows(half[some], self._spectra[some], slots, columns.first, columns.twiddles, *scratch)

        def up(coil: Float32Array, r: int) -> None:
            _up_columns(half, r, coil, rows.first, rows.twiddles, lines(2), out)

        for coil in maps:
            spread(partial(down, coil), range(rank))
            spread(along, bands)
            spread(partial(up, coil), range(rank))
        result = np.empty((len(images), self._shape[0], out.shape[1], WIDTH), np.complex64)
        result.real, result.imag = (out[:, :, :, part].transpose(0, 2, 1, 3) for part in (0, 1))
        return np.ascontiguousarray(result.reshape(*result.shape[:2], -1)[:, :, : self._shape[1]])


@inlined
def _transpose(source: Float32Array, start: int, out: Float32Array, to: int) -> None:
    """Swap cell and lane within eight cells."""
    transpose(source, start, CELL, out, to, CELL)
    transpose(source, start + WIDTH, CELL, out, to + WIDTH, CELL)


@lean_kernel
def _down_columns(
    images: Float32Array,
    r: int,
    coil: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    lines: Float32Array,
    half: Float32Array,
) -> None:
    rank, strips, rows = images.shape[:3]
    seen, line = lines[:1], lines[1:]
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
            _transpose(line, band * WIDTH * CELL, half, to)


@lean_kernel
def _up_columns(
    half: Float32Array,
    r: int,
    coil: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    lines: Float32Array,
    out: Float32Array,
) -> None:
    rank, strips, rows = out.shape[:3]
    seen, line = lines[:1], lines[1:]
    for strip in range(strips):
        for band in range(len(half)):
            start = ((band * rank + r) * half.shape[2] + strip * WIDTH) * CELL
            _transpose(half, start, line, band * WIDTH * CELL)
        backward(line, START, first, twiddles, seen, START)
        for at in range(0, rows * CELL, CELL):
            pixel, weight = (r * strips + strip) * rows * CELL + at, strip * rows * CELL + at
            x, y = load(seen, at), load(seen, at + WIDTH)
            u, v = load(coil, weight), load(coil, weight + WIDTH)
            store(out, pixel, fma(x, u, fma(y, v, load(out, pixel))))
            store(out, pixel + WIDTH, fma(y, u, load(out, pixel + WIDTH)) - x * v)


@lean_kernel
def _along_rows(
    half: Float32Array,
    spectra: Float32Array,
    slots: IntArray,
    first: Complex64Array,
    twiddles: Complex64Array,
    line: Float32Array,
    held: Float32Array,
) -> None:
    bands, frequencies, entries = spectra.shape[:3]
    rank, pitch, width = len(line), line.shape[1] * CELL, half.shape[2] * CELL
    for band in range(bands):
        for r in range(rank):
            forward(half, (band * rank + r) * width, first, twiddles, line, r * pitch)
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
            backward(line, r * pitch, first, twiddles, half, (band * rank + r) * width)
