"""A parallel-transmit pulse for spins that precess the other way than in its design."""

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.hardware.gradients import GradientSystem
from spinsmith_workers.kinds.ptx.sections.waveforms import Pulse


def played_backwards(pulses: list[Pulse], system: GradientSystem, selective: bool) -> list[Pulse]:
    """Pulses that give the same flip angle at every place and frequency, with the same channel phases.

    Reversing both time and the precession turns the Cayley-Klein parameters (a, b) into (a*, b). The phase of Mxy
    then differs by the whole moment of the gradients, which a last lobe takes back.
    """
    areas = [-_moment(pulse, selective) for pulse in pulses]
    sizes = [float(np.linalg.norm(area)) for area in areas]
    steps = system.samples_for(max(sizes)) if any(sizes) else 0
    reversed_pulses = []
    for pulse, area, size in zip(pulses, areas, sizes, strict=True):
        lobe = np.outer(np.pad(system.lobe(size, steps), (1, 0)), 1e3 * area / (size or 1.0))
        rf = np.pad(pulse.rf[::-1], ((0, len(lobe)), (0, 0)))
        reversed_pulses.append(Pulse(rf, np.concatenate([pulse.gradient_mt_per_m[::-1], lobe]), pulse.dt_s))
    return reversed_pulses


def _moment(pulse: Pulse, selective: bool) -> FloatArray:
    """In T s/m. A slice that comes without a rewinder, as for refocusing, gets none."""
    moment = pulse.gradient_mt_per_m.sum(axis=0) * pulse.dt_s / 1e3
    after = pulse.gradient_mt_per_m[np.flatnonzero(pulse.rf.any(axis=1))[-1] :, 2]
    if selective and after.min() * after.max() >= 0:
        moment[2] = 0.0
    return np.asarray(moment)
