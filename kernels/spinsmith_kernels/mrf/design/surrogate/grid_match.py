"""Fast matching on the dictionary's own grid, in a small basis.

Each voxel climbs the grid from its highest peak on the ridge, and from its second peak if that could win. Only a voxel
far from its tissue's signal can match an atom off the ridge; these outliers also climb from the best of all coarse
atoms, and so do the voxels that have ended at a far longer T2, since each of those weighs as much as thousands.
"""

from typing import NamedTuple

import numpy as np

from spinsmith_kernels.base import simd
from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel, lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import fma, item, largest, maximum, where_greater
from spinsmith_kernels.mrf.design.surrogate.grid_climb import (
    COLUMN,
    HEIGHT,
    ROW,
    TILE_ROWS,
    TILE_STEP,
    VOXEL,
    Tiles,
    climb,
    tiles_of,
    voxel_start,
)
from spinsmith_kernels.mrf.design.surrogate.match_seeds import (
    DISTANCE,
    FIRST_PEAK,
    SECOND_PEAK,
    ridge_peaks,
    trace_ridge,
)
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import Axis, SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK
from spinsmith_kernels.mrf.tissues import Grid

_LOOKUP_STEPS = 64
"""For each step between nodes: finer than any grid's steps, after thinning."""
_SECOND_PEAK_MARGIN, _COARSE_MARGIN = 0.01, 0.03
"""The share by which a peak may lie above its height on the ridge, and above the best coarse atom."""
_CAUTION, _FAR = 3e-3, 3.0
"""A search presses against the edge where a far-off atom wins. So an atom with so many times the T2 takes a voxel if
it comes within this share of the best one."""
_DOUBTED = 4.0
"""A first climb that ends at so many times the tissue's T2 is checked against the coarse atoms."""
_OUTLIER_ANGLE, _OUTLIER_SHARE = 0.2, 1 / 64
"""An outlier is at least so many radians from its tissue's signal, and among this share of the farthest."""
_BIN_BITS = 18
# Finer steps than these change an inner product by less than float32 resolves, and the errors hardly at all.
_FINEST_STEPS = 0.004, 0.01


class _Places(NamedTuple):
    row_at: Float32Array  # The row below a place and the nearest column, in lookup steps.
    column_at: Float32Array
    first_row: Float32Array  # For each column, the first row with T1 >= T2.
    coarse: FloatArray  # The places along T1 of the coarse atoms,
    first_coarse: IntArray  # and for each T2 node, the first pair of vectors that holds any.
    lanes: Float32Array  # 0, 1, 2, ...


