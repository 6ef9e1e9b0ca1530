"""The hot loops of a `CoefficientTable`: its cubic interpolant, and the climb on that.

`values` has a row for each node, padded to whole vectors, in which real and imaginary parts alternate. So all
coefficients of a node take one step together. The two times are the first axes of the `nodes`.
"""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.simd import WIDTH, fma, integer_item, item, load, splat, store

STENCIL = 4
"""The nodes of a cubic."""
_MOST_STEPS = 24
"""Tissue takes about four. Only noise climbs further, along a flat ridge."""
_SETTLED = 2e-3
"""A move of this share of a step, 0.03% of T1 or T2, ends the search."""

Scratch = tuple[FloatArray, FloatArray, IntArray, Float32Array]


def scratch_for(values: Float32Array, axes: int) -> Scratch:
    """Each axis's weights; each corner's shares and its node; and the value with its slope along each axis."""
    corners = STENCIL ** (axes - 2)
    found = np.zeros((axes + 1, values.shape[1]), np.float32)
    return np.zeros((axes, 2, STENCIL)), np.empty((axes + 1, corners)), np.empty(corners, np.int64), found


@lean_kernel
def stencil(place: float, nodes: int, weights: FloatArray) -> int:
    """The first of four nodes round `place`. `weights` gets Lagrange's cubics, and below them their slopes.

    They start as zeros, which a single node leaves.
    """
    if nodes == 1:
        weights[0, 0] = 1.0
        return 0
    first = min(max(int(place) - 1, 0), nodes - STENCIL)
    a = place - first
    b, c, d = a - 1, a - 2, a - 3
    weights[0, 0], weights[1, 0] = -b * c * d / 6, -(b * c + b * d + c * d) / 6
    weights[0, 1], weights[1, 1] = a * c * d / 2, (a * c + a * d + c * d) / 2
    weights[0, 2], weights[1, 2] = -a * b * d / 2, -(a * b + a * d + b * d) / 2
    weights[0, 3], weights[1, 3] = a * b * c / 6, (a * b + a * c + b * c) / 6
    return first


@lean_kernel
def _interpolate(
    values: Float32Array, nodes: IntArray, place: FloatArray, free: IntArray, scratch: Scratch
) -> None:
    """The value at `place`, and its slopes along the times and the `free` axes, into the last of the `scratch`."""
    weights, shares, corners, found = scratch
    count, corners[0], pitch = 1, 0, values.shape[1]
    for row in range(len(shares)):
        shares[row, 0] = 1.0
    # Each further axis multiplies the corners by those of its stencil. Going backwards, none is overwritten too soon.
    for axis in range(2, len(nodes)):
        first, width = stencil(place[axis], nodes[axis], weights[axis]), min(nodes[axis], STENCIL)
        for at in range(width * count - 1, -1, -1):
            step, corner = at % width, at // width
            corners[at] = corners[corner] * nodes[axis] + first + step
            for row in range(len(shares)):
                shares[row, at] = shares[row, corner] * weights[axis, int(row == axis + 1), step]
        count, pitch = count * width, pitch * nodes[axis]
    start = stencil(place[0], nodes[0], weights[0]) * nodes[1] + stencil(place[1], nodes[1], weights[1])
    down, across, width = pitch * nodes[1] * (nodes[0] > 1), pitch * (nodes[1] > 1), values.shape[1]
    for wanted in range(len(free) + 1):
        row = free[wanted - 1] + 1 if wanted else 0
        for part in range(0, 0 if 0 < row < 3 else width, WIDTH):
            value = by_t1 = by_t2 = splat(0.0)
            for i in range(STENCIL):
                a = b = c = d = splat(0.0)
                for corner in range(count):
                    at = start * pitch + i * down + integer_item(corners, corner) * width + part
                    share = splat(item(shares, row * shares.shape[1] + corner))
                    a, b = fma(share, load(values, at), a), fma(share, load(values, at + across), b)
                    c, d = (
                        fma(share, load(values, at + 2 * across), c),
                        fma(share, load(values, at + 3 * across), d),
                    )
                line = slope = splat(0.0)
                for j in range(STENCIL):
                    node = (a, b, c, d)[j]
                    line, slope = (
                        fma(node, splat(weights[1, 0, j]), line),
                        fma(node, splat(weights[1, 1, j]), slope),
                    )
                value, by_t2 = (
                    fma(line, splat(weights[0, 0, i]), value),
                    fma(slope, splat(weights[0, 0, i]), by_t2),
                )
                by_t1 = fma(line, splat(weights[0, 1, i]), by_t1)
            store(found, row * width + part, value)
            if row == 0:
                store(found, width + part, by_t1)
                store(found, 2 * width + part, by_t2)


