"""Local descent within drive limits: BFGS on an augmented Lagrangian.

SciPy's minimisers spend longer on a step than these costs take, and forget their curvature whenever the
multipliers change. This one keeps it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.optim.multipliers import multiplier_updates
from spinsmith_kernels.ptx.limits import DriveLimits, lagrangian_term

ConstraintTerm = Callable[[ComplexArray, ComplexArray], float]
"""A further cost of flat weights, which adds its gradient to its second argument."""

_MULTIPLIER_UPDATES = 30
"""A cap. The loop ends as soon as the limits are kept to the tolerance."""
_NEWLY_ACTIVE = 24
"""Matrices that may join the working set at each update: more than the 15 that can bind 8 channels' weights."""
_FIRST_PENALTY, _PENALTY_GROWTH, _MAX_PENALTY = 0.1, 4, 1e5
"""The penalty starts below the cost, which is of order one, and grows whenever the violation has not fallen
by the same factor. The cap keeps the single-precision cost visible beside it."""
_FIRST_TOLERANCE = 1e-4
"""The first multipliers are wrong, so their subproblem is not worth solving well."""
_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
"""The usual constants of the Wolfe conditions for a quasi-Newton method."""
_LENGTHEN, _SHORTEN = 3, 0.3
"""How a line search changes a step that is too short or too long."""


class Objective(Protocol):
    """A cost of order one or less over real parameters, which determine a drive."""

    def weights(self, point: FloatArray) -> ComplexArray:
        """The drive at a point, flat."""

    def cost(self, point: FloatArray, constraints: ConstraintTerm) -> tuple[float, FloatArray]:
        """The cost with the term for the drive's limits, and its gradient."""


def unconstrained(weights: ComplexArray, gradient: ComplexArray) -> float:
    """The term where there are no limits."""
    return 0.0


def descend(
    objective: Objective,
    start: FloatArray,
    inverse_hessian: FloatArray,
    limits: DriveLimits,
    tolerance: float,
    steps: int,
) -> FloatArray:
    """A local minimum to a relative `tolerance` in cost, or as far as `steps` go.

    It may exceed a limit by a trifle, which `DriveLimits.enforce` removes.
    """
    point, inverse_hessian = start, inverse_hessian.copy()
    if not limits.binding:
        return _bfgs(
            partial(objective.cost, constraints=unconstrained), point, inverse_hessian, tolerance, steps
        )[0]
    weights = objective.weights(point)
    usage = limits.usage(weights)
    working_set = np.arange(len(usage)) < len(weights)
    state = _Progress(point, usage, np.zeros(len(usage)), working_set, max(tolerance, _FIRST_TOLERANCE))

    def minimise(subproblem: _Subproblem, x: FloatArray) -> FloatArray:
        nonlocal steps
        x, taken = _bfgs(subproblem.cost, x, inverse_hessian, subproblem.tolerance, max(steps // 3, 10))
        steps -= taken
        return x

    subproblem_of = partial(_Subproblem, objective, limits, tolerance)
    for reached in multiplier_updates(state, subproblem_of, minimise, _MULTIPLIER_UPDATES):
        if reached.gap < 0.1 * np.sqrt(tolerance) and (state.tolerance <= tolerance or steps <= 0):
            break
        state = reached
    return reached.point


@dataclass(frozen=True, eq=False)
class _Progress:
    point: FloatArray
    usage: FloatArray
    multipliers: FloatArray
    working_set: BoolArray
    """Of thousands of SAR matrices few ever bind, so only those that have been among the highest are used."""
    tolerance: float
    """Of the next subproblem."""
    penalty: float = _FIRST_PENALTY
    gap: float = np.inf


class _Subproblem:
    def __init__(self, objective: Objective, limits: DriveLimits, finest: float, at: _Progress) -> None:
        self._objective, self._limits, self._finest, self._at = objective, limits, finest, at
        self.start, self.tolerance = at.point, at.tolerance
        peaks, self._working = len(at.usage) - len(limits.matrices), at.working_set.copy()
        self._working[peaks + np.argsort(at.usage[peaks:])[-_NEWLY_ACTIVE:]] = True
        self._terms = limits.amplitude, limits.packed[self._working[peaks:]], at.multipliers[self._working]

    def cost(self, x: FloatArray) -> tuple[float, FloatArray]:
        return self._objective.cost(x, self._constraints)

    def _constraints(self, weights: ComplexArray, gradient: ComplexArray) -> float:
        return lagrangian_term(weights, *self._terms, self._at.penalty, gradient)

    def reached(self, x: FloatArray) -> _Progress:
        at, working, usage = self._at, self._working, self._limits.usage(self._objective.weights(x))
        change = np.maximum(usage - 1, -at.multipliers / at.penalty)
        gap, penalty = np.abs(change).max(), at.penalty
        if gap > at.gap / _PENALTY_GROWTH and gap == np.abs(change[working]).max():
            penalty = min(_PENALTY_GROWTH * penalty, _MAX_PENALTY)
        multipliers = at.multipliers + at.penalty * change * working
        return _Progress(x, usage, multipliers, working, max(self._finest, at.tolerance / 10), penalty, gap)


def _bfgs(
    cost: Callable[[FloatArray], tuple[float, FloatArray]],
    point: FloatArray,
    inverse_hessian: FloatArray,
    tolerance: float,
    steps: int,
) -> tuple[FloatArray, int]:
    """The last point and the number of steps. The search for weak Wolfe steps copes with a limit's kink."""
    value, gradient = cost(point)
    for taken in range(steps):
        direction = -(inverse_hessian @ gradient)
        slope = float(direction @ gradient)
        negligible = tolerance * max(abs(value), 1e-6)
        short, long, length = 0.0, np.inf, 1.0
        found = None
        # The search goes on while the bracket of lengths could still change the cost by more than the tolerance.
        while negligible < -slope < np.inf and negligible < -slope * (long - short) and length < 1e6:
            trial = point + length * direction
            trial_value, trial_gradient = cost(trial)
            if trial_value <= value + _SUFFICIENT_DECREASE * length * slope:
                found, short = (trial, trial_value, trial_gradient), length
                if direction @ trial_gradient >= _CURVATURE * slope:
                    break
                length = min(_LENGTHEN * length, (short + long) / 2)
            else:
                long, length = length, short + _SHORTEN * (length - short)
        if found is None:
            return point, taken
        _update(inverse_hessian, found[0] - point, found[2] - gradient)
        point, value, gradient = found
    return point, steps


@kernel
def _update(inverse_hessian: FloatArray, step: FloatArray, change: FloatArray) -> None:
    size = len(step)
    mapped = np.empty(size)
    curvature = mapped_curvature = 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += inverse_hessian[i, j] * change[j]
        mapped[i] = total
        curvature += step[i] * change[i]
        mapped_curvature += total * change[i]
    if curvature > 0:
        for i in range(size):
            across = step[i] / curvature
            along = (1 + mapped_curvature / curvature) * across - mapped[i] / curvature
            for j in range(size):
                inverse_hessian[i, j] += along * step[j] - across * mapped[j]
