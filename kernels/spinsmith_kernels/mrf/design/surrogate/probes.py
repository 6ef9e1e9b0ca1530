"""Matches that no climb from the ridge reaches, found by trying voxels on a few atoms.

On a poor schedule a voxel's inner products often rise again far from its tissue, and nearly always up to an edge of
the grid: the shortest T2, the longest T1, or T1 = T2. So the first probes lie along those edges, and are few enough
for all voxels. The rest cover the whole grid, for voxels that are in doubt.
"""

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.simd import WIDTH, fma, item, load, maximum, splat, store, where_greater
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK
from spinsmith_kernels.mrf.tissues import Grid

_AT_ONCE = 4
"""The probes that share each load of a voxel. Their number is a multiple."""
_ON_EDGES = 12, 4, 8
EDGE_PROBES = sum(_ON_EDGES)


class Probes:
    """Those of a grid that has no T2 above its longest T1. After the edges come the nodes that lie inside it."""

    def __init__(self, nodes: SplineDictionary, grid: Grid) -> None:
        edges, (t1, t2) = _edge_times(nodes, grid), nodes.times
        low, high = np.array([grid.t1[[0, -1]], grid.t2[[0, -1]]]).T[:, :, None]
        inside = ((nodes.times > low * (1 - 1e-9)) & (nodes.times < high * (1 + 1e-9))).all(axis=0)
        chosen = np.flatnonzero(inside & (t2 <= t1))
        self._nodes = np.resize(chosen, -(-len(chosen) // _AT_ONCE) * _AT_ONCE)
        self._to_edges = np.ascontiguousarray(nodes.weights(edges).T, np.float32)
        t1, t2 = np.hstack([edges.T, nodes.times[:, self._nodes]])
        self.places = np.array([nodes.t1.place(t1), nodes.t2.place(t2)], np.float32)

    def atoms(self, coefficients: Float32Array) -> Float32Array:
        """From the nodes' coefficients (tissues, RANK, nodes), the probes' at unit length."""
        atoms = np.concatenate(
            [coefficients @ self._to_edges, coefficients.take(self._nodes, axis=2)], axis=2
        )
        atoms /= np.sqrt(np.square(atoms).sum(axis=1, keepdims=True) + np.float32(1e-30))
        return atoms


def _edge_times(nodes: SplineDictionary, grid: Grid) -> FloatArray:
    (least_t1, most_t1), (least_t2, most_t2) = grid.t1[[0, -1]], grid.t2[[0, -1]]
    least_t1 = max(least_t1, least_t2)

    def along_t2(low: float, count: int) -> FloatArray:
        first, last = nodes.t2.place([min(low, most_t2), most_t2])
        return nodes.t2.time(np.linspace(first, last, count + 1)[1:])

    # Signals turn fastest where T1 is as short as a few TRs, so the probes lie closer there than the nodes do.
    t1 = np.geomspace(2 * least_t1, most_t1 + least_t1, _ON_EDGES[0]) - least_t1
    t2, equal = along_t2(least_t2, _ON_EDGES[1]), along_t2(least_t1, _ON_EDGES[2])
    edges = (t1, least_t2), (most_t1, t2), (np.maximum(equal, least_t1), equal)
    return np.vstack([np.column_stack(np.broadcast_arrays(*edge)) for edge in edges])


@lean_kernel
def best_probes(
    voxels: Float32Array, count: int, probes: Float32Array, tried: int | np.int64, out: Float32Array
) -> None:
    """For the first `count` voxels, write the height and the index of their best probe to the two rows of `out`.

    `probes` is (RANK, probes), of which the first so many are `tried`.
    """
    for block in range((count + WIDTH - 1) // WIDTH):
        start, best, found = block * RANK * 2 * WIDTH, splat(0.0), splat(0.0)
        for j in range(0, tried, _AT_ONCE):
            a = b = c = d = e = f = g = h = splat(0.0)
            for k in range(RANK):
                real, imag = load(voxels, start + 2 * k * WIDTH), load(voxels, start + (2 * k + 1) * WIDTH)
                at = k * probes.shape[1] + j
                one, two = splat(item(probes, at)), splat(item(probes, at + 1))
                three, four = splat(item(probes, at + 2)), splat(item(probes, at + 3))
                a, b, c, d = fma(one, real, a), fma(one, imag, b), fma(two, real, c), fma(two, imag, d)
                e, f, g, h = fma(three, real, e), fma(three, imag, f), fma(four, real, g), fma(four, imag, h)
            index = j
            for height in fma(a, a, b * b), fma(c, c, d * d), fma(e, e, f * f), fma(g, g, h * h):
                found, best = where_greater(height, best, splat(index), found), maximum(height, best)
                index += 1
        store(out, block * WIDTH, best)
        store(out, out.shape[1] + block * WIDTH, found)
