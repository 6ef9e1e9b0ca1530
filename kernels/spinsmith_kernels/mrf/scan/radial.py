"""Spokes through the centre of k-space."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.mrf.scan.spiral import golden_step

_OVERSAMPLING = 2
"""Along a spoke, so that nothing beyond the field of view folds into it."""


def spokes(count: int, matrix: int) -> ComplexArray:
    """k (count, samples) in cycles per pixel. They are evenly spread, and each is about 111 degrees from the last."""
    samples, step = _OVERSAMPLING * matrix, count - golden_step(count)
    turns = np.exp(1j * np.pi * (np.arange(count) * step % (2 * count)) / count)
    return np.asarray(turns[:, None] * (np.arange(samples) / samples - 0.5))
