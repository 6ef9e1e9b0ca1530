"""Where each band of a pulse lies, and how wide it is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.analysis.body import full_width
from spinsmith_kernels.pulse.analysis.diagnostics import signal_at
from spinsmith_kernels.pulse.analysis.identification import (
    LARGEST_REFOCUSING_RAD,
    Band,
    PulseIdentity,
    against_frequency,
    flips_at,
)
from spinsmith_kernels.pulse.problem import DesignProblem, Purpose
from spinsmith_kernels.pulse.waveform import Condition, Pulse

B1_SCALES = np.linspace(0, 2, 101)
_ENOUGH = 0.95
"""The share of the ideal signal that defines `least_b1_scale`."""
_POINTS = 801
_RIM = 0.75
"""In widths from its middle: between the edge of a band and the first side lobe of a hard pulse."""


@dataclass(frozen=True, eq=False)
class BandProfiles:
    """Positions are in metres or, without a gradient, in hertz."""

    pulse: Pulse
    identity: PulseIdentity
    purpose: Purpose
    gamma: float

    def flips(self, places: FloatArray) -> FloatArray:
        """The angle from the z axis at some places."""
        along = self.pulse if self.identity.selective else against_frequency(self.pulse, self.gamma)
        return flips_at(along, places, self.gamma)

    def rough_width(self, band: Band) -> float:
        """Four cycles over the pulse, for a band that does not end."""
        return float(np.nan_to_num(band.flip_width, nan=4 / self.pulse.duration_s))

    def around(self, band: Band) -> FloatArray:
        """Places on both sides of a band. Far past 180 degrees, it widens to the frequency of its B1."""
        reach = self.rough_width(band)
        if not self.identity.selective:
            reach = max(reach, band.flip_rad / math.tau / self.pulse.duration_s)
        return np.asarray(band.centre + np.linspace(-2, 2, _POINTS) * reach)

    @cached_property
    def grid(self) -> FloatArray:
        """Places around each band, and between them."""
        places = np.concatenate([self.around(band) for band in self.identity.bands])
        between = np.linspace(places.min(), places.max(), _POINTS)
        return np.union1d(places, between) if len(self.identity.bands) > 1 else places

    @cached_property
    def widths(self) -> list[float]:
        """Of each band, at half of its own signal."""
        return [self._width(band) for band in self.identity.bands]

    def _width(self, band: Band) -> float:
        places = self.around(band)
        flips, tips = self.flips(places), self.purpose == "excitation" and band.flip_rad < math.pi
        signal = np.sin(flips) if tips else np.sin(flips / 2) ** 2
        middle = signal[_POINTS // 2]
        if band.flip_rad <= LARGEST_REFOCUSING_RAD:
            return full_width(places, signal / max(middle, 1e-300))
        # The band breaks up into rings. Until its middle is nearly back at rest, its side lobes stay apart from it.
        if band.flip_rad < math.tau and middle >= signal.max() / 4:
            signal = signal * (np.abs(places - band.centre) <= _RIM * self.rough_width(band))
        return float(np.ptp(places[signal >= signal.max() / 2]))


def spectral_figures(
    problem: DesignProblem, pulse: Pulse, hertz: FloatArray, offset: float, fat_hz: float
) -> dict[str, float]:
    """The metrics of a pulse without a gradient, which has been through `against_frequency`.

    `hertz` is a grid with the middle of the band in its middle. The loss off resonance is taken `offset` from there.
    """
    middle = hertz[hertz.size // 2]
    by_b1 = np.array(
        [signal_at(problem, pulse, np.array([middle]), Condition(scale))[0] for scale in B1_SCALES]
    )
    short = np.flatnonzero(by_b1[B1_SCALES <= 1] < _ENOUGH)[-1]
    rising = slice(short, short + 2)
    low, high, fat = signal_at(problem, pulse, np.array([middle - offset, middle + offset, fat_hz]))
    return {
        "bandwidth_hz": full_width(hertz, signal_at(problem, pulse, hertz)),
        "off_resonance_loss": max(1 - min(low, high), 0.0),
        "b1_loss": max(1 - np.interp([0.9, 1.1], B1_SCALES, by_b1).min(), 0.0),
        "least_b1_scale": np.interp(_ENOUGH, by_b1[rising], B1_SCALES[rising])
        if B1_SCALES[short] < 1
        else math.nan,
        "fat_signal": fat,
    }
