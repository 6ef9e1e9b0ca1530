"""Hill climbing on the dictionary's own grid, in a small basis. A row is a T1 value, and a column a T2 value.

A step scores a tile of 4 rows by 8 columns, with the columns on the vector lanes. Tiles overlap by half, so every load
is aligned, and are interpolated only when first visited. A long way is covered in leaps: along T1 to the top of a
parabola, and along T2 by doubling. After one too long, a shorter is tried.

One voxel's steps wait for each other, and end at branches that no processor predicts. So a team of voxels steps
together: their tiles are scored without a branch, and their next moves are chosen on the vector lanes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base import simd
from spinsmith_kernels.base.arrays import Float32Array, IntArray, aligned_zeros
from spinsmith_kernels.base.jit import inlined, lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import (
    Lanes,
    absolute,
    fma,
    item,
    largest,
    lowest_bit,
    maximum,
    minimum,
    reached,
    sqrt,
    store,
    trunc,
    where_greater,
)
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK

TILE_ROWS, TILE_STEP = 4, WIDTH // 2
VOXEL, ROW, COLUMN, HEIGHT = range(4)
"""The rows of the array of climbs. A height is a squared inner product."""
_UP, _ACROSS, _TOP, _TILE, _LAST_HEIGHT, _FOUND, _CLIMB, _SCORES = range(4, 12)
"""With those, the rows of a team. The last is the first of four: the scores down the best column of the last tile."""
_TEAM = 56
"""Whole vectors, with a bit for each member in a positive integer."""
_SCRATCH = (_SCORES + TILE_ROWS) * _TEAM
_LONGEST_LEAP = 32


class Tiles(NamedTuple):
    """How the atoms follow from B-splines along T1, and room for them."""

    first_spline: IntArray  # For each row: the first of the four B-splines that reach it,
    splines: Float32Array  # and their values.
    valid: Float32Array  # 1 for the atoms that exist, as (tiles, rows, lanes).
    ready: NDArray[np.uint8]  # 1 for the rows of the table that hold the present atoms.
    table: Float32Array  # The unit atoms, as (tiles, rows, RANK, lanes).
    team: Float32Array


def room_for(tiles: int, rows: int) -> tuple[Float32Array, Float32Array]:
    """The `table` and the `team` of `Tiles`, for a grid of at most this size."""
    return aligned_zeros(tiles * rows * RANK * WIDTH), aligned_zeros(_SCRATCH + _TEAM * TILE_ROWS * WIDTH)


@lean_kernel
def _interpolate(strips: Float32Array, tiles: Tiles, first: int) -> None:
    """Put the unit atoms of a tile into the table. `strips` is (T1 splines * RANK, columns)."""
    columns, table, ready = strips.shape[1], tiles.table, tiles.ready
    tile, top = first // len(tiles.splines), first % len(tiles.splines)
    for row in range(top, top + TILE_ROWS):
        place = first + row - top
        if ready[place]:
            continue
        ready[place], energy = 1, splat(1e-30)
        a, b, c, d = (
            splat(item(tiles.splines, 4 * row)), splat(item(tiles.splines, 4 * row + 1)),
            splat(item(tiles.splines, 4 * row + 2)), splat(item(tiles.splines, 4 * row + 3)),
        )  # fmt: skip
        at, step = tiles.first_spline[row] * RANK * columns + tile * TILE_STEP, RANK * columns
        for k in range(RANK):
            value = fma(b, load(strips, at + step), a * load(strips, at))
            value = fma(d, load(strips, at + 3 * step), fma(c, load(strips, at + 2 * step), value))
            energy, at = fma(value, value, energy), at + columns
            store(table, (place * RANK + k) * WIDTH, value)
        scale = load(tiles.valid, place * WIDTH) / sqrt(energy)
        for k in range(RANK):
            store(table, (place * RANK + k) * WIDTH, scale * load(table, (place * RANK + k) * WIDTH))


@inlined
def voxel_start(voxel: int) -> int:
    """The flat index of a voxel's first coefficient in (blocks, RANK, 2, lanes)."""
    lane = voxel & (simd.WIDTH - 1)
    return (voxel - lane) * 2 * RANK + lane


