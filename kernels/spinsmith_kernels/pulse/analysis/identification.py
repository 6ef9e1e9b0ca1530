"""What a pulse of unknown origin is: its bands, their flip angles, its purpose, and its centre in time."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.analysis.body import full_width
from spinsmith_kernels.pulse.analysis.spectrum import POINTS_PER_FRINGE, Lobe, bands_of, small_tip_spectrum
from spinsmith_kernels.pulse.bloch.simulator import Simulation
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import NOMINAL, Condition, Pulse

REACH_M = 0.25
"""As far each way as a gradient coil is linear. Slices are looked for further out only if the strongest lie there."""
_MIN_POINTS, _MAX_POINTS = 2001, 40_001
_FAINT = 0.01
"""Frequencies at which the RF's spectrum has less than this share of its peak are not simulated."""
_SLICE_SHARE = 0.7
"""A band whose flip angle is this share of the highest is a main one. Under a gradient, a lower one is a ghost."""
_MAX_BANDS = 64
"""A train of hard pulses has bands without end. The main ones and the nearest come first."""
LARGEST_EXCITATION_RAD, LARGEST_REFOCUSING_RAD = math.radians(135), math.radians(225)
"""A pulse that does not say what it is for counts as refocusing within 45 degrees of 180."""
_PROPORTION_PROBES_RAD, _PROPORTION_ERROR = np.radians([150, 240, 300]), 0.1
"""A frequency sweep falls 13% short at the first of these angles, and a composite pulse far more at the others."""
_NEARLY_INVERTED_RAD, _SHIFT = math.radians(160), 0.06
"""Another band shifts this one by up to this share of its width. Near 180 degrees, that would pass for an overturn."""
_STRONG_END = 0.5
"""Of the peak. A half passage or a BIR pulse starts or ends at its full amplitude, and a full passage at none."""
_SMALL_TIP_RAD = 1e-3
"""Up to this angle, a spin turns in proportion to B1 to six digits."""
_LOPSIDED = 0.02
"""Of its peak: a spectrum that differs by more from its mirror image has a side."""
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


def folded(flip_rad: float) -> float:
    """The angle from the z axis at which a turn ends."""
    return abs(math.remainder(flip_rad, math.tau))


def is_its_own_mirror(pulse: Pulse, gamma: float) -> bool:
    """Whether the pulse's bands stay where they are if positions and frequencies change their sign."""
    along = pulse if pulse.gradient_t_per_m.any() else against_frequency(pulse, gamma)
    spectrum = small_tip_spectrum(along, gamma)[1]
    return bool(np.abs(spectrum - spectrum[::-1]).max() <= _LOPSIDED * spectrum.max())


@dataclass(frozen=True)
class Band:
    """Where a pulse acts."""

    centre: float
    flip_width: float
    """The full width at half of the flip angle, which for a turn past 180 degrees is that at 90."""
    flip_rad: float
    """At the centre. It passes 180 degrees if it grows in proportion to B1."""
    main: bool


@dataclass(frozen=True)
class PulseIdentity:
    """What simulation shows. For a pulse that is not selective, positions are frequencies in hertz."""

    selective: bool
    bands: tuple[Band, ...]
    """The main ones first, and among them the nearest to zero."""
    adiabatic: bool

    @property
    def centres(self) -> tuple[float, ...]:
        """Of the main bands."""
        return tuple(band.centre for band in self.bands if band.main)

    @property
    def flip_width(self) -> float:
        """Of the first band; NaN if it does not end."""
        return self.bands[0].flip_width

    @property
    def flip_rad(self) -> float:
        """Of the first band."""
        return self.bands[0].flip_rad

    @property
    def likely_purpose(self) -> Purpose:
        """What such a pulse is usually for. One that turns far past 180 degrees saturates, which shows in Mz."""
        if self.flip_rad <= LARGEST_EXCITATION_RAD:
            return "excitation"
        return "inversion" if self.adiabatic or self.flip_rad > LARGEST_REFOCUSING_RAD else "refocusing"


class _Spin:
    """How the spin at one position answers to the pulse's amplitude."""

    def __init__(self, pulse: Pulse, z: float, gamma: float) -> None:
        self._pulse, self._z, self._gamma = pulse, np.array([z]), gamma
        faint = _SMALL_TIP_RAD / (gamma * pulse.dt_s * float(np.abs(pulse.rf_t).sum()))
        self.flip, self.proportional_flip = self._flip(1.0), self._flip(faint) / faint

    def _flip(self, scale: float) -> float:
        return float(flips_at(self._pulse, self._z, self._gamma, Condition(scale))[0])

    @property
    def overturns(self) -> bool:
        """Whether it turns past 180 degrees, in proportion to B1."""
        angles = np.minimum(_PROPORTION_PROBES_RAD, self.proportional_flip).tolist()
        return self.proportional_flip > math.pi and all(
            abs(self._flip(angle / self.proportional_flip) - folded(angle)) < _PROPORTION_ERROR * angle
            for angle in angles
        )

    @property
    def turn(self) -> float:
        """The flip angle, with any half turns that it has passed."""
        if not self.overturns:
            return self.flip
        whole = math.tau * round(self.proportional_flip / math.tau)
        return whole + math.copysign(self.flip, self.proportional_flip - whole)

    @property
    def adiabatic(self) -> bool:
        drifts = (abs(self._flip(scale) - self.flip) for scale in _ADIABATIC_SCALES)
        return not self.overturns and all(drift < _ADIABATIC_DRIFT * self.flip for drift in drifts)


