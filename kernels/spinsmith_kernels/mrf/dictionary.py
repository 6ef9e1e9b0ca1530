"""The relaxation times that a voxel can be matched to."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray


@dataclass(frozen=True)
class Grid:
    """Ascending T1 and T2 values in seconds. Every pair of them with T2 <= T1 is an atom."""

    t1: FloatArray
    t2: FloatArray

    def pairs(self) -> tuple[FloatArray, FloatArray]:
        """T1 and T2 of each atom, in order of T2."""
        t1, t2 = np.meshgrid(self.t1, self.t2)
        return t1[t2 <= t1], t2[t2 <= t1]

    @property
    def size(self) -> int:
        """The number of atoms."""
        return int(np.searchsorted(self.t2, self.t1, side="right").sum())
