"""The cost of a schedule, fast enough for a search that asks for it a hundred thousand times."""

from collections.abc import Sequence

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.mrf.design.cost import Model, unit_variance
from spinsmith_kernels.mrf.design.phantom import fold
from spinsmith_kernels.mrf.design.surrogate.grid_match import GridSearch
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary, joined, split
from spinsmith_kernels.mrf.design.surrogate.subspace import atom_bases, in_blocks, project
from spinsmith_kernels.mrf.signal.schedule import Schedule

_NEAR = 0.4, 0.9  # Widths in log T1 and log T2.
_MIXED_IMPORTANCE, _FAR_IMPORTANCE = 0.5, 0.007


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
        self._to_tissues = nodes.weights(model.truth).astype(np.float32)
        self._importance = _importance(nodes.times.T, model.truth)

    def __call__(self, schedule: Schedule) -> FloatArray:
        """The schedule's cost under each model."""
        model, nodes = self._model, self._nodes
        raw = nodes.signals(schedule)
        signals, slopes = nodes.tissues(raw)
        variance = unit_variance(signals, slopes)
        lengths = np.sqrt(np.einsum("cpn,cpn->n", raw, raw))
        if not (np.isfinite(variance).all() and lengths.min() > 1e-12):
            return np.full(len(self._voxels), np.inf)
        raw /= lengths
        span, bases, coefficients = atom_bases(raw.reshape(-1, len(lengths)), self._importance)
        series = joined(span.T.reshape(*raw.shape[:2], -1))
        folded = split(fold(signals.T.astype(series.dtype), series, model.arms))
        folded = bases[:, None] @ folded.transpose(0, 2, 1)
        squares = np.array([self._squares(t, folded[t], coefficients[t]) for t in range(len(signals))])
        squares += (model.noise**2 * variance)[:, None]
        weakest = np.abs(signals).mean(axis=1).min()
        return np.array([model.cost(each, schedule.duration, weakest) for each in squares.transpose(1, 0, 2)])

    def _squares(
        self, tissue: int, folded: Float32Array, coefficients: Float32Array
    ) -> list[tuple[float, float]]:
        """One tissue's mean squared errors of matching under each model."""
        atoms, truth = self._search.prepare(coefficients), self._model.truth[tissue]
        signal, reach = coefficients @ self._to_tissues[tissue], np.square(coefficients).max(axis=1)
        squares = []
        for count, blocks in (tissues[tissue] for tissues in self._voxels):
            voxels = project(blocks, folded[0])
            if len(folded) == 2:
                turned = project(blocks, folded[1])
                voxels[:, :, 0] += turned[:, :, 1]
                voxels[:, :, 1] -= turned[:, :, 0]
            squares.append(self._search.squared_errors(atoms, voxels, count, signal, reach, truth))
        return squares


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
