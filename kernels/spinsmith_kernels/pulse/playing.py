"""A pulse as a scanner plays it: on its rasters, about its centre, and moved to its slice."""

import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.body import BodyResponse
from spinsmith_kernels.pulse.analysis.identification import centre_of, centre_s, identify
from spinsmith_kernels.pulse.analysis.inference import inferred_problem
from spinsmith_kernels.pulse.problem import DesignProblem, Purpose
from spinsmith_kernels.pulse.safeguards import Safeguards
from spinsmith_kernels.pulse.waveform import Pulse, averaged

_ROUNDING = 2e-6
"""What a file may make of two samples that were equal, as a share of the peak."""
_RAMP_PARTS = 4
"""Steps that follow a ramp from one gradient sample to the next, to a sixteenth of its effect."""


@dataclass(frozen=True, eq=False)
class Rastered:
    """RF in T on the RF raster, and the gradient in T/m on its own."""

    rf_t: ComplexArray
    gradient_t_per_m: FloatArray
    raster_s: float
    interpolated: bool = False
    """Whether the gradient's steps were too steep to hold."""

    def pulse(self, ramped: bool = False) -> Pulse:
        """In the longest steps that lose nothing. If `ramped`, the gradient runs straight between its samples."""
        steps, count = self.rf_t.size // self.gradient_t_per_m.size, self.gradient_t_per_m.size
        changes = np.abs(np.diff(self.rf_t)) > _ROUNDING * np.abs(self.rf_t).max()
        held = int(np.gcd.reduce(np.flatnonzero(changes) + 1, initial=steps))
        rf, parts = self.rf_t.reshape(-1, held).mean(axis=1), steps // held
        if not ramped:
            return Pulse(rf, np.repeat(self.gradient_t_per_m, parts), self.raster_s / parts)
        finer = math.ceil(_RAMP_PARTS / parts)
        times = (np.arange(count * parts * finer) + 0.5) / (parts * finer) - 0.5
        gradient = np.interp(times, np.arange(count), self.gradient_t_per_m)
        return Pulse(np.repeat(rf, finer), gradient, self.raster_s / (parts * finer))


def rastered(pulse: Pulse, scanner: Hardware, gradient_step_s: float) -> Rastered:
    """The pulse with the mean of each step of the rasters, so that its areas stay as they are.

    Each value of its gradient lasts `gradient_step_s`.
    """
    raster = scanner.gradient_raster
    given = pulse.gradient_t_per_m
    parts = round(scanner.gradient_raster / scanner.rf_raster)
    gradient = averaged(given, pulse.dt_s, raster, given[-1])
    too_steep = gradient_step_s > 1.001 * raster and peaks(gradient, raster)[1] > scanner.max_slew
    if too_steep:
        values = given[:: round(gradient_step_s / pulse.dt_s)]
        places = (np.arange(gradient.size) + 0.5) * raster / gradient_step_s - 0.5
        gradient = np.interp(places, np.arange(values.size), values)
    rf = averaged(pulse.rf_t, pulse.dt_s, raster / parts)[: gradient.size * parts]
    return Rastered(np.pad(rf, (0, gradient.size * parts - rf.size)), gradient, raster, too_steep)


@dataclass(frozen=True)
class Timing:
    """What simulation says of the pulse."""

    purpose: Purpose
    centre_s: float
    rephasing_area_t_s_per_m: float | None


def designed_timing(problem: DesignProblem, pulse: Pulse, gamma: float) -> Timing:
    """That of a pulse whose problem is known."""
    target = problem.target
    area = diagnostics.rephasing_area_t_s_per_m(problem, pulse) if target.purpose == "excitation" else None
    return Timing(target.purpose, centre_s(pulse, target.purpose, np.array(target.centres_m), gamma), area)


def measured_timing(pulse: Pulse, scanner: Hardware, amplifier: Amplifier, stated: Purpose | None) -> Timing:
    """That of any other. Only a pulse that is stated to excite is rephased."""
    gamma = math.tau * scanner.gamma
    identity, area = identify(pulse, gamma), None
    purpose = stated or identity.likely_purpose
    if stated == "excitation" and identity.selective:
        problem = inferred_problem(pulse, identity, scanner, amplifier, purpose)
        area = BodyResponse(problem, pulse, Safeguards()).phase_slope / gamma
    return Timing(purpose, centre_of(pulse, identity, purpose, gamma), area)


def moved(rf: ComplexArray, slopes: FloatArray, offset_m: float, reference: float) -> ComplexArray:
    """RF whose slices lie further along by an offset. `slopes` are gamma G dt for each of its samples.

    The phase follows k(t), which under a constant gradient is a frequency offset. It is zero where k is `reference`.
    """
    if not offset_m:
        return rf
    turning = np.exp(-1j * offset_m * (np.cumsum(slopes) - slopes / 2 - reference))
    # Holding each sample weakens RF by a sinc of its frequency, or to second order by its curvature over 24.
    # The carrier changes that frequency, so the difference is made up for.
    before, after = (np.diff(np.pad(each, 1, "edge"), 2) for each in (rf, rf * turning))
    return np.asarray(turning * (rf + before / 24) - after / 24)


def reference_k(slopes: FloatArray, timing: Timing, dt_s: float, gamma: float) -> float:
    """The k at which moving a slice leaves the phase of its signal as it is."""
    if timing.rephasing_area_t_s_per_m is not None:
        return float(slopes.sum()) + gamma * timing.rephasing_area_t_s_per_m
    return float(
        slopes[: round(timing.centre_s / dt_s)].sum() if timing.purpose == "excitation" else slopes.sum() / 2
    )
