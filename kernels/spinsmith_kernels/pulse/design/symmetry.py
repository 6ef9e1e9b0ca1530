"""Symmetries that an optimiser keeps exactly, and that each save it half of its work or more."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Condition, Pulse


@dataclass(frozen=True)
class Symmetry:
    """Real RF acts alike at z and -z. A mirrored pulse has G(T - t) = G(t), B1(T - t) = mirror * B1(t)*.

    The phase of a mirrored pulse's b^2 is flat, so it refocuses without phase error. An optimiser works on
    its first half, in which a middle sample lasts half as long as the others.
    """

    real: bool = False
    mirror: int = 0

    def lengths(self, samples: int) -> FloatArray:
        """How long each sample that the optimiser works on lasts, in time steps."""
        if not self.mirror:
            return np.ones(samples)
        return np.asarray(np.minimum(samples / 2 - np.arange((samples + 1) // 2), 1.0))

    def free(self, samples: int, fixed_gradient: bool) -> BoolArray:
        """Which of the angles (worked samples, 3) may change."""
        free = np.ones((self.lengths(samples).size, 3), dtype=np.bool_)
        free[:, 1] = not self.real
        free[:, 2] = not fixed_gradient
        free[0, 2] = False
        if not self.mirror:
            free[-1, 2] = False
        elif samples % 2:
            free[-1, 1 if self.mirror > 0 else 0] = False
        return free

    def reduce(self, angles: FloatArray) -> FloatArray:
        """The angles to work on, of the nearest pulse that has the symmetry."""
        if self.mirror:
            angles = (angles + self._reversed(angles))[: (len(angles) + 1) // 2] / 2
        return angles * (1.0, not self.real, 1.0)

    def expand(self, angles: FloatArray, samples: int) -> FloatArray:
        """The angles of the whole pulse."""
        return np.vstack([angles, self._reversed(angles[: samples // 2])]) if self.mirror else angles

    def _reversed(self, angles: FloatArray) -> FloatArray:
        return angles[::-1] * (self.mirror, -self.mirror, 1.0)


def symmetry_of(pulse: Pulse, problem: DesignProblem, tolerance: float) -> Symmetry:
    """The symmetries that a pulse shares with its problem, to a relative tolerance."""

    def alike(first: ComplexArray | FloatArray, second: ComplexArray | FloatArray) -> bool:
        return bool(np.linalg.norm(first - second) <= tolerance * np.linalg.norm(first))

    rf, gradient, conditions = pulse.rf_t, pulse.gradient_t_per_m, problem.conditions
    flipped = {Condition(c.b1_scale, -c.off_resonance_hz, c.gradient_delay_s) for c in conditions}
    real = problem.target.is_symmetric and flipped == set(conditions) and alike(rf, rf.real)
    first, last = problem.limits.end_gradients_t_per_m
    reversible = (
        first == last
        and not any(condition.gradient_delay_s for condition in conditions)
        and not (problem.target.purpose == "excitation" and problem.target.phase_error_rad)
        and alike(gradient, gradient[::-1])
    )
    signs = [sign for sign in (1, -1) if reversible and alike(rf, sign * rf[::-1].conj())]
    return Symmetry(real, signs[0] if signs else 0)
