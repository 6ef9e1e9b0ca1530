"""A small basis for a schedule's atoms, and the voxels' coefficients in it."""

import math

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base import narrow
from spinsmith_kernels.base.arrays import (
    Complex64Array,
    Float32Array,
    FloatArray,
    aligned_empty,
    aligned_zeros,
)
from spinsmith_kernels.base.jit import inlined, lean_kernel
from spinsmith_kernels.base.simd import WIDTH, Floats, fma, from_integers, item, load, prefetch, splat, store
from spinsmith_kernels.base.simd import add_pair_products as add

RANK, PICKED = 12, 26
"""A basis, and the span that all bases share. The cost of a good schedule then moves by about 1% at most."""
_POWER_STEPS = 3
"""They leave out under 1% more of the atoms than an exact SVD, which takes ten times as long."""
_PASS = 6
"""The rows of a basis that `project` takes at once. `RANK` must be twice this."""
# Vectors of this length fit int16, and their inner products int32.
_LENGTH = 32700.0


@lean_kernel
def _orthonormalise(rows: Floats, k: int, least: float) -> None:
    """Make row `k` a unit vector across the rows before it, or zero if no more than the length `least` is left."""
    for earlier in range(2 * k):  # Twice over, since once leaves rounding errors as large as the rest.
        other, overlap = rows[earlier % k], rows.dtype.type(0)
        for i in range(len(other)):
            overlap += rows[k, i] * other[i]
        for i in range(len(other)):
            rows[k, i] -= overlap * other[i]
    energy = rows.dtype.type(0)
    for i in range(rows.shape[1]):
        energy += rows[k, i] * rows[k, i]
    scale = rows.dtype.type(1 / math.sqrt(energy) if energy > least * least else 0)
    for i in range(rows.shape[1]):
        rows[k, i] *= scale


@lean_kernel
def fill_lengths(atoms: Float32Array, lengths: Float32Array) -> float:
    """Write the lengths of `atoms` (samples, n) over zeros, and return the least; NaN is less than all."""
    for p in range(len(atoms)):
        for i in range(len(lengths)):
            lengths[i] += atoms[p, i] * atoms[p, i]
    least = math.inf
    for i in range(len(lengths)):
        lengths[i] = math.sqrt(lengths[i])
        least = lengths[i] if lengths[i] < least or math.isnan(lengths[i]) else least
    return least


def span_of(
    atoms: Float32Array, lengths: Float32Array, importance: Float32Array
) -> tuple[Float32Array, Float32Array]:
    """Orthonormal rows (PICKED, samples) for `atoms` (samples, n) over their `lengths`, and their coefficients.

    Gram-Schmidt picks atoms, each the worst held so far for its `importance`. n is a multiple of eight.
    """
    samples, n = atoms.shape
    rows, coefficients = np.zeros((PICKED, samples), np.float32), np.zeros((PICKED, n), np.float32)
    _pick(atoms, lengths, importance, np.ones(n), min(PICKED, samples, n), rows, coefficients)
    return rows, coefficients


@lean_kernel
def _pick(
    atoms: Float32Array,
    lengths: Float32Array,
    importance: Float32Array,
    missing: FloatArray,
    count: int,
    rows: Float32Array,
    coefficients: Float32Array,
) -> None:
    samples, n = atoms.shape
    for k in range(count):
        # Below the rounding of `missing` the choice is arbitrary but harmless, as long as no atom repeats.
        pivot, greatest = 0, -1.0
        for i in range(n):
            need = importance[i] * importance[i] * (missing[i] if missing[i] > 1e-8 else 1e-8)
            if missing[i] > -1 and need > greatest:
                pivot, greatest = i, need
        for p in range(samples):
            rows[k, p] = atoms[p, pivot] / lengths[pivot]
        _orthonormalise(rows, k, 1e-6)
        _add_product(rows[k], atoms, coefficients[k])
        for i in range(n):
            coefficients[k, i] /= lengths[i]
            missing[i] -= coefficients[k, i] * coefficients[k, i]
        missing[pivot] = -2


