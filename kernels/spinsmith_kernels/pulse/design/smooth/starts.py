"""Where smooth descents begin."""

import math
from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.constants import GOLDEN_SECTION
from spinsmith_kernels.pulse.cpmg import cpmg_angles
from spinsmith_kernels.pulse.design.candidate import judged
from spinsmith_kernels.pulse.design.free_form import SearchOptions, on_grid
from spinsmith_kernels.pulse.design.smooth.descent import Descent, begin
from spinsmith_kernels.pulse.initial import baseline
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse

DEFAULT_STARTS = 2
"""On the cases of `benchmarks/pulse_design.py --head`, further starts gain under one per cent."""
_SHORTEST, _RANGE, _EXCITATION = 1.3, 1.7, 1.25
"""Lengths in k-space, over Kaiser's estimate. A descent shortens a start more readily than it lengthens one."""
_VERSE_RATIO, _SLEW_SHARE = 2.0, 0.5
"""The timing of a start, from the middle of the ranges that the conventional pulse tries."""
_BANDWIDTH_PER_OFFSET = 3.0
"""With less, off-resonance moves a slice so far that the descent has nothing to hold on to."""
_NOISE = 0.1
"""On the coefficients of a perturbed shape, whose largest is about one."""


def _span(problem: DesignProblem, index: int) -> float:
    target, guards = problem.target, problem.safeguards
    span = (
        _SHORTEST
        * _RANGE ** (index * GOLDEN_SECTION % 1)
        * (_EXCITATION if target.purpose == "excitation" else 1)
    )
    if guards and guards.off_resonance_loss and problem.objective == "power":
        cycles = _BANDWIDTH_PER_OFFSET * guards.off_resonance_hz * problem.samples * problem.dt_s
        span = max(span, min(math.tau * cycles / (target.thickness_m * target.k_span_rad_per_m), 3 * span))
    return float(span)


def _minimum_phase(problem: DesignProblem, index: int) -> bool:
    keeps_phase = problem.target.phase_error_rad or (problem.safeguards and problem.safeguards.phase_loss)
    return not keeps_phase and index % 4 >= 2


def name_of(problem: DesignProblem, options: SearchOptions, index: int) -> str:
    """What the start of an index is."""
    if options.own:
        return "your own"
    if index == 0 and not options.family:
        return "conventional"
    family = options.family if options.family in ("slr", "superposition", "root-flipped") else "verse"
    return f"{family}, {'minimum phase, ' * _minimum_phase(problem, index)}span {_span(problem, index):.2f}"


def _pulse(problem: DesignProblem, options: SearchOptions, index: int, rng: np.random.Generator) -> Pulse:
    if options.own:
        return on_grid(problem, options.own)
    if index == 0 and not options.family:
        return baseline.conventional_pulse(problem)
    flipping = rng if options.family == "root-flipped" else None
    envelope = baseline.slr_envelope(
        problem.target, _span(problem, index), 1.0, _minimum_phase(problem, index), flipping
    )
    ratio = 1.0 if options.family in ("slr", "superposition") else _VERSE_RATIO
    return baseline.versed(
        problem, envelope, baseline.band_phases(problem.target, envelope, rng), ratio, _SLEW_SHARE
    )


def started(problem: DesignProblem, options: SearchOptions, index: int, rng: np.random.Generator) -> Descent:
    """The descent of an index. Its start is its best pulse so far, so one that is feasible is never made worse."""
    pulse = _pulse(problem, options, index, rng)
    if problem.fixed_gradient and not options.own:
        pulse = replace(pulse, gradient_t_per_m=problem.limits.clipped(pulse).gradient_t_per_m)
    descent = replace(begin(problem, index, pulse), best=judged(problem, pulse))
    if problem.refocusing_axes_rad:
        shape = replace(descent.shape, phases=descent.shape.phases - cpmg_angles(problem, pulse)[0])
        descent = replace(descent, shape=shape)
    return descent


def perturbed(descent: Descent, rng: np.random.Generator) -> Descent:
    """A fresh descent from a shape with noise on it, and other phases between its slices."""
    shape = descent.shape
    noise = _NOISE * rng.normal(size=(shape.envelopes.shape[1], 2)) @ (1, 1j)
    phases = rng.uniform(0, math.tau, shape.phases.size)
    return replace(descent, shape=replace(shape, envelopes=shape.envelopes + noise, phases=phases)).anew()
