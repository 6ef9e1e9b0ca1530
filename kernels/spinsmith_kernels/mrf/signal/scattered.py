"""Many tissues that share neither T1 nor T2, from a simulation of few.

What `t1_nodes` says of log T1 holds for log T2 too, so one grid of Chebyshev nodes stands for all the tissues. A
sum over that whole grid would cost as much as a tissue's own simulation. But tissues of similar T2 need only a
short series, from which most products of two high degrees drop out.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.chebyshev import interpolation_weights
from spinsmith_kernels.mrf.signal.t1_nodes import Family, nodes_needed

_LEAST_SAVING = 3
"""The distinct values of T2 for each node, below which interpolating costs what it saves."""
_FAMILY = 500
"""Tissues that share a series. Finding it then costs less than summing it."""
_NEGLIGIBLE = 0.01
"""The share of the error below which a term is dropped. A series has under a hundred such terms of any size."""


@dataclass(frozen=True)
class _Span:
    """A range of a logarithm, and the number of Chebyshev nodes on it."""

    centre: float
    reach: float
    count: int

    @classmethod
    def over(cls, places: FloatArray, error: float) -> Self:
        reach = max(float(np.ptp(places)) / 2, 1e-6)  # Equal times must not give equal nodes.
        return cls(float(places.min()) + reach, reach, nodes_needed(reach, error))

    @property
    def nodes(self) -> FloatArray:
        return np.asarray(self.centre + self.reach * chebpts1(self.count))

    def unit(self, places: FloatArray) -> FloatArray:
        """These places, on a scale from -1 to 1."""
        return (places - self.centre) / self.reach

    def polynomials(self, places: FloatArray, dtype: np.dtype[Any]) -> NDArray[Any]:
        """Each degree at these places, as (degrees, places)."""
        return np.asarray(chebvander(self.unit(places), self.count - 1).T, dtype)


@functools.cache
def _to_series(count: int) -> FloatArray:
    """From values at so many nodes to the coefficient of each degree."""
    matrix = 2 / count * chebvander(chebpts1(count), count - 1).T
    matrix[0] /= 2
    return np.asarray(matrix)


def are_scattered(t1: FloatArray, t2: FloatArray, error: float) -> bool:
    """Whether `scattered_families` is the faster way to these tissues."""
    if not (len(t1) and all(0 < times.min() <= times.max() < np.inf for times in (t1, t2))):
        return False
    nodes = _Span.over(np.log(t1), error).count * _Span.over(np.log(t2), error).count
    return len(np.unique(t2)) > _LEAST_SAVING * nodes


def scattered_families(
    simulate: Callable[[FloatArray, FloatArray], NDArray[Any]], t1: FloatArray, t2: FloatArray, error: float
) -> Iterator[Family]:
    """All the tissues, to within `error` of m0. A family's `signals` are the terms of its series."""
    u, v = np.log(t1), np.log(t2)
    along_t1, along_t2 = _Span.over(u, error), _Span.over(v, error)
    signals = simulate(*np.exp(np.meshgrid(along_t1.nodes, along_t2.nodes)).reshape(2, -1))
    real = signals.real.dtype
    parts = np.ascontiguousarray(signals).view(real).reshape(along_t2.count, along_t1.count, -1)
    by_t2 = (_to_series(along_t1.count).astype(real) @ parts).reshape(along_t2.count, -1)
    order = np.argsort(v, kind="stable")
    of_t1, count = along_t1.polynomials(u[order], real), max(1, len(v) // _FAMILY)
    for rows, own_t1 in zip(np.array_split(order, count), np.array_split(of_t1, count, axis=1), strict=True):
        own = _Span.over(v[rows], _NEGLIGIBLE * error)
        to_own = _to_series(own.count) @ interpolation_weights(along_t2.unit(own.nodes), along_t2.count)
        terms = (to_own.astype(real) @ by_t2).reshape(own.count * along_t1.count, -1)
        sizes = np.abs(terms).max(axis=1)
        # The smallest come first, so that their sum is rounded least. A term that is NaN stays.
        kept = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes < _NEGLIGIBLE * error) :]
        t2_degree, t1_degree = np.divmod(kept, along_t1.count)
        weights = own_t1[t1_degree] * own.polynomials(v[rows], real)[t2_degree]
        yield Family(rows, terms[kept].view(signals.dtype), weights.T)
