"""The augmented Lagrangian of a design, at fixed multipliers.

The objective is log(energy) or log(duration). Besides RF and gradient, the variables hold a warp of time:
the logarithm of how long each sample lasts, linear between a few knots. Playing a sample for longer, with
the same angles, leaves the profile as it is and eases RF, gradient, slew and energy. So the warp makes
the duration a smooth variable, and it moves time between parts of a pulse in one step, which on a fixed
grid would mean dragging every lobe across the samples.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.constraints import Bounds, SlicePhases
from spinsmith_kernels.pulse.design.augmented_lagrangian import penalties
from spinsmith_kernels.pulse.design.augmented_lagrangian.penalties import HIGH, LOW, PEAK, SLEW
from spinsmith_kernels.pulse.design.candidate import Multipliers
from spinsmith_kernels.pulse.design.fast_model import FastModel
from spinsmith_kernels.pulse.design.symmetry import Symmetry
from spinsmith_kernels.pulse.problem import DesignProblem

# Penalties relative to the profile's, tuned on benchmarks/pulse_design.py as the other constants here are.
# A soft slew limit lets the gradient's corners slide.
_PEAK, _BOUND, _SLEW, _ENERGY, _PHASE = 0.1, 0.3, 0.01, 0.1, 0.3
# The price of an uneven warp, whose short samples resolve more than the raster will.
_UNEVENNESS = 0.5
# The share of its penalty that the preconditioner gives a limit that is not active.
_IDLE = 0.1
# Gradients between two factorisations, which cost as much as a small evaluation does.
_PRECONDITIONER_LIFE = 4
# A tolerance narrower than this share of the flip angle has its penalty raised in proportion, up to a limit.
_WIDE_BAND, _MAX_BOOST = 0.08, 10.0
# The preconditioner's estimates of the profile's curvature, by RF and by position in k-space.
_RF_CURVATURE, _K_CURVATURE = 0.3, 0.6


@dataclass(frozen=True)
class Setting:
    """The penalty parameter, the share of each limit that they aim at, and the knots of the warp."""

    penalty: float
    margin: float
    knots: int


class Merit:
    """A `Cost` of the free angles followed by the warp. After `value`, `updated` holds the next multipliers.

    All multipliers here are scaled: divided by their penalty. It holds near the `angles` that it is made for.
    """

    def __init__(
        self,
        problem: DesignProblem,
        symmetry: Symmetry,
        samples: int,
        angles: FloatArray,
        rows: tuple[Bounds, SlicePhases | None],
        scaled_multipliers: Multipliers,
        setting: Setting,
    ) -> None:
        self._problem, self._angles = problem, angles.copy()
        self._scaled_multipliers = self.updated = scaled_multipliers
        bounds, self._phases = rows
        z_m = np.concatenate([bounds.z_m, self._phases.z_m]) if self._phases else bounds.z_m
        self._model = FastModel(problem, symmetry, samples, angles, z_m)
        self._lengths = symmetry.lengths(samples) * (2 if symmetry.mirror else 1)
        self._share = self._lengths / samples
        free = symmetry.free(samples, problem.fixed_gradient)
        axes, at = np.nonzero(free.T)
        self._free, self._rf_at, self._slopes = at * 3 + axes, at[axes < 2], int(free[:, 2].sum())
        place = np.linspace(0, setting.knots - 1, len(angles))
        self._hats = np.maximum(1 - np.abs(place[:, None] - np.arange(setting.knots)), 0.0)
        self._set_profile(bounds, setting)
        self._set_waveform(samples, setting)
        self._penalty[[HIGH, LOW]] *= free[:, 2]
        self._set_curvature(samples, self._boost * setting.penalty * (4 if symmetry.mirror else 1))

    def _set_profile(self, bounds: Bounds, setting: Setting) -> None:
        target = self._problem.target
        aim = bounds.ideal + setting.margin * (bounds.limit - bounds.ideal)
        # Gains turn a change of |b| into one of the flip angle, as a share of the target's.
        gain = np.sign(bounds.limit - bounds.ideal) * 2 / (target.flip_rad * np.sqrt(1 - aim))
        # A narrow band has larger multipliers, and must be stiffer to be broken by the same share.
        width = np.abs(np.arcsin(np.sqrt(aim)) - np.arcsin(np.sqrt(bounds.ideal))) * 2 / target.flip_rad
        boost = np.clip(_WIDE_BAND / width, 1.0, _MAX_BOOST)
        gain *= boost
        self._boost = float(np.mean(boost[: bounds.coarse] ** 2))
        penalty = setting.penalty / len(self._problem.conditions)
        self._tip_rows = np.array([gain, np.sqrt(aim), penalty * bounds.weight])
        self._phase_limit = setting.margin * (target.phase_error_rad or 0.0)
        self._phase_penalty = (
            _PHASE * self._boost * penalty * (self._phases.weight if self._phases else np.empty(0))
        )

    def _set_waveform(self, samples: int, setting: Setting) -> None:
        problem, limits, margin = self._problem, self._problem.limits, setting.margin
        turn = problem.gamma * problem.dt_s
        low, high = turn * limits.min_gradient_t_per_m, turn * limits.max_gradient_t_per_m
        typical = problem.target.k_span_rad_per_m / samples
        room = (1 - margin) * min(typical, high - low)
        peak, slew = turn * limits.max_b1_t, turn * limits.max_slew_t_per_m_per_s * problem.dt_s
        self._limits = np.array([margin * peak, high - room, low + room, margin * slew, typical])
        self._max_energy = margin * problem.gamma * turn * limits.max_energy_t2_s
        self._energy_penalty = _ENERGY * setting.penalty
        factors = [_PEAK, _BOUND, _BOUND, 0.0 if problem.fixed_gradient else _SLEW]
        self._penalty = np.outer(factors, np.full(len(self._angles), setting.penalty / len(self._angles)))

    def _set_curvature(self, samples: int, penalty: float) -> None:
        """What the profile adds to the Hessian. A shift in k-space turns a sample's RF by z times it."""
        target, rf = self._problem.target, self._angles[:, :2]
        self._rf_curvature = _RF_CURVATURE * penalty * len(rf) / (target.flip_rad**2 * len(target.centres_m))
        power = uniform_filter1d(np.sum(rf**2, axis=1), 3)
        power += max(power.mean(), (target.flip_rad / samples) ** 2)
        reach = max(*map(abs, target.centres_m), 2 * target.thickness_m)
        self._node_curvature = _K_CURVATURE * self._rf_curvature * reach**2 * power[: self._slopes + 1]
        self._factors = np.empty((3, self._slopes + 1))
        self._rf_reach = 3 * max(np.abs(rf).max(), target.flip_rad / samples)
        self._gradients = 0

    def pack(self, angles: FloatArray, warp: FloatArray) -> FloatArray:
        """The vector of some angles and a warp."""
        return np.concatenate([angles.ravel()[self._free], warp])

    def unpack(self, x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Angles, warp, and the time steps that each sample lasts."""
        angles = self._angles.copy()
        angles.ravel()[self._free] = x[: self._free.size]
        warp = x[self._free.size :]
        time_scale = np.exp(self._hats @ warp)
        timed = self._problem.objective == "duration"
        return angles, warp, time_scale if timed else time_scale / (self._share @ time_scale)

    def value(self, x: FloatArray) -> float:
        """The objective plus all penalties."""
        angles, warp, time_scale = self.unpack(x)
        total, tips, phases = self._profile_terms(angles)

        parts = self._lengths * (angles[:, 0] ** 2 + angles[:, 1] ** 2) / time_scale
        energy, time = float(parts.sum()) + 1e-30, self._share * time_scale
        timed, excess = self._problem.objective == "duration", 0.0
        if timed:
            excess = max(energy / self._max_energy - 1 + self._scaled_multipliers.energy, 0.0)
            total += math.log(time.sum()) + 0.5 * self._energy_penalty * excess**2
            grad_energy = self._energy_penalty * excess / self._max_energy
        else:
            total += math.log(energy)
            grad_energy = 1 / energy
        derivative = np.zeros((len(angles), 4))
        derivative[:, :2] = (2 * grad_energy * self._lengths / time_scale)[:, None] * angles[:, :2]
        derivative[:, 3] = -grad_energy * parts

        waveform = np.empty_like(self._scaled_multipliers.waveform)
        total += penalties.waveform_penalty(
            angles,
            time_scale,
            self._limits,
            self._penalty,
            self._scaled_multipliers.waveform,
            waveform,
            derivative,
        )
        grad_time = 1 / time.sum() if timed else -derivative[:, 3].sum()
        uneven = warp - warp.sum() / warp.size
        self._grad_warp = (
            derivative[:, 3] + grad_time * time
        ) @ self._hats + _UNEVENNESS * uneven / warp.size
        self._grad_angles = derivative[:, :3]
        self.updated = Multipliers(tips, phases, waveform, excess)
        return total + 0.5 * _UNEVENNESS * float(uneven @ uneven) / warp.size

    def _profile_terms(self, angles: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        tips = np.empty_like(self._scaled_multipliers.tips)
        phases = np.empty_like(self._scaled_multipliers.phases)
        self._responses, self._cotangents = self._model.respond(angles), []
        total, points = 0.0, tips.shape[1]
        for i, response in enumerate(self._responses):
            cotangent = np.zeros(response.spinors.shape, dtype=np.complex128)
            b = response.spinors[1]
            total += penalties.tip_penalty(
                b, self._tip_rows, self._scaled_multipliers.tips[i], tips[i], cotangent[1]
            )
            if self._phases:
                spinors = response.spinors[:, points:]
                # One signed multiplier serves both sides of the band.
                shifted = self._phases.errors(spinors) + self._scaled_multipliers.phases[i]
                phases[i] = shifted - np.clip(shifted, -self._phase_limit, self._phase_limit)
                force = self._phase_penalty * phases[i]
                total += 0.5 * float(force @ phases[i])
                cotangent[:, points:] = self._phases.cotangent(spinors, force)
            self._cotangents.append(cotangent)
        return total, tips, phases

    def gradient(self) -> FloatArray:
        """The gradient where `value` was last called."""
        derivative = self._grad_angles
        for response, cotangent in zip(self._responses, self._cotangents, strict=True):
            derivative = derivative + response.adjoint(cotangent)
        if self._gradients % _PRECONDITIONER_LIFE == 0:
            self._update_preconditioner()
        self._gradients += 1
        return self.pack(derivative, self._grad_warp)

    def _update_preconditioner(self) -> None:
        active = self._penalty * np.where(self.updated.waveform > 0, 1.0, _IDLE)
        self._rf_scale = 1 / (self._rf_curvature + active[PEAK, self._rf_at] / self._limits[PEAK] ** 2)
        grad_time_scale = self._energy_penalty * self._share + active[PEAK] + 4 * active[SLEW]
        self._warp_scale = 1 / (grad_time_scale @ self._hats)
        if self._slopes:
            slopes = (active[HIGH] + active[LOW])[1 : self._slopes + 1] / self._limits[-1] ** 2
            jumps = np.zeros(self._slopes + 1)
            jumps[: active.shape[1] - 1] = active[SLEW, 1:] / self._limits[SLEW] ** 2
            penalties.factor_k_space_metric(self._node_curvature, slopes, jumps, self._factors)

    def precondition(self, vector: FloatArray) -> FloatArray:
        """Undo the curvature of the active waveform limits, and measure the gradient by its k-space path."""
        out = vector.copy()
        out[: self._rf_at.size] *= self._rf_scale
        if self._slopes:
            penalties.solve_k_space_metric(self._factors, out[self._rf_at.size : self._free.size])
        out[self._free.size :] *= self._warp_scale
        return out

    def longest_step(self, direction: FloatArray) -> float:
        """Keeps a step from leaping to no RF or no time at all, where the logarithm has a pole."""
        rf = np.abs(direction[: self._rf_at.size]).max() / self._rf_reach
        return 0.1 / float(max(rf, np.abs(direction[self._free.size :]).max(), 1e-30))

    def estimate(self, value: float) -> float:
        """From a `value`, the objective of a feasible pulse nearby, to first order."""
        held = self._scaled_multipliers
        constant = np.sum(self._tip_rows[2] * held.tips**2) + np.sum(self._phase_penalty * held.phases**2)
        constant += np.sum(self._penalty * held.waveform**2) + self._energy_penalty * held.energy**2
        return value - 0.5 * float(constant)
