"""The cost of a schedule with a continuous match, and its exact gradient by every flip angle, phase and TR."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.narrow import WIDTH
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.phantom import by_arm, fold
from spinsmith_kernels.mrf.design.surrogate.continuous_match import HEIGHT, PLACE, climb, climb_adjoint
from spinsmith_kernels.mrf.design.surrogate.mismatch_barrier import MismatchBarrier
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary, joined, split
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.fisher import information

_WATCHED_SHARE = 1 / 12
"""Of a sample. It is several times the voxels that lie near a far-off match in a good schedule."""
_VOXELS_AT_ONCE = 2048


@dataclass(frozen=True)
class Sample:
    """Some voxels that stand for all: their responses, their group (model and tissue), and their share of it.

    The `watched` ones are the closest to a far-off match.
    """

    voxels: Float32Array
    group: IntArray
    share: FloatArray
    watched: IntArray


@dataclass(frozen=True)
class _Atoms:
    """A schedule's nodes at unit length, the tissues' signals and slopes, the folded nodes and their spline."""

    units: Float32Array
    lengths: Float32Array
    signals: NDArray[Any]
    slopes: NDArray[Any]
    by_node: Float32Array
    table: Float32Array


class SmoothCost:
    """Each voxel takes the peak nearest to its tissue, between the dictionary's atoms as well as on them.

    `models` differ in anatomy and phase alone. Their costs are combined by a power mean: `power` 1 is their
    mean, and a large one their worst.
    """

    def __init__(
        self, models: Sequence[Model], nodes: SplineDictionary, phased: bool, power: float = 1.0
    ) -> None:
        self._models, self._nodes, self._phased, self._power = models, nodes, phased, power
        model, self._axes = models[0], (nodes.t1, nodes.t2)
        grids = model.grid.t1, model.grid.t2
        self._limits = np.column_stack([a.place(g[[0, -1]]) for a, g in zip(self._axes, grids, strict=True)])
        starts = np.column_stack([a.place(t) for a, t in zip(self._axes, model.truth.T, strict=True)])
        self._starts = np.tile(np.clip(starts, *self._limits), (len(models), 1))
        self._truth = np.tile(model.truth, (len(models), 1))
        self._rounding = np.column_stack([_rounding(g, t) for g, t in zip(grids, model.truth.T, strict=True)])
        self._splines = [axis.coefficients.astype(np.float32) for axis in self._axes]
        self._offsets, self._spacings = np.array([(axis.offset, axis.spacing) for axis in self._axes]).T
        self._barrier = MismatchBarrier(model, nodes)
        self._lows = np.array([axis.low for axis in self._axes])

    def sample(self, schedule: Schedule, size: int, rng: np.random.Generator) -> Sample:
        """About `size` voxels. Those that add most to the schedule's cost, or could, are likelier or certain."""
        tissues, atoms = len(self._models[0].truth), self._atoms(schedule)
        group = np.concatenate([m * tissues + each.responses.tissue for m, each in enumerate(self._models)])
        squares, closeness = np.empty((len(group), 2)), np.empty(len(group))
        for part in np.array_split(np.arange(len(group)), len(group) // _VOXELS_AT_ONCE + 1):
            voxels = self._voxels(part)
            peaks, errors = self._errors(atoms.table, voxels, group[part])
            squares[part] = errors**2
            closeness[part] = self._barrier.closeness(
                atoms.by_node, voxels, group[part] % tissues, peaks[:, HEIGHT]
            )
        totals = np.column_stack([np.bincount(group, column) for column in squares.T])
        chance = _capped(
            1 / np.bincount(group)[group] + (squares / (totals[group] + 1e-30)).mean(axis=1), size
        )
        watched = np.argsort(-closeness, kind="stable")[: int(size * _WATCHED_SHARE)]
        chance[watched] = chance[np.flatnonzero(np.diff(group, prepend=-1))] = 1
        # Evenly spaced picks along the image spread the sample better than independent ones.
        steps = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0)
        picked = np.flatnonzero((steps > 0) | (chance == 1))
        share = 1 / chance[picked]
        share /= np.bincount(group[picked], share)[group[picked]]
        return Sample(self._voxels(picked), group[picked], share, np.searchsorted(picked, watched))

    def __call__(self, schedule: Schedule, sample: Sample) -> tuple[float, FloatArray]:
        """The cost, and its derivatives by each pulse's flip, phase and TR as (3, pulses)."""
        model, duration = self._models[0], schedule.duration
        with np.errstate(all="ignore"):
            atoms = self._atoms(schedule)
            fisher, across, along = information(atoms.signals, atoms.slopes)
            if not (np.isfinite(atoms.table).all() and (np.linalg.det(fisher) > 0).all()):
                return np.inf, np.zeros((3, schedule.pulses))
        covariance = np.linalg.inv(fisher)
        peaks, errors = self._errors(atoms.table, sample.voxels, sample.group)
        watched = sample.watched
        contest = (
            atoms.by_node,
            sample.voxels[watched],
            sample.group[watched] % len(fisher),
            peaks[watched, HEIGHT],
        )
        squares = errors**2
        squares[watched] += self._barrier.squares(*contest)
        squares = np.column_stack([np.bincount(sample.group, sample.share * column) for column in squares.T])
        squares = squares.reshape(len(self._models), -1, 2) + self._rounding
        squares += model.noise**2 * np.diagonal(covariance, axis1=1, axis2=2) + 1e-18
        strengths = np.abs(atoms.signals).mean(axis=1)
        weakest = int(strengths.argmin())
        costs = np.array([model.cost(each, duration, strengths[weakest]) for each in squares])
        cost = float(costs.max() * np.mean((costs / costs.max()) ** self._power) ** (1 / self._power))

        grad_cost = (costs / cost) ** (self._power - 1) / len(costs)
        grad_square = grad_cost[:, None, None] * model.weights * np.sqrt(duration / squares) / 2
        per_place = (errors + self._truth[sample.group] + self._offsets) * self._spacings
        grad_voxel = grad_square.reshape(-1, 2)[sample.group] * sample.share[:, None]
        grad_height = np.zeros(len(peaks))
        grad_far, grad_height[watched] = self._barrier.adjoint(*contest, grad_voxel[watched])
        by_node = self._spline_adjoint(
            climb_adjoint(atoms.table, sample.voxels, peaks, 2 * errors * per_place * grad_voxel, grad_height)
        )
        by_node[self._barrier.nodes] += grad_far
        grad_slope = (
            -2 * (covariance * (grad_square.sum(axis=0) * model.noise**2)[:, None]) @ covariance @ across
        )
        grad_signal = -(along.conj() * grad_slope).sum(axis=1)
        grad_strength = -grad_cost.sum() * model.magnitude_weight / strengths[weakest] ** 2
        grad_signal[weakest] += grad_strength * np.sign(atoms.signals[weakest]) / schedule.pulses
        gradient = self._nodes.graph.gradient(
            schedule, self._atoms_adjoint(atoms, by_node, grad_signal, grad_slope)
        )
        gradient[2] += (grad_square * squares).sum() / duration
        return cost, gradient

    def _voxels(self, indices: IntArray) -> Float32Array:
        """Responses as `climb` takes them, by indices into the voxels of all models in turn."""
        parts, first = [], 0
        for values in (model.responses.values for model in self._models):
            own = indices[(indices >= first) & (indices < first + len(values))] - first
            parts.append(values.reshape(len(values), -1)[own])
            first += len(values)
        rows = np.vstack(parts)
        return _padded(split(np.hstack([rows, -1j * rows]) if self._phased else rows).transpose(1, 0, 2))

    def _errors(
        self, table: Float32Array, voxels: Float32Array, group: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        peaks = climb(table, voxels, self._starts[group], self._limits)
        peaks[:, HEIGHT] += 1e-30
        times = (self._lows + self._offsets) * np.exp(peaks[:, PLACE] * self._spacings) - self._offsets
        return peaks, times - self._truth[group]

    def _atoms(self, schedule: Schedule) -> _Atoms:
        units = self._nodes.graph.signals(schedule, self._phased)
        signals, slopes = self._nodes.tissues(units)
        lengths = np.sqrt(np.einsum("cpn,cpn->n", units, units))
        units /= lengths + np.float32(1e-30)
        series = joined(units)
        folded = split(fold(signals.T.astype(series.dtype), series, self._models[0].arms))
        by_node = _padded(folded.reshape(-1, len(lengths)).T)
        along_t1, along_t2 = self._splines
        table = along_t1 @ by_node.reshape(along_t2.shape[1], along_t1.shape[1], -1)
        table = (along_t2 @ table.reshape(len(table), -1)).reshape(len(along_t2), len(along_t1), -1)
        return _Atoms(units, lengths, signals, slopes, by_node, table)

    def _spline_adjoint(self, grad_table: Float32Array) -> Float32Array:
        along_t1, along_t2 = self._splines
        rows = (along_t2.T @ grad_table.reshape(len(along_t2), -1)).reshape(-1, *grad_table.shape[1:])
        return np.asarray(along_t1.T @ rows).reshape(-1, grad_table.shape[2])

    def _atoms_adjoint(
        self, atoms: _Atoms, by_node: Float32Array, grad_signal: NDArray[Any], grad_slope: NDArray[Any]
    ) -> Float32Array:
        """The derivative by the nodes' signals, from those by the folded nodes and the tissues."""
        (parts, pulses, nodes), arms = atoms.units.shape, self._models[0].arms
        by_node = by_node[:, : parts * arms * len(grad_signal)]
        grad_folded = joined(np.ascontiguousarray(by_node.T).reshape(parts, arms, -1, nodes))

        def by_pulse(grouped: NDArray[Any]) -> NDArray[Any]:
            return grouped.transpose(1, 0, 2).reshape(-1, grouped.shape[2])[:pulses]

        grad_signal = (
            grad_signal
            + by_pulse(by_arm(joined(atoms.units), arms) @ grad_folded.conj().transpose(0, 2, 1)).T
        )
        cotangents = split(by_pulse(by_arm(atoms.signals.T.astype(grad_folded.dtype), arms) @ grad_folded))
        cotangents -= atoms.units * np.einsum("cpn,cpn->n", atoms.units, cotangents)
        cotangents /= atoms.lengths
        by_tissue = np.concatenate([grad_signal[:, None], grad_slope], axis=1).reshape(-1, pulses)
        cotangents += split(by_tissue.T) @ self._nodes.to_tissues
        return cotangents


def _padded(rows: Float32Array) -> Float32Array:
    out = np.zeros((*rows.shape[:-1], -(-rows.shape[-1] // WIDTH) * WIDTH), np.float32)
    out[..., : rows.shape[-1]] = rows
    return out


def _rounding(grid: FloatArray, times: FloatArray) -> FloatArray:
    """The variance that a grid's steps add to matches around `times`; half of it at the grid's ends."""
    steps = np.interp(times, grid, np.gradient(grid)) if len(grid) > 1 else np.zeros_like(times)
    return np.asarray(steps**2 / np.where((times <= grid[0]) | (times >= grid[-1]), 24, 12))


def _capped(chance: FloatArray, size: int) -> FloatArray:
    """Chances in proportion to these that add up to about `size`, with none above 1."""
    if size >= len(chance):
        return np.ones(len(chance))
    for _ in range(8):
        chance = np.minimum(chance * size / chance.sum(), 1)
    return chance
