"""The slice of a parallel-transmit pulse that is given as waveforms alone."""

from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.pulse.slice_position import followed_position
from spinsmith_kernels.pulse.waveform import Waveform

_FLAT, _ON_THE_FLAT = 0.01, 0.98
"""A slice's gradient is flat to 1% under 98% of the RF. The rest of the RF may lie on its ramps."""


def selects_slice(pulse: Waveform) -> bool:
    """Whether the third gradient has one strength under the RF."""
    strength, gradient = np.linalg.norm(pulse.rf, axis=1), np.abs(pulse.gradient[:, 2])
    level = gradient[strength.argmax()]
    return bool(strength[np.abs(gradient - level) < _FLAT * level].sum() > _ON_THE_FLAT * strength.sum())


def at_isocentre(pulse: Waveform) -> tuple[Waveform, float]:
    """The pulse that does at the isocentre what this one does in its slice, and that slice's position in metres."""
    slopes = GAMMA_RAD_PER_S_T * pulse.dt * pulse.gradient[:, 2]
    position = followed_position(pulse.rf, (slopes[1:] + slopes[:-1]) / 2)
    remaining = np.cumsum(slopes[::-1])[::-1] - slopes / 2
    return replace(pulse, rf=pulse.rf * np.exp(-1j * position * remaining)[:, None]), position