class GridSearch:
    """Matches voxels to a grid whose atoms are interpolated from `nodes`."""

    def __init__(self, nodes: SplineDictionary, grid: Grid) -> None:
        grid = _thinned(grid)
        tiles = max(1, -(-len(grid.t2) // TILE_STEP) - 1)
        t1 = np.append(grid.t1, np.zeros(max(0, TILE_ROWS - len(grid.t1))))
        t2 = np.append(grid.t2, np.full(WIDTH, np.inf))
        tiled_t2 = t2[np.arange(tiles)[:, None] * TILE_STEP + np.arange(WIDTH)]
        splines = nodes.t1.splines(np.maximum(t1, grid.t1[0]))
        first = np.minimum(np.argmax(splines > 1e-12, axis=1), splines.shape[1] - 4)
        low, high = nodes.t1.place(grid.t1[[0, -1]])
        places = np.linspace(low, high, -(-nodes.t1.count // (2 * WIDTH)) * 2 * WIDTH)
        self._times = t1, np.array(grid.t2)
        self._tiles = tiles_of(
            first,
            np.take_along_axis(splines, first[:, None] + np.arange(4), axis=1).astype(np.float32),
            (tiled_t2[:, None, :] <= t1[:, None]).astype(np.float32),
        )
        coarse_t1 = nodes.t1.time(places)
        coarse = np.vstack([nodes.t1.splines(coarse_t1), nodes.t1.splines(coarse_t1, slope=True)])
        self._to_coarse = (coarse @ nodes.t1.coefficients).T.astype(np.float32)
        self._coarse_valid = (nodes.t2.nodes[:, None] <= coarse_t1 * (1 + 1e-9)).astype(np.float32)
        self._places = _Places(
            np.floor(_indices(nodes.t1, grid.t1)),
            np.rint(_indices(nodes.t2, grid.t2)),
            np.searchsorted(grid.t1, grid.t2).astype(np.float32),
            places,
            self._coarse_valid.argmax(axis=1) // (2 * WIDTH) * (2 * WIDTH),
            np.arange(WIDTH, dtype=np.float32),
        )
        self._to_splines = nodes.t1.coefficients.astype(np.float32)
        self._to_columns = nodes.t2.weights(np.minimum(t2, grid.t2[-1])).T.astype(np.float32)

    def prepare(self, coefficients: Float32Array) -> tuple[Float32Array, Float32Array]:
        """From the nodes' coefficients (tissues, RANK, nodes), what `squared_errors` needs of each tissue's atoms."""
        tissues, by_t1 = len(coefficients), coefficients.reshape(len(coefficients), -1, len(self._to_coarse))
        coarse = (by_t1 @ self._to_coarse).reshape(tissues, RANK, len(self._to_columns), -1)
        splined = (self._to_splines @ by_t1.transpose(0, 2, 1)).reshape(-1, len(self._to_columns))
        return coarse, (splined @ self._to_columns).reshape(tissues, len(self._to_splines), RANK, -1)

    def squared_errors(
        self,
        atoms: tuple[Float32Array, Float32Array],
        voxels: Float32Array,
        count: int,
        signal: Float32Array,
        reach: Float32Array,
        truth: FloatArray,
    ) -> tuple[float, float]:
        """Mean squared errors in T1 and T2 of the first `count` voxels of a tissue, as `ridge_peaks` takes them."""
        far = float(self._times[1].searchsorted(_DOUBTED * truth[1]))
        coarse, ridge = trace_ridge(atoms[0], self._coarse_valid, self._places.coarse, signal)
        peaks = ridge_peaks(voxels, signal, reach, ridge)
        return _match(
            voxels, count, peaks, coarse, atoms[1], self._places, self._tiles, *self._times, truth, far
        )


def _thinned(grid: Grid) -> Grid:
    axes = []
    for times, finest in zip((grid.t1, grid.t2[grid.t2 <= grid.t1[-1]]), _FINEST_STEPS, strict=True):
        kept = [times[-1]]
        for time in times[-2::-1]:
            if time * (1 + finest) <= kept[-1]:
                kept.append(time)
        axes.append(np.array(kept[::-1]))
    return Grid(axes[0], axes[1])


def _indices(axis: Axis, times: FloatArray) -> Float32Array:
    places = np.arange((axis.count - 1) * _LOOKUP_STEPS + 1) / _LOOKUP_STEPS
    return np.interp(places, axis.place(times), np.arange(len(times))).astype(np.float32)


@kernel
def _outlier_distance(distances: Float32Array) -> float:
    """The distance that only the farthest share of the voxels reach, to within 3%, or else the least for an outlier."""
    counts, bits = np.zeros(1 << 13, np.int32), distances.view(np.uint32)
    for i in range(len(bits)):
        counts[bits[i] >> _BIN_BITS & 0x1FFF] += 1  # The leading bits of a positive float are its logarithm.
    beyond, level = 0, len(counts)
    while level and beyond <= len(bits) * _OUTLIER_SHARE:
        level -= 1
        beyond += counts[level]
    return max(_OUTLIER_ANGLE**2, float(np.uint32(level << _BIN_BITS).view(np.float32)))


@inlined
def _lookup(index_at: Float32Array, place: float) -> float:
    step = np.float32(place) * np.float32(_LOOKUP_STEPS) + np.float32(0.5)
    return item(index_at, int(min(step, np.float32(len(index_at) - 1))) if step > 0 else 0)


@inlined
def _start(
    climbs: Float32Array, index: int, voxel: int, t1_place: float, t2_place: float, places: _Places
) -> None:
    column, at = _lookup(places.column_at, t2_place), np.uintp(index)
    climbs[VOXEL, at], climbs[COLUMN, at] = voxel, column
    climbs[ROW, at] = max(_lookup(places.row_at, t1_place), item(places.first_row, int(column)))


@lean_kernel
def _start_all(peaks: Float32Array, climbs: Float32Array, places: _Places) -> None:
    for voxel in range(climbs.shape[1]):
        _start(climbs, voxel, voxel, peaks[FIRST_PEAK + 1, voxel], peaks[FIRST_PEAK + 2, voxel], places)


@inlined
def _best_coarse(
    coarse: Float32Array, voxels: Float32Array, voxel: int, places: _Places
) -> tuple[float, int, int]:
    """The height, the T2 node and the index along T1 of the coarse atom that is closest to one voxel."""
    (nodes, _, count), own, best, found = coarse.shape, voxel_start(voxel), splat(0.0), splat(0.0)
    for node in range(nodes):
        for place in range(places.first_coarse[node], count, 2 * WIDTH):
            r0 = r1 = i0 = i1 = splat(0.0)
            for k in range(RANK):
                real = splat(item(voxels, own + 2 * k * simd.WIDTH))
                imag = splat(item(voxels, own + (2 * k + 1) * simd.WIDTH))
                at = (node * RANK + k) * count + place
                a, b = load(coarse, at), load(coarse, at + WIDTH)
                r0, r1, i0, i1 = fma(a, real, r0), fma(b, real, r1), fma(a, imag, i0), fma(b, imag, i1)
            for half, scores in enumerate((fma(r0, r0, i0 * i0), fma(r1, r1, i1 * i1))):
                found = where_greater(scores, best, splat(node * count + place + half * WIDTH), found)
                best = maximum(scores, best)
    height = largest(best)
    index = int(largest(where_greater(splat(height), best, splat(0.0), found + load(places.lanes, 0))))
    return height, index // count, index % count


@lean_kernel
def _start_others(
    peaks: Float32Array,
    first: Float32Array,
    outlier: float,
    far: float,
    voxels: Float32Array,
    coarse: Float32Array,
    places: _Places,
    climbs: Float32Array,
) -> int:
    """Write the climbs that could beat the `first`, and return their number."""
    count = 0
    for voxel in range(first.shape[1]):
        if peaks[SECOND_PEAK, voxel] > np.float32(1 - _SECOND_PEAK_MARGIN) * first[HEIGHT, voxel]:
            _start(climbs, count, voxel, peaks[SECOND_PEAK + 1, voxel], peaks[SECOND_PEAK + 2, voxel], places)
            count += 1
        if peaks[DISTANCE, voxel] >= outlier or first[COLUMN, voxel] >= far:
            height, node, index = _best_coarse(coarse, voxels, voxel, places)
            _start(climbs, count, voxel, places.coarse[index], node, places)
            count += height > (1 - _COARSE_MARGIN) * first[HEIGHT, voxel]
    return count


@inlined
def _mean_square(indices: Float32Array, row: int, times: FloatArray, truth: float) -> float:
    total = 0.0
    for voxel in range(indices.shape[1]):
        total += (times[np.uint32(indices[row, voxel])] - truth) ** 2
    return float(total / indices.shape[1])


@lean_kernel
def _settle(
    best: Float32Array, others: Float32Array, count: int, t1: FloatArray, t2: FloatArray, truth: FloatArray
) -> tuple[float, float]:
    """Give each voxel to the highest of its climbs, and return the mean squared errors."""
    for other in range(count):
        voxel = int(others[VOXEL, other])
        far = t2[int(others[COLUMN, other])] > _FAR * max(t2[int(best[COLUMN, voxel])], truth[1])
        if others[HEIGHT, other] * (1 + _CAUTION * far) > best[HEIGHT, voxel]:
            for row in ROW, COLUMN, HEIGHT:
                best[row, voxel] = others[row, other]
    return _mean_square(best, ROW, t1, truth[0]), _mean_square(best, COLUMN, t2, truth[1])


@kernel
def _match(
    voxels: Float32Array,
    count: int,
    peaks: Float32Array,
    coarse: Float32Array,
    strips: Float32Array,
    places: _Places,
    tiles: Tiles,
    t1: FloatArray,
    t2: FloatArray,
    truth: FloatArray,
    far: float,
) -> tuple[float, float]:
    """`far` is the first column whose T2 is far from the tissue's."""
    ready = np.zeros(tiles.valid.size // WIDTH, np.uint8)
    first, others = np.empty((4, count), np.float32), np.empty((4, 2 * count), np.float32)
    _start_all(peaks, first, places)
    climb(voxels, strips, tiles, ready, first, count)
    more = _start_others(
        peaks, first, _outlier_distance(peaks[DISTANCE][:count]), far, voxels, coarse, places, others
    )
    climb(voxels, strips, tiles, ready, others, more)
    return _settle(first, others, more, t1, t2, truth)
