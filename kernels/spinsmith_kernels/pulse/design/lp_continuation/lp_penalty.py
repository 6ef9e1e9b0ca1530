"""The paper's penalty: weight / p times the sum of (error / limit)^p (Rund et al. 2018, equation 9)."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.constraints import REGIONS, rows_of
from spinsmith_kernels.pulse.design.fast_model import FastModel, Response
from spinsmith_kernels.pulse.design.symmetry import Symmetry
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse, angles_of

PHASE, SLEW, TERMS = len(REGIONS), len(REGIONS) + 1, len(REGIONS) + 2
AMPLITUDE, ANGLE, GRADIENT = range(3)


class PolarControls:
    """The paper's variables: signed RF amplitude, RF phase and gradient, in units typical of a pulse.

    With a sign on the amplitude, a lobe can change its sign without a jump of the phase.
    """

    def __init__(self, problem: DesignProblem, pulse: Pulse, real: bool) -> None:
        limits, turn = problem.limits, problem.gamma * problem.dt_s
        angles = angles_of(pulse, problem.gamma)
        rf = angles[:, 0] + 1j * angles[:, 1]
        phase = np.zeros(pulse.samples) if real else np.angle(rf**2) / 2
        self._polar = np.column_stack([(rf * np.exp(-1j * phase)).real, phase, angles[:, 2]])
        self._free = Symmetry(real).free(pulse.samples, problem.fixed_gradient)
        self.kind = np.nonzero(self._free)[1]
        # A small unit for the gradient, since its errors add up along k-space.
        typical = np.array([problem.target.flip_rad, pulse.samples, 0.3 * problem.target.k_span_rad_per_m])
        self._unit = (typical / pulse.samples)[self.kind]
        low = turn * np.array([-limits.max_b1_t, -np.inf, limits.min_gradient_t_per_m])
        high = turn * np.array([limits.max_b1_t, np.inf, limits.max_gradient_t_per_m])
        self.low, self.high = low[self.kind] / self._unit, high[self.kind] / self._unit
        self.start: FloatArray = np.clip(self._polar[self._free] / self._unit, self.low, self.high)

    def spread(self, x: FloatArray, change: bool = False) -> FloatArray:
        """Amplitude, phase and slope (samples, 3) of x, or of a change of x."""
        polar = np.zeros_like(self._polar) if change else self._polar.copy()
        polar[self._free] = x * self._unit
        return polar

    def gather(self, grad_polar: FloatArray) -> FloatArray:
        """A derivative by x from one by the result of `spread`."""
        return np.asarray(grad_polar[self._free] * self._unit)

    def angles(self, x: FloatArray) -> FloatArray:
        """The angles (samples, 3) of x."""
        amplitude, phase, slope = self.spread(x).T
        return _columns(amplitude * np.exp(1j * phase), slope)


def _columns(rf: ComplexArray, slope: FloatArray) -> FloatArray:
    return np.column_stack([rf.real, rf.imag, slope])


class LpPenalty:
    """All terms for pulses near some angles. `weights` (TERMS,) and `order` may be changed between points."""

    def __init__(
        self,
        problem: DesignProblem,
        controls: PolarControls,
        real: bool,
        angles: FloatArray,
        fine: bool,
        margin: float,
    ) -> None:
        bounds, self.phases = rows_of(problem.target, real)
        self.bounds = bounds if fine else bounds.subset(np.arange(bounds.coarse))
        z_m = np.concatenate([self.bounds.z_m, self.phases.z_m]) if self.phases else self.bounds.z_m
        self.model, self.controls = FastModel(problem, Symmetry(real), len(angles), angles, z_m), controls
        self.tip_span = margin * (self.bounds.limit - self.bounds.ideal)
        self.phase_span = margin * (problem.target.phase_error_rad or 1.0)
        slew = np.inf if problem.fixed_gradient else problem.limits.max_slew_t_per_m_per_s
        self.slew_span = margin * problem.gamma * problem.dt_s**2 * slew
        self.weights, self.order = np.ones(TERMS), 2.0

    def __call__(self, x: FloatArray) -> "LpPoint":
        return LpPoint(self, x)


class _Power:
    """weight / p * |ratio|^p for ratio = error / span, summed, with two derivatives by each error."""

    def __init__(
        self, error: FloatArray, span: FloatArray | float, weight: FloatArray | float, p: float
    ) -> None:
        self.ratio = error / span
        # High orders would overflow; a step that gets this far is refused anyway.
        lower = weight * np.exp(np.clip((p - 2) * np.log(np.abs(self.ratio) + 1e-300), -200, 200))
        self.value = float(lower @ self.ratio**2) / p
        self.first = lower * self.ratio / span
        self.second = (p - 1) * lower * (self.ratio != 0) / span**2


class LpPoint:
    """The penalty at one x, with exact first and second derivatives."""

    def __init__(self, penalty: LpPenalty, x: FloatArray) -> None:
        self._penalty, bounds, p = penalty, penalty.bounds, penalty.order
        self._polar, angles = penalty.controls.spread(x), penalty.controls.angles(x)
        self._points = bounds.z_m.size
        self._slew = _Power(np.diff(angles[:, 2]), penalty.slew_span, penalty.weights[SLEW] / len(angles), p)
        self._terms: list[tuple[Response, _Power, _Power | None]] = []
        self.value = self._slew.value
        for response in penalty.model.respond(angles):
            b = response.spinors[1, : self._points]
            error = b.real**2 + b.imag**2 - bounds.ideal
            error *= error * penalty.tip_span > 0
            tips = _Power(error, penalty.tip_span, penalty.weights[bounds.region] * bounds.weight, p)
            phases = None
            if penalty.phases:
                error = penalty.phases.errors(response.spinors[:, self._points :])
                phases = _Power(error, penalty.phase_span, penalty.weights[PHASE] * penalty.phases.weight, p)
            self.value += tips.value + (phases.value if phases else 0.0)
            self._terms.append((response, tips, phases))
        self._gradient: FloatArray | None = None

    def worst(self) -> FloatArray:
        """Each term's largest ratio (equation 14)."""
        worst = np.zeros(TERMS)
        worst[SLEW] = np.abs(self._slew.ratio).max()
        for _, tips, phases in self._terms:
            np.maximum.at(worst, self._penalty.bounds.region, tips.ratio)
            worst[PHASE] = max(worst[PHASE], np.abs(phases.ratio).max() if phases else 0.0)
        return worst

    def gradient(self) -> FloatArray:
        """The derivative by x."""
        if self._gradient is not None:
            return self._gradient
        grad_angles, self._cotangents = _grad_jumps(self._slew.first), []
        for response, tips, phases in self._terms:
            cotangent, n = np.zeros_like(response.spinors), self._points
            cotangent[1, :n] = 2 * tips.first * response.spinors[1, :n]
            if phases and self._penalty.phases:
                cotangent[:, n:] = self._penalty.phases.cotangent(response.spinors[:, n:], phases.first)
            self._cotangents.append(cotangent)
            grad_angles += response.adjoint(cotangent)
        self._grad_rf = self._unturned(grad_angles)
        grad_polar = self._grad_rf.real, self._polar[:, AMPLITUDE] * self._grad_rf.imag, grad_angles[:, 2]
        self._gradient = self._penalty.controls.gather(np.column_stack(grad_polar))
        return self._gradient

    def _unturned(self, grad_angles: FloatArray) -> ComplexArray:
        """The derivative by RF along and across its own phase."""
        return np.asarray((grad_angles[:, 0] + 1j * grad_angles[:, 1]) * np.exp(-1j * self._polar[:, ANGLE]))

    def hessian_product(self, direction: FloatArray) -> FloatArray:
        """The second derivative times a direction; valid after `gradient`."""
        amplitude, phase, _ = self._polar.T
        d_amplitude, d_phase, d_slope = self._penalty.controls.spread(direction, change=True).T
        change = _columns((d_amplitude + 1j * amplitude * d_phase) * np.exp(1j * phase), d_slope)
        product = _grad_jumps(self._slew.second * np.diff(d_slope))
        n = self._points
        rule = self._penalty.phases
        for (response, tips, phases), cotangent in zip(self._terms, self._cotangents, strict=True):
            variation = response.vary(change)
            b, db = response.spinors[1, :n], variation.tangent[1, :n]
            cotangent_change = np.zeros_like(cotangent)
            cotangent_change[1, :n] = 2 * tips.first * db + 4 * tips.second * (b.conj() * db).real * b
            if phases and rule:
                spinors, tangent = response.spinors[:, n:], variation.tangent[:, n:]
                cotangent_change[:, n:] = rule.cotangent(
                    spinors, phases.second * rule.error_change(spinors, tangent)
                )
                cotangent_change[:, n:] += rule.cotangent_change(spinors, tangent, phases.first)
            product += variation.hessian_product(cotangent, cotangent_change)
        d_grad_rf = self._unturned(product) - 1j * d_phase * self._grad_rf
        grad_phase = amplitude * d_grad_rf.imag + d_amplitude * self._grad_rf.imag
        return self._penalty.controls.gather(np.column_stack([d_grad_rf.real, grad_phase, product[:, 2]]))


def _grad_jumps(derivative: FloatArray) -> FloatArray:
    """The derivative by the angles from that by the slope's jumps."""
    grad_angles = np.zeros((derivative.size + 1, 3))
    grad_angles[:, 2] = -np.diff(derivative, prepend=0.0, append=0.0)
    return grad_angles
