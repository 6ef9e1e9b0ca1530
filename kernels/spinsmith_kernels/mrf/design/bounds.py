"""The limits of a schedule, and the map that brings any curves within them."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.scan.schedule import Schedule

FLIP, PHASE, TR = range(3)
_ROUNDING = 1e-12
_POWER_MARGIN = 0.997
"""Rounding a TR of 4 ms down to the raster raises the power by up to 0.25%."""


@dataclass(frozen=True)
class TimedSchedule(Schedule):
    """A schedule, and the times in its preparations that a search may choose, in seconds."""

    timings: FloatArray = field(default_factory=lambda: np.zeros(0))


Gradient = tuple[FloatArray, FloatArray]
"""A derivative by three curves, or by those that are free, and by the timings."""


@dataclass(frozen=True)
class TimeBudget:
    """The TRs of `pulses` and these `timings` may together exceed their least values by `room` seconds."""

    pulses: slice
    timings: list[int]
    room: float


@dataclass(frozen=True)
class PowerLimit:
    """The sum of the squared flip angles, with `fixed` for the preparations, is at most `mean` times the duration.

    That is `shortest` plus what the first time budget takes.
    """

    mean: float
    fixed: float
    shortest: float


@dataclass(frozen=True)
class ScheduleBounds:
    """Ranges in radians and seconds. A range of no width fixes its curve.

    `duration` bounds the sum of the TRs, unless `budgets` share out the time: the first is for what lengthens the
    scan, and the others for each heartbeat.
    """

    pulses: int
    flip: tuple[float, float]
    phase: tuple[float, float]
    tr: tuple[float, float]
    te: float | FloatArray
    duration: float = np.inf
    flip_step: float = np.inf
    """The largest change of flip angle from one pulse to the next."""
    power: PowerLimit | None = None
    timings: FloatArray = field(default_factory=lambda: np.zeros((0, 2)))
    """The range of each time in the preparations that is free."""
    budgets: tuple[TimeBudget, ...] = ()

    @cached_property
    def ranges(self) -> FloatArray:
        """The three ranges, as (3, 2)."""
        return np.array([self.flip, self.phase, self.tr])

    @cached_property
    def widths(self) -> FloatArray:
        """Those of the free curves' ranges, as (curves, 1)."""
        return np.asarray(np.diff(self.ranges)[self.free])

    @cached_property
    def free(self) -> IntArray:
        """Which of flip, phase and TR may vary."""
        return np.flatnonzero(np.diff(self.ranges)[:, 0])

    def schedule(self, excess: FloatArray, shares: FloatArray) -> TimedSchedule:
        """The design whose free curves lie `excess` above their lower limits, and timings at `shares` of their ranges.

        It is smoothed if it is too steep, sped up if it is too long, and weakened if it takes too much power.
        """
        curves, extra = self._curves(excess), shares * self._timing_widths
        curves[FLIP] = _within_steps(curves[FLIP], self.flip_step)
        for budget in (budget for budget in self._budgets if budget.room < math.inf):
            longer = curves[TR, budget.pulses] - self.tr[0]
            squeeze = _squeeze(longer.sum() + extra[budget.timings].sum(), budget.room)
            curves[TR, budget.pulses] = self.tr[0] + longer * squeeze
            extra[budget.timings] *= squeeze
        if self.power and (scale := self._flip_scale(curves, extra)) < 1:
            curves[FLIP] = self.flip[0] + scale * (curves[FLIP] - self.flip[0])
        return self._design(curves, self.timings[:, 0] + extra)

    def schedule_adjoint(self, excess: FloatArray, shares: FloatArray, gradient: Gradient) -> Gradient:
        """From a derivative by the design, that by `excess` and `shares`, for flips that keep their step."""
        (curves, timings), extra = (part.copy() for part in gradient), shares * self._timing_widths
        given = np.zeros((3, self.pulses))
        given[self.free] = excess
        if self.power and given[FLIP].any():
            flip = self.schedule(excess, shares).flip
            if (scale := (flip - self.flip[0]).sum() / given[FLIP].sum()) < 1 - _ROUNDING:
                multiplier = curves[FLIP] @ given[FLIP] / (2 * flip @ given[FLIP])
                curves[FLIP] = scale * (curves[FLIP] - 2 * multiplier * flip)
                curves[TR, self._budgets[0].pulses] += multiplier * _POWER_MARGIN * self.power.mean
                timings[self._budgets[0].timings] += multiplier * _POWER_MARGIN * self.power.mean
        for budget in self._budgets:
            longer, later = given[TR, budget.pulses], extra[budget.timings]
            if (squeeze := _squeeze(taken := longer.sum() + later.sum(), budget.room)) < 1:
                mean = (curves[TR, budget.pulses] @ longer + timings[budget.timings] @ later) / taken
                curves[TR, budget.pulses] = squeeze * (curves[TR, budget.pulses] - mean)
                timings[budget.timings] = squeeze * (timings[budget.timings] - mean)
        return curves[self.free], timings * self._timing_widths

    def excess(self, schedule: Schedule) -> FloatArray:
        """The inverse of `schedule`, for curves cut to their ranges."""
        curves = np.clip([schedule.flip, schedule.phase, schedule.tr], self.ranges[:, :1], self.ranges[:, 1:])
        return np.asarray((curves - self.ranges[:, :1])[self.free])

    def holds(self, design: TimedSchedule) -> bool:
        """Whether a design keeps the limits."""
        curves, (low, high) = np.array([design.flip, design.phase, design.tr]), self.ranges.T[:, :, None]
        inside = (curves >= low - _ROUNDING) & (curves <= high + _ROUNDING)
        smooth = np.abs(np.diff(design.flip)).max(initial=0) <= self.flip_step + _ROUNDING
        extra = design.timings - self.timings[:, 0]
        cool = np.sum(design.flip**2) <= self._energy(curves, extra, 1.0) + _ROUNDING
        return bool(inside.all() and smooth and cool) and self._fits(curves, extra)

    def rounded(self, design: TimedSchedule, angle_step: float, tr_step: float) -> TimedSchedule:
        """The design on a scanner's rasters, and still within the limits. A limit off the raster prevails."""
        steps, (low, high) = np.array([[angle_step], [angle_step], [tr_step]]), self.ranges.T[:, :, None]
        least, most = np.ceil(low / steps - 1e-6), np.floor(high / steps + 1e-6)
        counts = np.array([design.flip, design.phase, design.tr]) / steps
        # An echo time is shared out in quarters.
        extra = np.floor((design.timings - self.timings[:, 0]) / (4 * tr_step) + 1e-6) * 4 * tr_step
        for whole in np.round(counts), np.floor(counts + 1e-6):
            whole = np.clip(whole, least, most)
            whole[FLIP] = _lower_envelope(whole[FLIP], np.floor(self.flip_step / angle_step + 1e-6))
            curves = np.clip(whole * steps, low, high)
            if self.holds(rounded := self._design(curves, self.timings[:, 0] + extra)):
                return rounded
        return self._design(np.array([*curves[:TR], design.tr]), design.timings)

    def _design(self, curves: FloatArray, timings: FloatArray) -> TimedSchedule:
        return TimedSchedule(curves[FLIP], curves[PHASE], curves[TR], np.full(self.pulses, self.te), timings)

    def _curves(self, excess: FloatArray) -> FloatArray:
        curves = np.repeat(self.ranges[:, :1], self.pulses, axis=1)
        curves[self.free] += excess
        return curves

    @cached_property
    def _timing_widths(self) -> FloatArray:
        return np.diff(self.timings)[:, 0]

    @cached_property
    def _budgets(self) -> tuple[TimeBudget, ...]:
        room = max(self.duration - self.pulses * self.tr[0], 0.0)
        return self.budgets or (TimeBudget(slice(None), list(range(len(self.timings))), room),)

    def _taken(self, budget: TimeBudget, curves: FloatArray, extra: FloatArray) -> float:
        return float(np.sum(curves[TR, budget.pulses] - self.tr[0]) + extra[budget.timings].sum())

    def _fits(self, curves: FloatArray, extra: FloatArray) -> bool:
        return all(self._taken(budget, curves, extra) <= budget.room + _ROUNDING for budget in self._budgets)

    def _energy(self, curves: FloatArray, extra: FloatArray, margin: float) -> float:
        """The most that the squared flip angles may add up to."""
        if not self.power:
            return math.inf
        duration = self.power.shortest + self._taken(self._budgets[0], curves, extra)
        return margin * self.power.mean * duration - self.power.fixed

    def _flip_scale(self, curves: FloatArray, extra: FloatArray) -> float:
        """The factor on the flip angles' excess that meets the power limit, or 1."""
        low, above = self.flip[0], curves[FLIP] - self.flip[0]
        spare = self._energy(curves, extra, _POWER_MARGIN) - self.pulses * low**2
        linear, square = low * above.sum(), above @ above
        if not square or 2 * linear + square <= spare:
            return 1.0
        return float((math.sqrt(linear**2 + square * max(spare, 0)) - linear) / square)


def _squeeze(taken: float, room: float) -> float:
    return 1.0 if taken <= room else float(room / taken)


def _lower_envelope(values: FloatArray, step: float) -> FloatArray:
    """The highest curve under `values` that changes by at most `step` from one to the next."""
    if np.abs(np.diff(values)).max(initial=0) <= step:
        return values
    ramp = step * np.arange(len(values))
    rising = np.minimum.accumulate(values - ramp) + ramp
    return np.asarray(np.minimum.accumulate((rising + ramp)[::-1])[::-1] - ramp)


def _within_steps(values: FloatArray, step: float) -> FloatArray:
    """The mean of the envelopes from below and from above, which is `values` if they keep the step."""
    if step == math.inf:
        return values
    return (_lower_envelope(values, step) - _lower_envelope(-values, step)) / 2
