"""The part of the dictionary's grid on which a tissue's voxels climb.

Where a poor schedule scatters the matches over many steps of the grid, a sparser grid gives the same mean square
error, in fewer steps and from fewer atoms.
"""

from typing import NamedTuple

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.narrow import WIDTH
from spinsmith_kernels.base.simd import item
from spinsmith_kernels.mrf.design.surrogate.grid_climb import (
    COLUMN,
    ROW,
    TILE_ROWS,
    TILE_STEP,
    Tiles,
    room_for,
)
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import Axis, SplineDictionary
from spinsmith_kernels.mrf.tissues import Grid

_LOOKUP_STEPS = 64
"""For each step between nodes: finer than any grid's steps, after thinning."""
_FINEST_STEPS = 0.004, 0.01
"""Finer steps than these change an inner product by less than float32 resolves, and the errors hardly at all."""
_GAPS = 0.25, 0.125, 0.0625
"""The steps of the sparser grids, in nodes. Wider ones would decide between peaks of similar height."""
_STEPS_PER_DEVIATION = 3
"""Rounding to so fine a step adds about 0.3% to a root mean square."""
_LEAST_VOXELS = 1000
"""Among fewer, the rounding would not average out as well."""


class Lattice(NamedTuple):
    """A grid as the climbs take it."""

    t1: FloatArray
    t2: FloatArray
    tiles: Tiles
    to_columns: Float32Array  # From values at the T2 nodes to those at the columns.
    row_at: Float32Array  # The row below a place and the nearest column, in lookup steps.
    column_at: Float32Array
    first_row: Float32Array  # For each column, the first row with T1 >= T2.


class Lattices:
    """A grid and its sparser forms, which are made when first needed."""

    def __init__(self, nodes: SplineDictionary, grid: Grid) -> None:
        self.grid, self._nodes = _thinned(grid), nodes
        self._made: dict[tuple[float, float], Lattice] = {}
        self._room = room_for(_tile_count(self.grid), max(len(self.grid.t1), TILE_ROWS))

    def for_deviations(self, voxels: int, along_t1: float, along_t2: float) -> Lattice:
        """The sparsest that serves so many matches with these mean absolute deviations, in nodes."""
        gaps = (_gap(along_t1), _gap(along_t2)) if voxels >= _LEAST_VOXELS else (0.0, 0.0)
        if gaps not in self._made:
            t1, t2 = (
                _sparse(self.grid.t1, self._nodes.t1, gaps[0]),
                _sparse(self.grid.t2, self._nodes.t2, gaps[1]),
            )
            self._made[gaps] = self._lattice(Grid(t1, t2))
        return self._made[gaps]

    def _lattice(self, grid: Grid) -> Lattice:
        nodes = self._nodes
        t1 = np.append(grid.t1, np.zeros(max(0, TILE_ROWS - len(grid.t1))))
        t2 = np.append(grid.t2, np.full(WIDTH, np.inf))
        tiled_t2 = t2[np.arange(_tile_count(grid))[:, None] * TILE_STEP + np.arange(WIDTH)]
        splines = nodes.t1.splines(np.maximum(t1, grid.t1[0]))
        first = np.minimum(np.argmax(splines > 1e-12, axis=1), splines.shape[1] - 4)
        tiles = Tiles(
            first,
            np.take_along_axis(splines, first[:, None] + np.arange(4), axis=1).astype(np.float32),
            (tiled_t2[:, None, :] <= t1[:, None]).astype(np.float32),
            np.zeros(len(tiled_t2) * len(t1), np.uint8),
            *self._room,
        )
        return Lattice(
            t1,
            np.array(grid.t2),
            tiles,
            np.ascontiguousarray(nodes.t2.weights(np.minimum(t2, grid.t2[-1])).T, np.float32),
            np.floor(_indices(nodes.t1, grid.t1)),
            np.rint(_indices(nodes.t2, grid.t2)),
            np.searchsorted(grid.t1, grid.t2).astype(np.float32),
        )


@lean_kernel
def _lookup(index_at: Float32Array, place: float) -> float:
    step, last = place * np.float32(_LOOKUP_STEPS) + np.float32(0.5), np.float32(len(index_at) - 1)
    return item(index_at, int(step if step < last else last) if step > 0 else 0)


@lean_kernel
def onto_lattice(lattice: Lattice, climbs: Float32Array, count: int) -> None:
    """Turn the places along T1 and T2 of the first `count` starts into rows and columns."""
    for index in range(count):
        row, column = (
            _lookup(lattice.row_at, climbs[ROW, index]),
            _lookup(lattice.column_at, climbs[COLUMN, index]),
        )
        least = item(lattice.first_row, int(column))
        climbs[ROW, index], climbs[COLUMN, index] = row if row > least else least, column


def _tile_count(grid: Grid) -> int:
    return max(1, -(-len(grid.t2) // TILE_STEP) - 1)


def _gap(deviation: float) -> float:
    for gap in _GAPS:
        if _STEPS_PER_DEVIATION * gap <= deviation:
            return gap
    return 0.0


def _sparse(times: FloatArray, axis: Axis, gap: float) -> FloatArray:
    """Both ends, and as few of the other times as leave no new step wider than `gap`."""
    places, kept = axis.place(times), [0]
    for index in range(1, len(times)):
        if index == len(times) - 1 or places[index + 1] - places[kept[-1]] > gap:
            kept.append(index)
    return times[kept]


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
