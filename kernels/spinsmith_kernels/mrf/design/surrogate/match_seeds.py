"""Where each voxel's match should be looked for.

Signals turn quickly with T1 and slowly with T2, so a voxel's inner products with the atoms form a long ridge,
and a far-off match is nearly always a second peak on it. A vector of voxels at a time samples the height of their
tissue's ridge at each T2 node. Voxels are (blocks, RANK, 2, lanes), and places count in nodes.
"""

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.simd import (
    WIDTH,
    Lanes,
    aligned,
    fma,
    item,
    load,
    maximum,
    minimum,
    splat,
    store,
    where_greater,
)
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK

DISTANCE, FIRST_PEAK, SECOND_PEAK = 0, 1, 4
"""Rows of `ridge_peaks`. A peak takes three: its height, and its places along T1 and T2."""
_ROWS = 7
_LEAST, _MOST, _PLACE, _SCALE, _COLUMNS = range(2 * RANK, 2 * RANK + 5)
"""The last columns of a ridge."""
_LONGEST_TURN = 0.6
"""In radians. Further on, a tangent says little of the atoms."""


@kernel
def trace_ridge(
    coarse: Float32Array, valid: Float32Array, places: FloatArray, signal: Float32Array
) -> tuple[Float32Array, Float32Array]:
    """The coarse atoms at unit length (T2 nodes, RANK, places), and the ridge of a tissue's `signal`.

    `coarse` (RANK, T2 nodes, 2 * places) has the atoms and then their slopes along T1. For each T2 node, the
    ridge has the closest atom, its unit tangent, the least and greatest turn along that which stay among the atoms,
    its place, and the places per radian.
    """
    nodes, count = valid.shape
    atoms, ridge = np.empty((nodes, RANK, count), np.float32), np.zeros((nodes, _COLUMNS), np.float32)
    scale, overlap = np.empty(count, np.float32), np.empty(count, np.float32)
    for j in range(nodes):
        scale[:], overlap[:] = 1e-30, 0
        for k in range(RANK):
            for i in range(count):
                scale[i] += coarse[k, j, i] ** 2
                overlap[i] += coarse[k, j, i] * signal[k]
        best = 0
        for i in range(count):
            scale[i] = valid[j, i] / np.sqrt(scale[i])
            best = i if abs(overlap[i] * scale[i]) > abs(overlap[best] * scale[best]) else best
        along = length = 0.0
        for k in range(RANK):
            for i in range(count):
                atoms[j, k, i] = coarse[k, j, i] * scale[i]
            along += atoms[j, k, best] * coarse[k, j, count + best]
        for k in range(RANK):
            ridge[j, k] = atoms[j, k, best]
            ridge[j, RANK + k] = (coarse[k, j, count + best] - along * ridge[j, k]) * scale[best]
            length += ridge[j, RANK + k] ** 2
        ridge[j, _PLACE], ridge[j, _SCALE] = places[best], 1 / np.sqrt(length + 1e-12)
        for k in range(RANK):
            ridge[j, RANK + k] *= ridge[j, _SCALE]
        ridge[j, _LEAST] = max(
            (places[np.argmax(valid[j])] - places[best]) / ridge[j, _SCALE], -_LONGEST_TURN
        )
        ridge[j, _MOST] = min((places[-1] - places[best]) / ridge[j, _SCALE], _LONGEST_TURN)
    return atoms, ridge


@inlined
def _distance(voxels: Float32Array, start: int, signal: Float32Array, reach: Float32Array) -> Lanes:
    real = imag = distance = splat(0.0)
    for k in range(RANK):
        at, value = start + 2 * k * WIDTH, splat(signal[k])
        real, imag = fma(value, load(voxels, at), real), fma(value, load(voxels, at + WIDTH), imag)
    for k in range(RANK):
        at, value = start + 2 * k * WIDTH, splat(signal[k])
        x, y = load(voxels, at) - value * real, load(voxels, at + WIDTH) - value * imag
        distance = fma(splat(reach[k]), fma(x, x, y * y), distance)
    return distance / fma(real, real, fma(imag, imag, splat(1e-30)))


