"""The cost of a schedule, fast enough for a search that asks for it a hundred thousand times."""

from collections.abc import Sequence

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, aligned_empty
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.phantom import fold
from spinsmith_kernels.mrf.design.surrogate.grid_match import GridSearch
from spinsmith_kernels.mrf.design.surrogate.importance import Importance
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import (
    SplineDictionary,
    joined,
    split,
)
from spinsmith_kernels.mrf.design.surrogate.subspace import (
    fill_lengths,
    in_blocks,
    leading_bases,
    project,
    span_of,
)
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.fisher import unit_variance


class FastCost:
    """Every voxel is matched on the dictionary's grid, but to interpolated atoms, in a basis for its tissue.

    `models` differ in anatomy and phase alone, and share one simulation.
    """

    def __init__(self, models: Sequence[Model], nodes: SplineDictionary) -> None:
        self._model = model = models[0]
        self._nodes = nodes
        self._search = GridSearch(nodes, model.grid)
        self._voxels = [_blocks_by_tissue(each) for each in models]
        self._to_tissues = nodes.weights(model.truth).astype(np.float32)[:, None]
        self._importance = Importance(model, nodes.times.T)

    def __call__(self, schedule: Schedule) -> FloatArray:
        """The schedule's cost under each model."""
        model, nodes = self._model, self._nodes
        raw = nodes.signals(schedule)
        signals, slopes = nodes.tissues(raw)
        variance = unit_variance(signals, slopes)
        samples, lengths = raw.reshape(-1, raw.shape[2]), np.zeros(raw.shape[2], np.float32)
        if not (variance.max() < np.inf and fill_lengths(samples, lengths) > 1e-12):
            return np.full(len(self._voxels), np.inf)
        span, coefficients = span_of(samples, lengths, self._importance.in_span)
        series = joined(span.T.reshape(*raw.shape[:2], -1))
        folded = fold(signals.T.astype(series.dtype), series, model.arms)
        bases = leading_bases(coefficients, self._importance.in_bases(folded, coefficients))
        folded, coefficients = bases[:, None] @ split(folded).transpose(0, 2, 1), bases @ coefficients
        prepared = self._search.prepare(coefficients, np.vecdot(coefficients, self._to_tissues))
        squares = np.empty((len(self._voxels), len(signals), 2))
        for t, atoms in enumerate(prepared):
            for m, (count, blocks) in enumerate(tissues[t] for tissues in self._voxels):
                voxels = _projected(blocks, folded[t])
                squares[m, t] = self._search.squared_errors(atoms, voxels, count, model.truth[t])
        squares += model.noise**2 * variance
        weakest = np.abs(signals).sum(axis=1).min() / schedule.pulses
        return np.array([model.cost(each, schedule.duration, weakest) for each in squares])


def _blocks_by_tissue(model: Model) -> list[tuple[int, Float32Array]]:
    """The number of each tissue's voxels, and their blocks.

    They share one array. NumPy gives a large one huge pages, and small ones would crowd all else out of the TLB.
    """
    tissues = model.responses.by_tissue()
    blocks = [in_blocks(rows.reshape(len(rows), -1)) for rows in tissues]
    ends = np.cumsum([len(each) for each in blocks])
    whole = np.concatenate(blocks, out=aligned_empty(int(ends[-1]), *blocks[0].shape[1:]))
    return list(zip(map(len, tissues), np.split(whole, ends[:-1]), strict=True))


def _projected(blocks: Float32Array, folded: Float32Array) -> Float32Array:
    """As `project`, for a basis that has a real part and may have an imaginary one."""
    voxels = project(blocks, folded[0])
    if len(folded) == 2:
        turned = project(blocks, folded[1])
        voxels[:, :, 0] += turned[:, :, 1]
        voxels[:, :, 1] -= turned[:, :, 0]
    return voxels
