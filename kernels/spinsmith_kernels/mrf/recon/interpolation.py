"""FLOR II (Mazor et al., section II.D): values between those of the dictionary."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.recon.compressed_dictionary import Dictionary
from spinsmith_kernels.mrf.recon.subspace import unit_rows

FOLD = 4
"""Interpolated atoms to one step of the dictionary."""
THRESHOLD = 1e-4
"""Atoms within this of the best correlation are averaged."""
_REACH = 2
"""The window reaches so many atoms to each side of a match."""
_MOST_MOVES = 8
_VALUES_AT_ONCE = 1 << 22

_STEPS = np.arange(-_REACH, _REACH + 1)
_PLACES = np.arange(-_REACH * FOLD, _REACH * FOLD + 1) / FOLD
_LINEAR = np.maximum(1 - np.abs(_PLACES[:, None] - _STEPS), 0)
_BILINEAR = np.kron(_LINEAR, _LINEAR)


def interpolate(
    dictionary: Dictionary, voxels: NDArray[Any], atoms: IntArray, threshold: float = THRESHOLD
) -> FloatArray:
    """T1 and T2, as rows, for `voxels` (count, rank) whose best matches are `atoms`.

    Only a window round each match is interpolated, linearly in log T1 and log T2. It follows the best
    interpolated atom, which can lie several fine steps of one axis away when the other axis is coarse.
    """
    times, centres = np.empty((2, len(voxels))), atoms.copy()
    pending = np.arange(len(voxels))
    step = max(1, _VALUES_AT_ONCE // len(_BILINEAR) // voxels.shape[1])
    for _ in range(_MOST_MOVES):
        before = centres.copy()
        pending = pending[np.argsort(centres[pending], kind="stable")]
        for start in range(0, len(pending), step):
            chosen = pending[start : start + step]
            times[:, chosen], centres[chosen] = _average(
                dictionary, voxels[chosen], centres[chosen], threshold
            )
        pending = np.flatnonzero(centres != before)
    return times


def _average(
    dictionary: Dictionary, voxels: NDArray[Any], centres: IntArray, threshold: float
) -> tuple[FloatArray, IntArray]:
    """The mean times of the well correlated atoms in each window, and the window's next centre."""
    distinct, which = np.unique(centres, return_inverse=True)
    window = dictionary.space.neighbours(distinct, _STEPS)
    missing = window < 0
    window = np.where(missing, distinct[:, None], window)
    coefficients = dictionary.coefficients(window)
    unit = unit_rows(coefficients.astype(np.result_type(coefficients, float)))
    lengths = np.linalg.norm(_BILINEAR @ unit, axis=2)
    lengths[(missing @ _BILINEAR.T > 0) | (lengths == 0)] = np.inf
    products = np.vecdot(unit[which], unit_rows(voxels.astype(complex))[:, None])
    scores = np.sqrt((products.real @ _BILINEAR.T) ** 2 + (products.imag @ _BILINEAR.T) ** 2) / lengths[which]
    near = (scores >= scores.max(axis=1, keepdims=True) - threshold) & np.isfinite(lengths)[which]
    near[~near.any(axis=1), len(_BILINEAR) // 2] = True
    weights = (near @ _BILINEAR) / near.sum(axis=1, keepdims=True)
    around = dictionary.space.atoms(window)
    logs = np.log([around.t1, around.t2])[:, which]
    nearest = _BILINEAR.argmax(axis=1)[scores.argmax(axis=1)]
    return np.exp(np.vecdot(weights, logs)), window[which, nearest]
