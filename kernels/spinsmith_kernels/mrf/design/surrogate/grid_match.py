"""Fast matching on the dictionary's own grid, in a small basis. A row is a T1 value, and a column a T2 value.

Each voxel climbs the grid from its highest peak on the ridge, and from its second peak if that could win. Only
a voxel far from its tissue's signal can match an atom off the ridge; the farthest also climb from the best of
all coarse atoms. A step scores a tile of 4 rows by 8 columns, with the columns on the vector lanes. Tiles
overlap by half, so every load is aligned, and are interpolated only when first visited. A long way is covered
in leaps: along T1 to the top of a parabola, and along T2 by doubling. After one too long, a shorter is tried.
"""

from typing import NamedTuple

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray, aligned_zeros
from spinsmith_kernels.base.jit import inlined, kernel, lean_kernel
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
from spinsmith_kernels.mrf.design.surrogate.match_seeds import (
    DISTANCE,
    FIRST_PEAK,
    SECOND_PEAK,
    survey,
    trace_ridge,
)
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import Axis, SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK
from spinsmith_kernels.mrf.dictionary import Grid

_TILE_ROWS, _TILE_STEP = 4, WIDTH // 2
_LONGEST_LEAP = 32
_LOOKUP_STEPS = 64
_RIVAL_MARGIN = 1e-2
_CAUTION, _FAR = 3e-3, 3.0
_STRAY_ANGLE, _STRAY_SHARE = 0.2, 1 / 64
_BIN_BITS = 18
# Finer steps than these change an inner product by less than float32 resolves, and the errors hardly at all.
_FINEST_STEPS = 0.004, 0.01


class _Layout(NamedTuple):
    t1: FloatArray
    t2: FloatArray
    first_spline: IntArray  # For each row: the first of the four B-splines that reach it,
    splines: Float32Array  # and their values.
    valid: Float32Array  # 1 for the atoms that exist, as (tiles, rows, lanes).
    row_at: IntArray  # The nearest row and column to a place, in lookup steps.
    column_at: IntArray
    first_row: IntArray  # For each column, the first row with T1 >= T2.
    coarse_places: FloatArray


