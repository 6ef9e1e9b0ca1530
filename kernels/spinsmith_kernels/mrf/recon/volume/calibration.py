"""The coils of a volume: how they are whitened and compressed, what each sees, and where there is anything to see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, Float32Array
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.calibration import CALIBRATION_CONTRASTS, inverse_gain, peak
from spinsmith_kernels.mrf.recon.coils import estimate_sensitivities, virtual_coils
from spinsmith_kernels.mrf.recon.volume.centre import Centre
from spinsmith_kernels.mrf.recon.volume.encoding import VolumeEncoding
from spinsmith_kernels.mrf.recon.volume.recording import Box, Volume

_SIDE, _READOUTS = 40, 2000
"""The side of the coarse images, and the readouts that make them. In a head a voxel is then 6 mm, and coils' maps are
smoother."""
_ITERATIONS = 4
"""Gridding alone leaves aliasing of a fifth of the object's strength."""
_FAINT = 0.06
"""The object is where a coarse voxel has this share of a strong one. It is over the aliasing in air, and under a
skull's marrow."""
_MARGIN = 0.5
"""In coarse voxels, beyond the last that holds anything. Their own blur is a further margin."""


@dataclass(frozen=True)
class Receivers:
    """`mixing` (virtual coils, coils) gives samples with this `noise`. Divided by `scale`, they are under about 1."""

    mixing: ComplexArray
    noise: float
    scale: float


@dataclass(frozen=True)
class Outline:
    """The `box` that holds the object, and any estimated `maps` (virtual coils, ...) of the whole, in coarse voxels."""

    box: Box
    maps: Complex64Array | None


def receivers_of(data: Volume, most: int | None) -> Receivers:
    """With at most so many virtual coils."""
    samples, covariance = data.rows(data.some), data.noise_covariance()
    if not samples.any():
        raise FieldError("kspace", "is zero throughout; check the file and its key")
    # A sample stands for a shell of k-space, or for a ring in a stack, as thick as its step outwards.
    radii = np.linalg.norm(data.k(data.some), axis=2).astype(float)
    mixing = virtual_coils(samples, radii**2 * np.abs(np.gradient(radii, axis=1)), covariance, most)
    mixing = np.eye(data.coils, dtype=complex) if mixing is None else mixing
    noise = np.sqrt((mixing @ covariance @ mixing.conj().T).diagonal().real.mean())
    return Receivers(mixing, float(noise), peak(samples))


def outline_of(data: Volume, receivers: Receivers, basis: NDArray[Any]) -> Outline:
    """From the centre of k-space."""
    centre = Centre.of(data, _SIDE, _READOUTS)
    encoding = VolumeEncoding(centre.points(basis), basis)
    coils = centre.samples(receivers.mixing / receivers.scale)[:, encoding.points.order]
    images = np.array(
        [encoding.fitted(coil, _ITERATIONS).swapaxes(0, 1)[:CALIBRATION_CONTRASTS] for coil in coils]
    )
    maps = estimate_sensitivities(images)
    strength = np.linalg.norm(np.einsum("c...,cr...->r...", maps.conj(), images), axis=0)
    inside, box = strength >= _FAINT * np.percentile(strength, 99), []
    for places, coarse, side in zip(np.nonzero(inside), centre.shape, data.whole, strict=True):
        ends = (
            np.array([places.min() - _MARGIN, places.max() + _MARGIN]) - coarse // 2
        ) * side / coarse + side // 2
        # What touches the last coarse voxel may go on to the edge.
        box.append(
            (max(int(ends[0]), 0), side if places.max() == coarse - 1 else min(int(ends[1]) + 2, side))
        )
    return Outline(tuple(box), maps if data.estimates_coil_maps else None)


def coil_maps(data: Volume, receivers: Receivers, outline: Outline) -> tuple[Complex64Array, Float32Array]:
    """Those of the virtual coils within the box at a root sum of squares of 1, and the one that they have.

    Estimated maps have a root sum of squares of 1 over the real coils, so the density carries their shading alone.
    """
    cut, mixing = tuple(slice(*ends) for ends in outline.box), receivers.mixing.astype(np.complex64)
    if outline.maps is not None:
        maps: NDArray[Any] = outline.maps
        for axis, (part, side) in enumerate(zip(cut, data.whole, strict=True), 1):
            shares = _interpolation(maps.shape[axis], side)[part]
            maps = np.moveaxis(np.tensordot(shares, maps, (1, axis)), 0, axis)
    elif data.coil_maps is not None:
        maps = np.tensordot(mixing, np.nan_to_num(data.coil_maps[cut], posinf=0, neginf=0), (1, 3))
    else:
        maps = np.ones((1, *(stop - start for start, stop in outline.box)), np.complex64)
    maps, gain = np.ascontiguousarray(maps, np.complex64), np.empty(maps.shape[1:], np.float32)
    for plane, own in zip(maps.swapaxes(0, 1), gain, strict=True):
        own[:] = np.linalg.norm(plane, axis=0)
        plane /= np.where(own > 0, own, 1)
        if outline.maps is not None:
            own[:] = inverse_gain(np.linalg.norm(np.tensordot(np.linalg.pinv(mixing), plane, 1), axis=0))
    return maps, gain


def _interpolation(coarse: int, fine: int) -> Float32Array:
    """The straight lines (fine, coarse) between the voxels of one axis."""
    places = (np.arange(fine) - fine // 2) * coarse / fine + coarse // 2
    return np.array([np.interp(places, np.arange(coarse), row) for row in np.eye(coarse)], np.float32).T
