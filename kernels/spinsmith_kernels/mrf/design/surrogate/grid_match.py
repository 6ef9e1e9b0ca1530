"""Fast matching on the dictionary's own grid, in a small basis.

Each voxel climbs the grid from its highest peak on the ridge, and from its second peak if that could win. Where the
matches scatter, it also climbs from a probe on the grid's edge that beats the first climb. Outliers, which are far
from their tissue's signal, are tried on all probes. So are the voxels that have ended at a far longer T2, since each
of those weighs as much as thousands.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, aligned_empty, aligned_zeros
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.simd import WIDTH, item
from spinsmith_kernels.mrf.design.surrogate.grid_climb import COLUMN, HEIGHT, ROW, VOXEL, climb, voxel_start
from spinsmith_kernels.mrf.design.surrogate.lattice import Lattice, Lattices, onto_lattice
from spinsmith_kernels.mrf.design.surrogate.match_seeds import (
    DISTANCE,
    FIRST_PEAK,
    PEAK_ROWS,
    SECOND_PEAK,
    ridge_peaks,
    trace_ridges,
)
from spinsmith_kernels.mrf.design.surrogate.probes import EDGE_PROBES, Probes, best_probes
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK
from spinsmith_kernels.mrf.tissues import Grid

_SECOND_PEAK_MARGIN, _PROBE_MARGIN = 0.01, 0.03
"""The share by which a peak may lie above its height on the ridge, and above the best of all probes."""
_CAUTION, _FAR = 3e-3, 3.0
"""A search presses against the edge where a far-off atom wins. So an atom with `_FAR` times the T2 takes a voxel if it
comes within `_CAUTION` of the best one. An outlier's rival is found only by the probes, which may miss it, so outliers
lack that margin. The exact model scores every reported cost."""
_DOUBTED = 4.0
"""A first climb that ends at so many times the tissue's T2 is in doubt."""
_OUTLIER_ANGLE, _OUTLIER_SHARE = 0.2, 1 / 64
"""An outlier is at least so many radians from its tissue's signal, and among this share of the farthest."""
_DISTANCE_RANGE = 1e6
"""The search for the outliers' distance ends at this factor over the least. Beyond it, a voxel has nothing of its
tissue's signal."""
_SCATTERED = 0.4
"""The mean absolute deviation along T1, in nodes, from which all voxels are tried on the grid's edges."""
_OTHER_STARTS = 3
"""The second peak, a probe on an edge, and the best of all probes."""


class TissueAtoms(NamedTuple):
    """A schedule's atoms in one tissue's basis."""

    signal: Float32Array  # The tissue's own.
    reach: Float32Array  # As `ridge_peaks` takes it.
    ridge: Float32Array
    probes: Float32Array  # (RANK, probes), at unit length.
    splined: Float32Array  # (T1 splines * RANK, T2 nodes).


