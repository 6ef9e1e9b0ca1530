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
_BLOCK = 32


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
    order = np.argsort(t2, kind="stable")
    for start in range(0, len(order), 8 * _BLOCK):
        chosen = order[start : start + 8 * _BLOCK]
        padded = np.resize(chosen, -(-len(chosen) // _BLOCK) * _BLOCK)
        spins = min(SPINS, 2 * math.ceil(_DECAY_LENGTHS * t2[chosen[-1]] / schedule.tr.min() / 2) + 2)
        twists = 2 * np.pi * (np.arange(spins) + 0.5) / spins - np.pi
        if not phased:
            twists = twists[: spins // 2]  # The other half are their mirror images.
        e1, e2 = _decay(schedule.tr, t1[padded]), _decay(schedule.tr, t2[padded])
        x, y = _evolve(turns, e1, e2, twists, float(initial_mz), phased)
        echoes = (y - 1j * x if phased else y) * _decay(schedule.te, t2[padded])
        signals[chosen] = echoes.transpose(0, 2, 1).reshape(len(padded), -1)[: len(chosen)]
    return signals


def _decay(times: FloatArray, constants: FloatArray) -> FloatArray:
    """exp(-time / constant) as (blocks, pulses, tissues of a block). A grid repeats few constants."""
    distinct, which = np.unique(constants, return_inverse=True)
    table = np.exp(-times / distinct[:, None])[which]
    return np.ascontiguousarray(table.reshape(-1, _BLOCK, len(times)).transpose(0, 2, 1))


@kernel
def _evolve(
    turns: FloatArray, e1: FloatArray, e2: FloatArray, twists: FloatArray, initial_mz: float, phased: bool
) -> tuple[FloatArray, FloatArray]:
    # A block's tissues are on the vector lanes. Spins are independent, so each runs through all the pulses
    # while its state stays in the first cache.
    blocks, pulses, width = e1.shape
    sum_x, sum_y = np.zeros(e1.shape), np.zeros(e1.shape)
    x, y, z = np.empty(width), np.empty(width), np.empty(width)
    for block in range(blocks):
        for twist in twists:
            cos, sin = math.cos(twist), math.sin(twist)
            x[:], y[:], z[:] = 0.0, 0.0, initial_mz
            for p in range(pulses):
                cos_flip, sin_flip, cos_phase, sin_phase = turns[0, p], turns[1, p], turns[2, p], turns[3, p]
                for i in range(width):
                    u, v = x[i], y[i]
                    along = sin_phase * u + cos_phase * v if phased else v
                    gain = (cos_flip - 1) * along + sin_flip * z[i]
                    z[i] = (cos_flip * z[i] - sin_flip * along - 1) * e1[block, p, i] + 1
                    if phased:
                        u, v = u + sin_phase * gain, v + cos_phase * gain
                        sum_x[block, p, i] += u
                    else:
                        v += gain
                    sum_y[block, p, i] += v
                    x[i], y[i] = (cos * u - sin * v) * e2[block, p, i], (sin * u + cos * v) * e2[block, p, i]
    return sum_x / len(twists), sum_y / len(twists)
