"""A small basis for a schedule's atoms, and the voxels' coefficients in it."""

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray, aligned_zeros
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.simd import WIDTH, aligned, from_integers, load, prefetch, splat, store
from spinsmith_kernels.base.simd import add_pair_products as add

RANK, PICKED = 12, 22
"""A basis, and the span that all bases share. The cost of a good schedule then moves by about 1% at most."""
_POWER_STEPS = 3
"""They leave out under 1% more of the atoms than an exact SVD, which takes ten times as long."""
_PASS = 6
"""The rows of a basis that `project` takes at once. `RANK` must be a multiple."""
# Vectors of this length fit int16, and their inner products int32.
_LENGTH = 32700.0


@inlined
def _dot(a: Float32Array, b: Float32Array) -> np.float32:
    result = np.float32(0)
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel
def span_of(
    atoms: Float32Array, lengths: Float32Array, importance: Float32Array
) -> tuple[Float32Array, Float32Array]:
    """Orthonormal rows (PICKED, samples) for `atoms` (samples, n) over their `lengths`, and their coefficients.

    Gram-Schmidt picks atoms, each the worst held so far for its `importance`.
    """
    # Plain loops, because array expressions take ten times as long to compile.
    samples, n = atoms.shape
    rows, coefficients = np.zeros((PICKED, samples), np.float32), np.zeros((PICKED, n), np.float32)
    missing = np.ones(n)
    for k in range(min(PICKED, samples, n)):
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
            row[p] = atoms[p, pivot] / lengths[pivot]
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
            coefficients[k, i] /= lengths[i]
            missing[i] -= coefficients[k, i] ** 2
        missing[pivot] = -2
    return rows, coefficients


@kernel
def leading_bases(coefficients: Float32Array, importance: Float32Array) -> Float32Array:
    """For each row of weights, RANK orthonormal rows that hold most of the weighted columns, by subspace iteration."""
    (size, n), bases = coefficients.shape, np.empty((len(importance), RANK, len(coefficients)), np.float32)
    weighted, rows = np.empty((size, n)), np.empty((RANK, size))
    for basis in range(len(importance)):
        for k in range(size):
            for i in range(n):
                weighted[k, i] = coefficients[k, i] * importance[basis, i]
        gram, turned = np.dot(weighted, weighted.T), np.eye(RANK, size)
        for _ in range(_POWER_STEPS):
            np.dot(turned, gram, rows)
            for k in range(RANK):
                for earlier in range(2 * k):
                    overlap = 0.0
                    for i in range(size):
                        overlap += rows[k, i] * turned[earlier % k, i]
                    for i in range(size):
                        rows[k, i] -= overlap * turned[earlier % k, i]
                energy = 0.0
                for i in range(size):
                    energy += rows[k, i] ** 2
                scale = 1 / np.sqrt(energy) if energy > (1e-14 * gram[0, 0]) ** 2 else 0.0
                for i in range(size):
                    bases[basis, k, i] = turned[k, i] = rows[k, i] * scale
    return bases


@kernel
def scatter(
    samples: Complex64Array, folded: Complex64Array, coefficients: Float32Array, to_tissues: Float32Array
) -> FloatArray:
    """For each tissue, the mean square of the relative errors in T1 of a few of its voxels, to first order.

    `samples` (tissues, voxels, n) are their responses, and `folded` (n, PICKED) is the folded span. `to_tissues`
    (tissues, 2, nodes) gives each tissue's atom, and its slope by log T1.
    """
    squares, pair = np.zeros(len(samples)), np.empty((2, PICKED), np.float32)
    probes = np.empty((2, len(folded)), np.complex64)
    for tissue in range(len(samples)):
        for k in range(PICKED):
            for row in range(2):
                pair[row, k] = _dot(coefficients[k], to_tissues[tissue, row])
        steepness = _dot(pair[1], pair[1]) + np.float32(1e-30)
        for j in range(len(folded)):
            atom = slope = np.complex64(0)
            for k in range(PICKED):
                atom, slope = atom + folded[j, k] * pair[0, k], slope + folded[j, k] * pair[1, k]
            probes[0, j], probes[1, j] = np.conj(atom), np.conj(slope)
        for along, across in np.dot(samples[tissue], probes.T):
            error = (across * np.conj(along)).real / (steepness * (along.real**2 + along.imag**2) + 1e-30)
            squares[tissue] += min(error**2, 1.0) / samples.shape[1]
    return squares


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