class _Room(NamedTuple):
    """The arrays in which a number of voxels are matched. They are kept from one schedule to the next."""

    peaks: Float32Array
    first: Float32Array  # The first climb of each voxel,
    others: Float32Array  # and all other climbs.
    best: Float32Array  # From `best_probes`.
    doubted: Float32Array  # The indices of the voxels in doubt,
    blocks: Float32Array  # and their coefficients.

    @classmethod
    def of(cls, count: int) -> "_Room":
        blocks = -(-count // WIDTH)
        climbs = (4, count), (4, _OTHER_STARTS * count)
        shapes = (PEAK_ROWS, blocks * WIDTH), *climbs, (2, blocks * WIDTH), (count,), (blocks, RANK, 2, WIDTH)
        return cls(*(aligned_empty(*shape) for shape in shapes))


class GridSearch:
    """Matches voxels to a grid whose atoms are interpolated from `nodes`."""

    def __init__(self, nodes: SplineDictionary, grid: Grid) -> None:
        self._lattices = Lattices(nodes, grid)
        grid = self._lattices.grid
        low, high = nodes.t1.place(grid.t1[[0, -1]])
        places = np.linspace(low, high, nodes.t1.count)
        t1, t2 = np.meshgrid(nodes.t1.time(places), nodes.t2.nodes)
        coarse = np.vstack([nodes.t1.splines(t1[0]), nodes.t1.splines(t1[0], slope=True)])
        valid = t2 <= t1 * (1 + 1e-9)
        self._to_coarse = np.ascontiguousarray((coarse @ nodes.t1.coefficients).T, np.float32)
        self._coarse_valid, self._coarse_places = valid.astype(np.float32), places.astype(np.float32)
        self._probes, self._zeros = Probes(nodes, grid), aligned_zeros(2, nodes.t2.count + 2, WIDTH)
        self._rooms: dict[int, _Room] = {}
        self._to_splines = nodes.t1.coefficients.astype(np.float32)

    def prepare(self, coefficients: Float32Array, signals: Float32Array) -> Iterator[TissueAtoms]:
        """From the coefficients of the nodes (tissues, RANK, nodes), and of each tissue's own signal."""
        tissues, t2_nodes = len(coefficients), len(self._coarse_valid)
        by_t1 = coefficients.reshape(tissues, RANK * t2_nodes, -1)
        coarse = (by_t1 @ self._to_coarse).reshape(tissues, RANK, t2_nodes, -1)
        ridges = trace_ridges(coarse, self._coarse_valid, self._coarse_places, signals)
        probes = self._probes.atoms(coefficients)
        splined = (self._to_splines @ by_t1.transpose(0, 2, 1)).reshape(tissues, -1, t2_nodes)
        return map(TissueAtoms, signals, np.square(coefficients).max(axis=2), ridges, probes, splined)

    def squared_errors(
        self, atoms: TissueAtoms, voxels: Float32Array, count: int, truth: FloatArray
    ) -> tuple[float, float]:
        """Mean squared errors in T1 and T2 of the first `count` voxels of a tissue, as `ridge_peaks` takes them."""
        room = self._rooms.get(count) or self._rooms.setdefault(count, _Room.of(count))
        deviations = ridge_peaks(
            voxels, count, atoms.signal, atoms.reach, atoms.ridge, self._zeros, room.peaks
        )
        lattice = self._lattices.for_deviations(count, *deviations)
        strips, scattered = atoms.splined @ lattice.to_columns, deviations[0] > _SCATTERED
        return _match(voxels, strips, lattice, atoms.probes, self._probes.places, scattered, truth, room)


@lean_kernel
def _match(
    voxels: Float32Array,
    strips: Float32Array,
    lattice: Lattice,
    probes: Float32Array,
    places: Float32Array,
    scattered: bool,
    truth: FloatArray,
    room: _Room,
) -> tuple[float, float]:
    peaks, first, others, best, doubted, blocks = room
    count, ready = first.shape[1], lattice.tiles.ready
    for row in range(len(ready)):
        ready[row] = 0
    _first_starts(peaks, first)
    onto_lattice(lattice, first, count)
    climb(voxels, strips, lattice.tiles, first, count)
    more = _second_starts(peaks, first, others)
    if scattered:
        # For a plain constant, Numba would compile the kernel a second time.
        best_probes(voxels, count, probes, np.int64(EDGE_PROBES), best)
        more = _probe_starts(best, first[VOXEL], count, places, 0.0, first, others, more)
    outlier = _outlier_distance(peaks[DISTANCE][:count])
    count = _in_doubt(voxels, peaks, first, outlier, lattice.t2, _DOUBTED * truth[1], doubted, blocks)
    best_probes(blocks, count, probes, probes.shape[1], best)
    more = _probe_starts(best, doubted, count, places, _PROBE_MARGIN, first, others, more)
    onto_lattice(lattice, others, more)
    climb(voxels, strips, lattice.tiles, others, more)
    return _settle(first, others, more, lattice.t1, lattice.t2, truth)


@lean_kernel
def _outlier_distance(distances: Float32Array) -> float:
    """The distance that only the farthest share of the voxels reach, to within 3%, or else the least for an outlier."""
    low, high = np.float32(_OUTLIER_ANGLE**2), np.float32(_OUTLIER_ANGLE**2 * _DISTANCE_RANGE)
    middle = low
    while high > np.float32(1.03) * low:  # A bisection, whose counts run on the vector lanes.
        beyond = np.float32(0)
        for i in range(len(distances)):
            beyond += np.float32(distances[i] >= middle)
        low, high = (middle, high) if beyond > len(distances) * _OUTLIER_SHARE else (low, middle)
        middle = np.float32(math.sqrt(low * high))
    return float(low)


@lean_kernel
def _in_doubt(
    voxels: Float32Array,
    peaks: Float32Array,
    first: Float32Array,
    outlier: float,
    t2: FloatArray,
    far: float,
    indices: Float32Array,
    blocks: Float32Array,
) -> int:
    """Gather the outliers and the voxels whose `first` climb ended at a T2 from `far` on, and return their number."""
    count = 0
    for voxel in range(first.shape[1]):
        indices[np.uintp(count)] = voxel
        count += (peaks[DISTANCE, voxel] >= outlier) | (item(t2, int(first[COLUMN, voxel])) >= far)
    for place in range((count + WIDTH - 1) // WIDTH * WIDTH):  # The first fills the last block.
        start, lane = voxel_start(int(indices[place if place < count else 0])), place & WIDTH - 1
        block = np.uintp(place // WIDTH)
        for k in range(RANK):
            for part in range(2):
                blocks[block, k, part, lane] = item(voxels, start + (2 * k + part) * WIDTH)
    return count


@lean_kernel
def _first_starts(peaks: Float32Array, climbs: Float32Array) -> None:
    for voxel in range(climbs.shape[1]):
        climbs[VOXEL, voxel] = voxel
        climbs[ROW, voxel], climbs[COLUMN, voxel] = peaks[FIRST_PEAK + 1, voxel], peaks[FIRST_PEAK + 2, voxel]


@lean_kernel
def _second_starts(peaks: Float32Array, first: Float32Array, climbs: Float32Array) -> int:
    """Write the places of the second peaks that could beat the `first` climbs, and return their number."""
    count = 0
    for voxel in range(first.shape[1]):
        if peaks[SECOND_PEAK, voxel] > np.float32(1 - _SECOND_PEAK_MARGIN) * first[HEIGHT, voxel]:
            climbs[VOXEL, count], climbs[ROW, count] = voxel, peaks[SECOND_PEAK + 1, voxel]
            climbs[COLUMN, count] = peaks[SECOND_PEAK + 2, voxel]
            count += 1
    return count


@lean_kernel
def _probe_starts(
    best: Float32Array,
    voxels: Float32Array,
    tried: int,
    places: Float32Array,
    margin: float,
    first: Float32Array,
    climbs: Float32Array,
    count: int,
) -> int:
    """Add to `count` climbs those of the `tried` voxels whose `best` probe is within `margin` of their `first`."""
    for i in range(tried):
        if best[0, i] > (1 - margin) * first[HEIGHT, np.uintp(voxels[i])]:
            probe = int(best[1, i])
            climbs[VOXEL, count], climbs[ROW, count] = voxels[i], places[0, probe]
            climbs[COLUMN, count] = places[1, probe]
            count += 1
    return count


@lean_kernel
def _settle(
    best: Float32Array, others: Float32Array, count: int, t1: FloatArray, t2: FloatArray, truth: FloatArray
) -> tuple[float, float]:
    """Give each voxel to the highest of its climbs, and return the mean squared errors."""
    for other in range(count):
        voxel, its_t2 = int(others[VOXEL, other]), item(t2, int(others[COLUMN, other]))
        far = its_t2 > _FAR * item(t2, int(best[COLUMN, voxel])) and its_t2 > _FAR * truth[1]
        if others[HEIGHT, other] * (1 + _CAUTION * far) > best[HEIGHT, voxel]:
            for row in range(ROW, HEIGHT + 1):
                best[row, voxel] = others[row, other]
    of_t1 = of_t2 = 0.0
    for voxel in range(best.shape[1]):
        in_t1, in_t2 = (
            item(t1, int(best[ROW, voxel])) - truth[0],
            item(t2, int(best[COLUMN, voxel])) - truth[1],
        )
        of_t1, of_t2 = of_t1 + in_t1 * in_t1, of_t2 + in_t2 * in_t2
    return of_t1 / best.shape[1], of_t2 / best.shape[1]
