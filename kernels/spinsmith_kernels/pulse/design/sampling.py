"""Spinors at many positions, from a simulation of few.

As functions of z, a and b hold no wave number beyond half of gamma * integral |G| dt, whatever the RF
does. So spins a little closer than the Nyquist distance fix them everywhere, and a windowed sinc gives
them to about 1e-6 on a tolerance grid that has ten to a hundred times as many points.
"""

import math

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.base.jit import kernel

TAPS = 24
OVERSAMPLING = 1.5
_WINDOW_SHAPE = 0.5 * math.pi * TAPS * (1 - 1 / OVERSAMPLING)


@kernel
def _gather(nodes: FloatArray, first: IntArray, weights: FloatArray, out: ComplexArray) -> None:
    for i in range(first.size):
        real, imag, start = 0.0, 0.0, np.uint64(first[i])
        for tap in range(weights.shape[1]):
            real += weights[i, tap] * nodes[0, start + np.uint64(tap)]
            imag += weights[i, tap] * nodes[1, start + np.uint64(tap)]
        out[i] = complex(real, imag)


@kernel
def _scatter(values: ComplexArray, first: IntArray, weights: FloatArray, out: ComplexArray) -> None:
    for i in range(first.size):
        real, imag = values[i].real, values[i].imag
        if real != 0.0 or imag != 0.0:
            for tap in range(TAPS):
                out[first[i] + tap] += complex(weights[i, tap] * real, weights[i, tap] * imag)


class Interpolator:
    """Takes spinors from `nodes_m` to z, for a gradient whose absolute slopes sum to `path_rad_per_m`.

    Unless `with_a`, a is left at one. If `sparse`, there are no nodes in wide gaps between the z.
    """

    def __init__(self, z_m: FloatArray, path_rad_per_m: float, with_a: bool, sparse: bool = False) -> None:
        spacing = 2 * math.pi / (OVERSAMPLING * path_rad_per_m)
        position = (z_m - z_m.min()) / spacing
        self._first = position.astype(np.int64)
        self._rows = (0, 1) if with_a else (1,)
        self.nodes_m: FloatArray = z_m.min() + spacing * (np.arange(self._first.max() + TAPS) - TAPS // 2 + 1)
        lag = (position - self._first)[:, None] + (TAPS // 2 - 1 - np.arange(TAPS))
        window = np.exp(_WINDOW_SHAPE * (np.sqrt(np.maximum(1 - (2 * lag / TAPS) ** 2, 0)) - 1))
        self._weights = np.sinc(lag) * window
        if sparse:
            used = np.unique(np.unique(self._first)[:, None] + np.arange(TAPS))
            self.nodes_m, self._first = (
                self.nodes_m[used],
                np.searchsorted(used, self._first).astype(np.int64),
            )

    def forward(self, spinors: ComplexArray) -> ComplexArray:
        """Values (2, positions) from values (2, nodes)."""
        out = np.ones((2, self._first.size), dtype=np.complex128)
        for row in self._rows:
            _gather(np.array([spinors[row].real, spinors[row].imag]), self._first, self._weights, out[row])
        return out

    def adjoint(self, cotangent: ComplexArray) -> ComplexArray:
        """The transpose of `forward`."""
        out = np.zeros((2, self.nodes_m.size), dtype=np.complex128)
        for row in self._rows:
            _scatter(cotangent[row], self._first, self._weights, out[row])
        return out
