"""Between the cells of a spectrum and the samples of a scan.

Each sample is a weighted sum of 64 cells, whose coefficients its frame then mixes. Samples are visited tile by tile,
so those cells are in the cache.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel, lean_kernel
from spinsmith_kernels.base.simd import WIDTH, Lanes, fma, item, load, loader, splat, splatter, store, total
from spinsmith_kernels.mrf.recon.line_transform import CELL
from spinsmith_kernels.mrf.recon.volume.spectrum import SPARE, fold_ends, repeat_ends

TAPS = 4
_FRACTION_BITS, _AXIS_BITS = 10, 21
"""A place is kept to a thousandth of a cell, which turns the image's rim by about 1e-3. Three fit into one integer."""
_FRACTIONS = 1 << _FRACTION_BITS
_TILE, _MOST_TILES = 8, 40
"""The least side of a tile in cells, and the most tiles along an axis. A tile with its rim takes 85 kB, and the number
of one fits into 16 bits."""
_EVENINGS = 8
"""The iterations of the density weights. More change the maps by under 0.01%."""
_load_row, _splat_row = loader(TAPS), splatter(TAPS)


@dataclass(frozen=True, eq=False)
class Taps:
    """The Kaiser-Bessel kernel of each axis at each fraction of a cell, as `weights` (3, fractions, TAPS)."""

    weights: Float32Array
    shading: tuple[FloatArray, ...]
    """What it does to the image along each axis."""

    @classmethod
    def of(cls, shape: tuple[int, ...], grid: tuple[int, ...]) -> Self:
        """With the shape that aliases least for this padding (Beatty et al. 2005). Its integral is 1."""
        offsets = np.arange(TAPS) - (TAPS // 2 - 1) - (np.arange(_FRACTIONS)[:, None] + 0.5) / _FRACTIONS
        tables, shading = [], []
        for side, points in zip(shape, grid, strict=True):
            steepness = np.pi * np.sqrt((TAPS * (1 - side / points / 2)) ** 2 - 0.8)
            table = i0(steepness * np.sqrt(1 - (2 * offsets / TAPS) ** 2))
            tables.append(table := table * _FRACTIONS / table.sum())
            waves = np.cos(2 * np.pi * np.outer(np.arange(side) - side // 2, offsets[8::16]) / points)
            shading.append(waves @ table[8::16].ravel() / table[8::16].sum())
        return cls(np.array(tables, np.float32), tuple(shading))


def packed_places(k: Float32Array, grid: tuple[int, ...]) -> IntArray:
    """The first cell and the fraction along each axis, of samples (count, 3) in cycles per voxel."""
    return _packed(np.ascontiguousarray(k, np.float32), np.array(grid))


def tile_order(places: IntArray, grid: tuple[int, ...]) -> NDArray[np.int32]:
    """The order in which to visit samples."""
    tile = max(_TILE, -(-max(grid) // _MOST_TILES))
    return np.argsort(_tiles(places, tile), kind="stable").astype(np.int32)


def even_weights(places: IntArray, grid: tuple[int, ...], taps: Taps) -> Float32Array:
    """The volume of k-space that each sample stands for, in (cycles per voxel)^3, by the method of Pipe and Menon.

    Where samples lie far apart it is that of the kernel, and not of the gap, which keeps the solver's step long.
    """
    weights, density = np.ones(len(places), np.float32), np.empty(np.add(grid, SPARE), np.float32)
    for _ in range(_EVENINGS):
        density[:] = 0
        _add_density(places, taps.weights, weights, density)
        fold_ends(density)
        repeat_ends(density)
        _divide_by_density(places, taps.weights, density, weights)
    return weights / np.float32(np.prod(grid))


@kernel
def _packed(k: Float32Array, grid: IntArray) -> IntArray:
    places = np.zeros(len(k), np.int64)
    for i in range(len(k)):
        for axis in range(3):
            steps = np.int64(np.floor((np.float64(k[i, axis]) * grid[axis] - (TAPS // 2 - 1)) * _FRACTIONS))
            places[i] |= steps % (grid[axis] * _FRACTIONS) << axis * _AXIS_BITS
    return places


@inlined
def _cell(place: int, axis: int) -> int:
    return (place >> axis * _AXIS_BITS + _FRACTION_BITS) & (1 << _AXIS_BITS - _FRACTION_BITS) - 1


@inlined
def _tap(place: int, axis: int) -> int:
    """Where a sample's weights along an axis begin."""
    return TAPS * (axis * _FRACTIONS + (place >> axis * _AXIS_BITS & _FRACTIONS - 1))


@inlined
def _corner(place: int, cells: Float32Array) -> int:
    """The number of a sample's first cell."""
    return int((_cell(place, 0) * cells.shape[1] + _cell(place, 1)) * cells.shape[2] + _cell(place, 2))


@kernel
def _tiles(places: IntArray, tile: int) -> NDArray[np.uint16]:
    tiles = np.empty(len(places), np.uint16)
    for i in range(len(places)):
        plane, row = _cell(places[i], 0) // tile, _cell(places[i], 1) // tile
        tiles[i] = (plane * _MOST_TILES + row) * _MOST_TILES + _cell(places[i], 2) // tile
    return tiles


@lean_kernel
def _add_density(places: IntArray, taps: Float32Array, weights: Float32Array, density: Float32Array) -> None:
    rows, columns = density.shape[1:]
    for i in range(len(places)):
        place = places[i]
        corner, line = _corner(place, density), _load_row(taps, _tap(place, 2)) * _splat_row(weights[i])
        for a in range(TAPS):
            plane = line * _splat_row(item(taps, _tap(place, 0) + a))
            for b in range(TAPS):
                at, share = corner + (a * rows + b) * columns, _splat_row(item(taps, _tap(place, 1) + b))
                store(density, at, fma(plane, share, _load_row(density, at)))


@lean_kernel
def _divide_by_density(
    places: IntArray, taps: Float32Array, density: Float32Array, weights: Float32Array
) -> None:
    rows, columns = density.shape[1:]
    for i in range(len(places)):
        place = places[i]
        corner, line = _corner(place, density), _splat_row(0.0)
        for a in range(TAPS):
            plane = _splat_row(0.0)
            for b in range(TAPS):
                at, share = corner + (a * rows + b) * columns, _splat_row(item(taps, _tap(place, 1) + b))
                plane = fma(_load_row(density, at), share, plane)
            line = fma(plane, _splat_row(item(taps, _tap(place, 0) + a)), line)
        weights[i] /= total(line * _load_row(taps, _tap(place, 2)))


@inlined
def _across(taps: Float32Array, place: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    at = _tap(place, 2)
    return (
        splat(item(taps, at)),
        splat(item(taps, at + 1)),
        splat(item(taps, at + 2)),
        splat(item(taps, at + 3)),
    )


@lean_kernel
def gather(
    cells: Float32Array,
    taps: Float32Array,
    places: IntArray,
    frames: NDArray[np.int32],
    mixing: Float32Array,
    out: Complex64Array,
) -> None:
    """Add the samples to `out`. Each frame's two cells of `mixing` take a cell to a real and an imaginary part."""
    rows, columns = cells.shape[1:3]
    for i in range(len(places)):
        place, frame, real, imag = places[i], 2 * CELL * frames[i], splat(0.0), splat(0.0)
        t, u, v, w = _across(taps, place)
        for part in range(0, CELL, WIDTH):
            corner, cell = CELL * _corner(place, cells) + part, splat(0.0)
            for a in range(TAPS):
                plane = splat(0.0)
                for b in range(TAPS):
                    at = corner + (a * rows + b) * columns * CELL
                    line = fma(load(cells, at + CELL), u, load(cells, at) * t)
                    line = fma(load(cells, at + 3 * CELL), w, fma(load(cells, at + 2 * CELL), v, line))
                    plane = fma(line, splat(item(taps, _tap(place, 1) + b)), plane)
                cell = fma(plane, splat(item(taps, _tap(place, 0) + a)), cell)
            real = fma(cell, load(mixing, frame + part), real)
            imag = fma(cell, load(mixing, frame + CELL + part), imag)
        out[i] += complex(total(real), total(imag))


@lean_kernel
def spread(
    samples: Complex64Array,
    taps: Float32Array,
    places: IntArray,
    frames: NDArray[np.int32],
    mixing: Float32Array,
    cells: Float32Array,
) -> None:
    """The adjoint of `gather`, added to `cells`."""
    rows, columns = cells.shape[1:3]
    for i in range(len(places)):
        place, frame = places[i], 2 * CELL * frames[i]
        t, u, v, w = _across(taps, place)
        for part in range(0, CELL, WIDTH):
            corner, cell = (
                CELL * _corner(place, cells) + part,
                splat(samples[i].real) * load(mixing, frame + part),
            )
            cell = fma(splat(samples[i].imag), load(mixing, frame + CELL + part), cell)
            for a in range(TAPS):
                plane = cell * splat(item(taps, _tap(place, 0) + a))
                for b in range(TAPS):
                    at, line = (
                        corner + (a * rows + b) * columns * CELL,
                        plane * splat(item(taps, _tap(place, 1) + b)),
                    )
                    store(cells, at, fma(line, t, load(cells, at)))
                    store(cells, at + CELL, fma(line, u, load(cells, at + CELL)))
                    store(cells, at + 2 * CELL, fma(line, v, load(cells, at + 2 * CELL)))
                    store(cells, at + 3 * CELL, fma(line, w, load(cells, at + 3 * CELL)))
