"""Voxels that are mostly noise. Their best match is any atom at all, so they get the mean of all that fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.recon.overlaps import Overlaps
from spinsmith_kernels.mrf.recon.subspace import unit_rows

FOREGROUND = 0.08
"""The object is where the signal has over this share of its 99th percentile. That is under the faintest tissue beside
fluid, and over the ringing in air."""
MOST_ATOMS = 256
"""A faint voxel is compared with so many atoms, since it cannot tell closer ones apart."""
NOISE_GAIN = 2.0
"""Undoing the aliasing raises the gridded noise by about this, in the directions that the data fix least."""
_CLEAR = 10.0
"""At so many times the noise, a voxel's best match lies near its tissue."""
_VOXELS_AT_ONCE = 512
"""Their scores stay in the cache."""


def faint_length(images: Complex64Array, noise: float) -> float:
    """The length under which a voxel of `images` (rank, rows, columns) is neither foreground nor clear of noise."""
    return min(_CLEAR * noise, FOREGROUND * float(np.percentile(np.linalg.norm(images, axis=0), 99)))


def posterior_times(voxels: NDArray[Any], atoms: NDArray[Any], times: FloatArray, noise: float) -> FloatArray:
    """T1 and T2, as rows: the geometric mean of the atoms' `times` (2, atoms), by their likelihood in each voxel."""
    overlaps = Overlaps(unit_rows(atoms))
    summed = np.vstack([np.log(times), np.ones(len(atoms))]).astype(np.float32)

    def mean_logs(some: NDArray[Any]) -> Float32Array:
        scores = overlaps.of(some / noise).T
        scores -= scores.max(axis=0)
        # The floor keeps the exponential clear of denormal numbers, which are slow.
        sums = summed @ np.exp(np.maximum(scores, -30, out=scores), out=scores)
        return np.asarray(sums[:2] / sums[2])

    runs = np.split(voxels, range(_VOXELS_AT_ONCE, len(voxels), _VOXELS_AT_ONCE))
    return np.asarray(np.exp(np.hstack(spread(mean_logs, runs)).astype(float)))
