"""A barrier that keeps voxels from flipping to far-off atoms.

A voxel that is mixed with a tissue of long T2 has a second peak there. If that wins, one voxel can double the
cost, and a gradient that knows only the near peak walks straight over this cliff. So each far node adds its
error, times a smooth step that rises as its inner product approaches the voxel's own peak.
"""

import numpy as np
from scipy.special import expit

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary

_FAR = 6.0
"""A node is far from a tissue if its T2 is so many times longer."""
_SOFTNESS = 4e-3
"""The width of the step, as a share of the peak. It covers what is lost between nodes."""
_NODES_PER_PEAK = 4
"""A peak lifts the nodes round it, which share its error."""


class MismatchBarrier:
    """The far nodes of a model's tissues."""

    def __init__(self, model: Model, nodes: SplineDictionary) -> None:
        t1, t2 = nodes.times
        inside = (t2 <= 1.2 * t1) & (t1 <= 1.001 * model.grid.t1[-1]) & (t2 <= 1.001 * model.grid.t2[-1])
        far = inside & (t2 >= _FAR * model.truth[:, 1:]) & (model.weights[:, :1] > 0)
        self.nodes = np.flatnonzero(far.any(axis=0))
        errors = nodes.times.T - model.truth[:, None]
        self._damage = (errors**2 * far[:, :, None])[:, self.nodes] / _NODES_PER_PEAK

    def closeness(
        self, by_node: Float32Array, voxels: Float32Array, tissue: IntArray, heights: FloatArray
    ) -> FloatArray:
        """Each voxel's best far node as a share of its own peak; zero where its tissue has none."""
        ratios = self._ratios(by_node, voxels, heights)[1] * (self._damage[:, :, 1] > 0)[tissue]
        return np.asarray(ratios.max(axis=1, initial=0))

    def squares(
        self, by_node: Float32Array, voxels: Float32Array, tissue: IntArray, heights: FloatArray
    ) -> FloatArray:
        """What the far nodes add to each voxel's squared errors: (voxels, 2)."""
        ramp = np.logaddexp(0, (self._ratios(by_node, voxels, heights)[1] - 1) / _SOFTNESS)
        # The logarithm keeps a slope on the wrong side of the cliff.
        return np.asarray((np.log1p(ramp)[:, None] @ self._damage[tissue])[:, 0])

    def adjoint(
        self,
        by_node: Float32Array,
        voxels: Float32Array,
        tissue: IntArray,
        heights: FloatArray,
        grad_square: FloatArray,
    ) -> tuple[Float32Array, FloatArray]:
        """From a derivative by `squares`, those by the far nodes' rows of `by_node` and by `heights`."""
        products, ratios = self._ratios(by_node, voxels, heights)
        excess = (ratios - 1) / _SOFTNESS
        grad_step = (self._damage[tissue] @ grad_square[:, :, None])[:, :, 0]
        grad_score = (
            grad_step * expit(excess) / (1 + np.logaddexp(0, excess)) / (_SOFTNESS * heights[:, None])
        )
        # Below this a weight is nothing, and would be a slow subnormal number in float32.
        grad_product = (2 * np.where(excess > -30, grad_score, 0)[:, None] * products).astype(np.float32)
        rows = voxels.reshape(-1, voxels.shape[2])
        return grad_product.reshape(len(rows), len(self.nodes)).T @ rows, -(grad_score * ratios).sum(axis=1)

    def _ratios(
        self, by_node: Float32Array, voxels: Float32Array, heights: FloatArray
    ) -> tuple[Float32Array, FloatArray]:
        products = voxels.reshape(-1, voxels.shape[2]) @ by_node[self.nodes].T
        products = products.reshape(len(voxels), 2, len(self.nodes))
        return products, (products[:, 0] ** 2 + products[:, 1] ** 2) / heights[:, None]
