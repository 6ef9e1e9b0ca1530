"""Static shims: many starts explore by minibatches, and each distinct one descends within the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.ptx.augmented_lagrangian import ConstraintTerm, descend
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_kernels.ptx.mls import MagnitudeProblem, random_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_CYCLES = 200
"""Between the 117 and 299 of `benchmarks/shim.py`, with which 17% and 39% of starts find the best shim."""
# Limits and equal amplitudes both favour efficient drives, as a power weight does. These are added to it,
# relative to the mean gain, while a start explores.
EXTRA_POWER_WEIGHTS = 0.0, 0.001, 0.003, 0.01, 0.03, 0.1
_EXACT_UPDATES_PER_CYCLE = 3
"""A cycle is three updates, so both methods make as many."""
_SAME_START, _SAME_MINIMUM = 0.9995, 0.995
"""Cosines between weights. Starts within 2 degrees share one descent; ends within 6 count as one shim."""
_SAME_COST = 1e-4
"""Relative. A cost in single precision is known little better when the shim is very good."""
_ROUGH_TOLERANCE = 1e-5
"""Enough to rank the ends of the starts. Only the best are refined further."""
_PERTURBED_CHANNELS = 4
"""Half of a usual coil: enough to leave a minimum, while the other half keeps what was good about it."""
LIMITED_DAMPING = 1e-2
"""Modes that make little field take much power, so under limits the first steps along them are kept short."""


@dataclass(frozen=True)
class _FreeWeights:
    problem: MagnitudeProblem

    def weights(self, point: FloatArray) -> ComplexArray:
        return point.view(complex)

    def cost(self, point: FloatArray, constraints: ConstraintTerm) -> tuple[float, FloatArray]:
        weights = point.view(complex)
        cost, gradient = self.problem.relative_cost(weights)
        return cost + constraints(weights, gradient), gradient.view(float)


@dataclass(frozen=True)
class _EqualAmplitudes:
    """A point is the common amplitude, then each channel's phase."""

    problem: MagnitudeProblem

    def weights(self, point: FloatArray) -> ComplexArray:
        return np.asarray(point[0] * np.exp(1j * point[1:]))

    def cost(self, point: FloatArray, constraints: ConstraintTerm) -> tuple[float, FloatArray]:
        phasors = np.exp(1j * point[1:])
        weights = point[0] * phasors
        cost, gradient = self.problem.relative_cost(weights)
        cost += constraints(weights, gradient)
        rotated = gradient * phasors.conj()
        return cost, np.concatenate([[rotated.real.sum()], point[0] * rotated.imag])


