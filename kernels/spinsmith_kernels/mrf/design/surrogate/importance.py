"""How well each tissue's basis must hold each node.

A basis of a dozen rows cannot hold all atoms, so it holds those that the tissue's voxels could match. On a good
schedule they lie near the tissue. On a poor one they can lie anywhere, so a few voxels are tried on all nodes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import fma, largest, maximum, store
from spinsmith_kernels.mrf.design.cost import Model

_NEAR = 0.4, 0.9
"""The widths in log T1 and log T2 within which most of a tissue's voxels match."""
_MIXED, _FAR, _CONTENDER = 0.5, 0.007, 2.0
"""The weights of three kinds of node, where one near the tissue has 1: a node on the way to another tissue, any other
node, and one that all the tried voxels match."""
_ANYWHERE = 0.1
"""What every node gains in the span, which is chosen before any voxel is tried."""
_UNPHYSICAL = 0.1
"""The factor for nodes whose T2 lies well above their T1. They only steady the splines."""
_TRIED, _SKEW = 32, 3
"""The voxels of each tissue that are tried. Their ranks in aliasing follow this power, since the worst weigh most."""
_SQUARINGS = 5
"""A node contends by the 32nd power of its share of a voxel's best score: still half as much at 2% below."""


class Importance:
    """The weights (tissues, nodes) of the nodes with these `times` (nodes, 2)."""

    def __init__(self, model: Model, times: FloatArray) -> None:
        physical = np.where(times[:, 1] <= 1.5 * times[:, 0], 1.0, _UNPHYSICAL)
        self._usual = (physical * _usual(times, model.truth)).astype(np.float32)
        self.in_span = (self._usual.max(axis=0) + _ANYWHERE * physical).astype(np.float32)
        # A false match at a far longer T2 does the most harm.
        harm = np.maximum(np.log(times[:, 1] / model.truth[:, 1:]), 1)
        self._stakes = (_CONTENDER * physical * harm / np.sqrt(_TRIED)).astype(np.float32)
        self._tried = np.vstack([_tried(rows, t) for t, rows in enumerate(model.responses.by_tissue())])

    def in_bases(self, folded: NDArray[Any], coefficients: Float32Array) -> Float32Array:
        """For a schedule whose span has these `folded` rows (n, size), and `coefficients` (size, nodes)."""
        products = self._tried @ folded.conj()
        parts = np.concatenate([products.real, products.imag]) @ coefficients
        contention = np.zeros_like(self._usual)
        _contend(parts, contention)
        return np.asarray(self._usual + self._stakes * np.sqrt(contention))


@lean_kernel
def _contend(parts: Float32Array, contention: Float32Array) -> None:
    """Add up how closely each node contends. `parts` has the tried voxels' real products, and then the imaginary."""
    nodes, imaginary = parts.shape[1], parts.size // 2
    for voxel in range(len(parts) // 2):
        best = splat(1e-30)
        for at in range(voxel * nodes, (voxel + 1) * nodes, WIDTH):
            real, imag = load(parts, at), load(parts, imaginary + at)
            score = fma(real, real, imag * imag)
            store(parts, at, score)
            best = maximum(score, best)
        scale = splat(1 / largest(best))
        for node in range(0, nodes, WIDTH):
            # A share below this counts for nothing, and its power would be a slow subnormal number.
            share = maximum(scale * load(parts, voxel * nodes + node), splat(0.25))
            for _ in range(_SQUARINGS):
                share = share * share
            at = voxel // _TRIED * nodes + node
            store(contention, at, load(contention, at) + share)


def _tried(responses: Complex64Array, tissue: int) -> Complex64Array:
    rows = responses.reshape(len(responses), -1)
    purity = np.abs(responses[:, :, tissue].mean(axis=1)) / (np.linalg.norm(rows, axis=1) + 1e-30)
    ranks = (np.linspace(0, 1, _TRIED) ** _SKEW * (len(rows) - 1)).astype(int)
    return np.asarray(rows[np.argsort(purity, kind="stable")[ranks]])


def _usual(times: FloatArray, truth: FloatArray) -> FloatArray:
    """Most voxels match atoms nearby. Those that are mixed with a tissue of longer T2 match atoms on the way there."""
    places, tissues = np.log(times) / _NEAR, np.log(truth) / _NEAR

    def closeness(centres: FloatArray) -> FloatArray:
        return np.asarray(np.exp(-np.sum((places - centres[:, None]) ** 2, axis=2).min(axis=0) / 2))

    rows = []
    for own in tissues:
        ways = np.linspace(own, tissues[tissues[:, 1] >= own[1]], 12).reshape(-1, 2)
        rows.append(closeness(own[None]) + _MIXED * closeness(ways) + _FAR)
    return np.array(rows)
