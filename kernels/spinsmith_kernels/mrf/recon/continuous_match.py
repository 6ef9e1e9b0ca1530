"""Subspace coefficients as smooth functions of a tissue's quantities, and the tissue that fits a voxel best.

A dictionary's steps limit the accuracy of its matches. Here a coarse regular table finds the basin, and
Gauss-Newton steps on its cubic interpolant find the maximum of the correlation within it. Any number of quantities
may be unknown.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import (
    BoolArray,
    Complex64Array,
    Float32Array,
    FloatArray,
    IntArray,
    aligned_zeros,
)
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.shelf import kept
from spinsmith_kernels.base.simd import WIDTH
from spinsmith_kernels.mrf.recon.matching import best_matches
from spinsmith_kernels.mrf.recon.overlaps import Overlaps
from spinsmith_kernels.mrf.recon.subspace import unit_rows
from spinsmith_kernels.mrf.recon.table_kernels import STENCIL, climb, scratch_for, stencil, values_at
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import QUANTITIES, Tissues, TissueSpace

_FEW_SCORES, _SCORES_AT_ONCE = 1 << 26, 1 << 17
"""Brute force takes under 0.1 s for the first number of scores, which is not worth compiling a search for. It forms the
second number at once, which stay in the cache."""
_VOXELS_AT_ONCE = 2048
"""They take a few milliseconds."""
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
        low, high = _coordinates(nodes.reshape(-1)[[0, -1]], names)
        return cls(kept(_projected, model, nodes, basis), low, high, names)

    def coefficients(self, tissues: Tissues) -> Complex64Array:
        """Those (count, rank) of tissues at unit m0; beyond the table, of its edge."""
        rows, nodes, places = _rows(self.values), self._nodes, self._places(tissues)
        found, none = np.empty((len(places), self.values.shape[-1]), np.complex64), np.empty(0, np.int64)

        def fill(run: slice) -> None:
            values_at(
                rows, nodes, places[run], none, scratch_for(rows, len(nodes)), found[run].view(np.float32)
            )

        spread(fill, _runs(len(places)))
        return found

    @property
    def unknowns(self) -> list[str]:
        """The quantities that have a range."""
        return [name for name, nodes in zip(self.names, self._nodes, strict=True) if nodes > 1]

    def of_rank(self, rank: int) -> "CoefficientTable":
        """With the first coefficients alone."""
        return replace(self, values=np.ascontiguousarray(self.values[..., :rank]))

    def at(self, name: str, value: float) -> "CoefficientTable":
        """The table in which one quantity has this value alone."""
        axis, weights = self.names.index(name), np.zeros((2, STENCIL))
        place = self._places(Tissues([1.0], 1.0).changed(**{name: value}))[0, axis]
        first = stencil(place, self._nodes[axis], weights)
        near = self.values.take(range(first, first + min(STENCIL, self._nodes[axis])), axis)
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
        rows, nodes, free = _rows(values), self._nodes, np.flatnonzero((self._nodes > 1) & ~is_known)
        low, steps = np.array(self.low), self._steps

        def improve(run: slice) -> None:
            unit = np.ascontiguousarray(unit_rows(voxels[run].astype(complex)))
            local = np.empty((len(free) + 1, unit.shape[1]), complex)
            system = np.empty((len(free), len(free) + 1))
            scratch, (trial, move) = scratch_for(rows, len(nodes)), np.zeros((2, len(nodes)))
            climb(rows, nodes, unit, places[run], free, low, steps, scratch, local, system, trial, move)

        spread(improve, _runs(len(voxels)))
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
            search = _best_of_few if own.sum() * chosen.sum() <= _FEW_SCORES else best_matches
            found = nodes[own][search(voxels if chosen.all() else voxels[chosen], atoms[own])]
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


def _projected(model: SignalModel, nodes: Tissues, basis: NDArray[Any]) -> Complex64Array:
    """The coefficients (*nodes, rank)."""
    flat, values = nodes.reshape(-1), np.empty((math.prod(nodes.shape), len(basis)), np.complex64)
    # A table of signals is quickest for tissues that differ in their times alone.
    order = np.moveaxis(np.arange(len(flat)).reshape(nodes.shape), (0, 1), (-2, -1)).ravel()

    def fill(some: IntArray) -> None:
        values[some] = model.signals(flat[some]) @ basis.conj().T

    spread(fill, np.split(order, range(_NODES_AT_ONCE, len(order), _NODES_AT_ONCE)))
    return values.reshape(*nodes.shape, -1)


def _coordinates(tissues: Tissues, names: tuple[str, ...]) -> FloatArray:
    return np.column_stack([QUANTITIES[name].coordinate(tissues.values[name]) for name in names])


def _rows(values: Complex64Array) -> Float32Array:
    """As `table_kernels` takes them."""
    parts = values.reshape(-1, values.shape[-1]).view(np.float32)
    rows = aligned_zeros(len(parts), math.ceil(parts.shape[1] / WIDTH) * WIDTH)
    rows[:, : parts.shape[1]] = parts
    return rows


def _runs(count: int) -> list[slice]:
    return [slice(start, start + _VOXELS_AT_ONCE) for start in range(0, count, _VOXELS_AT_ONCE)]


def _best_of_few(voxels: NDArray[Any], atoms: NDArray[Any]) -> IntArray:
    """As `best_matches`, in single precision and by brute force."""
    overlaps = Overlaps(atoms)

    def best(some: NDArray[Any]) -> IntArray:
        return np.asarray(overlaps.of(unit_rows(some.astype(complex))).argmax(axis=1))

    step = max(_SCORES_AT_ONCE // len(atoms), WIDTH)
    return np.concatenate(spread(best, np.split(voxels, range(step, len(voxels), step))))
