"""Voxels that are mostly noise. Their best match is any atom at all, so they get the mean of all that fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray
from spinsmith_kernels.mrf.recon.subspace import unit_rows

FOREGROUND = 0.08
"""Of the signal's 99th percentile: under the faintest tissue beside fluid, and over the ringing in air."""
MOST_ATOMS = 256
"""Such a voxel cannot tell closer ones apart."""
NOISE_GAIN = 2.0
"""Undoing the aliasing raises the gridded noise by about this, in the directions that the data fix least."""
_CLEAR = 10.0
"""At so many times the noise, a voxel's best match lies near its tissue."""
_VOXELS_AT_ONCE = 4096


def faint_length(images: Complex64Array, noise: float) -> float:
    """The length under which a voxel of `images` (rank, rows, columns) is neither foreground nor clear of noise."""
    return min(_CLEAR * noise, FOREGROUND * float(np.percentile(np.linalg.norm(images, axis=0), 99)))


def posterior_times(voxels: NDArray[Any], atoms: NDArray[Any], times: FloatArray, noise: float) -> FloatArray:
    """T1 and T2, as rows: the geometric mean of the atoms' `times` (2, atoms), by their likelihood in each voxel."""
    unit, logs = unit_rows(atoms).astype(np.complex64).conj().T, np.log(times).T.astype(np.float32)
    found = np.empty((len(voxels), 2))
    for start in range(0, len(voxels), _VOXELS_AT_ONCE):
        products = (voxels[start : start + _VOXELS_AT_ONCE] / noise).astype(np.complex64) @ unit
        scores = products.real**2 + products.imag**2
        # The floor keeps the exponential clear of denormal numbers, which are slow.
        weights = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -30))
        found[start : start + _VOXELS_AT_ONCE] = weights @ logs / weights.sum(axis=1, keepdims=True)
    return np.exp(found.T)
