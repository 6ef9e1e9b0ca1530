"""The spatial prior: total variation, joint over the coefficient images, and blind to the object's phase.

It is the sum, over each pair of neighbours a and b, of `|link * images[:, b] - images[:, a]|`. The length is
taken over all coefficients at once, so an edge that the strong ones show is kept in the weak ones too. The
link undoes the smooth phase between the two voxels, which would otherwise count as variation.

Images are (rank, rows, columns). Those of a volume, and its links and dual variables, have an axis of planes first.
"""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.simd import item

_DUAL_STEP = 0.48
"""The step times the number of directions. Its limit is 2 / 4, where 4 is the squared norm of the differences in
each."""
_DUAL_ITERATIONS = 2
"""Each call goes on from the last one's dual variables, so a few suffice."""
REACH = _DUAL_ITERATIONS + 1
_ROWS_AT_ONCE = 128
"""A sweep over so many takes about a millisecond."""
_PHASE_CONTRASTS = 2
"""The strongest coefficients, which have the least aliasing. Two, since a tissue can null one."""
_PHASE_BLUR, _LINK_BLUR = 1.0, 4.0
"""The widths in pixels over which the images, and then their links, are smoothed. The first passes half a radian a
pixel nearly whole, and the second averages 200 voxels."""


def phase_links(images: Complex64Array) -> Complex64Array:
    """The turn (axes, rows, columns) from each voxel's next neighbour back to the voxel: down, across, and deeper."""
    planes = images[None] if images.ndim == 3 else images
    deep, axes = images.ndim - 3, (-2, -1, 0)[: images.ndim - 1]
    smooth = gaussian_filter(planes[:, :_PHASE_CONTRASTS], (deep * _PHASE_BLUR, 0, _PHASE_BLUR, _PHASE_BLUR))
    products = np.zeros((len(planes), len(axes), *planes.shape[2:]), np.complex64)
    for number, axis in enumerate(axes):
        line = np.moveaxis(smooth, axis, 0)
        contrasts = np.moveaxis(line[:-1] * line[1:].conj(), 0, axis)
        np.moveaxis(products[:, number], axis, 0)[:-1] = np.moveaxis(np.sum(contrasts, axis=1), axis, 0)
    turns = np.angle(gaussian_filter(products, (deep * _LINK_BLUR, 0, _LINK_BLUR, _LINK_BLUR)))
    return np.asarray(np.exp(1j * turns), np.complex64).reshape(*images.shape[:-3], *products.shape[1:])


def no_dual(images: Complex64Array) -> Complex64Array:
    """The dual variables (axes, rank, rows, columns) with which `denoise` starts."""
    return np.zeros((*images.shape[:-3], images.ndim - 1, *images.shape[-3:]), np.complex64)


def denoise(
    images: Complex64Array, weight: float, links: Complex64Array, dual: Complex64Array
) -> tuple[Complex64Array, Complex64Array]:
    """Steps towards the x of least `|x - images|^2 / 2 + weight * TV(x)`, by projected gradients on the dual.

    `dual` is returned with x, for the next call. In a volume, a plane's result depends on `REACH` planes to each side.
    """
    if not weight:
        return images, dual
    given, dual = np.ascontiguousarray(images, np.complex64), dual.copy()
    found = np.empty_like(given)
    parts = [
        (each[None] if images.ndim == 3 else each).view(np.float32) for each in (given, links, dual, found)
    ]
    step, rows = np.float32(_DUAL_STEP / (images.ndim - 1)), images.shape[-2]
    bands = [(top, min(top + _ROWS_AT_ONCE, rows)) for top in range(0, rows, _ROWS_AT_ONCE)]

    def ascend(band: tuple[int, int]) -> None:
        lengths = np.empty(images.shape[-1], np.float32)
        _ascend(parts[1], parts[2], parts[3], np.float32(weight), step, lengths, band)

    primal = partial(_primal, parts[0], parts[1], parts[2], parts[3])
    for _ in range(_DUAL_ITERATIONS):
        spread(primal, bands)
        spread(ascend, bands)
    spread(primal, bands)
    return found, dual


# Both kernels see a row as real and imaginary parts in turn, and run along it, which the compiler vectorises. Each
# writes to one `band` of rows alone.


@lean_kernel
def _primal(
    images: Float32Array, links: Float32Array, dual: Float32Array, out: Float32Array, band: tuple[int, int]
) -> None:
    """`images` less the adjoint differences of `dual`."""
    planes, rank, _, width = images.shape
    for p in range(planes):
        for r in range(rank):
            for i in range(band[0], band[1]):
                line, given, down, across = out[p, r, i], images[p, r, i], dual[p, 0, r, i], dual[p, 1, r, i]
                for j in range(width):
                    line[j] = given[j] + down[j] + across[j]
                if dual.shape[1] == 3:
                    deeper = dual[p, 2, r, i]
                    for j in range(width):
                        line[j] += deeper[j]
                for axis in range(dual.shape[1]):
                    plane, row = p - (axis == 2), i - (axis == 0)
                    if plane < 0 or row < 0:
                        continue
                    link, flow, to = (
                        links[plane, axis, row],
                        dual[plane, axis, r, row],
                        line[2 * (axis == 1) :],
                    )
                    for j in range(len(to) // 2):
                        u, v, x, y = (
                            item(link, 2 * j),
                            item(link, 2 * j + 1),
                            item(flow, 2 * j),
                            item(flow, 2 * j + 1),
                        )
                        to[2 * j] -= u * x + v * y
                        to[2 * j + 1] -= u * y - v * x


@lean_kernel
def _ascend(
    links: Float32Array,
    dual: Float32Array,
    images: Float32Array,
    weight: np.float32,
    step: np.float32,
    lengths: Float32Array,
    band: tuple[int, int],
) -> None:
    """Add the differences of `images` to `dual`, and shorten each pair's vector to at most `weight`."""
    planes, rank, rows, width = images.shape
    for p in range(planes):
        for i in range(band[0], band[1]):
            for axis in range(dual.shape[1]):
                plane, row, shift = p + (axis == 2), i + (axis == 0), int(axis == 1)
                if plane == planes or row == rows:
                    continue
                link, count = links[p, axis, i], width // 2 - shift
                for j in range(count):
                    lengths[j] = 0
                for r in range(rank):
                    flow, here, there = dual[p, axis, r, i], images[p, r, i], images[plane, r, row]
                    for j in range(count):
                        u, v = item(link, 2 * j), item(link, 2 * j + 1)
                        a, b = item(there, 2 * (j + shift)), item(there, 2 * (j + shift) + 1)
                        x = item(flow, 2 * j) + step * (u * a - v * b - item(here, 2 * j))
                        y = item(flow, 2 * j + 1) + step * (u * b + v * a - item(here, 2 * j + 1))
                        flow[2 * j], flow[2 * j + 1] = x, y
                        lengths[j] += x * x + y * y
                for j in range(count):
                    lengths[j] = weight / max(np.sqrt(lengths[j]), weight)
                for r in range(rank):
                    flow = dual[p, axis, r, i]
                    for j in range(count):
                        flow[2 * j] *= lengths[j]
                        flow[2 * j + 1] *= lengths[j]
