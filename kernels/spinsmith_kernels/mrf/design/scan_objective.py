"""The cost of a design on the signal model: its linearised errors, with their gradient."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.design.bounds import Gradient, ScheduleBounds, TimedSchedule
from spinsmith_kernels.mrf.design.descent import WORST_POWER, SmoothDesignCost
from spinsmith_kernels.mrf.design.linearised import LinearErrors
from spinsmith_kernels.mrf.scan.designed_blocks import DesignedBlocks
from spinsmith_kernels.mrf.scan.protocol import ParametrisedTimeline, ScanProtocol
from spinsmith_kernels.mrf.scan.timeline import Timeline
from spinsmith_kernels.mrf.signal.slab import extent
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.signal.steps import Steps, steps_of

_IDEAL_SPINS, _SLICE_SPINS = (32, 32, 32), (128, 256, 256)
"""The spins on each side of the slice's centre, at each level of detail. The finest level has the errors of white and
grey matter within 0.5%."""
_SHORT_SCAN_PULSES = 256
"""A slice's scan of fewer pulses gets twice the spins at the finest level. It tells little of the longest T2, so that
their false echoes would otherwise raise its cost by up to 6%."""
_IDEAL_CYCLES, _SLICE_CYCLES = 8, 150
"""Those numbers of spins suffice while the gradients wind at most so many cycles across the slice in one T2. Beyond
that, the spins grow in proportion to the cycles."""
_LONGEST_T2, _MOST_FACTOR = 0.75, 16
"""The spins stop growing at this T2 in seconds, and at this factor. The false echoes of fluid then move the cost by
under 2%, even where aliasing is the main error."""
_CALL_SECONDS, _SPIN_SECONDS, _SHARED_WORK = 3e-4, 1.3e-9, 5
"""On the reference machine: the seconds for a group of tissues, and for one step of one spin. Building a step's
rotation takes as long as that step does for `_SHARED_WORK` tissues."""
_POOL_PRICE = 1.3
"""A spin's step with a bound pool, over one without."""
_GRADIENT_PRICE = 3.0
"""In evaluations: the signals, the same again onto a tape, and the way back."""


@dataclass(frozen=True)
class Rating:
    """A scan's linearised cost, and its relative errors (conditions, scored tissues, 2)."""

    cost: float
    errors: FloatArray
    duration: float
    weakest_signal: float


