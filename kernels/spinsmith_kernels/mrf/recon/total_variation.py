"""The spatial prior: total variation, joint over the coefficient images, and blind to the object's phase.

It is the sum, over each pair of neighbours a and b, of `|link * images[:, b] - images[:, a]|`. The length is
taken over all coefficients at once, so an edge that the strong ones show is kept in the weak ones too. The
link undoes the smooth phase between the two voxels, which would otherwise count as variation.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array
from spinsmith_kernels.base.jit import kernel

_DUAL_STEP = 0.24
"""Just under the limit of 2 / 8, where 8 is the squared norm of differences in two directions."""
_DUAL_ITERATIONS = 2
"""Each call goes on from the last one's dual variables, so a few suffice."""
_PHASE_CONTRASTS = 2
"""The strongest coefficients, which have the least aliasing. Two, since a tissue can null one."""
_PHASE_BLUR, _LINK_BLUR = 1.0, 4.0
"""In pixels. The first passes half a radian a pixel nearly whole, and the second averages 200 voxels."""


def phase_links(images: Complex64Array) -> Complex64Array:
    """The turn (2, rows, columns) from each voxel's next neighbour, down and across, back to the voxel."""
    smooth = gaussian_filter(images[:_PHASE_CONTRASTS], (0, _PHASE_BLUR, _PHASE_BLUR))
    products = np.zeros((2, *images.shape[1:]), np.complex64)
    products[0, :-1] = np.sum(smooth[:, :-1] * smooth[:, 1:].conj(), axis=0)
    products[1, :, :-1] = np.sum(smooth[:, :, :-1] * smooth[:, :, 1:].conj(), axis=0)
    turns = np.angle(gaussian_filter(products, (0, _LINK_BLUR, _LINK_BLUR)))
    return np.asarray(np.exp(1j * turns), np.complex64)


def denoise(
    images: Complex64Array, weight: float, links: Complex64Array, dual: Complex64Array
) -> tuple[Complex64Array, Complex64Array]:
    """Steps towards the x of least `|x - images|^2 / 2 + weight * TV(x)`, by projected gradients on the dual.

    `dual` (2, rank, rows, columns) is zero at first. It is returned with x, for the next call.
    """
    if not weight:
        return images, dual
    given, dual, turns = np.ascontiguousarray(images, np.complex64), dual.copy(), links.view(np.float32)
    found = np.empty_like(given)
    parts = given.view(np.float32), turns, dual.view(np.float32), found.view(np.float32)
    for _ in range(_DUAL_ITERATIONS):
        _primal(*parts)
        _ascend(*parts[1:], np.float32(weight))
    _primal(*parts)
    return found, dual


# Both kernels see a row as real and imaginary parts in turn, and run along it, which the compiler vectorises.


@kernel
def _primal(images: Float32Array, links: Float32Array, dual: Float32Array, out: Float32Array) -> None:
    """`images` less the adjoint differences of `dual`."""
    rank, rows, width = images.shape
    for r in range(rank):
        for i in range(rows):
            line, given, down, across = out[r, i], images[r, i], dual[0, r, i], dual[1, r, i]
            for j in range(width):
                line[j] = given[j] + down[j] + across[j]
            for axis in range(0 if i else 1, 2):
                link, flow, to = links[axis, i - 1 + axis], dual[axis, r, i - 1 + axis], line[2 * axis :]
                for j in range(len(to) // 2):
                    to[2 * j] -= link[2 * j] * flow[2 * j] + link[2 * j + 1] * flow[2 * j + 1]
                    to[2 * j + 1] -= link[2 * j] * flow[2 * j + 1] - link[2 * j + 1] * flow[2 * j]


@kernel
def _ascend(links: Float32Array, dual: Float32Array, images: Float32Array, weight: np.float32) -> None:
    """Add the differences of `images` to `dual`, and shorten each pair's vector to at most `weight`."""
    rank, rows, width = images.shape
    lengths, step = np.empty(width // 2, np.float32), np.float32(_DUAL_STEP)
    for i in range(rows):
        for axis in range(0 if i < rows - 1 else 1, 2):
            link, count = links[axis, i], width // 2 - axis
            lengths[:] = 0
            for r in range(rank):
                flow, here, there = dual[axis, r, i], images[r, i], images[r, i + 1 - axis, 2 * axis :]
                for j in range(count):
                    x = link[2 * j] * there[2 * j] - link[2 * j + 1] * there[2 * j + 1] - here[2 * j]
                    y = link[2 * j] * there[2 * j + 1] + link[2 * j + 1] * there[2 * j] - here[2 * j + 1]
                    x, y = flow[2 * j] + step * x, flow[2 * j + 1] + step * y
                    flow[2 * j], flow[2 * j + 1] = x, y
                    lengths[j] += x * x + y * y
            for j in range(count):
                lengths[j] = weight / max(np.sqrt(lengths[j]), weight)
            for r in range(rank):
                flow = dual[axis, r, i]
                for j in range(count):
                    flow[2 * j] *= lengths[j]
                    flow[2 * j + 1] *= lengths[j]
