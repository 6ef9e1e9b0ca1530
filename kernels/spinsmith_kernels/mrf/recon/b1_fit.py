"""B1 from the fingerprints themselves: whether a scan can tell it, and a smooth map of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.sensitivity import BRAIN, information
from spinsmith_kernels.mrf.recon.subspace import Signals

FITTED_B1 = 0.6, 1.4
"""The range in a head at 3 T, with room for noise."""
_MOST_PENALTY = 1.6
"""The factor by which an unknown B1 may raise the noise of T1 and T2. The standard schedule's is over 2."""
_WIDTH = 0.01
"""Of the smoothing, as a share of the image: 3 mm in a head, over which B1 changes by a per cent or two."""


def encodes_b1(signals: Signals) -> bool:
    """Whether, by the Cramér-Rao bound, a scan finds B1 at least as well as T2, and at little cost to T1 and T2."""
    for matrix in information(signals, BRAIN):
        if not np.linalg.cond(matrix) < 1e12:
            return False
        known, unknown = (np.sqrt(np.linalg.inv(matrix[:n, :n]).diagonal()[2:]) for n in (4, 5))
        if np.any(unknown[:2] > _MOST_PENALTY * known) or unknown[2] > unknown[1]:
            return False
    return True


def smooth_b1(table: CoefficientTable, voxels: NDArray[Any], shape: tuple[int, int]) -> FloatArray:
    """B1 for each of a slice's `voxels` (count, rank): their own fits, averaged by their energy."""
    b1, energy = table.match(voxels)[2], np.linalg.norm(voxels, axis=1).astype(float) ** 2
    # Fluid is bright, but tells B1 no better than tissue does.
    weights = np.minimum(energy, np.sum(energy**2) / (energy.sum() or 1.0) / 2)
    total, weight = (gaussian_filter(v.reshape(shape), _WIDTH * max(shape)) for v in (weights * b1, weights))
    return np.divide(total, weight, out=np.ones(shape), where=weight > 0).ravel()
