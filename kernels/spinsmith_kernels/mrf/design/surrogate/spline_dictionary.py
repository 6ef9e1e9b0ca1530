"""A few simulated atoms that stand for all: signals are smooth in T1 and T2, so cubic splines join them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline, make_interp_spline

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import fma, item, total
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.epg import SPINS, PhaseGraph, work

_MEMORY = 1.8
"""In T2: states that take longer to fill are dropped."""
_ROUGH_STATES, _SPARE_STATES = 56, 3
"""The most states of a rough node, and those that even the shortest T2 keeps."""


@dataclass(frozen=True)
class Axis:
    """`count` nodes from `low` to `high`, evenly spaced in `log(time + offset)`. A place counts in nodes."""

    low: float
    high: float
    offset: float
    count: int

    @property
    def spacing(self) -> float:
        """The step from node to node in `log(time + offset)`."""
        return float(np.log((self.high + self.offset) / (self.low + self.offset)) / (self.count - 1))

    @property
    def nodes(self) -> FloatArray:
        """The relaxation time of each node."""
        return self.time(range(self.count))

    def time(self, place: ArrayLike) -> FloatArray:
        """The relaxation time at a place."""
        return np.asarray((self.low + self.offset) * np.exp(self.spacing * np.asarray(place)) - self.offset)

    def place(self, time: ArrayLike) -> FloatArray:
        """The place of a relaxation time."""
        return np.asarray(np.log(np.add(time, self.offset) / (self.low + self.offset)) / self.spacing)

    @cached_property
    def coefficients(self) -> FloatArray:
        """From values at the nodes to the `count + 2` coefficients of uniform cubic B-splines through them.

        A quintic gives the slopes at the ends, where a tissue often sits, better than a cubic's own rules.
        """
        nodes, ends = np.arange(self.count), [0, self.count - 1]
        slopes = make_interp_spline(nodes, np.eye(self.count), k=5)(ends, 1)
        basis = self._basis(np.eye(self.count + 2))
        return np.linalg.solve(
            np.vstack([basis(nodes), basis(ends, 1)]), np.vstack([np.eye(self.count), slopes])
        )

    def splines(self, times: ArrayLike, slope: bool = False) -> FloatArray:
        """Each B-spline at `times`, or its slope by place: (times, coefficients)."""
        return np.asarray(self._basis(np.eye(self.count + 2))(self.place(times), int(slope)))

    def weights(self, times: ArrayLike, slope: bool = False) -> FloatArray:
        """From values at the nodes to values at `times`, or to their slopes by time: (times, nodes)."""
        weights = self.splines(times, slope) @ self.coefficients
        return np.asarray(
            weights / (self.spacing * np.add(times, self.offset))[:, None] if slope else weights
        )

    def _basis(self, coefficients: FloatArray) -> Any:
        return BSpline(np.arange(-3.0, self.count + 3), coefficients, 3)


class SplineDictionary:
    """The atoms that are simulated for a model: node `i2 * t1.count + i1` has the i1-th T1 and i2-th T2.

    Tissues are interpolated like any atom. Then the error of dropping high states is common to the tissues
    and the dictionary, and hardly moves a match. A `rough` set takes half the time, for early in a search.
    No schedule's TR may be much below `shortest_tr`.
    """

    def __init__(self, model: Model, shortest_tr: float, rough: bool = False) -> None:
        shortest_t1, shortest_t2 = model.truth.min(axis=0)
        # Signals turn quickly with T1, and a spline is poorest at its end: so two nodes lie beyond it.
        self.t1 = _axis(model.grid.t1, model.truth[:, 0], shortest_t1, 0.16, spare=2, multiple=WIDTH)
        self.t2 = _axis(model.grid.t2, model.truth[:, 1], shortest_t2 / 2, 0.4)
        t1, t2 = self.times = np.reshape(np.meshgrid(self.t1.nodes, self.t2.nodes), (2, -1))
        # Nodes with T2 > T1 only steady the splines, and need less care.
        memory = _MEMORY * t2 * np.minimum(t1 / t2, 1) ** 3
        self._memory = memory.reshape(-1, WIDTH).max(axis=1)
        states = np.ceil(self._memory / shortest_tr) + _SPARE_STATES
        self._states = np.minimum(states, _ROUGH_STATES if rough else SPINS // 2 + 1)
        self.graph = PhaseGraph(t1, t2, np.repeat(self._states, WIDTH), model.initial_mz, SPINS)
        rows = [self.weights(model.truth, slopes) for slopes in ((0, 0), (1, 0), (0, 1))]
        self.to_tissues = np.stack(rows, axis=1).reshape(-1, len(t1)).astype(np.float32)

    def signals(self, schedule: Schedule) -> Float32Array:
        """As `graph.signals`, without the states that this schedule's long TRs let decay on their way out and back."""
        trips = np.zeros(len(self._memory), np.int64)
        _most_pulses_within(schedule.tr.cumsum(dtype=float), 2 * self._memory, trips)
        most = (trips // 2 + _SPARE_STATES + 1).repeat(WIDTH)
        return np.ascontiguousarray(self.graph.signals(schedule, bool(schedule.phase.any()), most))

    def work(self, pulses: int) -> int:
        """The steps of a vector of eight states in one run of the real graph."""
        return work(self._states, pulses)

    def weights(self, pairs: FloatArray, slopes: tuple[int, int] = (0, 0)) -> FloatArray:
        """From values at the nodes to values, or slopes, at pairs of T1 and T2: (pairs, nodes)."""
        t1, t2 = pairs.T
        first, second = self.t1.weights(t1, bool(slopes[0])), self.t2.weights(t2, bool(slopes[1]))
        return (second[:, :, None] * first[:, None, :]).reshape(len(t1), -1)

    def tissues(self, raw: Float32Array) -> tuple[NDArray[Any], NDArray[Any]]:
        """The tissues' signals (tissues, pulses) and slopes (tissues, 2, pulses), from those of the nodes."""
        parts = np.empty((len(raw), len(self.to_tissues), raw.shape[1]))
        _to_tissues(np.ascontiguousarray(raw), self.to_tissues, parts)
        series = joined(parts).reshape(-1, 3, raw.shape[1])
        return series[:, 0], series[:, 1:]


@lean_kernel
def _most_pulses_within(times: FloatArray, spans: FloatArray, counts: IntArray) -> None:
    for last in range(len(times)):
        for i in range(len(spans)):
            counts[i] += times[last] - item(times, last - counts[i]) <= spans[i]


@lean_kernel
def _to_tissues(raw: Float32Array, weights: Float32Array, out: FloatArray) -> None:
    """`weights @ raw.T` for each part, a tissue's three rows at a time. BLAS would first copy all of `raw`."""
    parts, pulses, n = raw.shape
    for part in range(parts):
        for p in range(pulses):
            for row in range(0, len(weights), 3):
                a = b = c = splat(0.0)
                for i in range(0, n, WIDTH):
                    value, at = load(raw, (part * pulses + p) * n + i), row * n + i
                    a, b = fma(value, load(weights, at), a), fma(value, load(weights, at + n), b)
                    c = fma(value, load(weights, at + 2 * n), c)
                out[part, row, p], out[part, row + 1, p], out[part, row + 2, p] = total(a), total(b), total(c)


def joined(parts: NDArray[Any]) -> NDArray[Any]:
    """The array whose real part, and imaginary part if any, lie along the first axis of `parts`."""
    return np.asarray(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1])


def split(values: NDArray[Any]) -> Float32Array:
    """The inverse of `joined`, in float32."""
    return np.asarray([values.real, values.imag] if np.iscomplexobj(values) else values[None], np.float32)


def _axis(
    grid: FloatArray, tissues: FloatArray, offset: float, spacing: float, spare: int = 0, multiple: int = 1
) -> Axis:
    # Times far below every tissue's are rarely matched, so the offset spends few nodes on them.
    low, high = min(grid[0], tissues.min()), max(grid[-1], tissues.max())
    span = np.log((max(high, 1.5 * low) + offset) / (low + offset))
    count = int(np.ceil(max(8.0, span / spacing + 1 + spare) / multiple)) * multiple
    high = (low + offset) * np.exp(span * (count - 1) / (count - 1 - spare)) - offset
    return Axis(float(low), float(high), float(offset), count)
