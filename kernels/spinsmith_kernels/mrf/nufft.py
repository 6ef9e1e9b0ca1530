"""The non-uniform Fourier transform between centred images and k-space in cycles per pixel.

The real part of k runs along the first image axis. Neither direction is normalised.
"""

from typing import Any

import finufft
import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.arrays import ComplexArray, FloatArray

# One thread keeps the order of sums fixed. At these sizes the FFT dominates, so oversample little.
_OPTIONS = {"eps": 1e-8, "nthreads": 1, "upsampfac": 1.25}


def sample(images: NDArray[Any], k: NDArray[Any]) -> ComplexArray:
    """`sum(image[x] * exp(-2 pi i k x))` for images (..., rows, columns), as (..., *k.shape)."""
    stack = np.ascontiguousarray(images, complex).reshape(-1, *images.shape[-2:])
    samples: ComplexArray = finufft.nufft2d2(*_radians(k), stack, isign=-1, **_OPTIONS)
    return samples.reshape(*images.shape[:-2], *k.shape)


def grid(samples: NDArray[Any], k: NDArray[Any], shape: tuple[int, int]) -> ComplexArray:
    """The adjoint of `sample`: from (..., *k.shape) to (..., rows, columns)."""
    stack = np.ascontiguousarray(samples, complex).reshape(-1, k.size)
    images: ComplexArray = finufft.nufft2d1(*_radians(k), stack, shape, isign=1, **_OPTIONS)
    return images.reshape(*samples.shape[: samples.ndim - k.ndim], *shape)


def _radians(k: NDArray[Any]) -> tuple[FloatArray, FloatArray]:
    radians = 2 * np.pi * np.ravel(k).astype(complex)
    return radians.real.copy(), radians.imag.copy()
