"""Precession during the readout, as a sum over a few time segments (Fessler et al. 2005).

A voxel that is f hertz off resonance adds the factor `exp(-2 pi i f t)` to a sample at time t. That factor is
fitted by `sum over l of shares[l](t) * exp(-2 pi i f times[l])`, so each segment acts like one more coil.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray

_ACCURACY = 2e-3
"""The RMS error of the fitted factor. It equals a map that is wrong by 0.1 Hz on a readout of 5 ms."""
MOST_TURNS, _MOST_SEGMENTS = 10, 24
"""The cycles by which the ends of a map's range may part during a readout, and the time segments that this takes."""
_BINS, _KNOTS = 128, 1024
"""The frequencies and times at which the fit is made: ten or more to each of those turns."""


@dataclass(frozen=True)
class Segment:
    """A factor on the image (rows, columns), and one on the samples (frames or 1, samples)."""

    phase: Complex64Array
    share: NDArray[Any]


@dataclass(frozen=True, eq=False)
class OffResonance:
    """A map in `hz` (rows, columns), and the `times` (frames or 1, samples) of the samples, in seconds."""

    hz: FloatArray
    times: FloatArray
    accuracy: float = _ACCURACY

    @cached_property
    def segments(self) -> list[Segment]:
        """Those of the encoding: the sum of `share * F(phase * image)`."""
        return self._fit(*self._histogram)

    @cached_property
    def lag_segments(self) -> list[Segment]:
        """Those of the normal operator, which sees differences between voxels. Their shares are real."""
        frequencies, counts = self._histogram
        differences = np.linspace(-1, 1, 2 * _BINS - 1) * np.ptp(frequencies)
        fitted = self._fit(differences, np.correlate(counts, counts, "full"))
        return [Segment(segment.phase, segment.share.real) for segment in fitted]

    @cached_property
    def _histogram(self) -> tuple[FloatArray, FloatArray]:
        counts, edges = np.histogram(self.hz, _BINS)
        # The root lets rare frequencies count, since small regions are where the field is worst.
        return np.linspace(edges[0], edges[-1], _BINS), np.sqrt(counts)

    def _fit(self, frequencies: FloatArray, counts: FloatArray) -> list[Segment]:
        knots = np.linspace(self.times.min(), self.times.max(), _KNOTS)
        weights = np.sqrt(counts / counts.sum())[:, None]
        exact = weights * np.exp(-2j * np.pi * np.outer(frequencies, knots))
        for count in range(1, _MOST_SEGMENTS + 1):
            nodes = knots.mean() + np.ptp(knots) / 2 * np.polynomial.legendre.leggauss(count)[0]
            terms = weights * np.exp(-2j * np.pi * np.outer(frequencies, nodes))
            shares = np.linalg.lstsq(terms, exact, rcond=1e-4)[0]
            if np.linalg.norm(terms @ shares - exact) <= self.accuracy * np.sqrt(_KNOTS):
                break
        return [
            Segment(
                np.exp(-2j * np.pi * node * self.hz).astype(np.complex64),
                np.interp(self.times, knots, share).astype(np.complex64),
            )
            for node, share in zip(nodes, shares, strict=True)
        ]
