"""What a pulse does to a whole body: as it is written, off resonance, and through the gradient amplifier."""

import math
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray
from spinsmith_kernels.hardware.amplifier import Amplifier, filtered
from spinsmith_kernels.pulse.bloch.simulator import Simulation
from spinsmith_kernels.pulse.problem import ROUND_OFF_M, DesignProblem, Target
from spinsmith_kernels.pulse.safeguards import Safeguard, Safeguards
from spinsmith_kernels.pulse.waveform import NOMINAL, Condition, Pulse

_AMPLIFIER_STEP_S = 5e-6
"""Steps this short follow the amplifier's output to a thousandth of the signal."""
_POINTS_ACROSS = 201
_POINTS_PER_THICKNESS, _POINTS_PER_FRINGE, _MAX_POINTS = 12, 10, 60_000
"""With ten points to the finest fringe of |b|^2, a peak is missed by about one per cent."""
_REPHASER_TRIALS_PER_FRINGE = 8


def amplified(pulse: Pulse, amplifier: Amplifier) -> Pulse:
    """The pulse with the gradient that the amplifier makes of it, in shorter steps."""
    parts = math.ceil(pulse.dt_s / _AMPLIFIER_STEP_S - 1e-9)
    gradient = filtered(np.repeat(pulse.gradient_t_per_m, parts), amplifier.taps(pulse.dt_s / parts))
    return Pulse(np.repeat(pulse.rf_t, parts), gradient, pulse.dt_s / parts)


def full_width(x: FloatArray, signal: FloatArray) -> float:
    """The width at one half of the lobe in the middle of x; NaN if there is none, or it does not end."""
    middle = x.size // 2
    below = np.flatnonzero(signal < 0.5)
    left, right = below[below < middle], below[below > middle]
    if signal[middle] < 0.5 or not left.size or not right.size:
        return math.nan
    ends = [[left[-1], left[-1] + 1], [right[0], right[0] - 1]]
    first, last = (np.interp(0.5, signal[pair], x[pair]) for pair in ends)
    return float(last - first)


def complex_signal(target: Target, spinors: ComplexArray) -> ComplexArray:
    """`Target.signal` with its phase: that of Mxy after an excitation, and otherwise that of the echo."""
    a, b = spinors
    if target.purpose == "excitation":
        return np.asarray(2 * a.conj() * b / math.sin(target.flip_rad))
    return np.asarray(b * b / target.tip)


def core_of(target: Target, offsets_m: FloatArray) -> BoolArray:
    """Where the flip angle counts: the slice's central half, or the in-slice region if that is narrower."""
    return np.abs(offsets_m) <= min(target.thickness_m / 4, target.in_slice_half_width_m) * (1 + 1e-9) + 1e-15


def best_window(signal: FloatArray, points: int) -> FloatArray:
    """Weights that average each profile, along the last axis, over the run of points with the highest mean.

    A slice is judged by such a mean, since a peak alone would let an optimiser tilt its top.
    """
    first = sliding_window_view(signal, points, axis=-1).sum(axis=-1).argmax(axis=-1)[..., None]
    place = np.arange(signal.shape[-1])
    return np.asarray(((place >= first) & (place < first + points)) / points)


def shifts_m(target: Target, offsets_m: FloatArray, signal: FloatArray) -> FloatArray:
    """How far each slice has moved: the centroid of the square of its signal (slices, offsets)."""
    nearest = target.distance(np.add.outer(target.centres_m, offsets_m)) > np.abs(offsets_m) - ROUND_OFF_M
    weights = nearest * signal**2 + 1e-300
    return np.asarray(weights @ offsets_m / weights.sum(axis=1))


def beside(target: Target, offsets_m: FloatArray) -> BoolArray:
    """Which offsets from each slice's centre (slices, offsets) are beyond the flanks of all slices."""
    distance = target.distance(np.add.outer(target.centres_m, offsets_m))
    return np.asarray(distance >= target.out_of_slice_distance_m - ROUND_OFF_M)


