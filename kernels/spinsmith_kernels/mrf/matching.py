"""Dictionary matching with the result of brute force, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.simd import (
    WIDTH,
    fma,
    largest,
    load,
    lowest_bit,
    maximum,
    reached,
    splat,
    sqrt,
    store,
)

_RUN = 2 * WIDTH
_SCREEN_TOLERANCE = 1e-4
_ROUNDING = 2e-6
_SCORES_AT_ONCE = 1 << 19


def best_matches(series: NDArray[Any], atoms: NDArray[Any]) -> IntArray:
    """For each row of `series`, the first row of `atoms` with the largest `|<atom, series>|`.

    Either may be complex; normalise the atoms first. It is fastest when neighbouring rows are similar atoms.
    """
    # Two bounds prove the match. No atom of a run beats the run's ends by more than its distance from their
    # chord. The runs that remain are screened at low rank in float32, and what that cannot rule out is scored
    # in double precision.
    phased = np.iscomplexobj(atoms)
    atoms = np.ascontiguousarray(np.hstack([atoms.real, atoms.imag]) if phased else atoms, float)
    atoms = atoms / (np.linalg.norm(atoms, axis=1).max() or 1.0)
    basis = _leading_basis(atoms)
    leading = atoms @ basis
    left_out = np.sqrt(max(np.max(np.einsum("an,an->a", atoms, atoms) - (leading**2).sum(axis=1)), 0))
    runs, ends, bulges = _runs(leading)
    step, matches = max(WIDTH, _SCORES_AT_ONCE // ends.shape[1]), np.empty(len(series), np.int64)
    for start in range(0, len(series), step):
        voxels = np.asarray(series[start : start + step])
        parts = np.stack([voxels.real, voxels.imag], axis=1, dtype=float)
        if phased:
            parts = np.concatenate([parts, parts[:, ::-1] * [[1], [-1]]], axis=2)
        parts = np.ascontiguousarray(parts)
        parts /= np.sqrt(np.einsum("vcn,vcn->v", parts, parts) + np.finfo(float).tiny)[:, None, None]
        reduced = (parts.reshape(-1, len(basis)) @ basis).astype(np.float32)
        slack = 2 * (left_out + _ROUNDING)
        matches[start : start + step] = _search(reduced, reduced @ ends, bulges, runs, slack, parts, atoms)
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
    rank = max(1, int(np.count_nonzero(beyond > (_SCREEN_TOLERANCE / 4) ** 2)))
    return np.ascontiguousarray(vectors[:, :rank])


def _runs(atoms: FloatArray) -> tuple[Float32Array, Float32Array, Float32Array]:
    """Runs (count, rank, run), each one's first atom (rank, count + lanes), and how far it bulges from its chord.

    A run's chord ends at the next one's first atom. The last atom fills up to whole vectors.
    """
    count = -(-len(atoms) // (_RUN * WIDTH)) * WIDTH
    filled = atoms[np.minimum(np.arange((count + WIDTH) * _RUN), len(atoms) - 1)]
    runs, ends = filled.reshape(-1, _RUN, atoms.shape[1])[:count], filled[::_RUN]
    offsets, chords = runs - ends[:count, None], np.diff(ends[: count + 1], axis=0)[:, None]
    along = np.sum(offsets * chords, axis=2) / (np.sum(chords**2, axis=2) + np.finfo(float).tiny)
    bulges = np.linalg.norm(offsets - np.clip(along, 0, 1)[..., None] * chords, axis=2).max(axis=1)
    single = np.float32
    return (
        np.ascontiguousarray(runs.transpose(0, 2, 1), single),
        np.ascontiguousarray(ends.T, single),
        bulges.astype(single),
    )


@inlined
def _screen(
    runs: Float32Array, run: int, reduced: Float32Array, voxel: int, out: Float32Array, at: int
) -> float:
    """Store the sizes of a voxel's inner products with one run, and return the largest."""
    rank = runs.shape[1]
    r0 = r1 = i0 = i1 = splat(0.0)
    for k in range(rank):
        real, imag = splat(reduced[2 * voxel, k]), splat(reduced[2 * voxel + 1, k])
        a, b = load(runs, (run * rank + k) * _RUN), load(runs, (run * rank + k) * _RUN + WIDTH)
        r0, r1, i0, i1 = fma(a, real, r0), fma(b, real, r1), fma(a, imag, i0), fma(b, imag, i1)
    first, second = sqrt(fma(r0, r0, i0 * i0)), sqrt(fma(r1, r1, i1 * i1))
    store(out, at, first)
    store(out, at + WIDTH, second)
    return largest(maximum(first, second))


@kernel
def _search(
    reduced: Float32Array,
    at_ends: Float32Array,
    bulges: Float32Array,
    runs: Float32Array,
    slack: float,
    parts: FloatArray,
    atoms: FloatArray,
) -> IntArray:
    width, matches = at_ends.shape[1], np.zeros(len(parts), np.int64)
    ends, sizes = np.empty(width, np.float32), np.empty(len(runs) * _RUN, np.float32)
    screened = np.empty(len(runs), np.int64)
    for voxel in range(len(parts)):
        tops, energy = splat(0.0), 0.0
        for at in range(0, width, WIDTH):
            real, imag = load(at_ends, 2 * voxel * width + at), load(at_ends, (2 * voxel + 1) * width + at)
            store(ends, at, sqrt(fma(real, real, imag * imag)))
            tops = maximum(tops, load(ends, at))
        for n in range(atoms.shape[1]):
            energy += parts[voxel, 0, n] ** 2 + parts[voxel, 1, n] ** 2
        if not energy > 0:
            continue
        top, count = largest(tops), 0
        for at in range(0, len(runs), WIDTH):
            alive = reached(
                maximum(load(ends, at), load(ends, at + 1)) + load(bulges, at), splat(top - slack)
            )
            while alive:
                screened[count] = at + lowest_bit(alive)
                alive &= alive - 1
                top = max(top, _screen(runs, screened[count], reduced, voxel, sizes, count * _RUN))
                count += 1
        best = -1.0
        for at in range(0, count * _RUN, WIDTH):
            alive = reached(load(sizes, at), splat(top - slack))
            while alive:
                atom = min(screened[at // _RUN] * _RUN + at % _RUN + lowest_bit(alive), len(atoms) - 1)
                alive &= alive - 1
                x, y = 0.0, 0.0
                for n in range(atoms.shape[1]):
                    x += parts[voxel, 0, n] * atoms[atom, n]
                    y += parts[voxel, 1, n] * atoms[atom, n]
                if x * x + y * y > best:
                    best, matches[voxel] = x * x + y * y, atom
    return matches
