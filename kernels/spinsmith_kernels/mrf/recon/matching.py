"""Dictionary matching with the result of brute force, in bounded memory."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.constants import GOLDEN_SECTION
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import fma, item, largest, lowest_bit, maximum, reached, sqrt, store

_RUN = 2 * WIDTH
_ROUGH_LOSS, _SCREEN_LOSS = 1e-4, 1e-7
"""The size of a typical atom beyond the rough rank, and beyond the full one. They decide only the speed."""
_ROUNDING = 2e-6
"""The rounding error of an inner product of unit vectors in float32."""
_STRETCH = 0.3
"""Atoms are divided by this power of their size along each axis, and voxels multiplied. That leaves their inner
products, and tightens each bound that is a product of two lengths."""
_JUMP = 8.0
"""A step from one atom to the next that is so many times the one before begins a new run."""
_SAMPLE, _SCORES_AT_ONCE = 1000, 1 << 17


class _Runs(NamedTuple):
    """The atoms in runs of neighbours. A run's chord goes from its first atom to that of the next."""

    rows: IntArray  # (runs, run): each one's row among the atoms, some of which repeat to fill a run.
    rough: Float32Array  # (runs, rough rank, run).
    values: Float32Array  # (runs, rank, run).
    bulges: Float32Array  # How far a run lies from its chord, within the rough rank,
    rests: Float32Array  # and how far it reaches beyond that rank.


