"""Density weights of any 2D trajectory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError, Voronoi

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray

_SAME_PLACE = 1e-6
"""In cycles per pixel: a thousandth of the step of the largest matrix."""
_MOST_PLACES = 150_000
"""Their Voronoi diagram takes a few seconds."""
_SAME_ARM = 1e-4
"""Arms this near to rotations of each other are taken as such; a Pulseq file rounds them by less."""
_LEAST_SYMMETRY, _MARGIN = 8, 10
"""With fewer arms a wedge saves little. Its margin is in mean spacings of the samples."""
_NO_AREA = "the samples lie on one line, so they cover no area of k-space"


def density_weights(k: NDArray[Any]) -> FloatArray:
    """The area of k-space that each sample stands for, in (cycles per pixel)^2, in the shape of `k`.

    It is the sample's Voronoi cell, shared equally among samples at one place. So with these weights the
    adjoint of a fully sampled transform gives back the image.
    """
    turns = _turns(k)
    if turns is None:
        return _areas(np.ravel(k).astype(complex)).reshape(k.shape)
    # Evenly turned arms have equal weights, and one wedge of k-space holds each of an arm's samples once.
    exact, wedge = turns[:, None] * k[0], np.pi / len(k)
    within = np.abs(np.angle(exact)).argmin(axis=0), np.arange(k.shape[1])
    beyond = np.abs(exact) * np.sin(np.clip(np.abs(np.angle(exact)) - 3 * wedge, 0, np.pi / 2))
    near = beyond <= _MARGIN * np.abs(k[0]).max() * np.sqrt(np.pi / k.size)
    areas = np.zeros(k.shape)
    areas[near] = _areas(exact[near], exact.ravel())
    return np.tile(areas[within], (len(k), 1))


def _turns(k: NDArray[Any]) -> ComplexArray | None:
    """The factors that turn the first arm into each, if they are spread evenly round the circle."""
    if k.ndim != 2 or len(k) < _LEAST_SYMMETRY:
        return None
    steps = np.round(np.angle(k @ k[0].conj()) * len(k) / (2 * np.pi)) % len(k)
    turns = np.exp(2j * np.pi * steps / len(k))
    even = len(np.unique(steps)) == len(k) and np.abs(k - turns[:, None] * k[0]).max() < _SAME_ARM
    return turns if even else None


def _areas(k: ComplexArray, whole: ComplexArray | None = None) -> FloatArray:
    """The weights of `k`. If it is part of a `whole` trajectory, they are right away from the cut."""
    places, place_of, visits = _places(k)
    points = np.column_stack([places.real, places.imag])
    outline = places if whole is None else _places(whole)[0]
    try:
        fence = _fence(np.column_stack([outline.real, outline.imag]))
        cells = Voronoi(np.vstack([points, fence]))
    except QhullError:
        raise ValueError(_NO_AREA) from None
    # A cell is a fan of triangles from its sample to each ridge; both sides of a ridge are equally large.
    ends = cells.vertices[np.array(cells.ridge_vertices)]
    first, second = (ends[:, end] - cells.points[cells.ridge_points[:, 0]] for end in (0, 1))
    triangles = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
    areas = np.bincount(cells.ridge_points.ravel(), np.repeat(triangles, 2))[: len(places)]
    return np.asarray((areas / visits)[place_of])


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
