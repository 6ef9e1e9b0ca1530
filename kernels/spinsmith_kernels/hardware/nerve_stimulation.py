"""Peripheral nerve stimulation by the SAFE model (Hebrank and Gebhardt 2000): three filters of the slew rate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray


@dataclass(frozen=True)
class SafeAxis:
    """One gradient axis: its filters' time constants in seconds and weights, and the slew rate that stimulates."""

    time_constants: tuple[float, ...]
    weights: tuple[float, ...]
    limit: float
    """In T/m/s: the stimulation limit over the axis's scale factor."""


def peak_stimulation(
    pieces: Iterable[FloatArray], raster: float, axes: Sequence[SafeAxis]
) -> tuple[float, int]:
    """The largest stimulation, where 1 is the limit, and the number of the piece in which it occurs.

    The pieces are (steps, 3) gradients in T/m that follow each other, from rest. The second filter of each axis
    takes the slew rate's magnitude, and the other two its signed value. The axes add in squares.
    """
    from scipy.signal import lfilter  # It takes a second to import, and few jobs need it.

    last, states, peak = np.zeros((1, 3)), np.zeros((3, 3, 1)), (0.0, 0)
    for number, piece in enumerate(pieces):
        slew, last = np.diff(piece, axis=0, prepend=last) / raster, piece[-1:]
        levels = np.zeros((3, len(piece)))
        for index, axis in enumerate(axes):
            for term, (time, weight) in enumerate(zip(axis.time_constants, axis.weights, strict=True)):
                share, rate = raster / (time + raster), slew[:, index]
                smooth, states[index, term] = lfilter(
                    [share], [1, share - 1], np.abs(rate) if term == 1 else rate, zi=states[index, term]
                )
                levels[index] += weight / axis.limit * np.abs(smooth)
        if (level := float(np.linalg.norm(levels, axis=0).max())) > peak[0]:
            peak = level, number
    return peak