def best_matches(series: NDArray[Any], atoms: NDArray[Any]) -> IntArray:
    """For each row of `series`, the first row of `atoms` with the largest `|<atom, series>|`.

    Either may be complex; normalise the atoms first. It is fastest when neighbouring rows are similar atoms.
    """
    # Bounds prove the match. No atom of a run beats the run's ends by more than its distance from their chord.
    # The runs that remain are screened in float32, at a rough rank and then at a full one. What that cannot rule
    # out is scored in double precision.
    phased = np.iscomplexobj(atoms)
    atoms = np.ascontiguousarray(np.hstack([atoms.real, atoms.imag]) if phased else atoms, float)
    basis, sizes = _principal_axes(atoms)
    leading, energies = atoms @ basis, np.einsum("an,an->a", atoms, atoms)
    left_out = np.sqrt(max(np.max(energies - np.einsum("ak,ak->a", leading, leading)), 0))
    stretch = sizes**_STRETCH
    leading /= stretch
    scale = np.sqrt(np.einsum("ak,ak->a", leading, leading).max()) or 1.0
    rough = max(1, int(np.count_nonzero(sizes > _ROUGH_LOSS)))
    runs, ends = _runs((leading / scale).astype(np.float32), rough)
    step, matches = max(WIDTH, _SCORES_AT_ONCE // ends.shape[1]), np.empty(len(series), np.int64)
    stretched = basis * stretch

    def search(start: int) -> None:
        parts = _parts(np.asarray(series[start : start + step]), phased)
        reduced, slack = _unit_rows(parts.reshape(-1, len(basis)) @ stretched, parts, left_out / scale)
        matches[start : start + step] = _search(reduced, reduced[:, :rough] @ ends, runs, slack, parts, atoms)

    spread(search, range(0, len(series), step))
    return matches


def _parts(voxels: NDArray[Any], phased: bool) -> FloatArray:
    """Two real rows for each voxel, whose products with a real atom are the parts of its inner product."""
    parts = np.empty((len(voxels), 2, voxels.shape[1]))
    parts[:, 0], parts[:, 1] = voxels.real, voxels.imag
    return np.concatenate([parts, parts[:, ::-1] * [[1], [-1]]], axis=2) if phased else parts


def _principal_axes(atoms: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal columns that hold nearly all of every atom, and the atoms' size along each over the first's."""
    # Evenly spaced rows of a grid could all share a few values of T1.
    picked = np.unique((np.arange(_SAMPLE) * GOLDEN_SECTION % 1 * len(atoms)).astype(int))
    sample = atoms if len(atoms) <= _SAMPLE else atoms[picked]
    if sample.shape[0] < sample.shape[1]:
        _, singular, rows = np.linalg.svd(sample, full_matrices=False)
        energy, vectors = singular**2, rows.T
    else:
        energy, vectors = (result[..., ::-1] for result in np.linalg.eigh(sample.T @ sample))
    energy = energy / energy[0] if energy[0] > 0 else np.ones_like(energy)
    rank = int(np.count_nonzero(energy > _SCREEN_LOSS**2))
    return np.ascontiguousarray(vectors[:, :rank]), np.sqrt(energy[:rank])


def _runs(atoms: Float32Array, rough: int) -> tuple[_Runs, Float32Array]:
    """The runs, in whole vectors of them, and their first atoms as (rough, runs + lanes)."""
    steps = np.linalg.norm(np.diff(atoms[:, :rough], axis=0), axis=1)
    usual = np.maximum(steps[:-1], np.median(steps)) if len(steps) else steps
    edges = np.array([0, *(2 + np.flatnonzero(steps[1:] > _JUMP * usual)), len(atoms)])
    # Before a jump comes a run that repeats the last atom, so that no other run's chord spans the jump.
    counts = _RUN * ((np.diff(edges) + 2 * _RUN - 2) // _RUN)
    counts[-1] += -counts.sum() % (_RUN * WIDTH) + _RUN * WIDTH
    shifts = np.repeat(edges[:-1] - np.cumsum(counts) + counts, counts)
    rows = np.minimum(np.arange(counts.sum()) + shifts, np.repeat(edges[1:] - 1, counts)).reshape(-1, _RUN)
    ends, values = atoms[rows[:, 0], :rough], atoms[rows[:-WIDTH]]
    offsets, chords = values[..., :rough] - ends[:-WIDTH, None], np.diff(ends, axis=0)[: len(values), :, None]
    along = offsets @ chords / (np.sum(chords**2, axis=1, keepdims=True) + np.float32(1e-30))
    offsets -= np.clip(along, 0, 1) * chords.transpose(0, 2, 1)
    bulges, rests = (
        np.sqrt(np.einsum("rak,rak->ra", x, x).max(axis=1)) for x in (offsets, values[..., rough:])
    )
    values = np.ascontiguousarray(values.transpose(0, 2, 1))
    return _Runs(rows, values[:, :rough].copy(), values, bulges, rests), np.ascontiguousarray(ends.T)


@kernel
def _unit_rows(reduced: FloatArray, parts: FloatArray, left_out: float) -> tuple[Float32Array, FloatArray]:
    """Each voxel's two rows at unit length, and how much a screened score may then fall short of another's.

    That is not a number for a voxel that is zero or not finite.
    """
    out, slack = np.zeros(reduced.shape, np.float32), np.full(len(parts), np.nan)
    for voxel in range(len(parts)):
        whole = kept = 0.0
        for n in range(parts.shape[2]):
            whole += parts[voxel, 0, n] ** 2 + parts[voxel, 1, n] ** 2
        for k in range(reduced.shape[1]):
            kept += reduced[2 * voxel, k] ** 2 + reduced[2 * voxel + 1, k] ** 2
        if 0 < whole < np.inf:
            scale = 1 / np.sqrt(kept if kept else whole)
            slack[voxel] = 2 * (_ROUNDING + left_out * np.sqrt(whole) * scale)
            for row in range(2 * voxel, 2 * voxel + 2):
                for k in range(reduced.shape[1]):
                    out[row, k] = reduced[row, k] * scale
    return out, slack


@inlined
def _screen(
    runs: Float32Array, run: int, reduced: Float32Array, voxel: int, out: Float32Array, at: int
) -> float:
    """Store the sizes of a voxel's inner products with one run, and return the largest."""
    rank, whole = runs.shape[1], reduced.shape[1]
    r0 = r1 = i0 = i1 = splat(0.0)
    for k in range(rank):
        real = splat(item(reduced, 2 * voxel * whole + k))
        imag = splat(item(reduced, (2 * voxel + 1) * whole + k))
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
    runs: _Runs,
    slack: FloatArray,
    parts: FloatArray,
    atoms: FloatArray,
) -> IntArray:
    rows, rough, values, bulges, rests = runs
    width, matches = at_ends.shape[1], np.zeros(len(parts), np.int64)
    ends, sizes = np.empty(width, np.float32), np.empty(len(values) * _RUN, np.float32)
    screened, bounds = np.empty(len(values), np.int64), np.empty(len(values), np.float32)
    for voxel in range(len(parts)):
        if np.isnan(slack[voxel]):
            continue
        tops, beyond = splat(0.0), 0.0
        for at in range(0, width, WIDTH):
            real, imag = load(at_ends, 2 * voxel * width + at), load(at_ends, (2 * voxel + 1) * width + at)
            store(ends, at, sqrt(fma(real, real, imag * imag)))
            tops = maximum(tops, load(ends, at))
        for k in range(rough.shape[1], reduced.shape[1]):
            beyond += reduced[2 * voxel, k] ** 2 + reduced[2 * voxel + 1, k] ** 2
        highest, at = splat(largest(tops)), 0
        while not reached(load(ends, at), highest) and at + WIDTH < len(values):
            at += WIDTH
        first, rest = at + lowest_bit(reached(load(ends, at), highest)) % WIDTH, math.sqrt(beyond)
        top = _screen(rough, first, reduced, voxel, sizes, 0) - rest * rests[first]
        margin = slack[voxel]
        count = 0
        for at in range(0, len(values), WIDTH):
            bound = maximum(load(ends, at), load(ends, at + 1)) + fma(
                splat(rest), load(rests, at), load(bulges, at)
            )
            alive = reached(bound, splat(top - margin))
            while alive:
                screened[count] = at + lowest_bit(alive)
                alive, count = alive & alive - 1, count + 1
        for n in range(count):
            size = _screen(rough, screened[n], reduced, voxel, sizes, 0)
            doubt = rest * item(rests, screened[n])
            top, bounds[n] = max(top, size - doubt), size + doubt
        count, candidates = 0, count
        for n in range(candidates):
            screened[count] = screened[n]
            count += bounds[n] >= top - margin
        for n in range(count):
            top = max(top, _screen(values, screened[n], reduced, voxel, sizes, n * _RUN))
        best = -1.0
        for at in range(0, count * _RUN, WIDTH):
            alive = reached(load(sizes, at), splat(top - margin))
            while alive:
                atom = rows[screened[at // _RUN], at % _RUN + lowest_bit(alive)]
                alive &= alive - 1
                x, y = 0.0, 0.0
                for n in range(atoms.shape[1]):
                    x += parts[voxel, 0, n] * atoms[atom, n]
                    y += parts[voxel, 1, n] * atoms[atom, n]
                if x * x + y * y > best:
                    best, matches[voxel] = x * x + y * y, atom
    return matches