@inlined
def _score(table: Float32Array, first: int, voxels: Float32Array, team: Float32Array, member: int) -> None:
    """Score the atoms of the tile whose top row is at `first`."""
    r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = splat(0.0)
    step, own = RANK * WIDTH, voxel_start(int(item(team, VOXEL * _TEAM + member)))
    for k in range(RANK):
        real = splat(item(voxels, own + 2 * k * simd.WIDTH))
        imag = splat(item(voxels, own + (2 * k + 1) * simd.WIDTH))
        at = first * step + k * WIDTH
        a = load(table, at)
        b = load(table, at + step)
        c = load(table, at + 2 * step)
        d = load(table, at + 3 * step)
        r0, r1, r2, r3 = fma(a, real, r0), fma(b, real, r1), fma(c, real, r2), fma(d, real, r3)
        i0, i1, i2, i3 = fma(a, imag, i0), fma(b, imag, i1), fma(c, imag, i2), fma(d, imag, i3)
    r0, r1, r2, r3 = fma(r0, r0, i0 * i0), fma(r1, r1, i1 * i1), fma(r2, r2, i2 * i2), fma(r3, r3, i3 * i3)
    at = _SCRATCH + member * TILE_ROWS * WIDTH
    store(team, at, r0)
    store(team, at + WIDTH, r1)
    store(team, at + 2 * WIDTH, r2)
    store(team, at + 3 * WIDTH, r3)


@inlined
def _note_best(team: Float32Array, member: int) -> None:
    """Note the best atom of a member's tile. Apart from `_score`, its long waits overlap with those of others."""
    at = _SCRATCH + member * TILE_ROWS * WIDTH
    r0, r1, r2, r3 = (
        load(team, at),
        load(team, at + WIDTH),
        load(team, at + 2 * WIDTH),
        load(team, at + 3 * WIDTH),
    )
    height = largest(maximum(maximum(r0, r1), maximum(r2, r3)))
    goal = splat(height)
    bits = reached(r0, goal) | reached(r1, goal) << 8 | reached(r2, goal) << 16 | reached(r3, goal) << 24
    found = lowest_bit(bits | 1 << 31)
    team[np.uintp(_LAST_HEIGHT * _TEAM + member)], team[np.uintp(_FOUND * _TEAM + member)] = height, found
    for row in range(TILE_ROWS):
        team[np.uintp((_SCORES + row) * _TEAM + member)] = item(team, at + row * WIDTH + (found & WIDTH - 1))


@inlined
def _aim(team: Float32Array, at: int, tiles: int, rows: int) -> None:
    """Choose the next tile of a vector of members."""
    zero, up = splat(0.0), load(team, _UP * _TEAM + at)
    top = load(team, ROW * _TEAM + at) + up - where_greater(zero, up, splat(2.0), splat(1.0))
    left = maximum(load(team, COLUMN * _TEAM + at) + load(team, _ACROSS * _TEAM + at) - splat(2.0), zero)
    store(team, _TOP * _TEAM + at, minimum(maximum(top, zero), splat(rows - TILE_ROWS)))
    store(team, _TILE * _TEAM + at, minimum(trunc(left * splat(1 / TILE_STEP)), splat(tiles - 1)))


@inlined
def _way(place: Lanes, size: int, first: Lanes, last: int) -> Lanes:
    """1 or -1 for a place on the edge of a tile, unless the tile is the first or the `last` that way; else 0."""
    zero, one, half = splat(0.0), splat(1.0), splat(0.5)
    onward = where_greater(place, splat(size - 1.5), where_greater(splat(last), first, one, zero), zero)
    return onward - where_greater(half, place, where_greater(first, half, one, zero), zero)


