"""The squared inner products of voxels with a few atoms, by brute force and in single precision."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Float32Array


class Overlaps:
    """With some `atoms` (count, rank). Two real products give them in less time than a complex one and its modulus."""

    def __init__(self, atoms: NDArray[Any]) -> None:
        single = atoms.astype(np.complex64)
        self._parts = _real_rows(single).T, _real_rows(1j * single).T

    def of(self, voxels: NDArray[Any]) -> Float32Array:
        """`|<atom, voxel>|^2` as (voxels, atoms)."""
        rows = _real_rows(voxels)
        squares, imag = (rows @ part for part in self._parts)
        squares *= squares
        squares += np.square(imag, out=imag)
        return np.asarray(squares)


def _real_rows(values: NDArray[Any]) -> Float32Array:
    """With real and imaginary parts in turn."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)
