"""Signals between a few simulated ones: they are smooth in log T1, log T2 and B1, so polynomials join them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.chebyshev import interpolation_weights

Range = tuple[float, float]

_LEAST_NODES = 4
_NODES_PER_UNIT = 2.2, 2.4, 7.0
"""For each factor of e in T1 and in T2, and for each unit of B1: enough for errors under 1e-3 of a signal."""
_NEARLY_REAL = 2e-3
"""Signals whose imaginary part is a smaller share than this are taken as real, which halves the work on them."""
_SLACK = 1e-6
_TISSUES_AT_ONCE = 4096
_NAMES = "T1", "T2", "B1"


@dataclass(frozen=True, eq=False)
class SignalTable:
    """Signals (B1, T1, T2, frames) at the Chebyshev nodes of `bounds` (3, 2): log T1, log T2 and B1."""

    values: NDArray[Any]
    bounds: FloatArray

    @classmethod
    def of(
        cls, signals: Callable[[FloatArray], NDArray[Any]], t1: Range, t2: Range, b1: Range
    ) -> "SignalTable":
        """Simulate the nodes of these ranges. Signals that share one phase lose it, and become real."""
        bounds = np.array([np.log(t1), np.log(t2), b1], float)
        nodes = []
        for (low, high), density in zip(bounds, _NODES_PER_UNIT, strict=True):
            count = _LEAST_NODES + math.ceil(density * (high - low)) if high > low else 1
            nodes.append(low + (high - low) * (1 + chebyshev.chebpts1(count)) / 2)
        scale, long, short = np.meshgrid(nodes[2], np.exp(nodes[0]), np.exp(nodes[1]), indexing="ij")
        values = signals(np.array([long.ravel(), short.ravel(), scale.ravel()]))
        turned = values * np.exp(-0.5j * np.angle(np.sum(values**2))).astype(np.complex64)
        if np.linalg.norm(turned.imag) <= _NEARLY_REAL * np.linalg.norm(turned):
            values = np.ascontiguousarray(turned.real)
        return cls(values.reshape(*scale.shape, -1), bounds)

    def signals(self, tissues: FloatArray) -> NDArray[Any]:
        """Signals (tissues, frames) for rows of T1 and T2 in seconds and B1, all within the ranges."""
        _, long, short, frames = self.values.shape
        found = np.empty((tissues.shape[1], frames), self.values.dtype)
        values = self.values.view(np.float32).reshape(len(self.values), long * short, -1)
        scales, which = np.unique(tissues[2], return_inverse=True)
        order = np.argsort(which, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(which))[:-1])
        for shares, group in zip(self._shares(2, scales), groups, strict=False):
            plane = np.tensordot(shares, values, 1)
            for chosen in np.split(group, range(_TISSUES_AT_ONCE, len(group), _TISSUES_AT_ONCE)):
                first, second = (self._shares(axis, np.log(tissues[axis, chosen])) for axis in (0, 1))
                both = (first[:, :, None] * second[:, None]).reshape(len(chosen), -1)
                found[chosen] = (both @ plane).view(found.dtype)
        return found

    def _shares(self, axis: int, places: FloatArray) -> NDArray[np.float32]:
        """What each node adds to each place, as (places, nodes)."""
        (low, high), count = self.bounds[axis], self.values.shape[(1, 2, 0)[axis]]
        if len(places) and not low - _SLACK <= places.min() <= places.max() <= high + _SLACK:
            raise ValueError(f"a value of {_NAMES[axis]} lies outside the table; make its range wider")
        scaled = 2 * (places - low) / (high - low or 1) - 1
        return interpolation_weights(np.ascontiguousarray(scaled, float), count).astype(np.float32)
