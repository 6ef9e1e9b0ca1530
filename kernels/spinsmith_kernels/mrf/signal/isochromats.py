"""FISP by evenly dephased spins in double precision: appendix A of Jordan et al. 2021, which defines the cost."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.mrf.signal.schedule import Schedule

SPINS = 400
# Fewer spins differ only by an echo that has spent one TR per spin in the plane: at most exp(-20).
_DECAY_LENGTHS = 20
_BLOCK, _PULSES_AT_ONCE = 32, 24
"""The decays and sums of so many tissues and pulses take 24 kB, and stay in the first cache."""


def simulate_spins(
    schedule: Schedule, t1: ArrayLike, t2: ArrayLike, initial_mz: float = -0.95
) -> NDArray[Any]:
    """Signals (tissues, pulses) at unit m0, as the mean over 400 spins; T1 and T2 are in seconds.

    The signal is `(Mx + i My) / i` at each TE, in the frame in which equation 4 turns the spins. So it is
    real, and has a real type, when every RF phase is zero.
    """
    t1, t2 = np.broadcast_arrays(np.ravel(t1).astype(float), np.ravel(t2).astype(float))
    phased = bool(schedule.phase.any())
    signals = np.empty((len(t1), schedule.pulses), complex if phased else float)
    turns = np.array([f(angle) for angle in (schedule.flip, schedule.phase) for f in (np.cos, np.sin)])
    order, (tr, te) = np.argsort(t2, kind="stable"), np.array([schedule.tr, schedule.te], float)
    for start in range(0, len(order), _BLOCK):
        chosen = order[start : start + _BLOCK]
        padded = np.resize(chosen, _BLOCK)
        spins = min(SPINS, 2 * math.ceil(_DECAY_LENGTHS * t2[chosen[-1]] / tr.min() / 2) + 2)
        twists = 2 * np.pi * (np.arange(spins) + 0.5) / spins - np.pi
        if not phased:
            twists = twists[: spins // 2]  # The other half are their mirror images.
        e1, e2 = _decay(tr, t1[padded]), _decay(tr, t2[padded])
        x, y = _evolve(turns, e1, e2, twists, float(initial_mz), phased)
        echoes = (y - 1j * x if phased else y) * _decay(te, t2[padded])
        signals[chosen] = echoes.T[: len(chosen)]
    return signals


@kernel
def _decay(times: FloatArray, constants: FloatArray) -> FloatArray:
    """exp(-time / constant) as (pulses, tissues). Neighbours often repeat a time or a constant."""
    decays = np.empty((len(times), len(constants)))
    for p in range(len(times)):
        for i in range(len(constants)):
            if p and times[p] == times[p - 1]:
                decays[p, i] = decays[p - 1, i]
            elif i and constants[i] == constants[i - 1]:
                decays[p, i] = decays[p, i - 1]
            else:
                decays[p, i] = math.exp(-times[p] / constants[i])
    return decays


@kernel
def _evolve(
    turns: FloatArray, e1: FloatArray, e2: FloatArray, twists: FloatArray, initial_mz: float, phased: bool
) -> tuple[FloatArray, FloatArray]:
    # The tissues are on the vector lanes. Spins are independent, so each in turn runs through a few pulses.
    pulses, cosines, sines = len(e1), np.cos(twists), np.sin(twists)
    sum_x, sum_y = np.zeros((pulses, _BLOCK)), np.zeros((pulses, _BLOCK))
    kept, m = np.zeros((len(twists), 3 * _BLOCK)), np.empty(3 * _BLOCK)
    kept[:, 2 * _BLOCK :] = initial_mz
    for first in range(0, pulses, _PULSES_AT_ONCE):
        for spin in range(len(twists)):
            cos, sin = cosines[spin], sines[spin]
            for i in range(3 * _BLOCK):
                m[i] = kept[spin, i]
            for p in range(np.uintp(first), np.uintp(min(first + _PULSES_AT_ONCE, pulses))):
                cos_flip, sin_flip, cos_phase, sin_phase = turns[0, p], turns[1, p], turns[2, p], turns[3, p]
                for i in range(e1.shape[1]):
                    u, v, w = m[i], m[_BLOCK + i], m[2 * _BLOCK + i]
                    along = sin_phase * u + cos_phase * v if phased else v
                    m[2 * _BLOCK + i] = (cos_flip * w - sin_flip * along - 1) * e1[p, i] + 1
                    if phased:
                        gain = (cos_flip - 1) * along + sin_flip * w
                        u, v = u + sin_phase * gain, v + cos_phase * gain
                        sum_x[p, i] += u
                    else:
                        v = cos_flip * v + sin_flip * w
                    sum_y[p, i] += v
                    m[i], m[_BLOCK + i] = (cos * u - sin * v) * e2[p, i], (sin * u + cos * v) * e2[p, i]
            for i in range(3 * _BLOCK):
                kept[spin, i] = m[i]
    return sum_x / len(twists), sum_y / len(twists)
