"""Density weights of any 2D trajectory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError, Voronoi

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray

_SAME_PLACE = 1e-6
_MOST_PLACES = 150_000
_NO_AREA = "the samples lie on one line, so they cover no area of k-space"


def density_weights(k: NDArray[Any]) -> FloatArray:
    """The area of k-space that each sample stands for, in (cycles per pixel)^2, in the shape of `k`.

    It is the sample's Voronoi cell, shared equally among samples at one place. So with these weights the
    adjoint of a fully sampled transform gives back the image.
    """
    places, place_of, visits = _places(np.ravel(k).astype(complex))
    points = np.column_stack([places.real, places.imag])
    try:
        fence = _fence(points)
        cells = Voronoi(np.vstack([points, fence]))
    except QhullError:
        raise ValueError(_NO_AREA) from None
    # A cell is a fan of triangles from its sample to each ridge; both sides of a ridge are equally large.
    ends = cells.vertices[np.array(cells.ridge_vertices)]
    first, second = (ends[:, end] - cells.points[cells.ridge_points[:, 0]] for end in (0, 1))
    triangles = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
    areas = np.bincount(cells.ridge_points.ravel(), np.repeat(triangles, 2))[: len(places)]
    return np.asarray((areas / visits)[place_of].reshape(k.shape))


def covered_area(k: NDArray[Any]) -> float:
    """The area of the samples' convex hull, in (cycles per pixel)^2."""
    try:
        return float(ConvexHull(np.column_stack([k.real.ravel(), k.imag.ravel()])).volume)
    except QhullError:
        raise ValueError(_NO_AREA) from None


def _places(k: ComplexArray) -> tuple[ComplexArray, IntArray, IntArray]:
    """The distinct places, each sample's place, and the number of samples at each."""
    rounded = np.round(k / _SAME_PLACE) * _SAME_PLACE
    places, place_of, visits = np.unique(rounded, return_inverse=True, return_counts=True)
    if len(places) > _MOST_PLACES:
        # Neighbours are pooled, in cells that shrink towards the centre, where the weights matter most.
        warped = k / np.sqrt(np.abs(k) + _SAME_PLACE)
        cell = np.abs(warped).max() * np.sqrt(np.pi / _MOST_PLACES)
        _, place_of, visits = np.unique(np.round(warped / cell), return_inverse=True, return_counts=True)
        sums = np.bincount(place_of, k.real) + 1j * np.bincount(place_of, k.imag)
        places = np.asarray(sums / visits, complex)
    return places, place_of, visits


def _fence(points: FloatArray) -> FloatArray:
    """Points that close the outermost cells: the convex hull, moved out by a typical spacing."""
    hull = ConvexHull(points)
    spacing = np.sqrt(hull.volume / len(points))
    corners = points[hull.vertices] @ np.array([1, 1j])
    edges = np.roll(corners, -1) - corners
    sides = []
    for corner, edge in zip(corners, edges, strict=True):
        along = np.arange(0.5, count := int(np.ceil(2 * abs(edge) / spacing))) / count
        sides.append(corner + along * edge - 1j * spacing * edge / abs(edge))
    fence = np.concatenate(sides)
    return np.column_stack([fence.real, fence.imag])
