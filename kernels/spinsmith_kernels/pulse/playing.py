"""A pulse as a scanner plays it: on its rasters, about its centre, and moved to its slice."""

import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.hardware.scanner import Hardware, gradients_of, on_whole_microseconds
from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.body import BodyResponse
from spinsmith_kernels.pulse.analysis.identification import centre_of, centre_s, identify
from spinsmith_kernels.pulse.analysis.inference import inferred_problem
from spinsmith_kernels.pulse.problem import DesignProblem, Purpose
from spinsmith_kernels.pulse.safeguards import Safeguards
from spinsmith_kernels.pulse.waveform import Pulse, Waveform, averaged, waveform_of

_ROUNDING = 2e-6
"""What a file may make of two samples that were equal, as a share of the peak."""
_RAMP_PARTS = 4
"""Steps that follow a ramp from one gradient sample to the next, to a sixteenth of its effect."""


def is_too_steep(pulse: Pulse, scanner: Hardware, gradient_step_s: float) -> bool:
    """Whether a gradient whose values last `gradient_step_s` cannot be held on the raster, but must be ramped."""
    raster, given = scanner.gradient_raster, pulse.gradient_t_per_m
    slew = peaks(averaged(given, pulse.dt_s, raster, given[-1]), raster)[1]
    return gradient_step_s > 1.001 * raster and slew > scanner.max_slew


def rastered(pulse: Pulse, scanner: Hardware, gradient_step_s: float) -> Waveform:
    """The pulse on the RF raster, with a gradient that holds for each step of its own raster.

    Each step has the mean of what it covers, so that the areas stay as they are.
    """
    raster, given = scanner.gradient_raster, pulse.gradient_t_per_m
    parts = round(raster / scanner.rf_raster)
    gradient = averaged(given, pulse.dt_s, raster, given[-1])
    if is_too_steep(pulse, scanner, gradient_step_s):
        values = given[:: round(gradient_step_s / pulse.dt_s)]
        places = (np.arange(gradient.size) + 0.5) * raster / gradient_step_s - 0.5
        gradient = np.interp(places, np.arange(values.size), values)
    rf = averaged(pulse.rf_t, pulse.dt_s, raster / parts)[: gradient.size * parts]
    rf = np.pad(rf, (0, gradient.size * parts - rf.size))
    return waveform_of(Pulse(rf, gradient.repeat(parts), raster / parts))


def slice_gradient(played: Waveform, raster: float) -> FloatArray:
    """The third gradient of a rastered pulse, with one value for each step of the gradient `raster`."""
    return played.gradient[:: round(raster / played.dt), 2]


def slice_pulse(played: Waveform, raster: float, ramped: bool = False) -> Pulse:
    """A rastered pulse in the longest steps that lose nothing.

    If `ramped`, the gradient runs straight from the middle of one step of its `raster` to the next.
    """
    rf, gradient, steps = played.rf[:, 0], slice_gradient(played, raster), round(raster / played.dt)
    changes = np.abs(np.diff(rf)) > _ROUNDING * np.abs(rf).max()
    held = int(np.gcd.reduce(np.flatnonzero(changes) + 1, initial=steps))
    rf, parts = rf.reshape(-1, held).mean(axis=1), steps // held
    if not ramped:
        return Pulse(rf, np.repeat(gradient, parts), raster / parts)
    finer = math.ceil(_RAMP_PARTS / parts)
    times = (np.arange(gradient.size * parts * finer) + 0.5) / (parts * finer) - 0.5
    ramps = np.interp(times, np.arange(gradient.size), gradient)
    return Pulse(np.repeat(rf, finer), ramps, raster / (parts * finer))


@dataclass(frozen=True, eq=False)
class BlockFrame:
    """A pulse in its block, in steps of the gradient raster: its ramps in T/m, the RF's start, and the block's end."""

    before: FloatArray
    after: FloatArray
    start: int
    steps: int


def frame_of(pulse: Pulse, scanner: Hardware) -> BlockFrame:
    """The shortest block that has the pulse's ramps and the RF's dead times."""
    system, gradient = gradients_of(scanner), pulse.gradient_t_per_m
    before, after = system.ramp_down(gradient[0]).real[::-1], system.ramp_down(gradient[-1]).real
    after = np.append(after, 0.0)  # Format 1.4 extrapolates a gradient's end from its last two samples.
    start = on_whole_microseconds(max(len(before), system.steps(scanner.rf_dead_time)), system.raster)
    end = start + system.steps(pulse.duration_s) + max(len(after), system.steps(scanner.rf_ringdown))
    return BlockFrame(before, after, start, end)


@dataclass(frozen=True)
class Timing:
    """What a sequence must know to place a pulse: its purpose, the time of its centre, and any rephaser."""

    purpose: Purpose
    centre_s: float
    rephasing_area_t_s_per_m: float | None


def designed_timing(problem: DesignProblem, pulse: Pulse, gamma: float) -> Timing:
    """The timing of a pulse whose problem is known."""
    target = problem.target
    area = diagnostics.rephasing_area_t_s_per_m(problem, pulse) if target.purpose == "excitation" else None
    return Timing(target.purpose, centre_s(pulse, target.purpose, np.array(target.centres_m), gamma), area)


def measured_timing(pulse: Pulse, scanner: Hardware, amplifier: Amplifier, stated: Purpose | None) -> Timing:
    """The timing of a pulse whose slices have to be found by simulation. Only a stated excitation is rephased."""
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
