"""The exact spin-domain model of a pulse, in SI units (Rund et al. 2018, equations 1 and 2)."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.pulse.bloch.spinors import Spinors
from spinsmith_kernels.pulse.waveform import NOMINAL, Condition, Distortion, Pulse, angles_of


class Simulation:
    """The Cayley-Klein parameters that a pulse leaves at positions z (spins,), and their derivatives.

    Sample m turns a spin by the exact angle phi = gamma dt sqrt(|B1|^2 + (G z)^2), however large:

        a <- alpha a - beta* b      alpha = cos(phi / 2) + i gamma dt G z sin(phi / 2) / phi
        b <- beta a + alpha* b      beta  = i gamma dt B1 sin(phi / 2) / phi

    from a = 1, b = 0. `spinors` (2, spins) holds a and b. From equilibrium |Mxy| = 2 |a b| and
    Mz = 1 - 2 |b|^2; the echo between crushers is b^2. Memory grows with spins plus samples.

    The derivative of a real cost by a complex x is written d/dRe(x) + i d/dIm(x). Derivatives by the
    waveforms are pairs: by RF (samples,) per tesla, and by the gradient (samples,) per T/m.
    """

    def __init__(
        self, pulse: Pulse, z_m: FloatArray, condition: Condition = NOMINAL, gamma: float = GAMMA_RAD_PER_S_T
    ) -> None:
        z_m = np.ascontiguousarray(z_m, dtype=np.float64)
        if z_m.ndim != 1:
            raise ValueError(f"z_m has shape {z_m.shape}; give a vector")
        self._pulse, self._gamma = pulse, gamma
        self._distortion = Distortion(condition, pulse.samples, pulse.dt_s)
        self._spinors = Spinors(self._distortion.steps(angles_of(pulse, gamma)), z_m)
        self.spinors: ComplexArray = self._spinors.values

    def adjoint(self, seeds: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """A cost's derivative by the waveforms, from its derivative `seeds` (2, spins) by a and b."""
        return self._grad_waveforms(self._spinors.adjoint(self._checked(seeds)))

    def tangent(self, rf_t: ComplexArray, gradient_t_per_m: FloatArray) -> ComplexArray:
        """The derivative (2, spins) of a and b along a change of the waveforms."""
        return self._spinors.tangent(self._change(rf_t, gradient_t_per_m))

    def hessian_product(
        self, rf_t: ComplexArray, gradient_t_per_m: FloatArray, seeds: ComplexArray, seed_change: ComplexArray
    ) -> tuple[ComplexArray, FloatArray]:
        """A cost's Hessian times a change of the waveforms, given its seeds' derivative along `tangent`."""
        change = self._change(rf_t, gradient_t_per_m)
        given = self._spinors.tangent(change), self._checked(seeds), self._checked(seed_change)
        return self._grad_waveforms(self._spinors.adjoint_change(change, *given))

    def _checked(self, seeds: ComplexArray) -> ComplexArray:
        if seeds.shape != self.spinors.shape:
            raise ValueError(f"seeds have shape {seeds.shape}; give {self.spinors.shape}, for a and b")
        return seeds

    def _change(self, rf_t: ComplexArray, gradient_t_per_m: FloatArray) -> FloatArray:
        change = Pulse(rf_t, gradient_t_per_m, self._pulse.dt_s)
        if change.samples != self._pulse.samples:
            raise ValueError(f"the change has {change.samples} samples; give {self._pulse.samples}")
        return self._distortion.linear(angles_of(change, self._gamma))

    def _grad_waveforms(self, grad_steps: FloatArray) -> tuple[ComplexArray, FloatArray]:
        grad_fields = self._gamma * self._pulse.dt_s * self._distortion.adjoint(grad_steps)
        return grad_fields[:, 0] + 1j * grad_fields[:, 1], grad_fields[:, 2].copy()