@inlined
def _move(team: Float32Array, at: int, tiles: int, rows: int) -> int:
    """Move a vector of members after their step. The result has a bit for each that is on its peak."""
    zero, two, found = splat(0.0), splat(2.0), load(team, _FOUND * _TEAM + at)
    top, tile = load(team, _TOP * _TEAM + at), load(team, _TILE * _TEAM + at)
    down = trunc(found * splat(1 / WIDTH))
    side = found - down * splat(WIDTH)
    way, sideways = _way(down, TILE_ROWS, top, rows - TILE_ROWS), _way(side, WIDTH, tile, tiles - 1)

    scores = _SCORES * _TEAM + at
    a = load(team, scores)
    b = load(team, scores + _TEAM)
    c = load(team, scores + 2 * _TEAM)
    d = load(team, scores + 3 * _TEAM)
    slope, before = where_greater(way, zero, d - c, a - b), where_greater(way, zero, c - b, b - c)
    # A column that peaks inside the tile by half a row leaves nothing higher beyond, however the ridge runs.
    way = where_greater(before, splat(3.0) * slope, zero, way)
    leap = way * trunc(
        slope / maximum(maximum(before - slope, slope * splat(1 / _LONGEST_LEAP)), splat(1e-30))
    )
    up, across = load(team, _UP * _TEAM + at), load(team, _ACROSS * _TEAM + at)
    doubled = where_greater(across * sideways, zero, two * (across + sideways), sideways)

    height = load(team, _LAST_HEIGHT * _TEAM + at)
    best = load(team, HEIGHT * _TEAM + at)
    quarter = splat(0.25)
    column = fma(tile, splat(TILE_STEP), side)
    store(team, ROW * _TEAM + at, where_greater(height, best, top + down, load(team, ROW * _TEAM + at)))
    store(team, COLUMN * _TEAM + at, where_greater(height, best, column, load(team, COLUMN * _TEAM + at)))
    store(team, HEIGHT * _TEAM + at, maximum(height, best))
    store(team, _UP * _TEAM + at, where_greater(height, best, leap, trunc(quarter * up)))
    store(team, _ACROSS * _TEAM + at, where_greater(height, best, doubled, trunc(quarter * across)))
    on_edge, leapt = two * (absolute(way) + absolute(sideways)), maximum(absolute(up), absolute(across))
    return reached(splat(1.0), where_greater(height, best, on_edge, leapt))


@lean_kernel
def climb(voxels: Float32Array, strips: Float32Array, tiles: Tiles, climbs: Float32Array, count: int) -> None:
    """Take the first `count` of `climbs` (4, n) from their row and column to a peak, and note its height.

    With new `strips`, no row of the `tiles` may be marked as ready.
    """
    team, table, ready, (across, rows, _) = tiles.team, tiles.table, tiles.ready, tiles.valid.shape
    active, arrived, begun = 0, (1 << _TEAM) - 1, 0
    while True:
        while arrived and begun < count:
            member, arrived = lowest_bit(arrived), arrived & arrived - 1
            for row in range(HEIGHT):
                team[np.uintp(row * _TEAM + member)] = item(climbs, row * climbs.shape[1] + begun)
            for row in HEIGHT, _UP, _ACROSS:
                team[np.uintp(row * _TEAM + member)] = 0
            team[np.uintp(_CLIMB * _TEAM + member)], active, begun = begun, active | 1 << member, begun + 1
        if not active:
            return
        for at in range(0, _TEAM, WIDTH):
            _aim(team, at, across, rows)
        waiting, arrived = active, 0
        while waiting:
            member, waiting = lowest_bit(waiting), waiting & waiting - 1
            first = int(item(team, _TILE * _TEAM + member)) * rows + int(item(team, _TOP * _TEAM + member))
            if (
                not ready[np.uintp(first)]
                & ready[np.uintp(first + 1)]
                & ready[np.uintp(first + 2)]
                & ready[np.uintp(first + 3)]
            ):
                _interpolate(strips, tiles, first)
            _score(table, first, voxels, team, member)
        waiting = active
        while waiting:
            member, waiting = lowest_bit(waiting), waiting & waiting - 1
            _note_best(team, member)
        for at in range(0, _TEAM, WIDTH):
            arrived |= _move(team, at, across, rows) << at
        waiting = arrived = arrived & active
        active ^= arrived
        while waiting:
            member, waiting = lowest_bit(waiting), waiting & waiting - 1
            place = np.uintp(item(team, _CLIMB * _TEAM + member))
            for row in ROW, COLUMN, HEIGHT:
                climbs[np.uintp(row), place] = item(team, row * _TEAM + member)
