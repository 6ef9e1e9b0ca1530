"""Means over the nearby voxels of like tissue: a bilateral filter, whose likeness comes from other maps."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, Float32Array, FloatArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.simd import WIDTH, exp, fma, load, splat, store, total
from spinsmith_kernels.mrf.tissues import Tissues

_WIDTH = 4.0
"""The filter's width in voxels. It averages about a hundred, and twice as wide gains nothing in a brain."""
_LIKENESS = 0.1
"""The filter's width in log T1. Grey matter is five times as far from white, and a lesion twice."""
_T2_SHARE = 0.5
"""T2 counts less, since it is noisier."""
_REACH = int(2 * _WIDTH)
_GUIDES = 3
"""The images before those of the values."""
_ROWS_AT_ONCE = 32
"""They take about a millisecond."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The voxels `inside` (rows, columns) of a slice, with a first estimate of their `tissues`."""

    inside: BoolArray
    tissues: Tissues

    def means(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of `values` (voxels, maps), and how many equal voxels each mean is worth."""
        rows, columns = self.inside.shape
        width = math.ceil(columns / WIDTH) * WIDTH
        images = np.zeros((_GUIDES + values.shape[1], rows + 2 * _REACH, width + 2 * _REACH), np.float32)
        guides = np.log(self.tissues.t1) / _LIKENESS, _T2_SHARE * np.log(self.tissues.t2) / _LIKENESS
        within = images[:, _REACH : _REACH + rows, _REACH : _REACH + columns]
        within[:, self.inside] = np.vstack([np.ones(len(values)), *guides, values.T])
        sums = np.zeros((2 + values.shape[1], rows, width), np.float32)
        spread(partial(_add_up, images, sums), range(0, rows, _ROWS_AT_ONCE))
        weights, squares, *weighted = sums[:, :, :columns][:, self.inside].astype(float)
        return np.transpose(weighted / weights), weights**2 / squares


@lean_kernel
def _add_up(images: Float32Array, sums: Float32Array, top: int) -> None:
    """For some rows from the `top` on, the sums of the weights, of their squares, and of the weighted values.

    The `images` have a rim of `_REACH`. They are the mask, the two guides, and then the values.
    """
    (count, rows, columns), pitch = sums.shape, images.shape[2]
    plane = images.shape[1] * pitch
    for row in range(top, min(top + _ROWS_AT_ONCE, rows)):
        for column in range(0, columns, WIDTH):
            own, to = (row + _REACH) * pitch + column + _REACH, row * columns + column
            if not total(load(images, own)):
                continue
            for i in range(-_REACH, _REACH + 1):
                for j in range(-_REACH, _REACH + 1):
                    other = own + i * pitch + j
                    a = load(images, plane + own) - load(images, plane + other)
                    b = load(images, 2 * plane + own) - load(images, 2 * plane + other)
                    distance = fma(a, a, fma(b, b, splat((i * i + j * j) / _WIDTH**2)))
                    weight = exp(distance * splat(-0.5)) * load(images, other)
                    for each in range(count):
                        at = to + each * rows * columns
                        factor = load(images, other + (each + 1) * plane * (each > 0))
                        store(sums, at, fma(weight, weight if each == 1 else factor, load(sums, at)))
