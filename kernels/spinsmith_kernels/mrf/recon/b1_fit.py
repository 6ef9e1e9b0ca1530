"""B1 from the fingerprints themselves: whether a scan can tell it, and a smooth map of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.measurability import BRAIN
from spinsmith_kernels.mrf.signal.fisher import cramer_rao
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TIMES

FITTED_B1 = 0.6, 1.4
"""The range in a head at 3 T, with room for noise."""
_MOST_PENALTY = 1.6
"""The factor by which an unknown B1 may raise the noise of T1 and T2. The standard schedule's is over 2."""
_UNTOLD = 1e3
"""A Cramér-Rao bound beyond this is set by rounding errors, and means that B1 has no effect."""
_WIDTH, _ROUNDS = 0.05, 4
"""The width of the smoothing as a share of the image, and how often it is applied. The width is 15 mm in a head. That
spans several tissues, whose errors then cancel."""
_MIXED_T2, _MIXED_WEIGHT = 0.15, 0.5
"""A voxel with a T2 of over so many seconds counts by this weight. It mostly mixes tissue with fluid, and reads B1 a
few per cent too high."""


def encodes_b1(model: SignalModel) -> bool:
    """Whether, by the Cramér-Rao bound, a scan finds B1 at least as well as T2, and at little cost to T1 and T2."""
    bounds = cramer_rao(model, BRAIN, (*TIMES, "b1"))
    is_cheap = np.all(bounds[:, :2] <= _MOST_PENALTY * cramer_rao(model, BRAIN, TIMES))
    return bool(is_cheap and np.all(bounds[:, 2] <= np.minimum(bounds[:, 1], _UNTOLD)))


def smooth_b1(table: CoefficientTable, voxels: NDArray[Any], inside: BoolArray) -> FloatArray:
    """B1 for the `voxels` (count, rank) that are `inside` a slice: their own fits, averaged by their energy.

    What the mean leaves is averaged again and added, so that the field's peak and its slope at the rim are kept.
    """
    own, energy = table.match(voxels), np.linalg.norm(voxels, axis=1).astype(float) ** 2
    # Fluid is bright, but tells B1 no better than tissue does.
    weights = np.minimum(energy, np.sum(energy**2) / (energy.sum() or 1.0) / 2)
    weights *= np.where(own.t2 > _MIXED_T2, _MIXED_WEIGHT, 1)

    def summed(values: FloatArray) -> FloatArray:
        image = np.zeros(inside.shape)
        image[inside] = weights * values
        return np.asarray(gaussian_filter(image, _WIDTH * max(inside.shape))[inside])

    b1 = np.ones(len(voxels))
    weight = np.maximum(summed(b1), 1e-300)
    for _ in range(_ROUNDS):
        b1 = b1 + summed(own.b1 - b1) / weight
    return b1


def b1_voxels(shape: tuple[int, ...]) -> float:
    """About how many voxels `smooth_b1` averages."""
    return 4 * np.pi * (_WIDTH * max(shape)) ** 2 / _ROUNDS
