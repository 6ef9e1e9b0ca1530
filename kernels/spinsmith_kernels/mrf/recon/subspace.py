"""The signal of a tissue in a scan, and the subspace that such signals share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray

Signals = Callable[[FloatArray], NDArray[Any]]
"""A signal model's `signals`: from tissues (4, count) to their fingerprints (count, frames) at unit m0."""

_OVERSAMPLING = 16
"""Spare columns of the random sketch; Halko et al. 2011 find that 5 to 10 already suffice."""
_LEAST_RANK = 3
"""A voxel has three unknowns: T1, T2 and its density."""


def unit_rows(rows: NDArray[Any]) -> NDArray[Any]:
    """The rows at unit length; rows of zeros stay so."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def least_rank(losses: FloatArray, loss: float) -> int:
    """The least rank that loses at most `loss`, or else the highest, by the `losses` of `temporal_basis`."""
    return min(len(losses), max(_LEAST_RANK, 1 + int(np.count_nonzero(losses > loss))))


def temporal_basis(
    signals: NDArray[Any], most: int, rng: np.random.Generator, weights: FloatArray | None = None
) -> tuple[NDArray[Any], FloatArray]:
    """Up to `most` orthonormal rows (rank, frames) that best span the signals, by a randomised SVD.

    With them comes the share of the normalised signals' energy that is lost at each rank from 1 on.
    Any `weights` are factors on the normalised signals.
    """
    atoms = unit_rows(signals)
    if weights is not None:
        atoms = atoms * weights[:, None].astype(np.float32)
    sketch = rng.standard_normal((min(most + _OVERSAMPLING, *atoms.shape), len(atoms)), np.float32) @ atoms
    for _ in range(2):
        rows = np.linalg.qr(sketch.T)[0].T
        columns = np.linalg.qr(atoms @ rows.conj().T)[0]
        sketch = columns.conj().T @ atoms
    _, singular, rows = np.linalg.svd(sketch.astype(np.result_type(sketch, float)), full_matrices=False)
    outside = np.linalg.norm(atoms - columns @ sketch) ** 2
    beyond = np.append(np.cumsum(singular[::-1] ** 2)[::-1][1:], 0) + outside
    return rows[:most].astype(atoms.dtype), beyond[:most] / (np.sum(singular**2) + outside or 1.0)