@dataclass(frozen=True, eq=False)
class ScanObjective:
    """The sum of `weights` (scored tissues, 2) times the relative errors, times the root of the duration.

    The errors are averaged over their conditions, or the `worst` counts. With a `fixed_duration` that root is
    constant, so the design uses all the time that it may. `free_timings` says where the limits' timings lie among
    the protocol's.
    """

    protocol: ScanProtocol
    limits: ScheduleBounds
    errors: LinearErrors
    weights: FloatArray
    free_timings: IntArray
    fixed_duration: float | None = None
    magnitude_weight: float = 0.0
    worst: bool = False

    def fast_cost(self, design: TimedSchedule) -> float:
        """What a search counts as one evaluation."""
        return self._evaluate(design, -1, gradient=False)[0]

    def smoothed(self, design: TimedSchedule, level: int, rng: np.random.Generator) -> SmoothDesignCost:
        """The cost with its gradient, on the spins of this level."""
        return lambda design: self._evaluate(design, level, gradient=True)

    def prices(self, level: int) -> tuple[float, float]:
        """What a call of `smoothed` takes, and a call of its result, in evaluations."""
        return 0.0, _GRADIENT_PRICE * self._seconds(level) / self.evaluation_seconds

    @property
    def evaluation_seconds(self) -> float:
        """What `fast_cost` takes on the reference machine."""
        return self._seconds(-1)

    def rating(self, timeline: Timeline) -> Rating:
        """The cost of any scan, with all the spins and central differences."""
        errors = self.errors.with_central_differences()
        signals = SlabModel(timeline).signals(errors.tissues)
        with np.errstate(all="ignore"):
            relative = np.sqrt(errors.squares(signals)[0])
            cost = self._combined(relative, timeline)[0] + self._faintness(signals)[0]
        weakest = float(np.abs(signals[: len(errors.truth)]).mean(axis=1).min())
        return Rating(cost if math.isfinite(cost) else math.inf, relative, timeline.duration, weakest)

    def _evaluate(self, design: TimedSchedule, level: int, gradient: bool) -> tuple[float, Gradient]:
        timeline = self._parametrised.at(
            design, self.protocol.timings_with(self.free_timings, design.timings)
        )
        model = SlabModel(timeline, self._spins[level], self._steps, mirrored=self._mirrored)
        signals = model.signals(self.errors.tissues)
        with np.errstate(all="ignore"):
            squares, pullback = self.errors.squares(signals)
            cost, grad_errors = self._combined(errors := np.sqrt(squares), timeline)
            faint, grad_faint = self._faintness(signals)
        if not (gradient and math.isfinite(cost + faint)):
            return cost + faint, (np.zeros((3, design.pulses)), np.zeros(len(design.timings)))
        cotangents = pullback(grad_errors / (2 * errors)) + grad_faint
        by_event = model.gradient(self.errors.tissues, signals, cotangents)
        by_event[2] += 0 if self.fixed_duration else cost / (2 * timeline.duration)
        curves, timings = self._parametrised.adjoint(by_event)
        return cost + faint, (curves, timings.ravel()[self.free_timings])

    def _combined(self, errors: FloatArray, timeline: Timeline) -> tuple[float, FloatArray]:
        """The cost of the errors, and its derivative by them."""
        weights = self.weights * math.sqrt(self.fixed_duration or timeline.duration)
        costs = np.sum(weights * errors, axis=(1, 2))
        shares = np.array([c.weight for c in self.errors.conditions])
        power, shares = WORST_POWER if self.worst else 1.0, shares / shares.sum()
        cost = costs.max() * (shares @ (costs / costs.max()) ** power) ** (1 / power)
        return float(cost), np.multiply.outer(shares * (costs / cost) ** (power - 1), weights)

    def _faintness(self, signals: NDArray[Any]) -> tuple[float, NDArray[Any] | float]:
        """The paper's term for the weakest tissue's mean signal, and its derivative by the signals."""
        if not self.magnitude_weight:
            return 0.0, 0.0
        means = np.abs(signals[: len(self.errors.truth)]).mean(axis=1, dtype=float)
        weakest, gradient = int(means.argmin()), np.zeros_like(signals)
        term = self.magnitude_weight / means[weakest]
        gradient[weakest] = -term / means[weakest] * np.sign(signals[weakest]) / signals.shape[1]
        return float(term), gradient

    def _seconds(self, level: int) -> float:
        spins = self._spins[level]
        groups = set(zip(self.errors.tissues.b1.tolist(), spins.tolist(), strict=True))
        steps = self.limits.pulses * (self.protocol.shots + self.protocol.dummies)
        work = steps * int(
            spins.sum() * (_POOL_PRICE if self.errors.pool else 1)
            + _SHARED_WORK * sum(count for _, count in groups)
        )
        return _CALL_SECONDS * (len(groups) + len(self.errors.conditions)) + _SPIN_SECONDS * work

    @cached_property
    def _mirrored(self) -> bool:
        return not any(self.limits.phase) and self.protocol.blocks.pulse.is_real

    @cached_property
    def _spins(self) -> list[IntArray]:
        """For each level and tissue. One that only aliases, such as fluid, gets its own number at the last level."""
        errors, blocks = self.errors, self.protocol.blocks
        counts, served = (_IDEAL_SPINS, _IDEAL_CYCLES) if blocks.ideal else (_SLICE_SPINS, _SLICE_CYCLES)
        per_tr = 1 if blocks.ideal else blocks.spoiler_cycles + blocks.excitation.time_bandwidth / 2
        longest = errors.truth[errors.scored, 1].max() * max(condition.t2 for condition in errors.conditions)
        t2 = np.maximum(errors.tissues.t2 * errors.only_aliases * bool(errors.models), longest)
        factors = 2 ** np.ceil(
            np.log2(np.maximum(per_tr * t2.clip(max=_LONGEST_T2) / self.limits.tr[0] / served, 1))
        )
        factors = np.minimum(factors, _MOST_FACTOR).astype(np.int64) * (2 - self._mirrored)
        finest = counts[-1] * (2 if self.limits.pulses < _SHORT_SCAN_PULSES and not blocks.ideal else 1)
        return [*(np.full(len(t2), count * factors.min()) for count in counts[:-1]), finest * factors]

    @cached_property
    def _parametrised(self) -> ParametrisedTimeline:
        """At the largest flips, which decide how the pulses are cut and how deep the slab is."""
        limits = self.limits
        flip, phase, tr, te = (
            np.full(limits.pulses, x) for x in (limits.flip[1], 0.0, limits.tr[0], limits.te)
        )
        return self.protocol.parametrised(TimedSchedule(flip, phase, tr, te))

    @cached_property
    def _steps(self) -> Steps:
        steps, blocks = steps_of(self._parametrised.timeline), self.protocol.blocks
        if not isinstance(blocks, DesignedBlocks):
            return steps
        return replace(
            steps, extent=extent(blocks.pulse, self.limits.flip[1], blocks.excitation.thickness, rough=True)
        )
