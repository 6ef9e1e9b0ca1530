"""The non-uniform Fourier transform of many slices at the same samples, with eight images on the lanes of each step.

It follows the conventions of `scan.nufft`, in single precision, and is several times as fast for each image.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import (
    Complex64Array,
    Float32Array,
    FloatArray,
    aligned_empty,
    aligned_zeros,
)
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.narrow import WIDTH
from spinsmith_kernels.mrf.recon import stack_kernels
from spinsmith_kernels.mrf.recon.line_transform import CELL, LineTransform
from spinsmith_kernels.mrf.recon.stack_kernels import DEGREE, RING, TAPS, Axis

_ROUGH_PADDING, _FINE_PADDING = 1.25, 2.0
"""Of the spectrum. They leave errors of under 1e-4 and 1e-6, for images that fill their field of view."""
_POINTS_AT_ONCE = 8192
"""Their values are mixed in about half a millisecond."""


class StackTransform:
    """Between images of a `shape` and the samples at `k`, in cycles per pixel."""

    def __init__(self, k: NDArray[Any], shape: tuple[int, int], *, rough: bool) -> None:
        padding = _ROUGH_PADDING if rough else _FINE_PADDING
        (self._down, down), (self._across, across) = (_axis(side, padding) for side in shape)
        self._shape, self._points = shape, (len(self._down[2]), len(self._across[2]))
        places = np.column_stack([k.real.ravel(), k.imag.ravel()]).astype(float) * self._points
        floors = np.floor(places := places + 1 - TAPS / 2)
        cells = floors.astype(np.int64) % self._points
        order = np.lexsort(cells.T.astype(np.uint16))
        self._visits = (
            np.searchsorted(cells[order, 1], np.arange(self._points[1] + 1)),
            np.column_stack([order, cells[order, 0]]).astype(np.int32),
            (2 * (places - floors) - 1).astype(np.float32)[order],
            np.hstack([down, across]).astype(np.float32),
        )

    def empty(self, count: int) -> Complex64Array:
        """Room for the samples of so many images, as (points, columns). Columns of zeros fill the last cell."""
        samples = aligned_empty(len(self._visits[1]), math.ceil(count / WIDTH) * CELL).view(np.complex64)
        samples[:, count:] = 0
        return samples

    def sample(self, images: NDArray[Any], maps: NDArray[Any]) -> Complex64Array:
        """As for `empty`, the samples of all `images` times each of the `maps` in turn."""
        given, coils = self._stack(images), self._stack(maps)
        samples = self.empty(len(maps) * len(images))

        def batch(start: int) -> None:
            half, ring, lines, seen, taps = self._scratch()
            stack_kernels.across(given, coils, start, *self._across, lines, seen, half)
            stack_kernels.gather(
                half, *self._down, *self._visits, lines, ring, taps, samples.view(np.float32), 2 * start
            )

        spread(batch, range(0, len(maps) * len(images), WIDTH))
        return samples

    def grid(
        self, samples: Complex64Array, weights: NDArray[Any], maps: NDArray[Any], rank: int
    ) -> Complex64Array:
        """The adjoint of `sample` for `rank` images, with a weight on each point."""
        count, rows = len(maps) * rank, samples.view(np.float32)
        coils, factors = self._stack(maps), np.ravel(weights).astype(np.float32)[self._visits[1][:, 0]]

        def batch(start: int) -> Complex64Array:
            half, ring, lines, seen, taps = self._scratch()
            out = np.empty((min(WIDTH, count - start), *self._shape), np.complex64)
            stack_kernels.scatter(
                rows, 2 * start, factors, *self._down, *self._visits, lines, ring, taps, half
            )
            stack_kernels.back_across(
                half, *self._across, lines, seen, coils, start, rank, out.view(np.float32)
            )
            return out

        parts = [image for part in spread(batch, range(0, count, WIDTH)) for image in part]
        images = np.array(parts[:rank])
        for at in range(rank, count):
            images[at % rank] += parts[at]
        return images

    def normal(
        self, images: NDArray[Any], maps: NDArray[Any], weights: NDArray[Any], matrices: NDArray[Any]
    ) -> Complex64Array:
        """`grid` after `sample`. Between them, each of the `matrices` multiplies the rows of the samples of one arm."""
        samples, (arms, rank, _) = self.sample(images, maps), matrices.shape
        real = aligned_zeros(arms, 2 * rank, math.ceil(rank / WIDTH) * CELL)
        of_parts = real.view(np.complex64)[:, :, :rank]
        of_parts[:, ::2], of_parts[:, 1::2] = matrices, 1j * matrices
        rows = samples.view(np.float32).reshape(arms, -1, 2 * samples.shape[1])
        step = max(1, _POINTS_AT_ONCE // rows.shape[1])

        def mix(arm: int) -> None:
            some = slice(arm, arm + step)
            stack_kernels.mix(rows[some], real[some], len(maps), aligned_zeros(rows.shape[2] + CELL))

        spread(mix, range(0, arms, step))
        return self.grid(samples, weights, maps, rank)

    def _stack(self, images: NDArray[Any]) -> Float32Array:
        """A read-only array would have Numba compile each kernel again."""
        whole = (len(images), *self._shape)
        stack = images if images.shape == whole else np.broadcast_to(images, whole)
        return np.require(stack, np.complex64, ["C", "W"]).view(np.float32)

    def _scratch(self) -> tuple[Float32Array, ...]:
        """Odd lengths keep lines that are used together out of one set of the cache."""
        return (
            aligned_empty(self._points[1], self._shape[0] | 1, CELL),
            aligned_zeros(RING, self._points[0] + TAPS, CELL),
            aligned_zeros(2, max(self._points) + 1, CELL),
            aligned_zeros(WIDTH, 2 * self._shape[1] + CELL),
            aligned_empty(np.diff(self._visits[0]).max() + 1, CELL),
        )


def _axis(side: int, padding: float) -> tuple[Axis, FloatArray]:
    """An axis, and its taps as polynomials in a sample's place within its cell, from -1 to 1.

    They lie on the Kaiser-Bessel function that aliases least (Beatty et al. 2005). The first step of the transform
    also undoes its shading of the image.
    """
    line = LineTransform.of(side, math.ceil(padding * side))
    points, centred = len(line.frequencies), np.arange(side) - side // 2
    steepness = np.pi * np.sqrt((TAPS * (1 - side / points / 2)) ** 2 - 0.8)
    nodes, shares = np.polynomial.legendre.leggauss(2 * DEGREE)
    offsets = np.arange(TAPS) - (TAPS - 1 + nodes[:, None]) / 2
    bell = np.i0(steepness * np.sqrt(1 - (2 * offsets / TAPS) ** 2)) / np.i0(steepness)
    shading = np.cos(2 * np.pi * np.outer(centred, offsets) / points) @ (bell * shares[:, None] / 2).ravel()
    turns = np.exp(2j * np.pi * line.frequencies * (side // 2) / points).astype(np.complex64)
    axis = (line.first / shading).astype(np.complex64), line.twiddles, line.frequencies, turns
    return axis, np.pad(np.polyfit(nodes, bell, DEGREE), ((0, 0), (0, WIDTH - TAPS)))
