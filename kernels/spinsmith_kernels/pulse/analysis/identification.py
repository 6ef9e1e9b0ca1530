"""What a pulse of unknown origin is: its slices, its flip angle and purpose, and its centre in time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.analysis.body import full_width
from spinsmith_kernels.pulse.bloch.simulator import Simulation
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import NOMINAL, Condition, Pulse

_REACH_M = 0.25
"""Slices are looked for this far each way, which is as far as a gradient coil is linear."""
_REACH_HZ, _REACH_CYCLES = 5000.0, 12
"""A non-selective pulse's band is looked for this far each way, or so many cycles over its duration."""
_POINTS_PER_FRINGE, _MIN_POINTS, _MAX_POINTS = 8, 2001, 40_001
_SLICE_SHARE = 0.7
"""A lobe whose flip angle is this share of the highest is a slice. A lower one is a ghost."""
_LARGEST_EXCITATION_RAD = math.radians(135)
_ADIABATIC_SCALES, _ADIABATIC_DRIFT = (1.25, 1.5), 0.1
"""An adiabatic pulse's flip angle grows by less than this share at these B1, and does not fall back."""
_PROBE_CYCLES = 1e-3
"""Over the pulse, for the derivative by frequency."""


def against_frequency(pulse: Pulse, gamma: float) -> Pulse:
    """The same RF under a gradient for which each metre is one hertz off resonance."""
    return replace(pulse, gradient_t_per_m=np.full(pulse.samples, math.tau / gamma))


def flips_at(pulse: Pulse, z_m: FloatArray, gamma: float, condition: Condition = NOMINAL) -> FloatArray:
    """The angle by which magnetisation at rest ends away from the z axis."""
    a, b = np.abs(Simulation(pulse, z_m, condition, gamma).spinors)
    return np.asarray(2 * np.arctan2(b, a))


@dataclass(frozen=True)
class Identity:
    """What simulation shows. For a pulse that is not selective, positions are frequencies in hertz."""

    selective: bool
    centres: tuple[float, ...]
    """Nearest to zero first."""
    flip_width: float
    """The first lobe's full width at half of its flip angle; NaN if it does not end."""
    flip_rad: float
    """At its centre."""
    adiabatic: bool

    @property
    def likely_purpose(self) -> Purpose:
        """What such a pulse is usually for."""
        if self.flip_rad <= _LARGEST_EXCITATION_RAD:
            return "excitation"
        return "inversion" if self.adiabatic else "refocusing"


def identify(pulse: Pulse, gamma: float) -> Identity:
    """The lobes of a pulse's flip angle along its gradient or, if it has none, along frequency."""
    selective = bool(pulse.gradient_t_per_m.any())
    reach = _REACH_M if selective else min(max(_REACH_HZ, _REACH_CYCLES / pulse.duration_s), 0.5 / pulse.dt_s)
    pulse = pulse if selective else against_frequency(pulse, gamma)
    fringes = reach * gamma * pulse.dt_s * np.abs(pulse.gradient_t_per_m).sum() / math.pi
    z = np.linspace(
        -reach, reach, min(max(math.ceil(_POINTS_PER_FRINGE * fringes), _MIN_POINTS), _MAX_POINTS) | 1
    )
    flips = flips_at(pulse, z, gamma)
    excess = np.pad(flips / max(flips.max(), 1e-300) - 0.5, 1, constant_values=-1)
    lobes = []
    for first, end in np.flatnonzero(np.diff(excess > 0)).reshape(-1, 2):
        if flips[first:end].max() >= _SLICE_SHARE * flips.max():
            low = first - excess[first + 1] / (excess[first + 1] - excess[first])
            high = end - 1 + excess[end] / (excess[end] - excess[end + 1])
            lobes.append((z[0] + (z[1] - z[0]) * (low + high) / 2, (z[1] - z[0]) * (high - low)))
    # A centre within a thousandth of a width of zero is zero, but for the grid.
    lobes = sorted(
        ((0.0 if abs(c) < 1e-3 * w else float(c), w) for c, w in lobes or [(0.0, reach)]),
        key=lambda e: abs(e[0]),
    )
    centre, rough = lobes[0]
    offsets = np.linspace(-rough, rough, 401)
    profile = flips_at(pulse, centre + offsets, gamma)
    flip = float(profile[offsets.size // 2])
    stronger = [
        flips_at(pulse, np.array([centre]), gamma, Condition(scale))[0] for scale in _ADIABATIC_SCALES
    ]
    adiabatic = all(abs(each - flip) < _ADIABATIC_DRIFT * flip for each in stronger)
    width = full_width(offsets, profile / max(flip, 1e-300))
    return Identity(selective, tuple(c for c, _ in lobes), width, flip, adiabatic)


def centre_s(pulse: Pulse, purpose: Purpose, z_m: FloatArray, gamma: float) -> float:
    """The time from the pulse's start at which an instant pulse would give the same phase against frequency.

    It is taken at the slices' centres z. After an excitation, the rest of the pulse is its isodelay.
    """
    hertz, signals = _PROBE_CYCLES / pulse.duration_s, []
    for offset in -hertz, hertz:
        a, b = Simulation(pulse, z_m, Condition(off_resonance_hz=offset), gamma).spinors
        signals.append(a.conj() * b if purpose == "excitation" else b * b)
    slope = float(np.angle(np.vdot(*signals))) / (2 * math.tau * hertz)
    centre = pulse.duration_s + slope if purpose == "excitation" else (pulse.duration_s + slope) / 2
    return min(max(centre, 0.0), pulse.duration_s)


def centre_of(pulse: Pulse, identity: Identity, purpose: Purpose, gamma: float) -> float:
    """`centre_s` in the slices, or in the middle of a non-selective pulse's band."""
    if identity.selective:
        return centre_s(pulse, purpose, np.array(identity.centres), gamma)
    return centre_s(against_frequency(pulse, gamma), purpose, np.array(identity.centres[:1]), gamma)