@dataclass(frozen=True, eq=False)
class ShimSearch:
    """The search for one shim."""

    problem: MagnitudeProblem
    limits: DriveLimits
    phase_only: bool = False

    def explore(
        self,
        starts: list[ComplexArray],
        rng: np.random.Generator,
        cycles: int = DEFAULT_CYCLES,
        minibatches: bool = True,
        progress: Callable[[float], None] | None = None,
    ) -> tuple[ComplexArray, FloatArray]:
        """Where each start ends, within the limits: weights (starts, channels) and their costs."""
        restricted = minibatches and (self.phase_only or self.limits.binding)
        explored: list[ComplexArray] = []
        ends: list[tuple[ComplexArray, float]] = []
        for index, start in enumerate(starts):
            if not minibatches:
                weights = self.problem.exact(start, _EXACT_UPDATES_PER_CYCLE * cycles)
            elif not restricted:
                weights = self.problem.minibatch(start, rng, cycles)
            elif index % 2 == 0:
                regularised = self._regularised[index // 2 % len(self._regularised)]
                weights = regularised.minibatch(start, rng, cycles // 2)
            else:
                # The best restricted shim need not lie near a good free one, so look elsewhere too.
                early = index <= len(starts) // 4
                weights = start if early else _perturbed(min(ends, key=lambda end: end[1])[0], rng)
            twin = np.flatnonzero(_similarity(np.array([*explored, weights]), weights) > _SAME_START)[0]
            explored.append(weights)
            ends.append(ends[twin] if twin < index else self.refine(weights, _ROUGH_TOLERANCE))
            if progress:
                progress(len(ends) / len(starts))
        return np.array([weights for weights, _ in ends]), np.array([cost for _, cost in ends])

    def refine(self, start: ComplexArray, tolerance: float = 1e-8) -> tuple[ComplexArray, float]:
        """The local minimum that lies below `start`, with the first channel at phase zero, and its cost."""
        problem, limits = self.problem, self.limits
        start = np.exp(1j * np.angle(start)) if self.phase_only else start
        start = limits.enforce(problem.rescaled(start))
        objective: _FreeWeights | _EqualAmplitudes
        if self.phase_only:
            objective, point = _EqualAmplitudes(problem), np.r_[abs(start[0]), np.angle(start)]
            inverse_hessian = np.diag([point[0] ** 2 / 2, *[len(start)] * len(start)])
        else:
            objective = _FreeWeights(problem)
            point = start.view(float)
            inverse_hessian = self._inverse_hessian
        end = descend(objective, point, inverse_hessian, limits, tolerance, 300 + 20 * len(start))
        weights = min(
            start, limits.enforce(objective.weights(end)), key=lambda x: problem.relative_cost(x)[0]
        )
        weights = np.r_[abs(weights[0]), weights[1:] * np.exp(-1j * np.angle(weights[0]))]
        return weights, problem.relative_cost(weights)[0] * problem.idle_cost

    @cached_property
    def _inverse_hessian(self) -> FloatArray:
        return self.problem.inverse_curvature(LIMITED_DAMPING if self.limits.binding else 1e-9)

    @cached_property
    def _regularised(self) -> list[MagnitudeProblem]:
        problem = self.problem
        weights = [problem.power_weight + extra * problem.gains.mean() for extra in EXTRA_POWER_WEIGHTS]
        return [MagnitudeProblem(problem.matrix, problem.target, weight) for weight in weights]


def _perturbed(weights: ComplexArray, rng: np.random.Generator) -> ComplexArray:
    """The weights with up to four channels turned by more than a right angle."""
    chosen = rng.permutation(len(weights))[: min(_PERTURBED_CHANNELS, len(weights) // 2)]
    rotations = np.zeros(len(weights))
    rotations[chosen] = rng.uniform(0.25, 0.75, len(chosen))
    return np.asarray(weights * np.exp(2j * np.pi * rotations))


def _similarity(drives: ComplexArray, drive: ComplexArray) -> FloatArray:
    """1 for each of `drives` that is a multiple of `drive`, and less the more it differs."""
    lengths = np.linalg.norm(drives, axis=1) * np.linalg.norm(drive)
    overlaps = np.abs(drives @ drive.conj())
    return np.asarray(np.divide(overlaps, lengths, out=np.ones(len(drives)), where=lengths > 0))


def best_distinct(drives: ComplexArray, costs: FloatArray, count: int) -> IntArray:
    """The indices of up to `count` drives that differ from each other, cheapest first."""
    left, chosen = np.argsort(costs, kind="stable"), list[int]()
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[_similarity(drives[left], drives[left[0]]) < _SAME_MINIMUM]
    return np.array(chosen)


def best_of(drives: ComplexArray, costs: FloatArray) -> int:
    """The index of the cheapest drive, by a rule under which round-off does not decide between equals.

    A symmetric coil and body have mirrored shims of one cost. Of those, this is the one whose power lies
    furthest towards the last channel, so that the unit of the maps does not change the choice.
    """
    distinct = best_distinct(drives, costs, len(costs))
    tied = distinct[costs[distinct] <= (1 + _SAME_COST) * costs.min()]
    powers = np.abs(drives[tied]) ** 2
    centres = powers @ np.arange(drives.shape[1]) / np.maximum(powers.sum(axis=1), np.finfo(float).tiny)
    return int(tied[centres.round(3).argmax()])


def design_shim(
    b1: ComplexArray,
    target: FloatArray | float = 1.0,
    power_weight: float = 0.0,
    *,
    limits: DriveLimits | None = None,
    phase_only: bool = False,
    starts: int = 64,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> ComplexArray:
    """Weights x, (channels,), that minimise `mean((|b1 @ x| - target)^2) + power_weight * sum(|x|^2)`.

    `b1` is (voxels, channels) in any unit, and `target` is one magnitude or (voxels,) in the unit of the
    field. With `phase_only` all channels share one amplitude. The result is the best of `starts` searches.
    `progress` is called with the share of the work that is done.
    """
    rng, channels = np.random.default_rng(seed), b1.shape[1]
    problem = MagnitudeProblem(b1, target, power_weight)
    search = ShimSearch(problem, limits or DriveLimits.none(channels), phase_only)
    weights, costs = search.explore(
        [random_weights(rng, channels) for _ in range(starts)], rng, progress=progress
    )
    return search.refine(weights[costs.argmin()])[0]


def plot_shim(b1: ComplexArray, weights: ComplexArray) -> "Figure":
    """A Matplotlib figure of a shim's weights, and of its field's magnitude.

    `b1` has its channels last. Maps of a slice or a volume give the middle slice, and (voxels, channels) a histogram.
    """
    from spinsmith_kernels.base.figures import shown
    from spinsmith_kernels.ptx.figures import shim_figure

    return shown(lambda: shim_figure(np.abs(b1 @ weights), weights))
