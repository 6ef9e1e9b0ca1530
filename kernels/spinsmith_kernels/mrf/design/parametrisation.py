"""Schedules as points of a search space: smooth curves of flip angle, RF phase and TR within limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.design.bounds import FLIP, TR, Gradient, ScheduleBounds, TimedSchedule
from spinsmith_kernels.mrf.design.knots import spline_through
from spinsmith_kernels.mrf.scan.schedule import Schedule

_POWERS = np.array([[1], [1], [3]])
"""Of the splines of flip, phase and TR."""
_LEAST_WEIGHT = 0.01
"""Keeps the fit of a warm start determined where its curve lies on the lower limit."""
_UNITS = 1.3, 6.0, 2.0
"""Changes that move the cost by similar amounts: radians of flip and of phase, and shortest TRs."""


@dataclass(frozen=True)
class MovableKnots:
    """Appendix E of Jordan et al. 2021: a cubic spline through `knots` points for each curve, on the unit cube.

    A curve's variables are its knots' heights and then the places of its inner knots. TR follows the cube of
    its spline, since good schedules keep close to the shortest TR but for a few rests. The free timings of the
    preparations come last.
    """

    limits: ScheduleBounds
    knots: int = 11

    @property
    def types(self) -> IntArray:
        """Each variable's type: heights and places for each curve, and then timings."""
        counts = [self.knots, self.knots - 2] * len(self.limits.free) + [len(self.limits.timings)]
        return np.repeat(np.arange(len(counts)), counts)

    def schedule(self, x: FloatArray) -> TimedSchedule:
        """Splines overshoot, so they are cut to the limits."""
        parts, shares = _split(np.ascontiguousarray(x, float), self.limits)
        curves = [
            spline_through(part[: self.knots], part[self.knots :], self.limits.pulses) for part in parts
        ]
        inside = np.minimum(np.maximum(curves, 0), 1)
        if TR in self.limits.free:
            inside[-1] *= inside[-1] ** (_POWERS[TR, 0] - 1)
        return self.limits.schedule(inside * self.limits.widths, shares)

    def nearest(self, schedule: Schedule) -> FloatArray:
        """A point with evenly spaced knots whose schedule is close to this one."""
        places, pulses = np.linspace(0, 1, self.knots)[1:-1], self.limits.pulses
        basis = np.column_stack([spline_through(heights, places, pulses) for heights in np.eye(self.knots)])
        curves = self.limits.excess(schedule) / self.limits.widths
        point = []
        for curve, (power,) in zip(curves, _POWERS[self.limits.free], strict=True):
            spline = curve ** (1 / power)
            # The fit should be close after the power, not before it.
            weights = spline ** (power - 1) + _LEAST_WEIGHT
            point += [np.clip(np.linalg.lstsq(basis * weights[:, None], spline * weights)[0], 0, 1), places]
        return np.concatenate([*point, np.zeros(len(self.limits.timings))])


