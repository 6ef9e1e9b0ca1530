"""Subspace coefficients as smooth functions of T1, T2 and B1, and the tissue that fits a voxel best.

A dictionary's steps limit the accuracy of its matches. Here a coarse regular table finds the basin, and
Gauss-Newton steps on its cubic interpolant find the maximum of the correlation within it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, Float32Array, FloatArray
from spinsmith_kernels.base.jit import kernel, lean_kernel
from spinsmith_kernels.mrf.matching import best_matches
from spinsmith_kernels.mrf.recon.subspace import Signals, unit_rows

_SPACING = 0.15, 0.15, 0.05
"""The longest steps in log T1, log T2 and B1. Cubics through them hold a fingerprint to about 1e-4, and one of
long T2 between two B1s to 1e-3."""
_STENCIL = 4
"""The nodes of a cubic."""
_MOST_STEPS = 24
"""Tissue takes about four. Only noise climbs further, along a flat ridge."""
_SETTLED = 2e-3
"""A move of this share of a step, 0.03% of T1 or T2, ends the search."""
_NODES_AT_ONCE = 4096
"""Their signals take 33 MB at 1000 frames."""


@dataclass(frozen=True)
class TissueRange:
    """The least and greatest T1 and T2, in seconds, and factor on the flip angles. T2 never exceeds T1."""

    t1: tuple[float, float]
    t2: tuple[float, float]
    b1: tuple[float, float] = (1.0, 1.0)

    def nodes(self) -> FloatArray:
        """The tissues (4, T1s, T2s, B1s) of a table, with the rows that a signal model takes."""
        axes = [
            np.linspace(low, high, max(_STENCIL, 1 + math.ceil((high - low) / step)) if high > low else 1)
            for (low, high), step in zip(
                np.array([np.log(self.t1), np.log(self.t2), self.b1]), _SPACING, strict=True
            )
        ]
        t1, t2, b1 = np.meshgrid(np.exp(axes[0]), np.exp(axes[1]), axes[2], indexing="ij")
        return np.array([t1, t2, b1, np.zeros_like(b1)])


@dataclass(frozen=True)
class CoefficientTable:
    """`values` (T1s, T2s, B1s, rank) at even steps from `low` to `high`, in log T1, log T2 and B1."""

    values: Complex64Array
    low: FloatArray
    high: FloatArray

    @classmethod
    def of(cls, signals: Signals, tissues: TissueRange, basis: NDArray[Any]) -> "CoefficientTable":
        """Simulate the nodes, and keep their coefficients in `basis` (rank, frames)."""
        nodes = tissues.nodes()
        flat = nodes.reshape(4, -1)
        starts = range(0, flat.shape[1], _NODES_AT_ONCE)
        values = np.vstack([signals(flat[:, at : at + _NODES_AT_ONCE]) @ basis.conj().T for at in starts])
        low, high = _coordinates(flat[:, [0, -1]])
        return cls(values.astype(np.complex64).reshape(*nodes.shape[1:], -1), low, high)

    def coefficients(self, tissues: FloatArray) -> Complex64Array:
        """Those (count, rank) of `tissues` (3 or 4, count) at unit m0; beyond the table, of its edge."""
        return _values_at(self.values.view(np.float32), self._places(tissues)).view(np.complex64)

    def match(self, voxels: NDArray[Any], b1: FloatArray | None = None) -> FloatArray:
        """The tissues (4, count) that correlate best with `voxels` (count, rank), at their `b1` if known.

        The voxels may have fewer coefficients than the table, whose first ones then serve.
        """
        values = np.ascontiguousarray(self.values[..., : voxels.shape[1]])
        nodes = np.indices(values.shape[:3]).reshape(3, -1).T
        logs = self.low + nodes * self._steps
        nodes = nodes[logs[:, 1] <= logs[:, 0] + 1e-9]
        atoms = unit_rows(values[tuple(nodes.T)].astype(complex))
        atoms = atoms if atoms.imag.any() else atoms.real
        if b1 is None:
            places = nodes[best_matches(voxels, atoms)].astype(float)
        else:
            places = self._places(np.array([np.ones_like(b1), np.ones_like(b1), b1]))
            nearest = np.round(places[:, 2])
            for layer in np.unique(nearest):
                chosen, own = nearest == layer, nodes[:, 2] == layer
                places[chosen, :2] = nodes[own][best_matches(voxels[chosen], atoms[own]), :2]
        free = (np.array(values.shape[:3]) > 1) & [True, True, b1 is None]
        unit = np.ascontiguousarray(unit_rows(voxels.astype(complex)))
        _climb(values.view(np.float32), unit, places, free.astype(float), self.low, self._steps)
        t1, t2, found_b1 = (self.low + places * self._steps).T
        return np.array([np.exp(t1), np.exp(t2), found_b1, np.zeros(len(places))])

    @property
    def _steps(self) -> FloatArray:
        intervals = np.array(self.values.shape[:3]) - 1
        return np.where(intervals > 0, (self.high - self.low) / np.maximum(intervals, 1), 1.0)

    def _places(self, tissues: FloatArray) -> FloatArray:
        places = (_coordinates(tissues) - self.low) / self._steps
        return np.ascontiguousarray(np.clip(places, 0, np.array(self.values.shape[:3]) - 1))


def _coordinates(tissues: FloatArray) -> FloatArray:
    return np.column_stack([np.log(tissues[0]), np.log(tissues[1]), tissues[2]])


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
def _interpolate(values: Float32Array, place: FloatArray, w: FloatArray, out: FloatArray) -> None:
    """The value at `place` and its three slopes, as the rows of `out`. Real and imaginary parts alternate."""
    n1, n2, n3, width = values.shape
    i0, j0, k0 = _stencil(place[0], n1, w[0]), _stencil(place[1], n2, w[1]), _stencil(place[2], n3, w[2])
    for r in range(width):
        out[0, r] = out[1, r] = out[2, r] = out[3, r] = 0.0
    for i in range(min(n1, _STENCIL)):
        for j in range(min(n2, _STENCIL)):
            for k in range(min(n3, _STENCIL)):
                plane = w[0, 0, i] * w[1, 0, j]
                share, by_b1 = plane * w[2, 0, k], plane * w[2, 1, k]
                by_t1, by_t2 = w[0, 1, i] * w[1, 0, j] * w[2, 0, k], w[0, 0, i] * w[1, 1, j] * w[2, 0, k]
                a, b, c = np.uint64(i0 + i), np.uint64(j0 + j), np.uint64(k0 + k)
                for r in range(width):
                    node = values[a, b, c, r]
                    out[0, r] += share * node
                    out[1, r] += by_t1 * node
                    out[2, r] += by_t2 * node
                    out[3, r] += by_b1 * node


@kernel
def _values_at(values: Float32Array, places: FloatArray) -> Float32Array:
    found = np.empty((len(places), values.shape[3]), np.float32)
    weights, local = np.empty((3, 2, _STENCIL)), np.empty((4, values.shape[3]))
    for voxel in range(len(places)):
        _interpolate(values, places[voxel], weights, local)
        for r in range(values.shape[3]):
            found[voxel, r] = local[0, r]
    return found


@lean_kernel
def _normal_equations(local: ComplexArray, voxel: ComplexArray, system: FloatArray) -> float:
    """The squared correlation. `system` (3, 4) gets Gauss-Newton's matrix and right side, m0 eliminated."""
    energy, overlap = 1e-300, 0j
    for r in range(len(voxel)):
        energy += local[0, r].real ** 2 + local[0, r].imag ** 2
        overlap += local[0, r].conjugate() * voxel[r]
    density = overlap * (1 / energy)
    for a in range(3):
        along, pull = 0j, 0j
        for r in range(len(voxel)):
            along += local[0, r].conjugate() * local[a + 1, r]
        along *= 1 / energy
        for r in range(len(voxel)):
            local[a + 1, r] = density * (local[a + 1, r] - along * local[0, r])
            pull += local[a + 1, r].conjugate() * voxel[r]
        system[a, 3] = pull.real
        for b in range(a + 1):
            product = 0j
            for r in range(len(voxel)):
                product += local[a + 1, r].conjugate() * local[b + 1, r]
            system[a, b] = system[b, a] = product.real
    return (density.conjugate() * overlap).real


