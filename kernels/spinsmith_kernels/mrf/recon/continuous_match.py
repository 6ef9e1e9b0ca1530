"""Subspace coefficients as smooth functions of a tissue's quantities, and the tissue that fits a voxel best.

A dictionary's steps limit the accuracy of its matches. Here a coarse regular table finds the basin, and
Gauss-Newton steps on its cubic interpolant find the maximum of the correlation within it. Any number of quantities
may be unknown.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import (
    BoolArray,
    Complex64Array,
    ComplexArray,
    Float32Array,
    FloatArray,
    IntArray,
)
from spinsmith_kernels.base.jit import inlined, kernel, lean_kernel
from spinsmith_kernels.mrf.recon.matching import best_matches
from spinsmith_kernels.mrf.recon.subspace import unit_rows
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import QUANTITIES, Tissues, TissueSpace

_STENCIL = 4
"""The nodes of a cubic."""
_MOST_STEPS = 24
"""Tissue takes about four. Only noise climbs further, along a flat ridge."""
_SETTLED = 2e-3
"""A move of this share of a step, 0.03% of T1 or T2, ends the search."""
_NODES_AT_ONCE = 4096
"""Their signals take 33 MB at 1000 frames."""


@dataclass(frozen=True)
class CoefficientTable:
    """`values` (*nodes, rank) at even steps of the named quantities' coordinates, from `low` to `high`."""

    values: Complex64Array
    low: FloatArray
    high: FloatArray
    names: tuple[str, ...] = ("t1", "t2", "b1")
    """The two times come first."""

    @classmethod
    def of(cls, model: SignalModel, space: TissueSpace, basis: NDArray[Any]) -> "CoefficientTable":
        """Simulate the nodes of a space, and keep their coefficients in `basis` (rank, frames)."""
        nodes, names = space.nodes(), tuple(space.ranges)
        flat = nodes.reshape(-1)
        starts = range(0, len(flat), _NODES_AT_ONCE)
        values = np.vstack([model.signals(flat[at : at + _NODES_AT_ONCE]) @ basis.conj().T for at in starts])
        low, high = _coordinates(flat[[0, -1]], names)
        return cls(values.astype(np.complex64).reshape(*nodes.shape, -1), low, high, names)

    def coefficients(self, tissues: Tissues) -> Complex64Array:
        """Those (count, rank) of tissues at unit m0; beyond the table, of its edge."""
        return _values_at(_rows(self.values), self._nodes, self._places(tissues)).view(np.complex64)

    @property
    def unknowns(self) -> list[str]:
        """The quantities that have a range."""
        return [name for name, nodes in zip(self.names, self._nodes, strict=True) if nodes > 1]

    def of_rank(self, rank: int) -> "CoefficientTable":
        """With the first coefficients alone."""
        return replace(self, values=np.ascontiguousarray(self.values[..., :rank]))

    def at(self, name: str, value: float) -> "CoefficientTable":
        """The table in which one quantity has this value alone."""
        axis, weights = self.names.index(name), np.zeros((2, _STENCIL))
        place = self._places(Tissues([1.0], 1.0).changed(**{name: value}))[0, axis]
        first = _stencil(place, self._nodes[axis], weights)
        near = self.values.take(range(first, first + min(_STENCIL, self._nodes[axis])), axis)
        values = np.tensordot(weights[0, : near.shape[axis]].astype(np.float32), near, (0, axis))
        low, high = (
            np.where(np.array(self.names) == name, QUANTITIES[name].coordinate(value), end)
            for end in (self.low, self.high)
        )
        return CoefficientTable(np.ascontiguousarray(np.expand_dims(values, axis)), low, high, self.names)

    def match(self, voxels: NDArray[Any], start: Tissues | None = None, /, **known: FloatArray) -> Tissues:
        """The tissues that correlate best with `voxels` (count, rank), where each voxel's `known` quantities hold.

        The voxels may have fewer coefficients than the table, whose first ones then serve. A `start` near the
        answer spares the coarse search.
        """
        values, is_known = self.of_rank(voxels.shape[1]).values, np.isin(self.names, list(known))
        places = self._places(
            (Tissues(np.ones(len(voxels)), 1.0) if start is None else start).changed(**known)
        )
        if start is None:
            self._search(values, voxels, is_known, places)
        unit, free = np.ascontiguousarray(unit_rows(voxels.astype(complex))), (self._nodes > 1) & ~is_known
        _climb(_rows(values), self._nodes, unit, places, np.flatnonzero(free), self.low, self._steps)
        pairs = zip(self.names, (self.low + places * self._steps).T, strict=True)
        return Tissues(**{name: QUANTITIES[name].value(coordinates) for name, coordinates in pairs})

    def _search(
        self, values: Complex64Array, voxels: NDArray[Any], is_known: BoolArray, places: FloatArray
    ) -> None:
        """Move `places` to the best nodes, along the axes that are not known."""
        nodes = np.indices(values.shape[:-1]).reshape(len(self.names), -1).T
        logs = self.low + nodes * self._steps
        nodes = nodes[logs[:, 1] <= logs[:, 0] + 1e-9]
        atoms = unit_rows(values[tuple(nodes.T)].astype(complex))
        atoms = atoms if atoms.imag.any() else atoms.real
        # Voxels that are nearest to one layer of the known quantities' nodes are searched in that layer.
        strides = np.cumprod(self._nodes) // self._nodes * is_known
        nearest, layers = np.round(places) @ strides, nodes @ strides
        for layer in np.unique(nearest):
            chosen, own = nearest == layer, layers == layer
            found = nodes[own][best_matches(voxels if chosen.all() else voxels[chosen], atoms[own])]
            places[chosen] = np.where(is_known, places[chosen], found)

    @property
    def _nodes(self) -> IntArray:
        return np.array(self.values.shape[:-1])

    @property
    def _steps(self) -> FloatArray:
        return np.where(self._nodes > 1, (self.high - self.low) / np.maximum(self._nodes - 1, 1), 1.0)

    def _places(self, tissues: Tissues) -> FloatArray:
        places = (_coordinates(tissues, self.names) - self.low) / self._steps
        return np.ascontiguousarray(np.clip(places, 0, self._nodes - 1))


