"""The design of a schedule as the optimisers see it: a fast cost, smooth stand-ins, and what each takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.parametrisation import FLIP, PHASE, TR, ControlPoints, ScheduleBounds
from spinsmith_kernels.mrf.design.surrogate.discrete_cost import FastCost
from spinsmith_kernels.mrf.design.surrogate.smooth_cost import SmoothCost
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.signal.schedule import Schedule
from spinsmith_kernels.search.successive_halving import Smooth

_SAMPLE_SIZES = 1000, 3000, 8000
_WORST_POWER = 24.0
_PULSES_PER_BEND = {FLIP: 48, PHASE: 96, TR: 24}
_RAMP_PULSES = 40


@dataclass(frozen=True)
class Objective:
    """The mean, or the `worst`, of a schedule's costs under models that differ in anatomy and phase alone."""

    models: Sequence[Model]
    limits: ScheduleBounds
    worst: bool = False

    def combined(self, costs: Sequence[float] | FloatArray) -> float:
        """One cost from those under each model."""
        return float(np.max(costs) if self.worst else np.mean(costs))

    def fast_cost(self, schedule: Schedule) -> float:
        """What a search counts as one evaluation."""
        return self.combined(self._fast(schedule))

    @property
    def phased(self) -> bool:
        """Whether the RF phase may differ from zero."""
        return any(self.limits.phase)

    @cached_property
    def nodes(self) -> tuple[SplineDictionary, SplineDictionary]:
        """The rough nodes and the full ones."""
        return SplineDictionary(self.models[0], self.limits.tr[0], rough=True), SplineDictionary(
            self.models[0], self.limits.tr[0]
        )

    @cached_property
    def voxels(self) -> int:
        """The number of voxels in all models."""
        labels = [tissue.label for tissue in self.models[0].phantom.tissues]
        return sum(int(np.isin(model.phantom.labels, labels).sum()) for model in self.models)

    def seconds(self, rough: bool, gradient: bool, voxels: int) -> float:
        """What an evaluation takes on the reference machine. Unlike a clock, a formula repeats itself."""
        nodes, parts, pulses = self.nodes[not rough], 1 + self.phased, self.limits.pulses
        steps, samples = parts**1.4 * nodes.graph.work(pulses), parts**1.4 * pulses * nodes.times.shape[1]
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


@dataclass(frozen=True)
class ScheduleLandscape:
    """An objective on control points, for a race. Starts are random, or else `start` and ever wider changes of it."""

    objective: Objective
    space: ControlPoints
    start: FloatArray | None = None

    @property
    def upper(self) -> FloatArray:
        return self.space.upper

    def draw(self, index: int, rng: np.random.Generator) -> FloatArray:
        limits, upper = self.space.limits, self.upper.reshape(len(self.space.units), -1)
        pulse = np.linspace(0, limits.pulses, upper.shape[1])
        curves = []
        for curve, top in zip(limits.free, upper[:, 0], strict=True):
            bends = max(6, limits.pulses // _PULSES_PER_BEND[curve]) + 1
            random = np.interp(pulse, np.linspace(0, limits.pulses, bends), rng.random(bends))
            if curve == FLIP:  # A sudden first pulse rings, and the ringing aliases.
                curves.append(
                    top * random * np.minimum(1, (pulse + 4) / min(_RAMP_PULSES, limits.pulses / 4))
                )
            elif curve == PHASE:
                curves.append(top / 2 + min(top, 0.3) * (random - 0.5))
            else:  # Good schedules keep the shortest TR, but for a few rests.
                curves.append(np.clip(7.5 * random - 5, 0, top))
        x = np.concatenate(curves)
        return x if self.start is None else self.start + index / (index + 8) * (x - self.start)

    def smoothed(self, x: FloatArray, level: int, rng: np.random.Generator) -> Smooth:
        cost = self._smooth_costs[level > 0]
        sample = cost.sample(self.space.schedule(x), self._sample_size(level), rng)

        def smooth(x: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = cost(self.space.schedule(x), sample)
            return value, self.space.schedule_adjoint(x, gradient)

        return smooth

    def prices(self, level: int) -> tuple[float, float]:
        objective = self.objective
        sizes = objective.voxels * 2, self._sample_size(level)
        setup, gradient = (
            objective.seconds(level == 0, True, n) / objective.evaluation_seconds for n in sizes
        )
        return setup, gradient

    def _sample_size(self, level: int) -> int:
        return min(self.objective.voxels, round(_SAMPLE_SIZES[level] * len(self.objective.models) ** 0.5))

    @cached_property
    def _smooth_costs(self) -> list[SmoothCost]:
        objective, power = self.objective, _WORST_POWER if self.objective.worst else 1.0
        return [SmoothCost(objective.models, nodes, objective.phased, power) for nodes in objective.nodes]
