"""The non-uniform Fourier transform between centred images and k-space in cycles per pixel.

The real part of k runs along the first image axis. Neither direction is normalised.
"""

from typing import Any

import finufft
import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray

TOLERANCE = 1e-8
ROUGH_TOLERANCE = 1e-4
"""From this tolerance on, the work and the result are in single precision."""


def sample(images: NDArray[Any], k: NDArray[Any], tolerance: float = TOLERANCE) -> ComplexArray:
    """`sum(image[x] * exp(-2 pi i k x))` for images (..., rows, columns), as (..., *k.shape)."""
    stack = np.ascontiguousarray(images, _precision(tolerance)).reshape(-1, *images.shape[-2:])
    samples: ComplexArray = finufft.nufft2d2(
        *_radians(k, tolerance), stack, isign=-1, **_options(k, stack[0].size, tolerance)
    )
    return samples.reshape(*images.shape[:-2], *k.shape)


def grid(
    samples: NDArray[Any], k: NDArray[Any], shape: tuple[int, int], tolerance: float = TOLERANCE
) -> ComplexArray:
    """The adjoint of `sample`: from (..., *k.shape) to (..., rows, columns)."""
    stack = np.ascontiguousarray(samples, _precision(tolerance)).reshape(-1, k.size)
    images: ComplexArray = finufft.nufft2d1(
        *_radians(k, tolerance), stack, shape, isign=1, **_options(k, shape[0] * shape[1], tolerance)
    )
    return images.reshape(*samples.shape[: samples.ndim - k.ndim], *shape)


def _options(k: NDArray[Any], pixels: int, tolerance: float) -> dict[str, float]:
    # One thread keeps the order of sums fixed. With few samples the FFT dominates, so oversample little.
    return {"eps": tolerance, "nthreads": 1, "upsampfac": 2.0 if k.size > 2 * pixels else 1.25}


def _precision(tolerance: float) -> type[np.complexfloating[Any, Any]]:
    return np.complex64 if tolerance >= ROUGH_TOLERANCE else np.complex128


def _radians(k: NDArray[Any], tolerance: float) -> tuple[FloatArray, FloatArray]:
    radians = 2 * np.pi * np.ravel(k).astype(_precision(tolerance))
    return radians.real.copy(), radians.imag.copy()
