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

Penalty = Callable[[ComplexArray, ComplexArray], float]
"""A further cost of flat weights, which adds its gradient to its second argument."""

_MULTIPLIER_UPDATES = 30
_NEWLY_WATCHED = 24


class Objective(Protocol):
    """A cost of order one or less over real parameters, which determine a drive."""

    def weights(self, point: FloatArray) -> ComplexArray:
        """The drive at a point, flat."""

    def cost(self, point: FloatArray, penalty: Penalty) -> tuple[float, FloatArray]:
        """The cost with the drive's penalty, and its gradient."""


def no_penalty(weights: ComplexArray, gradient: ComplexArray) -> float:
    """The penalty where there are no limits."""
    return 0.0


def descend(
    landscape: Objective,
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
        return _bfgs(partial(landscape.cost, penalty=no_penalty), point, inverse_hessian, tolerance, steps)[0]
    weights = landscape.weights(point)
    usage, peaks = limits.usage(weights), len(weights)
    multipliers = np.zeros(len(usage))
    # Of thousands of SAR matrices few ever bind, so only those that have been among the highest are watched.
    watched = np.arange(len(usage)) < peaks
    stiffness, gap, inner_tolerance = 0.1, np.inf, max(tolerance, 1e-4)
    for _ in range(_MULTIPLIER_UPDATES):
        watched[peaks + np.argsort(usage[peaks:])[-_NEWLY_WATCHED:]] = True
        penalty = _penalty(limits, watched[peaks:], multipliers[watched], stiffness)
        cost = partial(landscape.cost, penalty=penalty)
        point, taken = _bfgs(cost, point, inverse_hessian, inner_tolerance, max(steps // 3, 10))
        steps -= taken
        usage = limits.usage(landscape.weights(point))
        change = np.maximum(usage - 1, -multipliers / stiffness)
        multipliers[watched] += stiffness * change[watched]
        previous, gap = gap, np.abs(change).max()
        if gap < 0.1 * np.sqrt(tolerance) and (inner_tolerance <= tolerance or steps <= 0):
            break
        if gap > previous / 4 and gap == np.abs(change[watched]).max():
            stiffness = min(4 * stiffness, 1e5)
        inner_tolerance = max(tolerance, inner_tolerance / 10)
    return point


def _penalty(limits: DriveLimits, watched: BoolArray, multipliers: FloatArray, stiffness: float) -> Penalty:
    amplitude, packed = limits.amplitude, limits.packed[watched]
    return lambda x, gradient: lagrangian_term(x, amplitude, packed, multipliers, stiffness, gradient)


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
            if trial_value <= value + 1e-4 * length * slope:
                found, short = (trial, trial_value, trial_gradient), length
                if direction @ trial_gradient >= 0.9 * slope:
                    break
                length = min(3 * length, (short + long) / 2)
            else:
                long, length = length, short + 0.3 * (length - short)
        if found is None:
            return point, taken
        _update(inverse_hessian, found[0] - point, found[2] - gradient)
        point, value, gradient = found
    return point, steps


@kernel
def _update(inverse_hessian: FloatArray, step: FloatArray, change: FloatArray) -> None:
    size = len(step)
    mapped = np.empty(size)
    curvature = stretch = 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += inverse_hessian[i, j] * change[j]
        mapped[i] = total
        curvature += step[i] * change[i]
        stretch += total * change[i]
    if curvature > 0:
        for i in range(size):
            across = step[i] / curvature
            along = (1 + stretch / curvature) * across - mapped[i] / curvature
            for j in range(size):
                inverse_hessian[i, j] += along * step[j] - across * mapped[j]
