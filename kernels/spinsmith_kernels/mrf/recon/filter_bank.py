"""A slice through several filters, each with a factor on the image before it, by a Fourier transform of its own.

Eight lines of an image are transformed at once, and all products are formed while those are in the cache. That is
about 1.7 times as fast as a library's transforms with the products between them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, aligned_empty
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load
from spinsmith_kernels.base.shuffles import apart, in_turn, transpose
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


class FilterBank:
    """`sum over l of ifft2(gains[l] * fft2(factors[l] * image))`, for both as (count, rows, columns)."""

    def __init__(self, factors: NDArray[Any], gains: NDArray[Any]) -> None:
        rows, columns = (LineTransform.of(side, side) for side in factors.shape[1:])
        self._lines = rows.first, rows.twiddles, columns.first, columns.twiddles
        ordered = (gains[:, rows.frequencies][:, :, columns.frequencies] / gains[0].size).swapaxes(1, 2)
        ones = strips_of(np.ones_like(factors[:1]))
        self._forward = strips_of(factors), strips_of(ordered), ones
        self._adjoint = ones, strips_of(ordered.conj()), strips_of(factors.conj())

    @staticmethod
    def takes(shape: tuple[int, ...]) -> bool:
        """Whether it has a transform for images of this shape."""
        return len(shape) == 2 and all(side == transform_length(side) for side in shape)

    def apply(self, images: NDArray[Any], *, adjoint: bool) -> Complex64Array:
        """For images (count, rows, columns)."""
        given, out = np.require(images, np.complex64, ["C", "W"]), np.empty(images.shape, np.complex64)
        before, gains, after = self._adjoint if adjoint else self._forward

        def fill(at: int) -> None:
            # The spare cells keep lines that are used together out of one set of the cache.
            half = aligned_empty(len(gains) * gains.shape[1], gains.shape[2] + 1, CELL)
            lines = aligned_empty(3, max(images.shape[1:]) + 1, CELL)
            image, to = given[at].view(np.float32), out[at].view(np.float32)
            _filter(image, before, gains, after, *self._lines, half, lines, to)

        spread(fill, range(len(images)))
        return out


@lean_kernel
def _multiply(
    lines: Float32Array, start: int, factors: Float32Array, at: int, cells: int, to: int, earlier: int
) -> None:
    """Put the product of some cells and as many factors elsewhere in the `lines`, on top of any `earlier` ones."""
    for j in range(0, cells * CELL, CELL):
        x, y = load(lines, start + j), load(lines, start + j + WIDTH)
        u, v = load(factors, at + j), load(factors, at + j + WIDTH)
        x, y = x * u - y * v, fma(x, v, y * u)
        if earlier:
            x, y = x + load(lines, to + j), y + load(lines, to + j + WIDTH)
        store(lines, to + j, x)
        store(lines, to + j + WIDTH, y)


@lean_kernel
def _filter(
    image: Float32Array,
    before: Float32Array,
    gains: Float32Array,
    after: Float32Array,
    first: Complex64Array,
    twiddles: Complex64Array,
    row_first: Complex64Array,
    row_twiddles: Complex64Array,
    half: Float32Array,
    lines: Float32Array,
    out: Float32Array,
) -> None:
    """Either `before` or `after` has a factor for each of the `gains`, and the other has one for all."""
    rows, width = image.shape
    (count, bands, columns), strips, pitch = gains.shape[:3], width // CELL, half.shape[1] * CELL
    one, two = lines.shape[1] * CELL, 2 * lines.shape[1] * CELL
    for strip in range(strips):
        for row in range(rows):
            at = row * width + strip * CELL
            x, y = apart(load(image, at), load(image, at + WIDTH))
            store(lines, row * CELL, x)
            store(lines, row * CELL + WIDTH, y)
        for n in range(len(before)):
            _multiply(lines, START, before, (n * strips + strip) * rows * CELL, rows, one, START)
            forward(lines, one, first, twiddles, lines, two)
            for part in range(2 * bands):
                band, side = part >> 1, (part & 1) * WIDTH
                to = (n * bands + band) * pitch + strip * WIDTH * CELL + side
                transpose(lines, two + band * WIDTH * CELL + side, CELL, half, to, CELL)
    for band in range(bands):
        for n in range(count):
            if n < len(before):
                forward(half, (n * bands + band) * pitch, row_first, row_twiddles, lines, START)
            own = n % len(after)
            _multiply(lines, START, gains, (n * bands + band) * columns * CELL, columns, one, n - own)
            if n >= count - len(after):
                backward(lines, one, row_first, row_twiddles, half, (own * bands + band) * pitch)
    for strip in range(strips):
        for n in range(len(after)):
            for part in range(2 * bands):
                band, side = part >> 1, (part & 1) * WIDTH
                at = (n * bands + band) * pitch + strip * WIDTH * CELL + side
                transpose(half, at, CELL, lines, one + band * WIDTH * CELL + side, CELL)
            backward(lines, one, first, twiddles, lines, two)
            _multiply(lines, two, after, (n * strips + strip) * rows * CELL, rows, START, n)
        for row in range(rows):
            x, y = in_turn(load(lines, row * CELL), load(lines, row * CELL + WIDTH))
            store(out, row * width + strip * CELL, x)
            store(out, row * width + strip * CELL + WIDTH, y)
