"""Local descent within drive limits: BFGS on an augmented Lagrangian.

SciPy's minimisers spend longer on a step than these costs take, and forget their curvature whenever the
multipliers change. This one keeps it.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel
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
    usage, peaks = limits.usage(weights), len(weights)
    multipliers = np.zeros(len(usage))
    # Of thousands of SAR matrices few ever bind, so only those that have been among the highest are used.
    working_set = np.arange(len(usage)) < peaks
    penalty, gap, inner_tolerance = _FIRST_PENALTY, np.inf, max(tolerance, _FIRST_TOLERANCE)
    for _ in range(_MULTIPLIER_UPDATES):
        working_set[peaks + np.argsort(usage[peaks:])[-_NEWLY_ACTIVE:]] = True
        constraints = _constraint_term(limits, working_set[peaks:], multipliers[working_set], penalty)
        cost = partial(objective.cost, constraints=constraints)
        point, taken = _bfgs(cost, point, inverse_hessian, inner_tolerance, max(steps // 3, 10))
        steps -= taken
        usage = limits.usage(objective.weights(point))
        change = np.maximum(usage - 1, -multipliers / penalty)
        multipliers[working_set] += penalty * change[working_set]
        previous, gap = gap, np.abs(change).max()
        if gap < 0.1 * np.sqrt(tolerance) and (inner_tolerance <= tolerance or steps <= 0):
            break
        if gap > previous / _PENALTY_GROWTH and gap == np.abs(change[working_set]).max():
            penalty = min(_PENALTY_GROWTH * penalty, _MAX_PENALTY)
        inner_tolerance = max(tolerance, inner_tolerance / 10)
    return point


def _constraint_term(
    limits: DriveLimits, working_set: BoolArray, multipliers: FloatArray, penalty: float
) -> ConstraintTerm:
    amplitude, packed = limits.amplitude, limits.packed[working_set]
    return lambda x, gradient: lagrangian_term(x, amplitude, packed, multipliers, penalty, gradient)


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
        while -slope * (long - short) > negligible < -slope < np.inf and length < 1e6:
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