@inlined
def _entry(ridge: Float32Array, node: int, column: int) -> Lanes:
    return splat(item(ridge, node * _COLUMNS + column))


@inlined
def _along_tangent(
    ridge: Float32Array, node: int, along: Lanes, across: Lanes, heights: Float32Array, places: Float32Array
) -> None:
    """Note the top of a node's parabola along T1, which has the height `along` and half the slope `across` there."""
    turn = minimum(maximum(across / along, _entry(ridge, node, _LEAST)), _entry(ridge, node, _MOST))
    store(heights, (node + 1) * WIDTH, fma(turn, across + across - turn * along, along))
    store(places, (node + 1) * WIDTH, fma(turn, _entry(ridge, node, _SCALE), _entry(ridge, node, _PLACE)))


@kernel
def ridge_peaks(
    voxels: Float32Array, signal: Float32Array, reach: Float32Array, ridge: Float32Array
) -> Float32Array:
    """Each voxel's two highest peaks on the ridge, and its distance from `signal`: (rows, voxels).

    The distance is the squared tangent of their angle, with each direction weighted by the greatest square,
    `reach`, that an atom has in it.
    """
    nodes, width = len(ridge), len(voxels) * WIDTH
    out, heights, places = aligned(_ROWS * width), aligned((nodes + 2) * WIDTH), aligned((nodes + 2) * WIDTH)
    heights[:], places[:] = 0, 0
    zero, tiny = splat(0.0), splat(1e-30)
    for block in range(len(voxels)):
        start = block * RANK * 2 * WIDTH
        for j in range(0, nodes, 2):  # Two nodes share each load of a voxel.
            a = b = c = d = e = f = g = h = zero
            other = min(j + 1, nodes - 1)
            for k in range(RANK):
                real, imag = load(voxels, start + 2 * k * WIDTH), load(voxels, start + (2 * k + 1) * WIDTH)
                atom, tangent = _entry(ridge, j, k), _entry(ridge, j, RANK + k)
                a, b = fma(atom, real, a), fma(atom, imag, b)
                c, d = fma(tangent, real, c), fma(tangent, imag, d)
                atom, tangent = _entry(ridge, other, k), _entry(ridge, other, RANK + k)
                e, f = fma(atom, real, e), fma(atom, imag, f)
                g, h = fma(tangent, real, g), fma(tangent, imag, h)
            _along_tangent(ridge, j, fma(a, a, fma(b, b, tiny)), fma(a, c, b * d), heights, places)
            _along_tangent(ridge, other, fma(e, e, fma(f, f, tiny)), fma(e, g, f * h), heights, places)
        first = first_u = first_v = second = second_u = second_v = zero
        for j in range(nodes):
            at = (j + 1) * WIDTH
            left, here, right = load(heights, at - WIDTH), load(heights, at), load(heights, at + WIDTH)
            u, v = load(places, at), splat(j)
            if 0 < j < nodes - 1:
                shift = splat(0.5) * (right - left) / maximum(here + here - left - right, tiny)
                slope = where_greater(shift, zero, load(places, at + WIDTH) - u, u - load(places, at - WIDTH))
                u, v = fma(shift, slope, u), v + shift
            here = where_greater(maximum(left, right), here, zero, here)
            second_u = where_greater(here, first, first_u, where_greater(here, second, u, second_u))
            second_v = where_greater(here, first, first_v, where_greater(here, second, v, second_v))
            second = where_greater(here, first, first, maximum(here, second))
            first_u, first_v = where_greater(here, first, u, first_u), where_greater(here, first, v, first_v)
            first = maximum(here, first)
        distance = _distance(voxels, start, signal, reach)
        for row, value in enumerate((distance, first, first_u, first_v, second, second_u, second_v)):
            store(out, row * width + block * WIDTH, value)
    return out.reshape(_ROWS, width)