class BodyResponse:
    """The figures that `Safeguards` bounds, by the exact model. Each is computed when first asked for."""

    def __init__(self, problem: DesignProblem, pulse: Pulse, safeguards: Safeguards) -> None:
        self._problem = problem
        self._target = problem.target
        self._pulse = pulse
        self._safeguards = safeguards
        self.offsets_m = np.linspace(-1, 1, _POINTS_ACROSS) * problem.target.thickness_m
        self._across_m = np.add.outer(problem.target.centres_m, self.offsets_m)
        self._path = problem.gamma * pulse.dt_s * float(np.abs(pulse.gradient_t_per_m).sum())

    def figure(self, name: Safeguard) -> float:
        """One of the figures below."""
        return float(getattr(self, name))

    def _spinors(self, pulse: Pulse, z_m: FloatArray, condition: Condition = NOMINAL) -> ComplexArray:
        return Simulation(pulse, z_m.ravel(), condition, self._problem.gamma).spinors.reshape(2, *z_m.shape)

    @cached_property
    def z_m(self) -> FloatArray:
        """Positions throughout the body."""
        reach = self._safeguards.half_body_m
        density = max(
            _POINTS_PER_THICKNESS / self._target.thickness_m, _POINTS_PER_FRINGE * self._path / math.tau
        )
        return np.linspace(-reach, reach, min(2 * math.ceil(reach * density), _MAX_POINTS) + 1)

    @cached_property
    def outside(self) -> BoolArray:
        """Which of `z_m` lie outside."""
        return self._target.distance(self.z_m) >= self._target.clear_distance_m

    @cached_property
    def b(self) -> ComplexArray:
        """At `z_m`, as the pulse is written."""
        return np.asarray(self._spinors(self._pulse, self.z_m)[1])

    @cached_property
    def amplified_b(self) -> ComplexArray:
        """At `z_m`, through the amplifier."""
        return np.asarray(self._spinors(self._amplified, self.z_m)[1])

    @cached_property
    def _amplified(self) -> Pulse:
        return amplified(self._pulse, self._problem.amplifier)

    @cached_property
    def _slices(self) -> ComplexArray:
        return self._spinors(self._pulse, self._across_m)

    @cached_property
    def flips_rad(self) -> FloatArray:
        """Each slice's mean flip angle."""
        a, b = np.abs(self._slices[:, :, core_of(self._target, self.offsets_m)])
        return np.asarray(2 * np.arctan2(b, a).mean(axis=1))

    @cached_property
    def flip_error(self) -> float:
        """The largest error of a slice's mean flip angle, as a share of the wanted one."""
        return float(np.abs(self.flips_rad / self._target.flip_rad - 1).max())

    @cached_property
    def width_error(self) -> float:
        """The largest error of a slice's width, as a share of the thickness; one if a slice has no width."""
        widths = [full_width(self.offsets_m, signal) for signal in self._target.signal(self._slices[1])]
        return float(np.nan_to_num(np.abs(np.array(widths) / self._target.thickness_m - 1), nan=1.0).max())

    def _phase_losses(self, slopes: FloatArray) -> FloatArray:
        signal = complex_signal(self._target, self._slices)
        kept = np.abs(signal @ np.exp(-1j * np.outer(self.offsets_m, slopes)))
        return np.asarray(1 - (kept / (np.abs(signal).sum(axis=1, keepdims=True) + 1e-300)).min(axis=0))

    @cached_property
    def phase_slope(self) -> float:
        """The slope in rad/m whose removal leaves the most signal in the worst slice; zero but for an excitation."""
        if self._target.purpose != "excitation" or not self._path:
            return 0.0
        count = math.ceil(_REPHASER_TRIALS_PER_FRINGE * self._path * self._target.thickness_m / math.pi)
        slopes, step = np.linspace(-self._path, self._path, min(2 * count, 4000) + 1, retstep=True)
        near = slopes[self._phase_losses(slopes).argmin()]
        bounds = near - step, near + step
        return float(
            scipy.optimize.minimize_scalar(lambda s: self._phase_losses(np.array([s]))[0], bounds=bounds).x
        )

    @cached_property
    def phase_loss(self) -> float:
        """The largest share of a slice's signal that its phase cancels, after one rephaser for all slices."""
        return max(float(self._phase_losses(np.array([self.phase_slope]))[0]), 0.0)

    @cached_property
    def ghost(self) -> float:
        """The highest signal outside."""
        return float(self._target.signal(self.b[self.outside]).max(initial=0.0))

    @cached_property
    def leakage(self) -> float:
        """The loss of Mz outside, over that inside."""
        tips = np.abs(self.b) ** 2
        return float(tips[self.outside].sum() / (tips[~self.outside].sum() + 1e-300))

    def _loss(self, pulse: Pulse, condition: Condition) -> float:
        signal = self._target.signal(self._spinors(pulse, self._across_m, condition)[1])
        window = best_window(signal, int(core_of(self._target, self.offsets_m).sum()))
        return max(1 - float((window * signal).sum(axis=1).min()), 0.0)

    @cached_property
    def off_resonance_loss(self) -> float:
        """How far the worst slice's top falls short of the ideal signal, at the worse of the two offsets."""
        hertz = self._safeguards.off_resonance_hz
        return max(self._loss(self._pulse, Condition(off_resonance_hz=each)) for each in (-hertz, hertz))

    @cached_property
    def off_resonance_edge_error(self) -> float:
        """The worst error of the signal in a slice's middle or beyond its flanks, wherever either offset moves it."""
        target, hertz, worst = self._target, self._safeguards.off_resonance_hz, 0.0
        offsets = np.linspace(-1, 1, _POINTS_ACROSS) * target.clear_distance_m
        z_m, core, outer = (
            np.add.outer(target.centres_m, offsets),
            core_of(target, offsets),
            beside(target, offsets),
        )
        for condition in Condition(off_resonance_hz=-hertz), Condition(off_resonance_hz=hertz):
            shifts = shifts_m(target, offsets, target.signal(self._spinors(self._pulse, z_m, condition)[1]))
            signal = target.signal(self._spinors(self._pulse, z_m + shifts[:, None], condition)[1])
            worst = max(worst, np.abs(signal[:, core] - 1).max(), signal[outer].max(initial=0.0))
        return float(worst)

    def b1_loss(self, error: float) -> float:
        """How far the worst slice's top falls short of the ideal signal, if B1 is off by this share either way."""
        return max(self._loss(self._pulse, Condition(b1_scale=1 + each)) for each in (-error, error))

    @cached_property
    def amplifier_loss(self) -> float:
        """How far the worst slice's top falls short of the ideal signal, through the amplifier."""
        return self._loss(self._amplified, NOMINAL)

    @cached_property
    def amplifier_ghost(self) -> float:
        """The highest signal outside, through the amplifier."""
        return float(self._target.signal(self.amplified_b[self.outside]).max(initial=0.0))
