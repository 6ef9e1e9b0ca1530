"""The train of pulses of a FISP fingerprinting scan."""

import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray

MIN_PULSES, MAX_PULSES = 8, 20_000
INVERTED_MZ = -0.95
"""What an adiabatic inversion leaves in brain tissue, and so the default `initial_mz`."""
_LEAST_INVERSION_DEG = 150.0
"""Published trains tip by at most 90 degrees, so a first pulse beyond this is meant to invert."""


@dataclass(frozen=True)
class Schedule:
    """Flip angle and RF phase in radians, TR and TE in seconds: one value of each for every pulse."""

    flip: FloatArray
    phase: FloatArray
    tr: FloatArray
    te: FloatArray

    def __post_init__(self) -> None:
        shapes = [np.shape(column) for column in (self.flip, self.phase, self.tr, self.te)]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1 or not self.flip.size:
            raise ValueError(f"flip, phase, tr and te should be vectors of one length, not {shapes}")

    @property
    def pulses(self) -> int:
        """The number of pulses."""
        return len(self.flip)

    @property
    def duration(self) -> float:
        """The sum of the TRs, in seconds."""
        return float(self.tr.sum())


_LOBE_PULSES, _REST_PULSES = 200, 10
_LOBE_PEAKS_DEG = 35.0, 45.0, 70.0, 45.0, 25.0
_LEAST_FLIP_DEG = 5.0
_TR_RANGE = 11.5e-3, 14.5e-3
_TR_WAVELENGTH = 64


def standard_schedule(pulses: int, te: float = 2e-3) -> Schedule:
    """A schedule in the style of Jiang et al. 2015, the usual starting point of FISP fingerprinting.

    Flip angles follow half sines of 200 pulses, with ten pulses of rest between them. TRs follow Perlin
    noise between 11.5 and 14.5 ms. A shorter schedule is the start of a longer one.
    """
    lobe, place = np.divmod(np.arange(pulses), _LOBE_PULSES + _REST_PULSES)
    peak = np.array(_LOBE_PEAKS_DEG)[lobe % len(_LOBE_PEAKS_DEG)]
    arch = _LEAST_FLIP_DEG + (peak - _LEAST_FLIP_DEG) * np.sin(np.pi * (place + 1) / _LOBE_PULSES)
    flip = np.deg2rad(np.where(place < _LOBE_PULSES, arch, 0.0))
    position = np.arange(pulses) / _TR_WAVELENGTH
    noise = np.clip(1.6 * _perlin_noise(position) + 0.8 * _perlin_noise(2 * position + 0.5), -1, 1)
    tr = np.round(np.interp(noise, [-1, 1], _TR_RANGE), 5)
    return Schedule(flip, np.zeros(pulses), tr, np.full(pulses, te))


def _perlin_noise(position: FloatArray) -> FloatArray:
    """Smooth noise within +-1/2. Slopes come from a formula, so no library's generator can change them."""
    cell, offset = np.divmod(position, 1.0)
    left, right = (2 * ((corner + 1) ** 2 * (np.sqrt(5) - 1) / 2 % 1) - 1 for corner in (cell, cell + 1))
    blend = offset**3 * (6 * offset**2 - 15 * offset + 10)
    return np.asarray((1 - blend) * left * offset + blend * right * (offset - 1))


def stepped_echo_times(te: float, step: float, pulses: int, arms: int) -> FloatArray:
    """Every other one is longer by `step`, and each of so many `arms`, played in turn, has both by turns."""
    visit, arm = np.divmod(np.arange(pulses), arms)
    return np.asarray(te + step * ((arm + visit) % 2))


def inverts_itself(schedule: Schedule) -> bool:
    """Whether a schedule opens with an inversion of its own."""
    return abs(math.remainder(math.degrees(schedule.flip[0]), 360)) >= _LEAST_INVERSION_DEG


CURVE_TITLES = {"flip_deg": "Flip angle (°)", "tr_ms": "TR (ms)", "phase_deg": "RF phase (°)"}


def columns(schedule: Schedule) -> dict[str, FloatArray]:
    """A schedule in the units of its file."""
    flip, phase = np.rad2deg([schedule.flip, schedule.phase])
    table = {"flip_deg": flip, "phase_deg": phase, "tr_ms": schedule.tr * 1000, "te_ms": schedule.te * 1000}
    # Rounding undoes the last bit that a change of units costs.
    return {name: np.round(values, 10) + 0.0 for name, values in table.items()}
