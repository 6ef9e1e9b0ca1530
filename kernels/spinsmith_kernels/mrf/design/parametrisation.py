"""Schedules as points of a search space: smooth curves of flip angle, RF phase and TR within limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.design.knots import spline_through
from spinsmith_kernels.mrf.signal.schedule import Schedule

FLIP, PHASE, TR = range(3)
_ROUNDING = 1e-12
_POWERS = np.array([[1], [1], [3]])


@dataclass(frozen=True)
class ScheduleBounds:
    """Ranges in radians and seconds, and the longest duration. A range of no width fixes its curve."""

    pulses: int
    flip: tuple[float, float]
    phase: tuple[float, float]
    tr: tuple[float, float]
    te: float
    duration: float = np.inf

    @cached_property
    def ranges(self) -> FloatArray:
        """The three ranges, as (3, 2)."""
        return np.array([self.flip, self.phase, self.tr])

    @cached_property
    def free(self) -> IntArray:
        """Which of flip, phase and TR may vary."""
        return np.flatnonzero(np.diff(self.ranges)[:, 0])

    def schedule(self, excess: FloatArray) -> Schedule:
        """The schedule whose free curves lie `excess` above their lower limits, sped up if it is too long."""
        curves = np.repeat(self.ranges[:, :1], self.pulses, axis=1)
        curves[self.free] += excess
        curves[TR] = self.tr[0] + (curves[TR] - self.tr[0]) * self._squeeze(curves[TR] - self.tr[0])
        return Schedule(curves[FLIP], curves[PHASE], curves[TR], np.full(self.pulses, self.te))

    def schedule_adjoint(self, excess: FloatArray, gradient: FloatArray) -> FloatArray:
        """From a derivative by the schedule's three curves, that by `excess`."""
        gradient = gradient[self.free]
        if TR in self.free and (squeeze := self._squeeze(excess[-1])) < 1:
            gradient[-1] = squeeze * (gradient[-1] - gradient[-1] @ excess[-1] / excess[-1].sum())
        return gradient

    def excess(self, schedule: Schedule) -> FloatArray:
        """The inverse of `schedule`, for curves cut to their ranges."""
        curves = np.clip([schedule.flip, schedule.phase, schedule.tr], self.ranges[:, :1], self.ranges[:, 1:])
        return np.asarray((curves - self.ranges[:, :1])[self.free])

    def holds(self, schedule: Schedule) -> bool:
        """Whether a schedule keeps the limits."""
        curves, (low, high) = (
            np.array([schedule.flip, schedule.phase, schedule.tr]),
            self.ranges.T[:, :, None],
        )
        inside = (curves >= low - _ROUNDING) & (curves <= high + _ROUNDING)
        return bool(inside.all()) and schedule.duration <= self.duration + _ROUNDING

    def rounded(self, schedule: Schedule, angle_step: float, tr_step: float) -> Schedule:
        """The schedule on a scanner's rasters, and still within the limits. A limit off the raster prevails."""
        steps, (low, high) = np.array([[angle_step], [angle_step], [tr_step]]), self.ranges.T[:, :, None]
        least, most = np.ceil(low / steps - 1e-6), np.floor(high / steps + 1e-6)
        counts = np.array([schedule.flip, schedule.phase, schedule.tr]) / steps
        for whole in np.round(counts), np.floor(counts + 1e-6):
            curves = np.clip(np.clip(whole, least, most) * steps, low, high)
            if curves[TR].sum() <= self.duration + _ROUNDING:
                return Schedule(curves[FLIP], curves[PHASE], curves[TR], schedule.te)
        return Schedule(curves[FLIP], curves[PHASE], schedule.tr, schedule.te)

    def _squeeze(self, extra_tr: FloatArray) -> float:
        room = max(self.duration - self.pulses * self.tr[0], 0.0)
        return 1.0 if extra_tr.sum() <= room else float(room / extra_tr.sum())


