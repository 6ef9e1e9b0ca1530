"""Spinors at many positions, from short stretches of the pulse on few.

As a function of z, a segment's spinors hold no frequency beyond half its gradient's area. So the slice axis is cut into
panels, and the pulse into segments that turn little across one panel. Each segment is simulated at the panels'
Chebyshev points, interpolated to the spins, and multiplied on there. That adds an error of about 1e-12.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.base.chebyshev import interpolation_weights
from spinsmith_kernels.base.jit import inlined, kernel, lean_kernel
from spinsmith_kernels.pulse.bloch import rotations

_POINTS, _HALF_ANGLE = 32, 10.0
"""So many points follow so many radians, from a panel's centre to its edge, to 3e-13."""
_PER_STEP, _PER_SEGMENT, _PER_SPIN, _PER_CALL = 75, 600, 2000, 5_000_000
"""Times in products, forward and back: a spin's step, its segment and its weights, and what is done in Python."""
_BLOCK = 128
"""Spins whose segments are in the cache together."""

Quaternion = tuple[float, float, float, float]


@dataclass(frozen=True)
class Layout:
    """Where the segments begin and end, and the centres and half width of the panels that hold spins.

    `order` sorts the spins by panel, and `ends` splits that. `places` run from -1 to 1 across each panel.
    """

    edges: list[int]
    centres: FloatArray
    half_width: float
    order: IntArray
    ends: IntArray
    places: FloatArray


def layout_of(steps: FloatArray, z: FloatArray) -> Layout | None:
    """The fastest layout, or None if simulating each spin is no slower."""
    direct = _PER_STEP * len(steps) * z.size
    if direct < _PER_CALL:
        return None
    areas, span = np.abs(steps[:, 2]) / 2, float(np.ptp(z))
    if not (0 < span < math.inf and math.isfinite(area := float(areas.sum()))):
        return None
    per_panel = _PER_STEP * len(steps) * _POINTS
    best = math.sqrt(z.size * _PER_SEGMENT * area * span / (2 * _HALF_ANGLE * per_panel))
    panels = math.ceil(max(best, areas.max() * span / _HALF_ANGLE, 1))
    half_width = span / (2 * panels)
    turns = np.append(0, np.cumsum(areas)) * half_width
    count = turns[-1] / (_HALF_ANGLE - areas.max() * half_width / 2) + 1
    if panels * per_panel + z.size * (count * _PER_SEGMENT + _PER_SPIN) + _PER_CALL >= direct:
        return None
    edges = [0]
    while edges[-1] < len(steps):
        edges.append(int(np.searchsorted(turns, turns[edges[-1]] + _HALF_ANGLE, "right")) - 1)
    scaled = (z - z.min()) / half_width
    panel = np.minimum((scaled / 2).astype(np.int64), panels - 1)
    order = np.argsort(panel, kind="stable")
    ends = np.flatnonzero(np.diff(panel[order], append=panels)) + 1
    centres = z.min() + (2 * panel[order[ends - 1]] + 1) * half_width
    places = (z[order] - np.repeat(centres, np.diff(ends, prepend=0))) / half_width
    return Layout(edges, centres, half_width, order, ends, places)


class Panels:
    """The rotation that steps (samples, 4) leave at the spins of a layout, as `values` (2, spins)."""

    def __init__(self, steps: FloatArray, layout: Layout) -> None:
        self._steps, self._layout = steps, layout
        self._points = (layout.centres[:, None] + layout.half_width * chebpts1(_POINTS)).ravel()
        self._at_points = np.empty((len(layout.edges) - 1, 2, self._points.size), complex)
        for segment, (first, last) in enumerate(itertools.pairwise(layout.edges)):
            rotations.compose(steps[first:last], self._points, *self._at_points[segment])
        # As (panels, segments x 4, points), with a's real and imaginary parts and then b's.
        parts = (
            self._at_points.view(float).reshape(-1, 2, len(layout.ends), _POINTS, 2).transpose(2, 0, 1, 4, 3)
        )
        self._parts = np.ascontiguousarray(parts).reshape(len(layout.ends), -1, _POINTS)
        self.values: ComplexArray = np.empty((2, layout.order.size), complex)
        _multiply(self._parts, layout.places, layout.ends, layout.order, self.values)

    def adjoint(self, torque: FloatArray) -> FloatArray:
        """As `rotations.pull_back`."""
        layout, out = self._layout, np.zeros((len(self._steps), 3))
        parts = _multiply_adjoint(self._parts, layout.places, layout.ends, layout.order, torque)
        parts = parts.reshape(len(parts), -1, 2, 2, _POINTS).transpose(1, 2, 0, 4, 3)
        cotangents = np.ascontiguousarray(parts).view(complex).reshape(self._at_points.shape)
        for segment, (first, last) in enumerate(itertools.pairwise(layout.edges)):
            own = rotations.torque(self._at_points[segment], cotangents[segment])
            rotations.pull_back(self._steps[first:last], self._points, own, out[first:last])
        return out


