"""A dictionary in blocks, each held in a small subspace of its own, and the matching of voxels to it."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf.recon.matching import best_matches
from spinsmith_kernels.mrf.recon.subspace import unit_rows
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TissueSpace

BLOCK_ATOMS = 4096
"""Few enough to span a small subspace, and enough to make a task of about 0.1 s."""
_BLOCK_LOSS = 1e-9
"""The share of a block's energy that its own subspace may leave out."""
_NO_SIGNAL = 1e-12
"""The energy of an atom that has decayed before its echoes, and so explains nothing."""
_VALUES_AT_ONCE = 1 << 21
"""32 MB in double precision."""


@dataclass(frozen=True)
class AtomBlock:
    """The atoms from `start` on. Their coefficients in the scan's basis are `weights @ directions`."""

    start: int
    weights: NDArray[Any]
    directions: NDArray[Any]


def block_runs(space: TissueSpace, most: int = BLOCK_ATOMS) -> list[tuple[int, int]]:
    """The start and stop of runs of at most so many atoms, which differ in their times alone."""
    pairs = space.grid.size
    runs = list(itertools.pairwise(np.linspace(0, pairs, -(-pairs // most) + 1).astype(int).tolist()))
    return [(first + start, first + stop) for first in range(0, space.size, pairs) for start, stop in runs]


def build_block(
    model: SignalModel, space: TissueSpace, basis: NDArray[Any], start: int, stop: int
) -> AtomBlock:
    """Simulate a run of atoms, and keep only their coefficients."""
    tissues, step = space.atoms(np.arange(start, stop)), max(1, 2 * _VALUES_AT_ONCE // basis.shape[1])
    parts = [model.signals(tissues[at : at + step]) @ basis.conj().T for at in range(0, stop - start, step)]
    atoms = np.vstack(parts).astype(np.result_type(basis, float))
    unit = unit_rows(atoms)
    energy, vectors = np.linalg.eigh(unit.conj().T @ unit)
    kept = vectors[:, min(np.count_nonzero(np.cumsum(energy) <= _BLOCK_LOSS * len(atoms)), len(energy) - 1) :]
    return AtomBlock(start, (atoms @ kept).astype(basis.dtype), kept.conj().T.astype(basis.dtype))


@dataclass(frozen=True)
class Dictionary:
    """All the blocks of a `space`, in order."""

    space: TissueSpace
    blocks: list[AtomBlock]

    def coefficients(self, atoms: IntArray) -> NDArray[Any]:
        """The coefficients (*atoms.shape, rank) of atoms at unit m0."""
        distinct, which = np.unique(atoms, return_inverse=True)
        runs = np.split(distinct, np.searchsorted(distinct, self._starts[1:]))
        rows = [b.weights[run - b.start] @ b.directions for b, run in zip(self.blocks, runs, strict=True)]
        return np.vstack(rows)[which.reshape(atoms.shape)]

    def match(self, voxels: NDArray[Any], b1_index: IntArray | None = None) -> IntArray:
        """The atom that correlates best with each row of `voxels`, among those of its B1 if that is known."""
        atoms = np.empty(len(voxels), np.int64)
        step = max(1, _VALUES_AT_ONCE // max(len(self.blocks), voxels.shape[1]))
        for start in range(0, len(voxels), step):
            chunk = slice(start, start + step)
            atoms[chunk] = self._match(
                voxels[chunk].astype(complex), None if b1_index is None else b1_index[chunk]
            )
        return atoms

    def project(self, voxels: NDArray[Any], b1_index: IntArray | None = None) -> NDArray[Any]:
        """The nearest multiple of an atom to each row of `voxels`."""
        atoms = self.coefficients(self.match(voxels, b1_index))
        return np.asarray(densities(voxels, atoms)[:, None] * atoms)

    @cached_property
    def _starts(self) -> IntArray:
        return np.array([block.start for block in self.blocks])

    def _match(self, voxels: NDArray[Any], b1_index: IntArray | None) -> IntArray:
        # No atom of a block scores more than the voxel's length in the block's subspace. So each voxel tries
        # its most promising block, and then only those that could still win.
        bounds = np.array([np.linalg.norm(voxels @ b.directions.conj().T, axis=1) for b in self.blocks])
        if b1_index is not None:
            bounds[self.space.places("b1", self._starts)[:, None] != b1_index] = -np.inf
        favourite = bounds.argmax(axis=0)
        best, atoms = np.full(len(voxels), -1.0), np.zeros(len(voxels), np.int64)
        for first_pass in True, False:
            for index, block in enumerate(self.blocks):
                chosen = np.flatnonzero(((favourite == index) == first_pass) & (bounds[index] > best))
                if not len(chosen):
                    continue
                unit = unit_rows(block.weights.astype(np.result_type(block.weights, float)))
                local = voxels[chosen] @ block.directions.conj().T
                found = best_matches(local, unit)
                scores = np.abs(np.vecdot(unit[found], local))
                better = scores > best[chosen]
                best[chosen[better]], atoms[chosen[better]] = scores[better], block.start + found[better]
        return atoms


def densities(voxels: NDArray[Any], atoms: NDArray[Any]) -> NDArray[Any]:
    """The factor that brings each row of `atoms` nearest to its voxel.

    It is complex. The paper keeps its positive real part, which an object's phase can take to zero.
    """
    energy = np.vecdot(atoms, atoms).real
    return np.asarray(np.vecdot(atoms, voxels) / np.where(energy > _NO_SIGNAL, energy, np.inf))