@kernel
def _climb(
    values: Float32Array,
    voxels: ComplexArray,
    places: FloatArray,
    free: FloatArray,
    low: FloatArray,
    steps: FloatArray,
) -> None:
    """Move each of `places` uphill, by at most a node at a time, and by half as far after a failure."""
    weights, parts = np.empty((3, 2, _STENCIL)), np.empty((4, values.shape[3]))
    local = parts.view(np.complex128)
    system, trial, move = np.empty((3, 4)), np.empty(3), np.zeros(3)
    for voxel in range(len(voxels)):
        place, best, length = places[voxel], -1.0, 0.0
        for _ in range(_MOST_STEPS):
            for a in range(3):
                trial[a] = min(max(place[a] + length * move[a], 0), values.shape[a] - 1)
            trial[1] = max(min(trial[1], (low[0] + trial[0] * steps[0] - low[1]) / steps[1]), 0)
            _interpolate(values, trial, weights, parts)
            score = _normal_equations(local, voxels[voxel], system)
            if score <= best:
                length /= 2
            else:
                best = score
                for a in range(3):
                    place[a] = trial[a]
                    held = place[a] <= 0 if system[a, 3] < 0 else place[a] >= values.shape[a] - 1
                    if held or not free[a]:
                        for b in range(3):
                            system[a, b] = system[b, a] = 0.0
                        system[a, 3] = 0.0
                    system[a, a] = system[a, a] * (1 + 1e-6) + 1e-18
                for a in range(3):
                    for b in range(3):
                        factor = 0.0 if a == b else system[b, a] / system[a, a]
                        for column in range(4):
                            system[b, column] -= factor * system[a, column]
                for a in range(3):
                    move[a] = system[a, 3] / system[a, a]
                length = 1 / max(1.0, abs(move[0]), abs(move[1]), abs(move[2]))
            if not length * max(abs(move[0]), abs(move[1]), abs(move[2])) > _SETTLED:
                break