@lean_kernel
def values_at(
    values: Float32Array,
    nodes: IntArray,
    places: FloatArray,
    none: IntArray,
    scratch: Scratch,
    out: Float32Array,
) -> None:
    """A row of `out` for each of the `places`. `none` is an empty list of free axes."""
    for voxel in range(len(places)):
        _interpolate(values, nodes, places[voxel], none, scratch)
        for r in range(out.shape[1]):
            out[voxel, r] = scratch[3][0, r]


@lean_kernel
def _normal_equations(local: ComplexArray, voxel: ComplexArray, system: FloatArray) -> float:
    """The squared correlation. `system` (unknowns, unknowns + 1) gets the normal equations, m0 eliminated."""
    energy, overlap = 1e-300, 0j
    for r in range(len(voxel)):
        energy += local[0, r].real ** 2 + local[0, r].imag ** 2
        overlap += local[0, r].conjugate() * voxel[r]
    density = overlap * (1 / energy)
    for a in range(len(system)):
        along, pull = 0j, 0j
        for r in range(len(voxel)):
            along += local[0, r].conjugate() * local[a + 1, r]
        along *= 1 / energy
        for r in range(len(voxel)):
            local[a + 1, r] = density * (local[a + 1, r] - along * local[0, r])
            pull += local[a + 1, r].conjugate() * voxel[r]
        system[a, len(system)] = pull.real
        for b in range(a + 1):
            product = 0j
            for r in range(len(voxel)):
                product += local[a + 1, r].conjugate() * local[b + 1, r]
            system[a, b] = system[b, a] = product.real
    return (density.conjugate() * overlap).real


@lean_kernel
def climb(
    values: Float32Array,
    nodes: IntArray,
    voxels: ComplexArray,
    places: FloatArray,
    free: IntArray,
    low: FloatArray,
    steps: FloatArray,
    scratch: Scratch,
    local: ComplexArray,
    system: FloatArray,
    trial: FloatArray,
    move: FloatArray,
) -> None:
    """Move each of `places` uphill, by at most a node at a time, and by half as far after a failure.

    `local` (free + 1, rank) and `system` are as for `_normal_equations`. `trial` and `move` have a zero for each axis.
    """
    n, found = len(free), scratch[3]
    for voxel in range(len(voxels)):
        place, best, length, longest = places[voxel], -1.0, 0.0, 0.0
        for _ in range(_MOST_STEPS):
            for axis in range(len(nodes)):
                trial[axis] = min(max(place[axis] + length * move[axis], 0), nodes[axis] - 1)
            trial[1] = max(min(trial[1], (low[0] + trial[0] * steps[0] - low[1]) / steps[1]), 0)  # T2 <= T1.
            _interpolate(values, nodes, trial, free, scratch)
            for a in range(n + 1):
                row = free[a - 1] + 1 if a else 0
                for r in range(local.shape[1]):
                    local[a, r] = complex(found[row, 2 * r], found[row, 2 * r + 1])
            score = _normal_equations(local, voxels[voxel], system)
            if score <= best:
                length /= 2
            else:
                best, longest = score, 0.0
                for axis in range(len(nodes)):
                    place[axis] = trial[axis]
                for a in range(n):
                    if place[free[a]] <= 0 if system[a, n] < 0 else place[free[a]] >= nodes[free[a]] - 1:
                        for b in range(n):
                            system[a, b] = system[b, a] = 0.0
                        system[a, n] = 0.0
                    system[a, a] = system[a, a] * (1 + 1e-6) + 1e-18
                for a in range(n):
                    for b in range(n):
                        factor = 0.0 if a == b else system[b, a] / system[a, a]
                        for column in range(n + 1):
                            system[b, column] -= factor * system[a, column]
                for a in range(n):
                    move[free[a]] = system[a, n] / system[a, a]
                    longest = max(longest, abs(move[free[a]]))
                length = 1 / max(1.0, longest)
            if not length * longest > _SETTLED:
                break