@dataclass(frozen=True, eq=False)
class SubspaceModel(SignalModel):
    """The signals that a table stands for, in its `basis`."""

    table: CoefficientTable
    basis: NDArray[Any]

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        return np.asarray(self.table.coefficients(tissues) @ self.basis)


def _coordinates(tissues: Tissues, names: tuple[str, ...]) -> FloatArray:
    return np.column_stack([QUANTITIES[name].coordinate(tissues.values[name]) for name in names])


def _rows(values: Complex64Array) -> Float32Array:
    """A row for each node, in which real and imaginary parts alternate."""
    return values.reshape(-1, values.shape[-1]).view(np.float32)


@lean_kernel
def _stencil(place: float, nodes: int, weights: FloatArray) -> int:
    """The first of four nodes round `place`. `weights` gets Lagrange's cubics, and below them their slopes."""
    if nodes == 1:
        weights[0, 0], weights[1, 0] = 1.0, 0.0
        return 0
    first = min(max(int(place) - 1, 0), nodes - _STENCIL)
    a = place - first
    b, c, d = a - 1, a - 2, a - 3
    weights[0, 0], weights[1, 0] = -b * c * d / 6, -(b * c + b * d + c * d) / 6
    weights[0, 1], weights[1, 1] = a * c * d / 2, (a * c + a * d + c * d) / 2
    weights[0, 2], weights[1, 2] = -a * b * d / 2, -(a * b + a * d + b * d) / 2
    weights[0, 3], weights[1, 3] = a * b * c / 6, (a * b + a * c + b * c) / 6
    return first


@lean_kernel
def _interpolate(
    values: Float32Array,
    nodes: IntArray,
    place: FloatArray,
    free: IntArray,
    scratch: tuple[FloatArray, FloatArray, IntArray],
    out: FloatArray,
) -> None:
    """The value at `place`, and then its slope along each `free` axis, as the rows of `out`."""
    weights, shares, corners = scratch
    count, corners[0] = 1, 0
    for row in range(len(out)):
        shares[row, 0] = 1.0
    # Each axis multiplies the corners by those of its stencil. Going backwards, none is overwritten before its use.
    for axis in range(len(nodes)):
        first, width = _stencil(place[axis], nodes[axis], weights), min(nodes[axis], _STENCIL)
        for row in range(len(out)):
            order = 1 if row and free[row - 1] == axis else 0
            for step in range(width - 1, -1, -1):
                for corner in range(count):
                    shares[row, np.uint64(step * count + corner)] = shares[row, corner] * weights[order, step]
        for step in range(width - 1, -1, -1):
            for corner in range(count):
                corners[np.uint64(step * count + corner)] = corners[corner] * nodes[axis] + first + step
        count *= width
    for row in range(len(out)):
        for r in range(values.shape[1]):
            out[row, r] = 0.0
        for corner in range(count):
            share, node = shares[row, corner], np.uint64(corners[corner])
            for r in range(values.shape[1]):
                out[row, r] += share * values[node, r]


@inlined
def _scratch(axes: int) -> tuple[FloatArray, FloatArray, IntArray]:
    return np.empty((2, _STENCIL)), np.empty((axes + 1, _STENCIL**axes)), np.empty(_STENCIL**axes, np.int64)


@kernel
def _values_at(values: Float32Array, nodes: IntArray, places: FloatArray) -> Float32Array:
    found = np.empty((len(places), values.shape[1]), np.float32)
    scratch, local, free = _scratch(len(nodes)), np.empty((1, values.shape[1])), np.empty(0, np.int64)
    for voxel in range(len(places)):
        _interpolate(values, nodes, places[voxel], free, scratch, local)
        for r in range(values.shape[1]):
            found[voxel, r] = local[0, r]
    return found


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


@kernel
def _climb(
    values: Float32Array,
    nodes: IntArray,
    voxels: ComplexArray,
    places: FloatArray,
    free: IntArray,
    low: FloatArray,
    steps: FloatArray,
) -> None:
    """Move each of `places` uphill, by at most a node at a time, and by half as far after a failure."""
    n, scratch, parts = len(free), _scratch(len(nodes)), np.empty((len(free) + 1, values.shape[1]))
    local = parts.view(np.complex128)
    system, trial, move = np.empty((n, n + 1)), np.empty(len(nodes)), np.zeros(len(nodes))
    for voxel in range(len(voxels)):
        place, best, length, longest = places[voxel], -1.0, 0.0, 0.0
        for _ in range(_MOST_STEPS):
            for axis in range(len(nodes)):
                trial[axis] = min(max(place[axis] + length * move[axis], 0), nodes[axis] - 1)
            trial[1] = max(min(trial[1], (low[0] + trial[0] * steps[0] - low[1]) / steps[1]), 0)  # T2 <= T1.
            _interpolate(values, nodes, trial, free, scratch, parts)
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
