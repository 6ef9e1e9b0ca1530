"""Pulseq's sense of frequency and position. All that writes or reads a file's RF takes it from here.

In a file, a stronger field advances the phase. A positive `freq_offset`, or an RF phase that rises with time,
meets the spins above the scanner's frequency: under a positive gradient, those at a positive position.

The kernels follow `dM/dt = gamma M x B`, in which a stronger field retards the phase. So a file's RF is the
complex conjugate of theirs, and a kernel that plays a file's RF as it stands sees each position mirrored.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FILE, KERNELS = 1, -1
"""The two senses: which way a stronger field turns the phase."""


def converted(rf: NDArray[np.complex128], source: int, target: int) -> NDArray[np.complex128]:
    """RF of one sense, as it is written in another."""
    return rf if source == target else rf.conj()


def carrier(cycles: NDArray[np.floating[Any]], sense: int = FILE) -> NDArray[np.complex128]:
    """The factor by which RF follows spins that have run so many cycles ahead of those at the isocentre.

    That is a frequency offset times the time, or a position times the gradient's integral.
    """
    return np.asarray(np.exp(2j * np.pi * sense * cycles))


def frequency_of(position: float, gradient: float) -> float:
    """The `freq_offset` that selects a position in metres, under a gradient in hertz per metre."""
    return FILE * gradient * position


def position_of(frequency: float, gradient: float) -> float:
    """The inverse of `frequency_of`."""
    return frequency / frequency_of(1.0, gradient)


def as_kernels_see(position: float) -> float:
    """Where a kernel finds a file's slice, if it plays the file's RF as it stands."""
    return FILE * KERNELS * position
