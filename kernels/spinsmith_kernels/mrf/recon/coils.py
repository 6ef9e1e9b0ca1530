"""Receive sensitivities: estimated from a scan, or modelled for a simulated one."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray
from spinsmith_kernels.base.cores import spread

_SMOOTHING = 1 / 64
"""The width of the neighbourhood over which a sensitivity is taken as constant, as a share of the image."""
_POWER_ITERATIONS = 4
"""Inside the object the leading eigenvalue is many times the next, so few are needed."""
_RING_RADIUS, _LOOP_RADIUS = 1.5, 0.6
"""In half fields of view. The ring clears the image's corners, and eight such loops about close it."""
_DROPPED_ENERGY = 0.01
"""The share of the signal's energy that compression may drop, at a cost of 0.5% in signal to noise."""
_LEAST_VIRTUAL_COILS = 4
"""Fewer would save little time, and would undo aliasing in too few directions."""
_WHITE_FLOOR = 1e-2, 1e-6
"""Shares of the mean noise and of the data's power that are added as white noise before whitening. The first
keeps a dead coil from being amplified, and the second keeps rounding errors from being taken for noise."""
_FRAMES_FOR_COMPRESSION = 64
"""So many evenly spaced frames tell the coils' strongest mixtures."""


def virtual_coils(
    samples: NDArray[Any], weights: FloatArray, covariance: ComplexArray, count: int | None = None
) -> ComplexArray | None:
    """The matrix (virtual coils, coils) that whitens the noise and keeps the strongest mixtures of coils.

    It keeps the noise's mean variance. The signal's strength is taken from `samples` (frames, coils,
    samples) under their density `weights` (frames, samples), as an image would show it. None stands for
    the identity.
    """
    coils, step = samples.shape[1], -(-len(samples) // _FRAMES_FOR_COMPRESSION)
    variance = covariance.diagonal().real.mean()
    white = np.array_equal(covariance, covariance[0, 0] * np.eye(coils))
    if coils == 1 or (white and (count or _LEAST_VIRTUAL_COILS) >= coils):
        return None
    shares = np.sqrt(weights[::step] / weights[::step].sum())
    rows = np.moveaxis(samples[::step] * shares[:, None], 1, 0).reshape(coils, -1)
    power = rows @ rows.conj().T
    if not power.any():
        return None
    floor = _WHITE_FLOOR[0] * variance + _WHITE_FLOOR[1] * power.diagonal().real.mean()
    variances, directions = np.linalg.eigh(covariance + floor * np.eye(coils))
    whitening = directions.conj().T * np.sqrt(variances.mean() / variances)[:, None]
    strengths, mixtures = np.linalg.eigh(whitening @ (power - covariance) @ whitening.conj().T)
    weakest = np.cumsum(np.maximum(strengths, 0))
    needed = max(_LEAST_VIRTUAL_COILS, int(np.count_nonzero(weakest > _DROPPED_ENERGY * weakest[-1])))
    return np.asarray(mixtures[:, ::-1][:, : count or needed].conj().T @ whitening)


def estimate_sensitivities(coil_images: Complex64Array) -> Complex64Array:
    """Maps (coils, ...) from gridded images (coils, contrasts, ...), of a slice or of a volume.

    A voxel's sensitivities are the leading eigenvector of the coils' covariance round it. They have unit
    length, and their phase is relative to the strongest combination of coils.
    """
    flat = coil_images.reshape(len(coil_images), -1)
    reference = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    width = [_SMOOTHING * length for length in coil_images.shape[2:]]
    covariance = np.empty((len(flat), len(flat), *coil_images.shape[2:]), np.complex64)

    def fill(pair: tuple[int, int]) -> None:
        i, j = pair
        covariance[i, j] = gaussian_filter((coil_images[i] * coil_images[j].conj()).sum(axis=0), width)
        covariance[j, i] = covariance[i, j].conj()

    spread(fill, itertools.combinations_with_replacement(range(len(flat)), 2))
    maps = np.broadcast_to(reference.reshape(-1, *[1] * len(width)), covariance.shape[1:])
    for _ in range(_POWER_ITERATIONS):
        maps = normalised(np.einsum("ij...,j...->i...", covariance, maps))[0]
    return np.asarray(maps * np.exp(-1j * np.angle(np.tensordot(reference.conj(), maps, 1))), np.complex64)


def normalised(maps: NDArray[Any]) -> tuple[Complex64Array, FloatArray]:
    """Maps (coils, rows, columns) with a root sum of squares of 1 or 0, and the one that they had."""
    gain = np.linalg.norm(maps.astype(complex), axis=0)
    return (maps * (1 / np.where(gain > 0, gain, 1))).astype(np.complex64), gain


def ring_of_coils(count: int, shape: tuple[int, int]) -> Complex64Array:
    """Maps (coils, rows, columns) of loops round the image, each as two wires along the main field.

    Their root sum of squares is 1 at the centre. A single coil is uniform.
    """
    if count == 1:
        return np.ones((1, *shape), np.complex64)
    rows, columns = ((np.arange(n) - n // 2) / (max(shape) / 2) for n in shape)
    place = rows[:, None] + 1j * columns
    centres = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    near, far = (centres * (_RING_RADIUS + side * 1j * _LOOP_RADIUS) for side in (1, -1))
    maps = 1 / (place - near) - 1 / (place - far)
    return np.asarray(maps / np.linalg.norm(maps[:, shape[0] // 2, shape[1] // 2]), np.complex64)
