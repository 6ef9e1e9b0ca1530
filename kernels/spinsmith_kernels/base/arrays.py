"""The arrays that the kernels take and return."""

import math

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
Float32Array = NDArray[np.float32]
ComplexArray = NDArray[np.complex128]
Complex64Array = NDArray[np.complex64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


def aligned_zeros(*shape: int) -> Float32Array:
    """Zeros that start on a cache line, so that no vector straddles two. Inside a kernel, use `simd.aligned`."""
    return _on_cache_line(np.zeros(math.prod(shape) + 16, np.float32), shape)


def aligned_empty(*shape: int) -> Float32Array:
    """The same, with no values yet."""
    return _on_cache_line(np.empty(math.prod(shape) + 16, np.float32), shape)


def _on_cache_line(spare: Float32Array, shape: tuple[int, ...]) -> Float32Array:
    return spare[-spare.ctypes.data % 64 // 4 :][: len(spare) - 16].reshape(shape)