def identify(pulse: Pulse, gamma: float) -> PulseIdentity:
    """The bands of a pulse along its gradient or, if it has none, along frequency, in the whole of its spectrum."""
    selective = bool(pulse.gradient_t_per_m.any())
    pulse = pulse if selective else against_frequency(pulse, gamma)
    z, spectrum = small_tip_spectrum(pulse, gamma)
    if not selective and (rotation := _adiabatic_rotation(pulse, gamma, z, spectrum)):
        return PulseIdentity(False, (rotation,), True)
    # Past 180 degrees the middle of a band falls below its side lobes, so the bands are sought at 90.
    strongest = _Spin(pulse, bands_of(z, spectrum)[0].centre, gamma)
    scale = math.pi / 2 / strongest.proportional_flip if strongest.overturns else 1.0
    searched = replace(pulse, rf_t=scale * pulse.rf_t)
    lobes = bands_of(*(_along_gradient if selective else _along_frequency)(searched, gamma, z, spectrum))
    least = _SLICE_SHARE * lobes[0].height
    lobes.sort(key=lambda lobe: (lobe.height < least, abs(lobe.centre)))
    bands = tuple(_band(pulse, searched, gamma, lobe, lobe.height >= least) for lobe in lobes[:_MAX_BANDS])
    return PulseIdentity(selective, bands, _Spin(pulse, bands[0].centre, gamma).adiabatic)


def _along_gradient(
    pulse: Pulse, gamma: float, z: FloatArray, spectrum: FloatArray
) -> tuple[FloatArray, FloatArray]:
    near = spectrum[np.abs(z) <= REACH_M].max() >= _SLICE_SHARE * spectrum.max()
    reach = REACH_M if near else REACH_M + abs(z[spectrum.argmax()])
    fringes = reach * gamma * pulse.dt_s * np.abs(pulse.gradient_t_per_m).sum() / math.pi
    points = min(max(math.ceil(POINTS_PER_FRINGE * fringes), _MIN_POINTS), _MAX_POINTS) | 1
    z = np.linspace(-reach, reach, points)
    return z, flips_at(pulse, z, gamma)


def _along_frequency(
    pulse: Pulse, gamma: float, z: FloatArray, spectrum: FloatArray
) -> tuple[FloatArray, FloatArray]:
    nearby = maximum_filter1d(spectrum, 2 * POINTS_PER_FRINGE)
    chosen = np.argsort(-nearby)[: min(np.count_nonzero(nearby >= _FAINT * nearby.max()), _MAX_POINTS)]
    flips = np.zeros(z.size)
    flips[chosen] = flips_at(pulse, z[chosen], gamma)
    return z, flips


def _band(pulse: Pulse, searched: Pulse, gamma: float, lobe: Lobe, main: bool) -> Band:
    """A lobe, measured again on a grid of its own."""
    if lobe.ends:
        z = lobe.centre + np.linspace(-lobe.width, lobe.width, 401)
        again = bands_of(z, flips_at(searched, z, gamma))
        lobe = min(again, key=lambda each: abs(each.centre - z.mean()))
    # A centre within a thousandth of a width of zero is zero, but for the grid.
    centre = 0.0 if abs(lobe.centre) < 1e-3 * lobe.width else lobe.centre
    spin = _Spin(pulse, centre, gamma)
    if lobe.ends and spin.flip > _NEARLY_INVERTED_RAD and spin.overturns:
        z = centre + np.linspace(-_SHIFT, _SHIFT, 201) * lobe.width
        spin = _Spin(pulse, float(z[flips_at(pulse, z, gamma).argmax()]), gamma)
    return Band(centre, lobe.width if lobe.ends else math.nan, spin.turn, main)


def _adiabatic_rotation(pulse: Pulse, gamma: float, z: FloatArray, spectrum: FloatArray) -> Band | None:
    """The band of a half passage or a BIR pulse, which turns spins further beside its band than in it."""
    size = np.abs(pulse.rf_t)
    if size[[0, -1]].max() < _STRONG_END * size.max():
        return None
    for centre, most in (0.0, LARGEST_EXCITATION_RAD), (np.average(z, weights=spectrum**2), math.pi):
        spin = _Spin(pulse, float(centre), gamma)
        if spin.flip <= most and spin.adiabatic:
            offsets = np.linspace(-1, 1, _MIN_POINTS) * np.ptp(z[spectrum >= spectrum.max() / 2])
            kept = 1 - np.abs(flips_at(pulse, centre + offsets, gamma) / spin.flip - 1)
            return Band(float(centre), full_width(offsets, kept), spin.flip, True)
    return None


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


def centre_of(pulse: Pulse, identity: PulseIdentity, purpose: Purpose, gamma: float) -> float:
    """`centre_s` in the slices, or in the middle of a non-selective pulse's band."""
    if identity.selective:
        return centre_s(pulse, purpose, np.array(identity.centres), gamma)
    return centre_s(against_frequency(pulse, gamma), purpose, np.array(identity.centres[:1]), gamma)
