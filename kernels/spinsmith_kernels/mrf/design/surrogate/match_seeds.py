"""Where each voxel's match should be looked for.

Signals turn quickly with T1 and slowly with T2, so a voxel's inner products with the atoms form a long ridge,
and a far-off match is nearly always a second peak on it. A vector of voxels at a time samples the height of their
tissue's ridge at each T2 node. Voxels are (blocks, RANK, 2, lanes), and places count in nodes.
"""

import math

import numpy as np

from spinsmith_kernels.base import narrow
from spinsmith_kernels.base.arrays import Float32Array
from spinsmith_kernels.base.jit import inlined, lean_kernel
from spinsmith_kernels.base.simd import (
    WIDTH,
    Lanes,
    fma,
    item,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    reached,
    splat,
    store,
    where_greater,
)
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK

DISTANCE, FIRST_PEAK, SECOND_PEAK, PEAK_ROWS = 0, 1, 4, 7
"""Rows of `ridge_peaks`. A peak takes three: its height, and its places along T1 and T2."""
_LEAST, _MOST, _PLACE, _SCALE, _COLUMNS = range(2 * RANK, 2 * RANK + 5)
"""The last columns of a ridge."""
_LONGEST_TURN = 0.6
"""In radians. Further on, a tangent says little of the atoms."""
_SAMPLE = 256
"""The voxels that tell how widely the peaks scatter."""


def trace_ridges(
    coarse: Float32Array, valid: Float32Array, places: Float32Array, signals: Float32Array
) -> Float32Array:
    """The ridge of each tissue's signal, among the `valid` (T2 nodes, places) of the coarse atoms.

    `coarse` (tissues, RANK, T2 nodes, 2 * places) has the atoms and then their slopes along T1. For each T2 node, a
    ridge has the closest atom, its unit tangent, the least and greatest turn along that which stay among the atoms,
    its place, and the places per radian.
    """
    ridges = np.empty((len(signals), len(valid), _COLUMNS), np.float32)
    _trace(coarse, valid, places, signals, ridges)
    return ridges


@lean_kernel
def _trace(
    coarse: Float32Array,
    valid: Float32Array,
    places: Float32Array,
    signals: Float32Array,
    ridges: Float32Array,
) -> None:
    nodes, count = valid.shape
    step = nodes * 2 * count
    for line in range(len(signals) * nodes):
        tissue, node = line // nodes, line % nodes
        at, ridge, best, closest = tissue * RANK * step + node * 2 * count, ridges[tissue, node], 0, -1.0
        for i in range(0, count, narrow.WIDTH):
            energy, overlap = narrow.splat(1e-30), narrow.splat(0.0)
            for k in range(RANK):
                value = narrow.load(coarse, at + k * step + i)
                energy, overlap = (
                    fma(value, value, energy),
                    fma(value, narrow.splat(signals[tissue, k]), overlap),
                )
            heights = narrow.load(valid, node * count + i) * overlap * overlap / energy
            if largest(heights) > closest:
                closest = largest(heights)
                best = i + lowest_bit(reached(heights, narrow.splat(closest)) | 1 << narrow.WIDTH - 1)
        square, along, speed = 1e-30, 0.0, 1e-12
        for k in range(RANK):
            ridge[k], ridge[RANK + k] = (
                item(coarse, at + k * step + best),
                item(coarse, at + k * step + count + best),
            )
            square, along = square + ridge[k] * ridge[k], along + ridge[k] * ridge[RANK + k]
        scale = valid[node, best] / math.sqrt(square)
        for k in range(RANK):
            ridge[RANK + k] = (ridge[RANK + k] - along / square * ridge[k]) * scale
            ridge[k] *= scale
            speed += ridge[RANK + k] * ridge[RANK + k]
        speed, first = math.sqrt(speed), 0
        for k in range(RANK):
            ridge[RANK + k] /= speed
        while first < best and not valid[node, first]:
            first += 1
        back, onward = (places[best] - places[first]) * speed, (places[count - 1] - places[best]) * speed
        ridge[_LEAST] = -back if back < _LONGEST_TURN else -_LONGEST_TURN
        ridge[_MOST] = onward if onward < _LONGEST_TURN else _LONGEST_TURN
        ridge[_PLACE], ridge[_SCALE] = places[best], 1 / speed


@lean_kernel
def _deviation(places: Float32Array, count: int) -> float:
    """The mean absolute deviation of the first `count` places, from a sample."""
    step, mean, total = count // _SAMPLE + 1, 0.0, 0.0
    size = (count + step - 1) // step
    for i in range(size):
        mean += item(places, i * step) / size
    for i in range(size):
        total += abs(item(places, i * step) - mean)
    return total / size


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


@lean_kernel
def ridge_peaks(
    voxels: Float32Array,
    count: int,
    signal: Float32Array,
    reach: Float32Array,
    ridge: Float32Array,
    zeros: Float32Array,
    peaks: Float32Array,
) -> tuple[float, float]:
    """Write to `peaks` (rows, voxels) each voxel's two highest peaks on the ridge, and its distance from `signal`.

    The distance is the squared tangent of their angle, with each direction weighted by the greatest square,
    `reach`, that an atom has in it. The result is the mean absolute deviation of the first `count` highest peaks,
    along T1 and along T2. `zeros` (2, nodes + 2, lanes) is room, whose first and last node stay zero.
    """
    nodes, width, heights, places = len(ridge), peaks.shape[1], zeros[0], zeros[1]
    zero, tiny = splat(0.0), splat(1e-30)
    for block in range(len(voxels)):
        start = block * RANK * 2 * WIDTH
        for j in range(0, nodes, 2):  # Two nodes share each load of a voxel.
            a = b = c = d = e = f = g = h = zero
            other = j + (j + 1 < nodes)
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
        at = block * WIDTH
        for value in (
            _distance(voxels, start, signal, reach),
            first,
            first_u,
            first_v,
            second,
            second_u,
            second_v,
        ):
            store(peaks, at, value)
            at += width
    return _deviation(peaks[FIRST_PEAK + 1], count), _deviation(peaks[FIRST_PEAK + 2], count)
