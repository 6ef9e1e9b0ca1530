"""From a volume's coefficient images to its samples and back, for one coil at a time.

A slice's normal operator is a convolution. A volume's would need eight times its voxels for each pair of coefficients,
7.5 GB at 1 mm. But it has hardly more samples than voxels, so going through them costs no more, and keeps little.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray
from spinsmith_kernels.base.narrow import WIDTH
from spinsmith_kernels.mrf.recon.solvers import conjugate_gradients
from spinsmith_kernels.mrf.recon.volume.gridding import (
    Taps,
    even_weights,
    gather,
    packed_places,
    spread,
    tile_order,
)
from spinsmith_kernels.mrf.recon.volume.spectrum import Spectrum, grid_shape

_EDGE = 0.501
"""In cycles per voxel, with room for a file's rounding."""
_MOST_PULL = 1.0
"""The eigenvalue that one sample alone may give the normal operator. Weighted by their density alone, the loneliest
samples give it 80, and the solver's step must be as much shorter. Half or twice this converges a little more slowly."""
_MOST_REPEATS = 32
"""A spiral takes about so many samples to leave the centre."""


@dataclass(frozen=True)
class Points:
    """The samples of a scan, in the order in which they are gridded for images of this `shape`."""

    shape: tuple[int, ...]
    order: NDArray[np.int32]
    """The number of each among the samples as they were given."""
    places: IntArray
    frames: NDArray[np.int32]
    weights: Float32Array
    """Where samples are dense, they make the normal operator the identity."""

    @classmethod
    def of(cls, k: Float32Array, frames: NDArray[Any], basis: NDArray[Any], shape: tuple[int, ...]) -> Self:
        """`k` (samples, 3) is in cycles per voxel, and each sample is of one of the `basis`'s `frames`.

        Those beyond the k-space of the images are left out.
        """
        grid = grid_shape(shape)
        places = packed_places(k, grid)
        order = tile_order(places, grid)
        order = order[np.logical_and.reduce(np.abs(k.T) <= _EDGE)[order]]
        places, frames = places[order], frames[order].astype(np.int32)
        even = basis.shape[1] * even_weights(places, grid, _taps(shape))
        alone = (math.prod(shape) * np.sum(np.abs(basis) ** 2, axis=0) / _MOST_PULL).astype(np.float32)
        return cls(
            shape, order, places, frames, even / (1 + even * alone[frames] * _repeats(k, shape)[order])
        )

    def moved(self, k: Float32Array) -> "Points":
        """The same samples at slightly other places."""
        places = packed_places(k[self.order], grid_shape(self.shape))
        return Points(self.shape, self.order, places, self.frames, self.weights)


class VolumeEncoding:
    """The operator A of a scan, right to about 0.2%. A `coil` is (planes, rows, columns), or None if it is even."""

    def __init__(self, points: Points, basis: NDArray[Any], spectrum: Spectrum | None = None) -> None:
        """It may take over the `spectrum` of another of the same shape, as its room to work in."""
        self.points, self.basis, self.spectrum = points, basis, spectrum or Spectrum.of(points.shape)

    def forward(self, slabs: Sequence[Complex64Array], coil: Complex64Array | None = None) -> Complex64Array:
        """A: from images, which may come as several slabs of planes, to the samples of the points."""
        points, spectrum, factor = self.points, self.spectrum, self._factor(coil)
        samples = np.zeros(len(points.places), np.complex64)
        for first, rows in self._rows.items():
            start = 0
            for slab in slabs:
                spectrum.fill(np.ascontiguousarray(slab), first, factor[start : start + len(slab)], start)
                start += len(slab)
            spectrum.transform()
            gather(spectrum.cells, _taps(points.shape).weights, points.places, points.frames, rows, samples)
        return samples

    def adjoint(self, samples: Complex64Array, coil: Complex64Array | None = None) -> Complex64Array:
        """A^H, without the weights."""
        points, spectrum, factor = self.points, self.spectrum, self._factor(coil)
        images = np.empty((points.shape[0], len(self.basis), *points.shape[1:]), np.complex64)
        for first, rows in self._rows.items():
            spectrum.cells[:] = 0
            spread(samples, _taps(points.shape).weights, points.places, points.frames, rows, spectrum.cells)
            spectrum.read(images, first, factor)
        return images

    def normal(self, images: Complex64Array) -> Complex64Array:
        """A^H W A for an even coil."""
        return self.adjoint(self.points.weights * self.forward([images]))

    def fitted(
        self, samples: Complex64Array, count: int, start: Complex64Array | None = None
    ) -> Complex64Array:
        """One coil's images after so many conjugate gradients."""
        target = self.adjoint(self.points.weights * samples)
        images = np.zeros_like(target) if start is None else start
        return conjugate_gradients(
            self.normal, 0.0, target, images, images if start is None else self.normal(start), count
        )[0]

    @property
    def noise_gain(self) -> float:
        """The noise of one gridded value, for samples with white noise of 1."""
        return float(np.sqrt(np.sum(self.points.weights.astype(float) ** 2) / self.basis.shape[1]))

    @cached_property
    def _rows(self) -> dict[int, Float32Array]:
        """For each eight coefficients by their first, what `gather` needs of the basis."""
        found = {}
        for first in range(0, len(self.basis), WIDTH):
            part = self.basis[first : first + WIDTH].T
            part = np.pad(part, ((0, 0), (0, WIDTH - part.shape[1])))
            found[first] = np.hstack([part.real, -part.imag, part.imag, part.real]).astype(
                np.float32, order="C"
            )
        return found

    def _factor(self, coil: Complex64Array | None) -> Complex64Array:
        planes, rows, columns = ((1 / each).astype(np.float32) for each in _taps(self.points.shape).shading)
        unshading = planes[:, None, None] * np.outer(rows, columns)
        return np.ascontiguousarray(unshading if coil is None else coil * unshading, np.complex64)


def _repeats(k: Float32Array, shape: tuple[int, ...]) -> Float32Array:
    """How many samples its readout takes within a step of k-space round each. Those all say the same."""
    moves = np.diff(k, axis=0, append=k[-1:] + 1) * np.array(shape, np.float32)
    return np.asarray(1 / np.sqrt(np.einsum("sa,sa->s", moves, moves)).clip(1 / _MOST_REPEATS, 1))


@functools.lru_cache(maxsize=8)
def _taps(shape: tuple[int, ...]) -> Taps:
    return Taps.of(shape, grid_shape(shape))
