"""Means over the nearby voxels of like tissue: a bilateral filter, whose likeness comes from other maps."""

import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, FloatArray, IntArray
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.mrf.tissues import Tissues

_WIDTH = 4.0
"""In voxels. It averages about a hundred, and twice as wide gains nothing in a brain."""
_LIKENESS = 0.1
"""In log T1. Grey matter is five times as far from white, and a lesion twice."""
_T2_SHARE = 0.5
"""T2 counts less, since it is noisier."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The voxels `inside` (rows, columns) of a slice, with a first estimate of their `tissues`."""

    inside: BoolArray
    tissues: Tissues

    def means(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of `values` (voxels, maps), and how many equal voxels each mean is worth."""
        number = np.full(self.inside.shape, -1)
        number[self.inside] = np.arange(len(self.tissues))
        guide = np.column_stack([np.log(self.tissues.t1), _T2_SHARE * np.log(self.tissues.t2)]) / _LIKENESS
        return _means(number, guide, np.ascontiguousarray(values, float))


@kernel
def _means(number: IntArray, guide: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    means, counts, reach = np.zeros_like(values), np.empty(len(values)), int(2 * _WIDTH)
    rows, columns = number.shape
    for row in range(rows):
        for column in range(columns):
            own = number[row, column]
            if own < 0:
                continue
            total = squares = 0.0
            for i in range(max(row - reach, 0), min(row + reach + 1, rows)):
                for j in range(max(column - reach, 0), min(column + reach + 1, columns)):
                    other = number[i, j]
                    if other < 0:
                        continue
                    distance = ((i - row) ** 2 + (j - column) ** 2) / _WIDTH**2
                    distance += (guide[own, 0] - guide[other, 0]) ** 2 + (
                        guide[own, 1] - guide[other, 1]
                    ) ** 2
                    weight = math.exp(-min(distance, 200.0) / 2)
                    total, squares = total + weight, squares + weight**2
                    for each in range(values.shape[1]):
                        means[own, each] += weight * values[other, each]
            for each in range(values.shape[1]):
                means[own, each] /= total
            counts[own] = total**2 / squares
    return means, counts
