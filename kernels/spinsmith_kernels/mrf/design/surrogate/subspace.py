"""A small basis for a schedule's atoms, and the voxels' coefficients in it."""

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, aligned_zeros
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.simd import WIDTH, aligned, from_integers, load, prefetch, splat, store
from spinsmith_kernels.base.simd import add_pair_products as add

RANK = 12
PICKED = 22
_PASS = 6
# Vectors of this length fit int16, and their inner products int32.
_LENGTH = 32700.0


def atom_bases(
    atoms: Float32Array, importance: Float32Array
) -> tuple[Float32Array, Float32Array, Float32Array]:
    """One basis for unit `atoms` (samples, n) under each row of `importance` (bases, n).

    Gram-Schmidt picks atoms, each the worst held so far, and a weighted SVD takes each basis from their span.
    Returns the span's orthonormal rows (m, samples), the bases in it (bases, RANK, m), and the atoms'
    coefficients (bases, RANK, n).
    """
    span, coefficients = _pick(atoms, importance.max(axis=0), PICKED)
    weighted = (coefficients * importance[:, None]).astype(float)
    vectors = np.linalg.eigh(weighted @ weighted.transpose(0, 2, 1))[1]
    bases = np.ascontiguousarray(vectors[:, :, : -RANK - 1 : -1].transpose(0, 2, 1), np.float32)
    return span, bases, bases @ coefficients


@inlined
def _dot(a: Float32Array, b: Float32Array) -> np.float32:
    result = np.float32(0)
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel
def _pick(atoms: Float32Array, importance: Float32Array, count: int) -> tuple[Float32Array, Float32Array]:
    # Plain loops, because array expressions take ten times as long to compile.
    samples, n = atoms.shape
    rows, coefficients = np.zeros((count, samples), np.float32), np.zeros((count, n), np.float32)
    missing = np.ones(n)
    for k in range(min(count, samples, n)):
        # Below the rounding of `missing` the choice is arbitrary but harmless, as long as no atom repeats.
        row = rows[k]
        pivot = 0
        greatest = -1.0
        for i in range(n):
            need = importance[i] ** 2 * max(missing[i], 1e-8)
            if missing[i] > -1 and need > greatest:
                pivot = i
                greatest = need
        for p in range(samples):
            row[p] = atoms[p, pivot]
        for earlier in range(2 * k):  # Twice over, since once leaves rounding errors as large as the rest.
            other = rows[earlier % k]
            overlap = _dot(row, other)
            for p in range(samples):
                row[p] -= overlap * other[p]
        length = np.sqrt(_dot(row, row))
        scale = np.float32(1 / length if length > 1e-6 else 0)
        for p in range(samples):
            row[p] *= scale
        np.dot(row, atoms, coefficients[k])
        for i in range(n):
            missing[i] -= coefficients[k, i] ** 2
        missing[pivot] = -2
    return rows, coefficients


def in_blocks(voxels: Complex64Array) -> Float32Array:
    """Responses (voxels, n) as `project` streams them: (blocks, n / 2, 2, lanes) pairs of int16.

    Each voxel gets its own scale, which no match depends on.
    """
    blocks, pairs = -(-len(voxels) // WIDTH), -(-voxels.shape[1] // 2)
    out = aligned_zeros(blocks, pairs, 2, WIDTH)
    for lane in range(WIDTH):
        rows = voxels[np.minimum(np.arange(blocks) * WIDTH + lane, len(voxels) - 1)]
        rows = rows * (_LENGTH / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30))
        rows = np.pad(rows, [(0, 0), (0, 2 * pairs - rows.shape[1])])
        for part, values in enumerate((rows.real, rows.imag)):
            out.view(np.int32)[:, :, part, lane] = np.rint(values).astype(np.int16).view(np.int32)
    return out


@kernel
def project(blocks: Float32Array, folded: Float32Array) -> Float32Array:
    """Multiply responses from `in_blocks` by the rows of `folded` (RANK, n), giving (blocks, RANK, 2, lanes).

    Integers halve both the memory traffic and the arithmetic; their rounding is a thousandth of the aliasing.
    Twelve sums stay in registers while a block is read from the first cache and the next one is fetched.
    """
    count, pairs, row = blocks.shape[0], blocks.shape[1], 2 * WIDTH
    whole, scales = np.zeros((pairs, 2 * RANK), np.int16), np.empty(RANK, np.float32)
    for k in range(RANK):
        length = np.sqrt(_dot(folded[k], folded[k])) + 1e-30
        scales[k] = length / _LENGTH**2
        for j in range(folded.shape[1]):
            whole[j // 2, 2 * k + j % 2] = np.rint(folded[k, j] / length * _LENGTH)
    weights, out = whole.view(np.float32), aligned(count * RANK * row)
    for block in range(count):
        for k in range(0, RANK, _PASS):
            r0 = r1 = r2 = r3 = r4 = r5 = i0 = i1 = i2 = i3 = i4 = i5 = splat(0.0)
            for j in range(pairs):
                at = (block * pairs + j) * row
                real, imag = load(blocks, at), load(blocks, at + WIDTH)
                prefetch(blocks, at + pairs * row)
                weight = splat(weights[j, k])
                r0, i0, weight = add(weight, real, r0), add(weight, imag, i0), splat(weights[j, k + 1])
                r1, i1, weight = add(weight, real, r1), add(weight, imag, i1), splat(weights[j, k + 2])
                r2, i2, weight = add(weight, real, r2), add(weight, imag, i2), splat(weights[j, k + 3])
                r3, i3, weight = add(weight, real, r3), add(weight, imag, i3), splat(weights[j, k + 4])
                r4, i4, weight = add(weight, real, r4), add(weight, imag, i4), splat(weights[j, k + 5])
                r5, i5 = add(weight, real, r5), add(weight, imag, i5)
            for n, sums in enumerate((r0, i0, r1, i1, r2, i2, r3, i3, r4, i4, r5, i5)):
                store(
                    out, (block * RANK + k) * row + n * WIDTH, from_integers(sums) * splat(scales[k + n // 2])
                )
    return out.reshape(count, RANK, 2, WIDTH)
