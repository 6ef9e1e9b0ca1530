"""The few time courses that span a scan's fingerprints."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues, TissueSpace

RANK_LOSS = 2e-4
"""The share of the tissues' energy that the solver's subspace may leave out. Higher ranks only cost time."""
_WIDE_LOSS = 1e-7
"""The share that the table's subspace may leave out. The table also serves to simulate a scan of the maps to 3e-4."""
_AMPLE_WIDE_RANK = 24
"""Further rows hold only the ripples that large flips leave in fluid, which are finer than the table's steps."""
_WIDENED_LOSS, _MOST_ADDED = 1e-6, 8
"""The share that it may leave out of tissues with a bound pool, whose table holds to 1e-3, and the most rows that are
added for them. They need two to five."""
MOST_RANK = 64
"""A normal operator's kernels grow with its square."""
_AMPLE_RANKS, _RANK_PER_VISIT, _AMPLE_LOSS = (7, 10), 0.7, 3e-3
"""The solver's rank stops at `_RANK_PER_VISIT` times the visits of an arm, within `_AMPLE_RANKS`, since the data hardly
fix more coefficients. It goes on only while over `_AMPLE_LOSS` of the energy is lost."""
_USUAL_T1, _USUAL_T2, _UNUSUAL_WEIGHT = 0.2, 0.02, 0.05
"""Tissues with shorter times than these, in seconds, count by this weight. They are rare in the body, but fill much of
a logarithmic range."""
_FLUID_T1, _FLUID_WEIGHT = 3.01, 0.5
"""Only fluid has a longer T1, and counts by this weight. It must not alias, but its own values matter less than the
noise that a row adds."""
_BASIS_TISSUES = 2048
_BASIS_ATOMS = 8192
"""Over a hundred for each of the most components that are kept."""
BASIS_VALUES = 1 << 24
"""Their signals take at most 134 MB."""
_NO_SIGNAL = 1e-6
"""A signal under this share of m0 is the rounding of single precision."""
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


def solver_rank(losses: FloatArray, visits: float) -> int:
    """The rank for the solver, by the `losses` of `tissue_basis` and the frames that share an arm."""
    ample = int(np.clip(_RANK_PER_VISIT * visits, *_AMPLE_RANKS))
    return min(least_rank(losses, RANK_LOSS), max(ample, least_rank(losses, _AMPLE_LOSS)))


def wide_rank(losses: FloatArray) -> int:
    """The rank for the table, by the `losses` of `tissue_basis`."""
    return min(least_rank(losses, _WIDE_LOSS), max(_AMPLE_WIDE_RANK, least_rank(losses, RANK_LOSS)))


def tissue_basis(
    model: SignalModel, space: TissueSpace, most: int, rng: np.random.Generator
) -> tuple[NDArray[Any], FloatArray]:
    """As `temporal_basis`, for the ranges of a space. The usual tissues count most."""
    nodes = _some_nodes(space, rng)
    usual = (nodes.t1 >= _USUAL_T1) & (nodes.t2 >= _USUAL_T2)
    weights = np.where(usual, np.where(nodes.t1 > _FLUID_T1, _FLUID_WEIGHT, 1), _UNUSUAL_WEIGHT)
    return temporal_basis(_audible(model.signals(nodes)), most, rng, weights)


def widened(
    basis: NDArray[Any], model: SignalModel, space: TissueSpace, rng: np.random.Generator
) -> NDArray[Any]:
    """A basis with the further rows that the usual tissues of a larger space need."""
    nodes = _some_nodes(space, rng)
    signals = unit_rows(model.signals(nodes[(nodes.t1 >= min(_USUAL_T1, nodes.t1.max()))]))
    rest = signals - signals @ basis.conj().T @ basis
    lengths, room = np.linalg.norm(rest, axis=1), min(_MOST_ADDED, basis.shape[1] - len(basis))
    if (lost := np.mean(lengths**2)) <= _WIDENED_LOSS or room < 1:
        return basis
    rows, losses = temporal_basis(rest, room, rng, lengths.astype(float))
    return np.vstack([basis, rows[: least_rank(lost * losses, _WIDENED_LOSS)]])


def _some_nodes(space: TissueSpace, rng: np.random.Generator) -> Tissues:
    nodes = space.nodes().reshape(-1)
    nodes = nodes[nodes.t2 <= nodes.t1 * (1 + 1e-9)]
    return nodes[np.sort(rng.permutation(len(nodes))[:_BASIS_TISSUES])]


def atom_basis(
    model: SignalModel, space: TissueSpace, pulses: int, most: int, rng: np.random.Generator
) -> tuple[NDArray[Any], FloatArray]:
    """As `temporal_basis`, for a sample of a space's atoms, which all count alike."""
    chosen = rng.choice(space.size, min(space.size, _BASIS_ATOMS, BASIS_VALUES // pulses), replace=False)
    return temporal_basis(_audible(model.signals(space.atoms(np.sort(chosen)))), most, rng)


def _audible(signals: NDArray[Any]) -> NDArray[Any]:
    if np.abs(signals).max() < _NO_SIGNAL:
        raise FieldError(
            "schedule", "it gives no signal from the dictionary's tissues; check flip_deg and te_ms"
        )
    return signals
