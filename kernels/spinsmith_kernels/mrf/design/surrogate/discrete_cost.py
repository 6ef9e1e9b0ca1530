"""The cost of a schedule, fast enough for a search that asks for it a hundred thousand times."""

from collections.abc import Sequence

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.phantom import fold
from spinsmith_kernels.mrf.design.surrogate.grid_match import GridSearch
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary, joined, split
from spinsmith_kernels.mrf.design.surrogate.subspace import (
    in_blocks,
    leading_bases,
    project,
    scatter,
    span_of,
)
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.fisher import unit_variance

_NEAR = 0.4, 0.9
"""The widths in log T1 and log T2 within which most of a tissue's voxels match."""
_MIXED_IMPORTANCE, _FAR_IMPORTANCE = 0.5, 0.007
"""Of an atom on the way to another tissue, and of any other, against one nearby."""
_SCATTERED_IMPORTANCE, _SCATTERED = 0.06, 0.35
"""What all atoms gain where a poor schedule scatters the matches, and the relative error in T1 that gives half."""
_SAMPLE = 32
"""The voxels of each tissue from which that error is estimated."""


class FastCost:
    """Every voxel is matched on the dictionary's grid, but to interpolated atoms, in a basis for its tissue.

    `models` differ in anatomy and phase alone, and share one simulation.
    """

    def __init__(self, models: Sequence[Model], nodes: SplineDictionary) -> None:
        self._model = model = models[0]
        self._nodes = nodes
        self._search = GridSearch(nodes, model.grid)
        self._voxels = [
            [(len(rows), in_blocks(rows.reshape(len(rows), -1))) for rows in each.responses.by_tissue()]
            for each in models
        ]
        by_log_t1 = nodes.weights(model.truth, (1, 0)) * model.truth[:, :1]
        self._to_tissues = np.stack([nodes.weights(model.truth), by_log_t1], axis=1).astype(np.float32)
        self._importance = _importance(nodes.times.T, model.truth)
        self._greatest_importance = self._importance.max(axis=0)
        self._samples = np.array(
            [
                rows[np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)].reshape(_SAMPLE, -1)
                for rows in model.responses.by_tissue()
            ]
        )

    def __call__(self, schedule: Schedule) -> FloatArray:
        """The schedule's cost under each model."""
        model, nodes = self._model, self._nodes
        raw = nodes.signals(schedule)
        signals, slopes = nodes.tissues(raw)
        variance = unit_variance(signals, slopes)
        lengths = np.sqrt(np.einsum("cpn,cpn->n", raw, raw))
        if not (np.isfinite(variance).all() and lengths.min() > 1e-12):
            return np.full(len(self._voxels), np.inf)
        span, coefficients = span_of(raw.reshape(-1, len(lengths)), lengths, self._greatest_importance)
        series = joined(span.T.reshape(*raw.shape[:2], -1))
        folded = fold(signals.T.astype(series.dtype), series, model.arms)
        spread = (
            scatter(self._samples, folded.astype(np.complex64), coefficients, self._to_tissues)[:, None] ** 2
        )
        gained = _SCATTERED_IMPORTANCE * spread / (spread + _SCATTERED**4)
        bases = leading_bases(coefficients, self._importance + gained.astype(np.float32))
        folded, coefficients = bases[:, None] @ split(folded).transpose(0, 2, 1), bases @ coefficients
        own = (coefficients @ self._to_tissues[:, 0, :, None])[..., 0]
        reach = np.abs(coefficients).max(axis=2) ** 2
        squares = np.empty((len(self._voxels), len(signals), 2))
        for t, atoms in enumerate(zip(*self._search.prepare(coefficients), strict=True)):
            for out, (count, blocks) in zip(squares, (tissues[t] for tissues in self._voxels), strict=True):
                voxels = _projected(blocks, folded[t])
                out[t] = self._search.squared_errors(atoms, voxels, count, own[t], reach[t], model.truth[t])
        squares += model.noise**2 * variance
        weakest = np.abs(signals).sum(axis=1).min() / schedule.pulses
        return np.array([model.cost(each, schedule.duration, weakest) for each in squares])


def _projected(blocks: Float32Array, folded: Float32Array) -> Float32Array:
    """As `project`, for a basis that has a real part and may have an imaginary one."""
    voxels = project(blocks, folded[0])
    if len(folded) == 2:
        turned = project(blocks, folded[1])
        voxels[:, :, 0] += turned[:, :, 1]
        voxels[:, :, 1] -= turned[:, :, 0]
    return voxels


def _importance(times: FloatArray, truth: FloatArray) -> Float32Array:
    """How well each tissue's basis should hold each node, as (tissues, nodes).

    Most of its voxels match atoms nearby. Those that are mixed with a tissue of longer T2 match atoms on the
    way there, and their errors are the largest.
    """
    places, tissues = np.log(times) / _NEAR, np.log(truth) / _NEAR

    def closeness(centres: FloatArray) -> FloatArray:
        return np.asarray(np.exp(-np.sum((places - centres[:, None]) ** 2, axis=2).min(axis=0) / 2))

    rows = []
    for own in tissues:
        ways = np.linspace(own, tissues[tissues[:, 1] >= own[1]], 12).reshape(-1, 2)
        rows.append(closeness(own[None]) + _MIXED_IMPORTANCE * closeness(ways) + _FAR_IMPORTANCE)
    return np.asarray(rows * np.where(times[:, 1] <= 1.5 * times[:, 0], 1.0, 0.1), np.float32)
