"""Limited-memory BFGS with a preconditioner, whose memory outlives a change of the cost.

SciPy's offers neither, and an augmented Lagrangian needs both: its multipliers change every few
hundred steps, while the curvature stays much the same.
"""

from typing import Protocol

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.jit import kernel

_SUFFICIENT_DECREASE = 1e-4  # The usual constant of Armijo's condition.
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1  # The usual safeguards of backtracking by a parabola.
_BACKTRACKS = 12  # The step is then below 1/4000 of the first, so the direction is at fault.
_LEAST_SLOPE, _LEAST_CURVATURE = 1e-14, 1e-16  # Below these, a cost near 1 shows only rounding errors.
_LARGEST_SCALE = 1e6  # Without curvature the steps double, but not until they overflow.


class Cost(Protocol):
    """A smooth cost of a vector."""

    def value(self, x: FloatArray) -> float:
        """The cost at x."""

    def gradient(self) -> FloatArray:
        """The gradient where `value` was last called."""

    def precondition(self, vector: FloatArray) -> FloatArray:
        """A rough inverse Hessian, where `gradient` was last called, times a vector."""

    def longest_step(self, direction: FloatArray) -> float:
        """The largest multiple of a direction that is worth trying."""


@kernel
def _sweep(
    dotted: FloatArray,
    subtracted: FloatArray,
    inverse: FloatArray,
    order: IntArray,
    sums: FloatArray,
    v: FloatArray,
) -> None:
    """Either loop of the two-loop recursion; `sums` starts at zero and carries the first to the second."""
    for pair in order:
        dot = 0.0
        for i in range(v.size):
            dot += dotted[pair, i] * v[i]
        sums[pair] = inverse[pair] * dot - sums[pair]
        factor = sums[pair]
        for i in range(v.size):
            v[i] -= factor * subtracted[pair, i]


class QuasiNewton:
    """The last few steps, and the changes of the gradient over them."""

    def __init__(self, size: int, memory: int) -> None:
        self._steps, self._changes = np.zeros((2, memory, size))
        self._inverse = np.zeros(memory)
        self._count = 0
        self._scale = 1.0

    def descend(self, cost: Cost, x: FloatArray, evaluations: int) -> FloatArray:
        """Lower the cost from x with about so many evaluations."""
        value, gradient = cost.value(x), cost.gradient()
        while evaluations > 0:
            direction = self._direction(cost, gradient)
            slope = float(direction @ gradient)
            if not slope < -_LEAST_SLOPE:
                break
            length = min(1.0, cost.longest_step(direction))
            for _ in range(_BACKTRACKS):
                evaluations -= 1
                trial = cost.value(x + length * direction)
                if trial <= value + _SUFFICIENT_DECREASE * length * slope:
                    break
                parabola = -slope * length / (2 * (trial - value - slope * length))
                length *= min(_LEAST_SHRINK, parabola) if parabola > _MOST_SHRINK else _MOST_SHRINK
            else:
                self._count = 0
                break
            step, previous = length * direction, gradient
            x, value, gradient = x + step, trial, cost.gradient()
            self._remember(cost, step, gradient - previous)
        return x

    def _direction(self, cost: Cost, gradient: FloatArray) -> FloatArray:
        memory = self._inverse.size
        oldest_first = np.arange(max(self._count - memory, 0), self._count) % memory
        sums, vector = np.zeros(memory), -gradient
        _sweep(self._steps, self._changes, self._inverse, oldest_first[::-1].copy(), sums, vector)
        vector = self._scale * cost.precondition(vector)
        _sweep(self._changes, self._steps, self._inverse, oldest_first, sums, vector)
        return vector

    def _remember(self, cost: Cost, step: FloatArray, change: FloatArray) -> None:
        curvature = float(step @ change)
        if curvature <= _LEAST_CURVATURE:
            self._scale = min(2 * self._scale, _LARGEST_SCALE)
            return
        slot = self._count % self._inverse.size
        self._steps[slot], self._changes[slot], self._inverse[slot] = step, change, 1 / curvature
        self._scale = curvature / float(change @ cost.precondition(change))
        self._count += 1
