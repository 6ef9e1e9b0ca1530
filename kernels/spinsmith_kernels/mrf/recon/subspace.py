"""The signal of a tissue in a scan, and the subspace that such signals share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray

_OVERSAMPLING = 16


def unit_rows(rows: NDArray[Any]) -> NDArray[Any]:
    """The rows at unit length; rows of zeros stay so."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def temporal_basis(
    signals: NDArray[Any], most: int, rng: np.random.Generator
) -> tuple[NDArray[Any], FloatArray]:
    """Up to `most` orthonormal rows (rank, frames) that best span the signals, by a randomised SVD.

    With them comes the share of the normalised signals' energy that is lost at each rank from 1 on.
    """
    atoms = unit_rows(signals)
    sketch = rng.standard_normal((min(most + _OVERSAMPLING, *atoms.shape), len(atoms)), np.float32) @ atoms
    for _ in range(2):
        rows = np.linalg.qr(sketch.T)[0].T
        columns = np.linalg.qr(atoms @ rows.conj().T)[0]
        sketch = columns.conj().T @ atoms
    _, singular, rows = np.linalg.svd(sketch.astype(np.result_type(sketch, float)), full_matrices=False)
    outside = np.linalg.norm(atoms - columns @ sketch) ** 2
    beyond = np.append(np.cumsum(singular[::-1] ** 2)[::-1][1:], 0) + outside
    return rows[:most].astype(atoms.dtype), beyond[:most] / (np.sum(singular**2) + outside or 1.0)
