"""The paper's problem as the optimisers see it: a fast cost, smooth stand-ins, and what each takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.bounds import Gradient, ScheduleBounds, TimedSchedule
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.descent import WORST_POWER, SmoothDesignCost
from spinsmith_kernels.mrf.design.surrogate.discrete_cost import FastCost
from spinsmith_kernels.mrf.design.surrogate.smooth_cost import SmoothCost
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.scan.schedule import Schedule

_SAMPLE_SIZES = 1000, 3000, 8000
"""Voxels at each level of detail. A descent fits a smaller sample too closely to be worth finishing."""


def combined(costs: Sequence[float] | FloatArray, worst: bool) -> float:
    """One cost from those under several models."""
    return float(np.max(costs) if worst else np.mean(costs))


@dataclass(frozen=True)
class MatchingObjective:
    """The mean, or the `worst`, of a schedule's costs under models that differ in anatomy and phase alone."""

    models: Sequence[Model]
    limits: ScheduleBounds
    worst: bool = False

    def fast_cost(self, schedule: Schedule) -> float:
        """What a search counts as one evaluation."""
        return combined(self._fast(schedule), self.worst)

    @property
    def phased(self) -> bool:
        """Whether the RF phase may differ from zero."""
        return any(self.limits.phase)

    @cached_property
    def nodes(self) -> tuple[SplineDictionary, SplineDictionary]:
        """The rough nodes and the full ones."""
        model, shortest_tr = self.models[0], self.limits.tr[0]
        return SplineDictionary(model, shortest_tr, rough=True), SplineDictionary(model, shortest_tr)

    @cached_property
    def voxels(self) -> int:
        """The number of voxels in all models."""
        labels = [tissue.label for tissue in self.models[0].phantom.tissues]
        return sum(int(np.isin(model.phantom.labels, labels).sum()) for model in self.models)

    def seconds(self, rough: bool, gradient: bool, voxels: int) -> float:
        """What an evaluation takes on the reference machine. Unlike a clock, a formula repeats itself."""
        nodes, parts, pulses = self.nodes[not rough], 1 + self.phased, self.limits.pulses
        steps, samples = parts**1.4 * nodes.work(pulses), parts**1.4 * pulses * nodes.times.shape[1]
        responses: float = parts * self.models[0].arms * len(self.models[0].truth)
        if gradient:
            return 1e-9 * float(1.5e6 + 9 * steps + 22 * samples + voxels * (700 + 4 * responses))
        return 1e-9 * float(0.8e6 + 1.7 * steps + 9 * samples + voxels * (100 + 0.4 * responses))

    @property
    def evaluation_seconds(self) -> float:
        """What `fast_cost` takes on the reference machine."""
        return self.seconds(rough=False, gradient=False, voxels=self.voxels)

    @cached_property
    def _fast(self) -> FastCost:
        return FastCost(self.models, self.nodes[1])

    def smoothed(self, design: TimedSchedule, level: int, rng: np.random.Generator) -> SmoothDesignCost:
        """The smooth cost on a sample of voxels, which is drawn for this design."""
        cost = self._smooth_costs[level > 0]
        sample = cost.sample(design, self._sample_size(level), rng)

        def smooth(design: TimedSchedule) -> tuple[float, Gradient]:
            value, gradient = cost(design, sample)
            return value, (gradient, np.zeros(0))

        return smooth

    def prices(self, level: int) -> tuple[float, float]:
        """What a call of `smoothed` takes, and a call of its result, in evaluations."""
        sizes = self.voxels * 2, self._sample_size(level)
        setup, gradient = (self.seconds(level == 0, True, n) / self.evaluation_seconds for n in sizes)
        return setup, gradient

    def _sample_size(self, level: int) -> int:
        return min(self.voxels, round(_SAMPLE_SIZES[level] * len(self.models) ** 0.5))

    @cached_property
    def _smooth_costs(self) -> list[SmoothCost]:
        power = WORST_POWER if self.worst else 1.0
        return [SmoothCost(self.models, nodes, self.phased, power) for nodes in self.nodes]