class GridSearch:
    """Matches voxels to a grid whose atoms are interpolated from `nodes`."""

    def __init__(self, nodes: SplineDictionary, grid: Grid) -> None:
        grid = _thinned(grid)
        tiles = max(1, -(-len(grid.t2) // _TILE_STEP) - 1)
        t1 = np.append(grid.t1, np.zeros(max(0, _TILE_ROWS - len(grid.t1))))
        t2 = np.append(grid.t2, np.full(WIDTH, np.inf))
        tiled_t2 = t2[np.arange(tiles)[:, None] * _TILE_STEP + np.arange(WIDTH)]
        splines = nodes.t1.splines(np.maximum(t1, grid.t1[0]))
        first = np.minimum(np.argmax(splines > 1e-12, axis=1), splines.shape[1] - 4)
        places = np.linspace(nodes.t1.place(grid.t1[0]), nodes.t1.place(grid.t1[-1]), 2 * nodes.t1.count)
        self._layout = _Layout(
            t1,
            grid.t2,
            first,
            np.take_along_axis(splines, first[:, None] + np.arange(4), axis=1).astype(np.float32),
            (tiled_t2[:, None, :] <= t1[:, None]).astype(np.float32),
            _nearest(nodes.t1, grid.t1),
            _nearest(nodes.t2, grid.t2),
            np.searchsorted(grid.t1, grid.t2),
            places,
        )
        coarse_t1 = nodes.t1.time(places)
        coarse = np.vstack([nodes.t1.splines(coarse_t1), nodes.t1.splines(coarse_t1, slope=True)])
        self._to_coarse = (coarse @ nodes.t1.coefficients).T.astype(np.float32)
        self._coarse_valid = (nodes.t2.nodes[:, None] <= coarse_t1 * (1 + 1e-9)).astype(np.float32)
        self._to_splines = nodes.t1.coefficients.astype(np.float32)
        self._to_columns = nodes.t2.weights(np.minimum(t2, grid.t2[-1])).T.astype(np.float32)
        # The unit atoms, as (tiles, rows, RANK, lanes), and then the scores of the last step.
        self._table = aligned_zeros((tiles * len(t1) * RANK + _TILE_ROWS) * WIDTH)

    def prepare(self, coefficients: Float32Array) -> tuple[Float32Array, Float32Array]:
        """From the nodes' coefficients (RANK, nodes), what `squared_errors` needs of the atoms."""
        by_t1 = coefficients.reshape(-1, len(self._to_coarse))
        coarse = (by_t1 @ self._to_coarse).reshape(RANK, len(self._to_columns), -1)
        splined = (self._to_splines @ by_t1.T).reshape(-1, len(self._to_columns))
        return coarse, (splined @ self._to_columns).reshape(len(self._to_splines), RANK, -1)

    def squared_errors(
        self,
        atoms: tuple[Float32Array, Float32Array],
        voxels: Float32Array,
        count: int,
        signal: Float32Array,
        reach: Float32Array,
        truth: FloatArray,
    ) -> tuple[float, float]:
        """Mean squared errors in T1 and T2 of the first `count` voxels of a tissue, as `survey` takes them."""
        coarse, ridge = trace_ridge(atoms[0], self._coarse_valid, self._layout.coarse_places, signal)
        peaks = survey(voxels, signal, reach, ridge)
        stray = _stray_distance(peaks[DISTANCE][:count])
        ready = np.zeros(self._layout.valid.size // WIDTH, np.uint8)
        return _climb(voxels, count, peaks, stray, coarse, atoms[1], self._layout, self._table, ready, truth)


def _thinned(grid: Grid) -> Grid:
    axes = []
    for times, finest in zip((grid.t1, grid.t2[grid.t2 <= grid.t1[-1]]), _FINEST_STEPS, strict=True):
        kept = [times[-1]]
        for time in times[-2::-1]:
            if time * (1 + finest) <= kept[-1]:
                kept.append(time)
        axes.append(np.array(kept[::-1]))
    return Grid(axes[0], axes[1])


def _nearest(axis: Axis, times: FloatArray) -> IntArray:
    places = np.arange((axis.count - 1) * _LOOKUP_STEPS + 1) / _LOOKUP_STEPS
    return np.rint(np.interp(places, axis.place(times), np.arange(len(times)))).astype(np.int64)


@kernel
def _stray_distance(distances: Float32Array) -> float:
    """The distance that only the farthest share of the voxels reach, to within 3%, or else the least for a stray."""
    counts, bits = np.zeros(1 << 13, np.int32), distances.view(np.uint32)
    for i in range(len(bits)):
        counts[bits[i] >> _BIN_BITS & 0x1FFF] += 1  # The leading bits of a positive float are its logarithm.
    beyond, level = 0, len(counts)
    while level and beyond <= len(bits) * _STRAY_SHARE:
        level -= 1
        beyond += counts[level]
    return max(_STRAY_ANGLE**2, float(np.uint32(level << _BIN_BITS).view(np.float32)))


@inlined
def _lookup(index_at: IntArray, place: float) -> int:
    return int(index_at[int(min(place * _LOOKUP_STEPS + 0.5, len(index_at) - 1)) if place > 0 else 0])


@inlined
def _interpolate(strips: Float32Array, layout: _Layout, tile: int, row: int, table: Float32Array) -> None:
    """Put the unit atoms of one row of a tile into the table. `strips` is (T1 splines, RANK, columns)."""
    columns, place = strips.shape[2], tile * len(layout.t1) + row
    energy = splat(1e-30)
    for k in range(RANK):
        value = splat(0.0)
        for i in range(4):
            at = ((layout.first_spline[row] + i) * RANK + k) * columns + tile * _TILE_STEP
            value = fma(splat(layout.splines[row, i]), load(strips, at), value)
        energy = fma(value, value, energy)
        store(table, (place * RANK + k) * WIDTH, value)
    scale = load(layout.valid, place * WIDTH) / sqrt(energy)
    for at in range(place * RANK * WIDTH, (place + 1) * RANK * WIDTH, WIDTH):
        store(table, at, scale * load(table, at))


@inlined
def _best_of_tile(
    table: Float32Array, first: int, voxels: Float32Array, block: int, lane: int
) -> tuple[float, int]:
    """The best squared inner product among four rows of the table, and its flat index in the tile."""
    r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = splat(0.0)
    step = RANK * WIDTH
    for k in range(RANK):
        real, imag, at = (
            splat(voxels[block, k, 0, lane]),
            splat(voxels[block, k, 1, lane]),
            first * step + k * WIDTH,
        )
        a, b, c, d = (
            load(table, at),
            load(table, at + step),
            load(table, at + 2 * step),
            load(table, at + 3 * step),
        )
        r0, r1, r2, r3 = fma(a, real, r0), fma(b, real, r1), fma(c, real, r2), fma(d, real, r3)
        i0, i1, i2, i3 = fma(a, imag, i0), fma(b, imag, i1), fma(c, imag, i2), fma(d, imag, i3)
    r0, r1, r2, r3 = fma(r0, r0, i0 * i0), fma(r1, r1, i1 * i1), fma(r2, r2, i2 * i2), fma(r3, r3, i3 * i3)
    for row, scores in enumerate((r0, r1, r2, r3)):
        store(table, len(table) - (_TILE_ROWS - row) * WIDTH, scores)
    height = largest(maximum(maximum(r0, r1), maximum(r2, r3)))
    goal = splat(height)
    bits = reached(r0, goal) | reached(r1, goal) << 8 | reached(r2, goal) << 16 | reached(r3, goal) << 24
    return height, lowest_bit(bits)


@inlined
def _rows_to_summit(table: Float32Array, side: int, way: int) -> int:
    """How far beyond the last tile's edge a parabola through one of its columns peaks."""
    at = len(table) - (1 if way > 0 else _TILE_ROWS) * WIDTH + side
    edge, second, third = table[at], table[at - way * WIDTH], table[at - 2 * way * WIDTH]
    slope, bend = edge - second, 2 * second - edge - third
    return int(slope / max(bend, slope / _LONGEST_LEAP, 1e-30))


@inlined
def _best_coarse(coarse: Float32Array, voxels: Float32Array, block: int, lane: int) -> tuple[int, int]:
    """The T2 node and the index along T1 of the coarse atom that is closest to one voxel."""
    nodes, _, places = coarse.shape
    best, found = -1.0, (0, 0)
    for node in range(nodes):
        for place in range(0, places, WIDTH):
            real = imag = splat(0.0)
            for k in range(RANK):
                atoms = load(coarse, (node * RANK + k) * places + place)
                real = fma(splat(voxels[block, k, 0, lane]), atoms, real)
                imag = fma(splat(voxels[block, k, 1, lane]), atoms, imag)
            scores = fma(real, real, imag * imag)
            if reached(scores, splat(best)):
                best = largest(scores)
                found = node, place + lowest_bit(reached(scores, splat(best))) % WIDTH
    return found


@lean_kernel
def _climb(
    voxels: Float32Array,
    count: int,
    peaks: Float32Array,
    stray: float,
    coarse: Float32Array,
    strips: Float32Array,
    layout: _Layout,
    table: Float32Array,
    ready: np.ndarray,
    truth: FloatArray,
) -> tuple[float, float]:
    tiles, rows, _ = layout.valid.shape
    squares_t1 = squares_t2 = 0.0
    for voxel in range(count):
        block, lane = voxel // WIDTH, voxel % WIDTH
        winner, t1, t2 = -2.0, 0.0, 0.0
        for attempt in range(3):
            peak = SECOND_PEAK if attempt else FIRST_PEAK
            u, v = float(peaks[peak + 1, voxel]), float(peaks[peak + 2, voxel])
            if attempt == 1 and not peaks[peak, voxel] > (1 - _RIVAL_MARGIN) * winner:
                continue
            if attempt == 2:
                if not peaks[DISTANCE, voxel] >= stray:
                    break
                node, index = _best_coarse(coarse, voxels, block, lane)
                u, v = layout.coarse_places[index], float(node)
            column = _lookup(layout.column_at, v)
            row = max(_lookup(layout.row_at, u), layout.first_row[column])
            best, up, across = 0.0, 0, 0
            while True:
                top = min(max(row + up - 1 - int(up < 0), 0), rows - _TILE_ROWS)
                tile = min(max(column + across - 2, 0) // _TILE_STEP, tiles - 1)
                first = tile * rows + top
                if not ready[first] & ready[first + 1] & ready[first + 2] & ready[first + 3]:
                    for i in range(_TILE_ROWS):
                        if not ready[first + i]:
                            _interpolate(strips, layout, tile, top + i, table)
                            ready[first + i] = 1
                height, found = _best_of_tile(table, first, voxels, block, lane)
                if height > best:
                    side = found % WIDTH
                    best, row, column = height, top + found // WIDTH, tile * _TILE_STEP + side
                    way = int(row == top + _TILE_ROWS - 1 and row < rows - 1) - int(row == top and row > 0)
                    sideways = int(side == WIDTH - 1 and tile < tiles - 1) - int(side == 0 and tile > 0)
                    if not (way or sideways):
                        break
                    up = way * _rows_to_summit(table, side, way) if way else 0
                    across = 2 * across + 2 * sideways if across * sideways > 0 else sideways
                elif abs(up) > 1 or abs(across) > 1:
                    up, across = int(up / 4), int(across / 4)
                else:
                    break
            # A search presses against the edge where a far-off atom wins, so a close call goes to that atom.
            if best * (1 + _CAUTION * (layout.t2[column] > _FAR * max(t2, truth[1]))) > winner:
                winner, t1, t2 = best, layout.t1[row], layout.t2[column]
        squares_t1, squares_t2 = squares_t1 + (t1 - truth[0]) ** 2, squares_t2 + (t2 - truth[1]) ** 2
    return squares_t1 / count, squares_t2 / count