@inlined
def _then(first: Quaternion, second: Quaternion) -> Quaternion:
    """a = a2 a1 - b2* b1 and b = b2 a1 + a2* b1."""
    (ar, ai, br, bi), (cr, ci, dr, di) = first, second
    return (
        cr * ar - ci * ai - dr * br - di * bi,
        cr * ai + ci * ar - dr * bi + di * br,
        dr * ar - di * ai + cr * br + ci * bi,
        dr * ai + di * ar + cr * bi - ci * br,
    )


@inlined
def _get(rows: FloatArray, j: int) -> Quaternion:
    """Rows of one array at fixed distances cannot overlap, so the compiler vectorises over them."""
    return rows[j], rows[_BLOCK + j], rows[2 * _BLOCK + j], rows[3 * _BLOCK + j]


@inlined
def _put(rows: FloatArray, j: int, value: Quaternion) -> None:
    rows[j], rows[_BLOCK + j], rows[2 * _BLOCK + j], rows[3 * _BLOCK + j] = value


@lean_kernel
def _turn_back(fine: FloatArray, row: int, turn: FloatArray, cotangent: FloatArray) -> None:
    """Replace a segment's four rows by their cotangent, and take the torque to the segment's start."""
    ar, ai, br, bi = fine[row], fine[row + 1], fine[row + 2], fine[row + 3]
    for j in range(fine.shape[1]):
        _put(cotangent, j, _then((ar[j], ai[j], br[j], bi[j]), _get(turn, j)))
    for j in range(fine.shape[1]):
        _put(turn, j, _then(_get(cotangent, j), (ar[j], -ai[j], -br[j], -bi[j])))
    for part in range(4):
        for j in range(fine.shape[1]):
            fine[row + part, j] = cotangent[part * _BLOCK + j]


@kernel
def _multiply(
    parts: FloatArray, places: FloatArray, ends: IntArray, order: IntArray, out: ComplexArray
) -> None:
    product = np.empty(4 * _BLOCK)
    for panel in range(len(ends)):
        for first in range(ends[panel - 1] if panel else 0, ends[panel], _BLOCK):
            last = min(first + _BLOCK, ends[panel])
            weights = interpolation_weights(places[first:last], _POINTS)
            fine = np.dot(parts[panel], weights.T)
            for j in range(last - first):
                _put(product, j, (fine[0, j], fine[1, j], fine[2, j], fine[3, j]))
            for row in range(4, len(fine), 4):
                cr, ci, dr, di = fine[row], fine[row + 1], fine[row + 2], fine[row + 3]
                for j in range(last - first):
                    _put(product, j, _then(_get(product, j), (cr[j], ci[j], dr[j], di[j])))
            for j in range(last - first):
                ar, ai, br, bi = _get(product, j)
                out[0, order[first + j]], out[1, order[first + j]] = complex(ar, ai), complex(br, bi)


@kernel
def _multiply_adjoint(
    parts: FloatArray, places: FloatArray, ends: IntArray, order: IntArray, torque: FloatArray
) -> FloatArray:
    """The cotangent of `parts`. The torque goes back through the segments, as a quaternion with no real part."""
    out, turn, cotangent = np.zeros_like(parts), np.empty(4 * _BLOCK), np.empty(4 * _BLOCK)
    for panel in range(len(ends)):
        for first in range(ends[panel - 1] if panel else 0, ends[panel], _BLOCK):
            last = min(first + _BLOCK, ends[panel])
            weights = interpolation_weights(places[first:last], _POINTS)
            fine = np.dot(parts[panel], weights.T)
            for j in range(last - first):
                spin = order[first + j]
                _put(turn, j, (0.0, 2 * torque[2, spin], -2 * torque[1, spin], 2 * torque[0, spin]))
            for row in range(len(fine) - 4, -1, -4):
                _turn_back(fine, row, turn, cotangent)
            summed = np.dot(fine, weights)
            for row in range(len(fine)):
                for point in range(_POINTS):
                    out[panel, row, point] += summed[row, point]
    return out
