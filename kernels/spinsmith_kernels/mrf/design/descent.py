"""What the optimisers need of an objective, and the random starts of its gradient descents."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.bounds import FLIP, PHASE, TR, Gradient, ScheduleBounds, TimedSchedule
from spinsmith_kernels.mrf.design.parametrisation import ControlPoints
from spinsmith_kernels.search.successive_halving import Smooth

SmoothDesignCost = Callable[[TimedSchedule], tuple[float, Gradient]]

WORST_POWER = 24.0
"""A power mean stands for the worst of several costs. Of 16 costs, this one is within 11% of it."""
_PULSES_PER_BEND = {FLIP: 48, PHASE: 96, TR: 24}
"""How often the curves of a random start change direction. Good schedules have lobes of 50 to 150 pulses, and shorter
rests."""
_RAMP_PULSES = 40
"""A sudden first pulse rings, and the ringing aliases."""
_PHASE_SWING = 0.3
"""Of a random start, in the phase's unit: larger phases mostly spoil the signal."""
_REST_HEIGHT, _REST_SHARE = 2.5, 1 / 3
"""Good schedules keep the shortest TR, except for a few rests. In a random start, rests reach this height in the TR's
unit, and take this share of the bends."""
_HALF_WAY_START = 8
"""From a given start, the start with this index is half random."""


class DesignObjective(Protocol):
    """A design's cost, within its limits."""

    @property
    def limits(self) -> ScheduleBounds: ...

    @property
    def evaluation_seconds(self) -> float:
        """What `fast_cost` takes on the reference machine. Unlike a clock, a formula repeats itself."""

    def fast_cost(self, design: TimedSchedule, /) -> float:
        """What a search counts as one evaluation."""

    def smoothed(self, design: TimedSchedule, level: int, rng: np.random.Generator) -> SmoothDesignCost:
        """A stand-in with a gradient, which follows the cost near this design, at a level of detail from 0 to 2."""

    def prices(self, level: int) -> tuple[float, float]:
        """What a call of `smoothed` takes, and a call of its result, in evaluations."""


@dataclass(frozen=True)
class ScheduleSurrogate:
    """An objective on control points. Starts are random, or else `start` and ever wider changes of it."""

    objective: DesignObjective
    space: ControlPoints
    start: FloatArray | None = None

    @property
    def upper(self) -> FloatArray:
        return self.space.upper

    def draw(self, index: int, rng: np.random.Generator) -> FloatArray:
        limits = self.space.limits
        pulse = np.linspace(0, limits.pulses, self.space.basis.shape[1])
        curves = []
        for curve, (top,) in zip(limits.free, self.space.tops, strict=True):
            bends = max(6, limits.pulses // _PULSES_PER_BEND[curve]) + 1
            random = np.interp(pulse, np.linspace(0, limits.pulses, bends), rng.random(bends))
            if curve == FLIP:
                ramp = np.minimum(1, (pulse + 4) / min(_RAMP_PULSES, limits.pulses / 4))
                curves.append(top * random * ramp)
            elif curve == PHASE:
                curves.append(top / 2 + min(top, _PHASE_SWING) * (random - 0.5))
            else:
                slope = _REST_HEIGHT / _REST_SHARE
                curves.append(np.clip(slope * random - (slope - _REST_HEIGHT), 0, top))
        x = self.space.variables(np.array(curves), rng.random(len(limits.timings)))
        return x if self.start is None else self.start + index / (index + _HALF_WAY_START) * (x - self.start)

    def smoothed(self, x: FloatArray, level: int, rng: np.random.Generator) -> Smooth:
        cost = self.objective.smoothed(self.space.schedule(x), level, rng)

        def smooth(x: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = cost(self.space.schedule(x))
            return value, self.space.schedule_adjoint(x, gradient)

        return smooth

    def prices(self, level: int) -> tuple[float, float]:
        return self.objective.prices(level)
