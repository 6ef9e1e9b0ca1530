"""Dictionary matching with the result of brute force, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.jit import kernel
from spinsmith_kernels.lanes import WIDTH, fma, largest, load, lowest_bit, maximum, reached, splat

_SCREEN_TOLERANCE = 1e-4
_ROUNDING = 2e-6
_VOXELS_AT_ONCE = 4096
_SCORES_AT_ONCE = 1 << 20


def best_matches(series: NDArray[Any], atoms: NDArray[Any]) -> IntArray:
    """For each row of `series`, the first row of `atoms` with the largest `|<atom, series>|`.

    Either may be complex; normalise the atoms first. A product of low rank in float32 screens the atoms.
    Each one that its error bound cannot rule out is scored in double precision.
    """
    phased = np.iscomplexobj(atoms)
    atoms = np.ascontiguousarray(np.hstack([atoms.real, atoms.imag]) if phased else atoms, float)
    atoms = atoms / (np.linalg.norm(atoms, axis=1).max() or 1.0)
    basis = _leading_basis(atoms)
    leading = atoms @ basis
    left_out = np.sqrt(np.maximum(np.einsum("an,an->a", atoms, atoms) - (leading**2).sum(axis=1), 0)).max()
    screen = np.zeros((basis.shape[1], -(-len(atoms) // WIDTH) * WIDTH), np.float32)
    screen[:, : len(atoms)] = leading.T
    step = max(8, _SCORES_AT_ONCE // 2 // len(atoms))
    scores = np.empty((2 * step, screen.shape[1]), np.float32)
    matches = np.empty(len(series), np.int64)
    for start in range(0, len(series), _VOXELS_AT_ONCE):
        voxels = np.array(series[start : start + _VOXELS_AT_ONCE], complex, order="C")
        voxels = np.hstack([voxels, -1j * voxels]) if phased else voxels
        voxels /= np.maximum(np.linalg.norm(voxels, axis=1, keepdims=True), np.finfo(float).tiny)
        parts = np.stack([voxels.real, voxels.imag], axis=1)
        reduced = (parts.reshape(-1, len(basis)) @ basis).astype(np.float32)
        for first in range(0, len(voxels), step):
            rows = reduced[2 * first : 2 * (first + step)]
            np.matmul(rows, screen, out=scores[: len(rows)])
            found = _rescore(scores[: len(rows)], 2 * (left_out + _ROUNDING), parts[first:], atoms)
            matches[start + first : start + first + len(found)] = found
    return matches


def _leading_basis(atoms: FloatArray) -> FloatArray:
    """Orthonormal columns that hold nearly all of every atom."""
    sample = atoms[:: max(1, len(atoms) // 2000)]
    if sample.shape[0] < sample.shape[1]:
        _, singular, rows = np.linalg.svd(sample, full_matrices=False)
        energy, vectors = singular**2, rows.T
    else:
        energy, vectors = (result[..., ::-1] for result in np.linalg.eigh(sample.T @ sample))
    beyond = np.cumsum(energy[::-1])[::-1] / len(sample)
    rank = max(1, np.count_nonzero(beyond > (_SCREEN_TOLERANCE / 4) ** 2))
    return np.ascontiguousarray(vectors[:, :rank])


@kernel
def _rescore(scores: Float32Array, slack: float, parts: FloatArray, atoms: FloatArray) -> IntArray:
    width = scores.shape[1]
    matches = np.zeros(len(scores) // 2, np.int64)
    for voxel in range(len(matches)):
        row = 2 * voxel * width
        top = splat(0.0)
        for at in range(row, row + width, WIDTH):
            real, imag = load(scores, at), load(scores, at + width)
            top = maximum(top, fma(real, real, imag * imag))
        if not largest(top) > 0:
            continue
        needed, best = splat(max(np.sqrt(largest(top)) - slack, 0.0) ** 2), -1.0
        for at in range(0, width, WIDTH):
            real, imag = load(scores, row + at), load(scores, row + at + width)
            survivors = reached(fma(real, real, imag * imag), needed)
            while survivors and at + lowest_bit(survivors) < len(atoms):
                atom = at + lowest_bit(survivors)
                survivors &= survivors - 1
                x, y = 0.0, 0.0
                for n in range(atoms.shape[1]):
                    x += parts[voxel, 0, n] * atoms[atom, n]
                    y += parts[voxel, 1, n] * atoms[atom, n]
                if x * x + y * y > best:
                    best, matches[voxel] = x * x + y * y, atom
    return matches
