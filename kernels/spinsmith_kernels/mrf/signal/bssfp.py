"""Balanced SSFP, in which one spin stands for a voxel: the sequence of the first fingerprinting scans."""

import numpy as np
from numpy.typing import ArrayLike

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray, IntArray
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.mrf.scan.schedule import Schedule

_VALUES_AT_ONCE = 1 << 20


def simulate_bssfp(
    schedule: Schedule, t1: ArrayLike, t2: ArrayLike, off_resonance: ArrayLike, initial_mz: float = -0.95
) -> Complex64Array:
    """Signals (tissues, pulses) at unit m0; T1 and T2 are in seconds, the off-resonance f in hertz.

    The signal is `(Mx + i My) / i` at each TE, as for FISP, and turns by `exp(-2 pi i f t)` between pulses.
    """
    columns = np.broadcast_arrays(*(np.ravel(column).astype(float) for column in (t1, t2, off_resonance)))
    signals = np.empty((len(columns[0]), schedule.pulses), np.complex64)
    flips, axes = np.exp(1j * schedule.flip), np.exp(1j * schedule.phase)
    times, step = np.array([schedule.tr, schedule.te]), max(1, _VALUES_AT_ONCE // schedule.pulses)
    for start in range(0, len(signals), step):
        # A dictionary repeats few values, so each one's exponentials are taken once.
        found = [np.unique(column[start : start + step], return_inverse=True) for column in columns]
        t1s, t2s, offsets = (values[:, None, None] for values, _ in found)
        e1, e2, turns = np.exp(-times[:1] / t1s), np.exp(-times / t2s), np.exp(-2j * np.pi * offsets * times)
        which = np.array([index for _, index in found])
        _evolve(flips, axes, e1, e2, turns, which, float(initial_mz), signals[start : start + step])
    return signals


@kernel
def _evolve(
    flips: ComplexArray,
    axes: ComplexArray,
    e1: FloatArray,
    e2: FloatArray,
    turns: ComplexArray,
    which: IntArray,
    initial_mz: float,
    out: Complex64Array,
) -> None:
    for tissue in range(len(out)):
        recovery, decay, turn = e1[which[0, tissue]], e2[which[1, tissue]], turns[which[2, tissue]]
        plane, z = 0j, initial_mz
        for p in range(len(flips)):
            along = (plane * axes[p]).real
            plane += ((flips[p].real - 1) * along + flips[p].imag * z) * axes[p].conjugate()
            z = (flips[p].real * z - flips[p].imag * along - 1) * recovery[0, p] + 1
            out[tissue, p] = plane * (decay[1, p] * turn[1, p])
            plane *= decay[0, p] * turn[0, p]
