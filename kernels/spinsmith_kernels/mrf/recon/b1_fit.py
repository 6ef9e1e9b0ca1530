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
"""A bound beyond this is set by rounding errors."""
_WIDTH = 0.01
"""Of the smoothing, as a share of the image: 3 mm in a head, over which B1 changes by a per cent or two."""


def encodes_b1(model: SignalModel) -> bool:
    """Whether, by the Cramér-Rao bound, a scan finds B1 at least as well as T2, and at little cost to T1 and T2."""
    bounds = cramer_rao(model, BRAIN, (*TIMES, "b1"))
    is_cheap = np.all(bounds[:, :2] <= _MOST_PENALTY * cramer_rao(model, BRAIN, TIMES))
    return bool(is_cheap and np.all(bounds[:, 2] <= np.minimum(bounds[:, 1], _UNTOLD)))


def smooth_b1(table: CoefficientTable, voxels: NDArray[Any], inside: BoolArray) -> FloatArray:
    """B1 for the `voxels` (count, rank) that are `inside` a slice: their own fits, averaged by their energy."""
    b1, energy = table.match(voxels).b1, np.linalg.norm(voxels, axis=1).astype(float) ** 2
    # Fluid is bright, but tells B1 no better than tissue does.
    weights, images = (
        np.minimum(energy, np.sum(energy**2) / (energy.sum() or 1.0) / 2),
        np.zeros((2, *inside.shape)),
    )
    images[:, inside] = weights * b1, weights
    total, weight = (gaussian_filter(image, _WIDTH * max(inside.shape))[inside] for image in images)
    return np.asarray(np.divide(total, weight, out=np.ones(len(b1)), where=weight > 0))


def b1_voxels(shape: tuple[int, ...]) -> float:
    """How many voxels `smooth_b1` averages."""
    return 4 * np.pi * (_WIDTH * max(shape)) ** 2