@dataclass(frozen=True)
class ControlPoints:
    """Cubic B-splines with a knot every `spacing` pulses. They never leave the range of their control points.

    Variables run from zero to `upper`, in units that move the cost by similar amounts. Under a limit on the flip's
    step, a variable of that curve says where its control point lies in the interval that the one before allows. So
    that limit too is a box. The free timings of the preparations come last, as shares of their ranges.
    """

    limits: ScheduleBounds
    spacing: float = 8.0

    @cached_property
    def basis(self) -> csr_array:
        """From one curve's control points to its pulses."""
        places = np.linspace(0, self._knots[-1], self.limits.pulses)
        return csr_array(BSpline.design_matrix(places, self._knots, 3))

    @cached_property
    def units(self) -> FloatArray:
        """What a control point of 1 adds to each free curve, as (curves, 1)."""
        widths = np.diff(self.limits.ranges)[:, 0]
        return np.minimum(widths, np.multiply(_UNITS, [1, 1, self.limits.tr[0]]))[self.limits.free, None]

    @cached_property
    def tops(self) -> FloatArray:
        """The largest control point of each free curve, as (curves, 1)."""
        return np.asarray(self.limits.widths / self.units)

    @cached_property
    def upper(self) -> FloatArray:
        """Each variable's upper bound."""
        return np.append(np.repeat(self.tops, self.basis.shape[1]), np.ones(len(self.limits.timings)))

    def schedule(self, x: FloatArray) -> TimedSchedule:
        """The design at a point."""
        variables, shares = _split(x, self.limits)
        return self.limits.schedule(self._excess(self._points(variables)), shares)

    def schedule_adjoint(self, x: FloatArray, gradient: Gradient) -> FloatArray:
        """From a derivative by the design's three curves and timings, that by `x`."""
        variables, shares = _split(x, self.limits)
        points = self._points(variables)
        grad_excess, grad_shares = self.limits.schedule_adjoint(self._excess(points), shares, gradient)
        grad = np.asarray(self._transposed @ (grad_excess * self.units).T).T
        if self._steps:
            top, carried = float(self.tops[0, 0]), 0.0
            totals, before = grad[0].tolist(), [0.0, *points[0].tolist()]
            for index, share in reversed(list(enumerate((variables[0] / top).tolist()))):
                total, point, step = totals[index] + carried, before[index], self._steps[index]
                grad[0, index] = total * (min(point + step, top) - max(point - step, 0.0)) / top
                carried = total * ((1 - share) * (point > step) + share * (point + step < top))
        return np.append(grad.ravel(), grad_shares)

    def variables(self, points: FloatArray, shares: FloatArray) -> FloatArray:
        """The point with these control points (curves, points), as far as the flip's step allows."""
        variables = points.copy()
        top, point = float(self.tops[0, 0]), 0.0
        for index, step in enumerate(self._steps):
            low, high = max(point - step, 0.0), min(point + step, top)
            point = min(max(points[0, index], low), high)
            variables[0, index] = top * (point - low) / (high - low)
        return np.append(variables, shares)

    def nearest(self, schedule: Schedule) -> FloatArray:
        """A point whose schedule is close to this one."""
        normal = self._transposed @ self.basis
        normal.setdiag(normal.diagonal() + 1e-9)
        rows = [
            spsolve(normal, self._transposed @ curve) for curve in self.limits.excess(schedule) / self.units
        ]
        return self.variables(np.clip(rows, 0, self.tops), np.zeros(len(self.limits.timings)))

    @cached_property
    def _knots(self) -> FloatArray:
        spans = max(1, round(self.limits.pulses / self.spacing))
        return np.asarray(np.clip(np.arange(-3.0, spans + 4), 0, spans))

    @cached_property
    def _steps(self) -> list[float]:
        """How far each control point of the flip may lie from the one before; empty if there is no limit."""
        if np.isinf(self.limits.flip_step) or FLIP not in self.limits.free:
            return []
        # A B-spline is never steeper than the line through its control points.
        pulses = (self._knots[4:-1] - self._knots[1:-4]) / 3 * (self.limits.pulses - 1) / self._knots[-1]
        return [np.inf, *(pulses * self.limits.flip_step / self.units[0, 0]).tolist()]

    @cached_property
    def _transposed(self) -> csr_array:
        return csr_array(self.basis.T)

    def _points(self, variables: FloatArray) -> FloatArray:
        if not self._steps:
            return variables
        top, flips = float(self.tops[0, 0]), [0.0]
        for share, step in zip((variables[0] / top).tolist(), self._steps, strict=True):
            low = max(flips[-1] - step, 0.0)
            flips.append(low + share * (min(flips[-1] + step, top) - low))
        return np.vstack([flips[1:], variables[1:]])

    def _excess(self, points: FloatArray) -> FloatArray:
        return np.asarray((self.basis @ points.T).T * self.units)


def _split(x: FloatArray, limits: ScheduleBounds) -> tuple[FloatArray, FloatArray]:
    """The variables of each free curve, and those of the timings."""
    count = len(x) - len(limits.timings)
    return x[:count].reshape(len(limits.free), -1), x[count:]
