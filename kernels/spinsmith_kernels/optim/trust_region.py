"""Trust-region semismooth Newton and quasi-Newton steps within bounds (Rund et al. 2018, section 3.1).

The minimum of x'Ex / 2 + F(x) solves x = P(-F'(x) / E), with P the projection onto the bounds. P's Newton
derivative is zero where x rests on a bound that it is pressed against, and one elsewhere. So each step
solves a symmetric system on the inactive set, by Steihaug's conjugate gradients, and projects.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray

Product = Callable[[FloatArray], FloatArray]

_MEMORY = 30  # Pairs of BFGS. The matrix to invert is then 60 by 60, which costs little beside a simulation.
# An inexact Newton step: each exact product is a simulation, and the model holds only within the radius.
_CG_STEPS, _CG_TOLERANCE = 25, 0.03
_LEAST_COSINE = 1e-8  # The usual test of a BFGS pair: with less curvature, the matrix would be near singular.
_JITTER = 1e-14  # Keeps the middle matrix invertible when steps repeat.
# The usual rule: shrink where the cost fell by little of what the model predicted, and grow where by most.
_POOR_RATIO, _SHRINK, _GOOD_RATIO, _GROW = 0.25, 0.35, 0.7, 2
_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-9  # For variables near 1. The rule corrects the first in a few steps.


class PenaltyAtPoint(Protocol):
    """The penalty F at one x."""

    value: float

    def gradient(self) -> FloatArray:
        """F'(x)."""

    def hessian_product(self, direction: FloatArray) -> FloatArray:
        """F''(x) times a direction; valid after `gradient`."""


P = TypeVar("P", bound=PenaltyAtPoint)


class CompactBfgs:
    """The limited-memory BFGS matrix, as a multiple of the identity less a matrix of low rank."""

    def __init__(self) -> None:
        self._pairs: list[tuple[FloatArray, FloatArray]] = []
        self._scale = 1.0

    def update(self, step: FloatArray, change: FloatArray) -> None:
        """Take in a step and the change of the gradient over it, if the curvature is positive."""
        curvature = float(step @ change)
        if curvature <= _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
            return
        length = np.linalg.norm(step)
        self._pairs = [*self._pairs[1 - _MEMORY :], (step / length, change / length)]
        self._scale = float(change @ change) / curvature
        steps, changes = (np.array(vectors) for vectors in zip(*self._pairs, strict=True))
        changes /= self._scale
        products = steps @ changes.T
        lower = np.tril(products, -1)
        middle = np.block([[steps @ steps.T, lower], [lower.T, -np.diag(np.diag(products))]])
        self._basis = np.vstack([steps, changes])
        self._middle = np.linalg.inv(middle + _JITTER * np.eye(len(middle)))

    def product(self, vector: FloatArray) -> FloatArray:
        """The matrix times a vector."""
        if self._pairs:
            vector = vector - (self._middle @ (self._basis @ vector)) @ self._basis
        return self._scale * vector


def steihaug(product: Product, gradient: FloatArray, radius: float) -> tuple[FloatArray, float, int]:
    """A step that lowers the quadratic model within a radius, the model's reduction, and the products used."""
    step, residual = np.zeros_like(gradient), -gradient
    direction, squared, reduction = residual, float(residual @ residual), 0.0
    enough = _CG_TOLERANCE**2 * squared
    used = 0
    while used < _CG_STEPS and squared > enough:
        image = product(direction)
        used += 1
        curvature = float(direction @ image)
        along, size = float(step @ direction), float(direction @ direction)
        to_boundary = (math.sqrt(max(along**2 + size * (radius**2 - float(step @ step)), 0.0)) - along) / size
        length = min(squared / curvature, to_boundary) if curvature > 0 else to_boundary
        step = step + length * direction
        reduction += length * squared - 0.5 * length**2 * curvature
        if length == to_boundary:
            break
        residual = residual - length * image
        previous, squared = squared, float(residual @ residual)
        direction = residual + squared / previous * direction
    return step, reduction, used


class TrustRegion:
    """Steps on x'Ex / 2 + F(x) for low <= x <= high, with the exact Hessian of F or with BFGS."""

    def __init__(self, diagonal: FloatArray, low: FloatArray, high: FloatArray, exact: bool) -> None:
        self._diagonal, self._low, self._high = diagonal, low, high
        self._bfgs = None if exact else CompactBfgs()
        self._radius = _FIRST_RADIUS
        self.work = 0
        """Evaluations of F, with its gradient, and of its exact Hessian's products."""

    def step(self, penalty: Callable[[FloatArray], P], x: FloatArray, at: P) -> tuple[FloatArray, P]:
        """The next x and the penalty there, which are the same again if the step is refused."""
        slope = at.gradient()
        gradient = self._diagonal * x + slope
        inactive = ~(((x <= self._low) & (gradient > 0)) | ((x >= self._high) & (gradient < 0)))
        curvature = self._bfgs.product if self._bfgs else at.hessian_product
        step, predicted, used = steihaug(
            lambda v: inactive * (self._diagonal * v + curvature(v)), inactive * gradient, self._radius
        )
        self.work += 1 if self._bfgs else 1 + used
        moved = np.clip(x + step, self._low, self._high)
        trial = penalty(moved)
        reduction = at.value - trial.value + 0.5 * float(self._diagonal @ (x**2 - moved**2))
        length = float(np.linalg.norm(step))
        if not reduction > _POOR_RATIO * predicted:
            self._radius = max(_SHRINK * length, _LEAST_RADIUS)
        elif reduction > _GOOD_RATIO * predicted:
            self._radius = max(self._radius, _GROW * length)
        if not reduction > 0:
            return x, at
        if self._bfgs:
            self._bfgs.update(moved - x, trial.gradient() - slope)
        return moved, trial
