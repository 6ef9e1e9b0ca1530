"""The problem that somebody's own pulse solves, as far as simulation can tell."""

import math
from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.pulse.analysis.diagnostics import signal_at, slice_widths_m
from spinsmith_kernels.pulse.analysis.identification import LARGEST_REFOCUSING_RAD, PulseIdentity, folded
from spinsmith_kernels.pulse.problem import MAX_SLICES, DesignProblem, PulseLimits, Purpose, usual_target
from spinsmith_kernels.pulse.waveform import Pulse

_LARGEST_EXCITATION_RAD = math.radians(175)
_LEAST_LEFT_RAD = math.radians(20)
"""A turn past 180 degrees that ends nearer to the z axis leaves too little signal to measure against."""
_ERRORS = 0.01, 0.3
"""The range within which the pulse's own errors are taken as its tolerances."""
_VIEW = 5
"""Thicknesses beyond the outer slices."""


def judged_flip(flip_rad: float, purpose: Purpose) -> float:
    """The flip angle whose signal counts as ideal."""
    flip = folded(flip_rad)
    if flip_rad > math.pi and flip < _LEAST_LEFT_RAD:
        return math.pi / 2 if purpose == "excitation" else math.pi
    return min(flip, _LARGEST_EXCITATION_RAD) if purpose == "excitation" else flip


def inferred_problem(
    pulse: Pulse,
    identity: PulseIdentity,
    scanner: Hardware,
    amplifier: Amplifier,
    purpose: Purpose,
    flip_rad: float | None = None,
    centres_m: list[float] | None = None,
    thickness_m: float | None = None,
) -> DesignProblem:
    """For a selective pulse. What is not given is measured, and the tolerances are the errors that it has."""
    rough = thickness_m or identity.flip_width
    if not math.isfinite(rough):
        raise FieldError(
            "pulse", "has no slice that ends within 250 mm; check the units of the gradient and dt_s"
        )
    flip = judged_flip(flip_rad or identity.flip_rad, purpose)
    centres, most = centres_m or identity.centres[:MAX_SLICES], scanner.max_gradient
    first, last = np.minimum(np.abs(pulse.gradient_t_per_m[[0, -1]]), most).tolist()
    limits = PulseLimits(scanner.max_b1, -most, most, scanner.max_slew, (first, last))
    problem = DesignProblem(
        usual_target(centres, rough, purpose, flip),
        limits,
        pulse.dt_s,
        pulse.samples,
        gamma=math.tau * scanner.gamma,
        amplifier=amplifier,
    )
    widths = slice_widths_m(problem, pulse)
    measured = np.isfinite(widths).any() and identity.flip_rad <= LARGEST_REFOCUSING_RAD
    thickness = thickness_m or (float(np.nanmedian(widths)) if measured else rough)
    target = usual_target(centres, thickness, purpose, flip)
    half_fov = min(target.half_fov_m, max(map(abs, centres)) + _VIEW * thickness)
    points = math.ceil(target.grid_points * half_fov / target.half_fov_m) | 1
    target = replace(target, half_fov_m=half_fov, grid_points=points, phase_error_rad=None)
    z_m = target.grid(1)
    signal, distance = signal_at(replace(problem, target=target), pulse, z_m), target.distance(z_m)
    inside = np.abs(1 - signal[distance <= target.in_slice_half_width_m]).max(initial=0.0)
    outside = signal[distance >= target.out_of_slice_distance_m].max(initial=0.0)
    errors = (target.error_scale * np.clip([1.01 * inside, 1.01 * outside], *_ERRORS)).tolist()
    return replace(problem, target=replace(target, in_slice_error=errors[0], out_of_slice_error=errors[1]))
