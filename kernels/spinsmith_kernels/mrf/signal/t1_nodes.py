"""Tissues that share their T2, from a simulation of few.

Every signal is analytic in log T1 up to pi / 2 from the real axis, whatever the schedule, since no decay grows there.
So the error of Chebyshev interpolation falls geometrically with the nodes, at a rate that the range of T1 sets.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.chebyshev import interpolation_weights

_LEAST_NODES = 4
_LEAST_SAVING = 1.5
"""The tissues for each node, below which interpolating costs what it saves."""


@dataclass(frozen=True)
class Family:
    """The tissues in `rows`, and the `signals` (nodes, frames) that stand for them.

    Without `weights` (rows, nodes), each tissue is its own node.
    """

    rows: IntArray
    signals: NDArray[Any]
    weights: FloatArray | None

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """From rows for the nodes that are linear in their signals, those for the tissues."""
        return values if self.weights is None else self.weights.astype(values.real.dtype, copy=False) @ values

    def lengths(self) -> FloatArray:
        """The norm of each tissue's signal."""
        if self.weights is None:
            return np.asarray(np.linalg.norm(self.signals, axis=1))
        products = self.weights @ (self.signals @ self.signals.conj().T).real
        return np.asarray(np.sqrt(np.einsum("tn,tn->t", products, self.weights).clip(0)))


def nodes_needed(reach: float, error: float) -> int:
    """For an `error` in units of m0, where a time's logarithm lies within `reach` of its centre."""
    return max(_LEAST_NODES, math.ceil(-math.log(error) / math.asinh(math.pi / 2 / reach)))


def families(
    simulate: Callable[[FloatArray, FloatArray], NDArray[Any]],
    t1: FloatArray,
    t2: FloatArray,
    error: float,
    at_once: int,
) -> Iterator[Family]:
    """All the tissues, to within `error` of m0. `simulate` gets about `at_once` nodes at a time, in order of T2."""
    batch: list[tuple[IntArray, FloatArray, FloatArray | None]] = []

    def simulated() -> Iterator[Family]:
        own_t2 = [t2[rows if weights is None else rows[: len(nodes)]] for rows, nodes, weights in batch]
        signals = simulate(np.concatenate([nodes for _, nodes, _ in batch]), np.concatenate(own_t2))
        parts = np.split(signals, np.cumsum([len(each) for each in own_t2[:-1]]))
        return (Family(rows, part, weights) for (rows, _, weights), part in zip(batch, parts, strict=True))

    for plan in _plans(t1, t2, error, at_once):
        if batch and sum(len(nodes) for _, nodes, _ in [*batch, plan]) > at_once:
            yield from simulated()
            batch = []
        batch.append(plan)
    if batch:
        yield from simulated()


def _plans(
    t1: FloatArray, t2: FloatArray, error: float, at_once: int
) -> Iterator[tuple[IntArray, FloatArray, FloatArray | None]]:
    """The rows, the nodes' T1 and the weights of each family."""
    order, done = np.argsort(t2, kind="stable"), 0
    edges = np.flatnonzero(np.diff(t2[order], prepend=np.nan, append=np.nan))

    def as_they_are(stop: int) -> Iterator[tuple[IntArray, FloatArray, None]]:
        for start in range(done, stop, at_once):
            rows = order[start : min(start + at_once, stop)]
            yield rows, t1[rows], None

    for group in np.flatnonzero(np.diff(edges) > _LEAST_SAVING * _LEAST_NODES):
        rows = order[edges[group] : edges[group + 1]]
        with np.errstate(all="ignore"):
            places = np.log(t1[rows])
            centre, reach = (places.max() + places.min()) / 2, np.ptp(places) / 2
        if not 0 < reach < math.inf:
            continue
        count = nodes_needed(reach, error)
        if len(rows) > _LEAST_SAVING * count:
            yield from as_they_are(edges[group])
            yield (
                rows,
                np.exp(centre + reach * chebpts1(count)),
                interpolation_weights((places - centre) / reach, count),
            )
            done = edges[group + 1]
    yield from as_they_are(len(order))
