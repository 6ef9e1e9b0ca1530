"""A pulse as a smooth gradient and, for each slice, a short series in k-space.

With k(t) the gradient's integral from the middle of its range K, the RF is

    gamma B1(t) = flip * dk/dt / K * sum_j exp(i phi_j - i k z_j) sum_m c_jm cos(pi m (k / K + 1/2))

Such RF reaches only a few thicknesses from each slice z_j, so there is next to nothing for an optimiser to
hide elsewhere in the body. And on resonance the profile depends on c and K alone: the gradient's shape, which
sets power, peak and robustness, can change without undoing it. So a few dozen well-scaled variables do.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse, angles_of

_SPLINES = 24
"""Of the gradient."""
_REACH = 2.0
"""The series reaches this many thicknesses from a slice's centre."""
_MIN_TERMS, _MAX_TERMS = 10, 96
_RIDGE = 1e-6
"""Shares the RF out evenly where the series of two close slices overlap."""


@dataclass(frozen=True, eq=False)
class Shape:
    """The coefficients c (slices, terms), the phases phi (slices,), and the gradient's spline weights."""

    envelopes: ComplexArray
    phases: FloatArray
    gradient: FloatArray

    def vector(self) -> FloatArray:
        """All in one."""
        return np.concatenate([self.envelopes.ravel().view(np.float64), self.phases, self.gradient])

    def like(self, vector: FloatArray) -> "Shape":
        """The inverse of `vector`, for a shape of the same sizes."""
        first, second = 2 * self.envelopes.size, 2 * self.envelopes.size + self.phases.size
        envelopes = vector[:first].copy().view(np.complex128).reshape(self.envelopes.shape)
        return Shape(envelopes, vector[first:second].copy(), vector[second:].copy())


def _spline_basis(samples: int, count: int) -> FloatArray:
    """Quadratic B-splines (samples, count + 2), whose slew is continuous. They are closer in the ramps."""
    even = np.linspace(0, 1, count + 1)
    knots = 0.3 * even + 0.7 * (1 - np.cos(np.pi * even)) / 2
    return np.asarray(BSpline(np.pad(knots, 2, "edge"), np.eye(count + 2), 2)(np.linspace(0, 1, samples)))


class Parametrisation:
    """From a `Shape` to a pulse's angles (samples, 3), and back for derivatives. A `fixed` pulse lends its gradient."""

    def __init__(self, problem: DesignProblem, samples: int, fixed: Pulse | None = None) -> None:
        self._problem, self._centres = problem, np.array(problem.target.centres_m)
        if fixed:
            self._basis, self._given = np.empty((samples, 0)), angles_of(fixed, problem.gamma)[:, 2]
            return
        basis = _spline_basis(samples, _SPLINES)
        ends = problem.gamma * problem.dt_s * np.array(problem.limits.end_gradients_t_per_m)
        self._given = basis[:, [0, -1]] @ ends
        self._basis = basis[:, 1:-1] * (problem.target.k_span_rad_per_m / samples)

    def _trace(self, slopes: FloatArray, terms: int) -> None:
        """Set k, K, and the terms exp(i pi m u) (terms, samples) of the series."""
        total = float(slopes.sum())
        self._slopes, self._k = slopes, np.cumsum(slopes) - (slopes + total) / 2
        # A gradient that ends where it began has no such range; it gets a poor pulse, not a division by zero.
        self._range = math.copysign(max(abs(total), 1e-3 / self._problem.target.thickness_m), total)
        self._waves = np.ones((terms, slopes.size), dtype=np.complex128)
        self._waves[1:] = np.exp(1j * np.pi * (self._k / self._range + 0.5))
        np.cumprod(self._waves, axis=0, out=self._waves)

    def angles(self, shape: Shape) -> FloatArray:
        """The angles of a shape."""
        self._shape = shape
        self._trace(self._given + self._basis @ shape.gradient, shape.envelopes.shape[1])
        self._carriers = np.exp(1j * (shape.phases[:, None] - np.outer(self._centres, self._k)))
        self._envelopes = shape.envelopes @ self._waves.real
        self._density = self._problem.target.flip_rad * np.sum(self._envelopes * self._carriers, axis=0)
        rf = self._density * self._slopes / self._range
        return np.column_stack([rf.real, rf.imag, self._slopes])

    def adjoint(self, grad_angles: FloatArray) -> Shape:
        """A cost's derivative by the shape that `angles` was last given."""
        grad_rf, span = grad_angles[:, 0] + 1j * grad_angles[:, 1], self._range
        grad_envelopes = self._problem.target.flip_rad / span * self._slopes * grad_rf * self._carriers.conj()
        grad_turns = -(grad_envelopes.conj() * self._envelopes).imag
        rates = self._shape.envelopes * (-np.pi * np.arange(len(self._waves))) @ self._waves.imag
        grad_place = (grad_envelopes.conj() * rates).real.sum(axis=0)
        grad_share = (grad_rf.conj() * self._density).real
        grad_k = grad_place / span - self._centres @ grad_turns
        grad_total = -(grad_place @ self._k + grad_share @ self._slopes) / span**2 - grad_k.sum() / 2
        grad_slopes = grad_share / span + np.cumsum(grad_k[::-1])[::-1] - grad_k / 2 + grad_total
        grad_gradient = (grad_slopes + grad_angles[:, 2]) @ self._basis
        return Shape(grad_envelopes @ self._waves.real.T, grad_turns.sum(axis=1), grad_gradient)

    def fit(self, pulse: Pulse) -> Shape:
        """The shape nearest to a pulse of as many samples, with terms to suit its length in k-space."""
        target, (u, v, slopes) = self._problem.target, angles_of(pulse, self._problem.gamma).T
        cycles = abs(slopes.sum()) * max(target.thickness_m, target.out_of_slice_distance_m) / math.tau
        terms = min(max(math.ceil(2 * _REACH * cycles), _MIN_TERMS), _MAX_TERMS)
        self._trace(slopes, terms)
        carriers = np.exp(-1j * np.outer(self._centres, self._k)) * target.flip_rad * slopes / self._range
        columns = (carriers[:, None] * self._waves.real).reshape(-1, pulse.samples)
        normal = columns.conj() @ columns.T
        normal += (_RIDGE * normal[0, 0] + 1e-30) * np.eye(len(normal))
        envelopes = np.linalg.solve(normal, columns.conj() @ (u + 1j * v)).reshape(-1, terms)
        gradient = np.linalg.lstsq(self._basis, slopes - self._given)[0] if self._basis.size else np.empty(0)
        return Shape(envelopes.astype(np.complex128), np.zeros(len(envelopes)), gradient.astype(np.float64))