@dataclass(frozen=True)
class MovableKnots:
    """Appendix E of Jordan et al. 2021: a cubic spline through `knots` points for each curve, on the unit cube.

    A curve's variables are its knots' heights and then the places of its inner knots. TR follows the cube of
    its spline, since good schedules keep close to the shortest TR but for a few rests.
    """

    limits: ScheduleBounds
    knots: int = 11

    @property
    def types(self) -> IntArray:
        """Each variable's type: heights and places, for each curve."""
        return np.repeat(
            np.arange(2 * len(self.limits.free)), [self.knots, self.knots - 2] * len(self.limits.free)
        )

    def schedule(self, x: FloatArray) -> Schedule:
        """Splines overshoot, so they are cut to the limits."""
        parts = np.ascontiguousarray(x, float).reshape(len(self.limits.free), -1)
        curves = [
            spline_through(part[: self.knots], part[self.knots :], self.limits.pulses) for part in parts
        ]
        return self.limits.schedule(
            np.clip(curves, 0, 1) ** _POWERS[self.limits.free] * np.diff(self.limits.ranges)[self.limits.free]
        )

    def nearest(self, schedule: Schedule) -> FloatArray:
        """A point with evenly spaced knots whose schedule is close to this one."""
        places, pulses = np.linspace(0, 1, self.knots)[1:-1], self.limits.pulses
        basis = np.column_stack([spline_through(heights, places, pulses) for heights in np.eye(self.knots)])
        curves = self.limits.excess(schedule) / np.diff(self.limits.ranges)[self.limits.free]
        point = []
        for curve, (power,) in zip(curves, _POWERS[self.limits.free], strict=True):
            spline = curve ** (1 / power)
            weights = spline ** (power - 1) + 0.01  # The fit should be close after the power, not before it.
            point += [np.clip(np.linalg.lstsq(basis * weights[:, None], spline * weights)[0], 0, 1), places]
        return np.concatenate(point)


@dataclass(frozen=True)
class ControlPoints:
    """Cubic B-splines with a knot every `spacing` pulses. They never leave the range of their control points.

    Variables run from zero to `upper`, in units that move the cost by similar amounts.
    """

    limits: ScheduleBounds
    spacing: float = 8.0

    @cached_property
    def basis(self) -> csr_array:
        """From one curve's control points to its pulses."""
        spans = max(1, round(self.limits.pulses / self.spacing))
        places = np.linspace(0, spans, self.limits.pulses)
        return csr_array(BSpline.design_matrix(places, np.clip(np.arange(-3.0, spans + 4), 0, spans), 3))

    @cached_property
    def units(self) -> FloatArray:
        """What a variable of 1 adds to each free curve, as (curves, 1)."""
        widths = np.diff(self.limits.ranges)[:, 0]
        return np.minimum(widths, [1.3, 6.0, 2 * self.limits.tr[0]])[self.limits.free, None]

    @cached_property
    def upper(self) -> FloatArray:
        """Each variable's upper bound."""
        return np.repeat(np.diff(self.limits.ranges)[self.limits.free] / self.units, self.basis.shape[1])

    def schedule(self, x: FloatArray) -> Schedule:
        """The schedule at a point."""
        return self.limits.schedule(self._excess(x))

    def schedule_adjoint(self, x: FloatArray, gradient: FloatArray) -> FloatArray:
        """From a derivative by the schedule's three curves, that by `x`."""
        by_excess = self.limits.schedule_adjoint(self._excess(x), gradient) * self.units
        return np.asarray(self._transposed @ by_excess.T).T.ravel()

    def nearest(self, schedule: Schedule) -> FloatArray:
        """A point whose schedule is close to this one."""
        normal = self._transposed @ self.basis
        normal.setdiag(normal.diagonal() + 1e-9)
        rows = [
            spsolve(normal, self._transposed @ curve) for curve in self.limits.excess(schedule) / self.units
        ]
        return np.asarray(np.clip(np.concatenate(rows), 0, self.upper))

    @cached_property
    def _transposed(self) -> csr_array:
        return csr_array(self.basis.T)

    def _excess(self, x: FloatArray) -> FloatArray:
        return np.asarray((self.basis @ x.reshape(len(self.units), -1).T).T * self.units)