@inlined
def _add_product(row: Float32Array, matrix: Float32Array, out: Float32Array) -> None:
    """`out += row @ matrix`. Four rows of the matrix share each load and store of `out`."""
    n, whole = len(out), len(row) // 4 * 4
    for p in range(0, whole, 4):
        a, b = narrow.splat(item(row, p)), narrow.splat(item(row, p + 1))
        c, d = narrow.splat(item(row, p + 2)), narrow.splat(item(row, p + 3))
        for i in range(0, n, narrow.WIDTH):
            at = p * n + i
            near = fma(a, narrow.load(matrix, at), fma(b, narrow.load(matrix, at + n), narrow.load(out, i)))
            store(
                out, i, fma(c, narrow.load(matrix, at + 2 * n), fma(d, narrow.load(matrix, at + 3 * n), near))
            )
    for p in range(whole, len(row)):
        for i in range(0, n, narrow.WIDTH):
            store(
                out, i, fma(narrow.splat(item(row, p)), narrow.load(matrix, p * n + i), narrow.load(out, i))
            )


def leading_bases(coefficients: Float32Array, importance: Float32Array) -> Float32Array:
    """For each row of weights, RANK orthonormal rows that hold most of the weighted columns, by subspace iteration."""
    weighted = (coefficients * importance[:, None]).astype(float)
    grams = weighted @ weighted.transpose(0, 2, 1)
    bases = grams[:, :RANK].copy()
    _iterate(grams, bases, np.empty(len(coefficients)))
    return np.asarray(bases, np.float32)


@lean_kernel
def _iterate(grams: FloatArray, bases: FloatArray, product: FloatArray) -> None:
    for basis in range(len(bases)):
        gram, rows = grams[basis], bases[basis]
        for step in range(_POWER_STEPS):
            for k in range(RANK):
                if step:
                    for i in range(len(product)):
                        total = 0.0
                        for j in range(len(product)):
                            total += gram[i, j] * rows[k, j]
                        product[i] = total
                    for i in range(len(product)):
                        rows[k, i] = product[i]
                _orthonormalise(rows, k, 1e-14 * gram[0, 0])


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


def project(blocks: Float32Array, folded: Float32Array) -> Float32Array:
    """Multiply responses from `in_blocks` by the rows of `folded` (RANK, n), giving (blocks, RANK, 2, lanes).

    Integers halve both the memory traffic and the arithmetic; their rounding is a thousandth of the aliasing.
    """
    whole, out = np.zeros((blocks.shape[1], 2 * RANK), np.int16), aligned_empty(len(blocks), RANK, 2, WIDTH)
    _project(blocks, folded, whole, whole.view(np.float32), np.empty(RANK, np.float32), out)
    return out


@lean_kernel
def _project(
    blocks: Float32Array,
    folded: Float32Array,
    whole: NDArray[np.int16],
    weights: Float32Array,
    scales: Float32Array,
    out: Float32Array,
) -> None:
    """Twelve sums stay in registers while a block is read from the first cache and the next one is fetched.

    `weights` are the pairs of integers in `whole`.
    """
    count, pairs, row = blocks.shape[0], blocks.shape[1], 2 * WIDTH
    for k in range(RANK):
        energy = 1e-60
        for j in range(folded.shape[1]):
            energy += np.float64(folded[k, j]) * folded[k, j]
        scale = _LENGTH / math.sqrt(energy)
        scales[k] = 1 / (scale * _LENGTH)
        for j in range(folded.shape[1]):
            whole[j // 2, 2 * k + j % 2] = math.floor(folded[k, j] * scale + 0.5)
    for block in range(count):
        for k in range(0, RANK, _PASS):
            r0 = r1 = r2 = r3 = r4 = r5 = i0 = i1 = i2 = i3 = i4 = i5 = splat(0.0)
            # Each pass fetches half of the next block.
            ahead = ((block + 1) * 2 + k // _PASS) * pairs * WIDTH
            for j in range(pairs):
                at = (block * pairs + j) * row
                real, imag = load(blocks, at), load(blocks, at + WIDTH)
                prefetch(blocks, ahead + j * WIDTH)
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
