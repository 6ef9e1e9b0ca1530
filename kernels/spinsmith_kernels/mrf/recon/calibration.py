"""The first step on a slice: its coils are whitened, compressed and mapped, and its data are gridded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, Float32Array, FloatArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.recon.coils import estimate_sensitivities, normalised, virtual_coils
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.scan.nufft import ROUGH_TOLERANCE

CALIBRATION_CONTRASTS = 3
"""The strongest coefficient images. Later ones add more aliasing than signal to the coil maps."""
_LEAST_GAIN = 1e-6
"""Where the coils' gain is under this share of its greatest, their maps have been masked."""


@dataclass(frozen=True)
class Gridded:
    """A slice's data over their `scale`: A^H W y and y^H W y, and the coil maps if they were estimated."""

    target: Complex64Array
    energy: float
    scale: float
    coil_maps: Complex64Array | None = None
    """(virtual coils, rows, columns)."""
    mixing: ComplexArray | None = None
    """(virtual coils, coils); None if the coils are used as they are."""
    sample_noise: float | None = None
    """The noise of one sample of a virtual coil, at the data's own scale, if it is known."""
    noise: float = 0.0
    """The noise of one value of `target`."""
    start: Complex64Array | None = None
    """Like `target`, but with less aliasing: from `Encoding.balanced`."""
    explained: float = 0.0
    """The part of `energy` that is explained by images which have been taken out of `target`."""
    b0_hz: Float32Array | None = None
    """A field that was estimated, and whose blur has been taken out of `target`."""

    @property
    def first_guess(self) -> Complex64Array:
        """The images from which the default method starts, and takes the object's phase."""
        return self.target if self.start is None else self.start

    def sensitivities(self, known: NDArray[Any] | None) -> NDArray[Any]:
        """Those of the virtual coils: as estimated, or from the `known` maps (coils, rows, columns)."""
        if self.coil_maps is not None:
            return self.coil_maps
        assert known is not None
        return known if self.mixing is None else np.tensordot(self.mixing, known, 1)

    def virtual(self, samples: NDArray[Any]) -> NDArray[Any]:
        """The scan (frames, coils, samples) as the virtual coils see it."""
        return _mixed(self.mixing, samples)


def grid_slice(
    encoding: Encoding,
    samples: NDArray[Any],
    covariance: ComplexArray,
    coil_maps: NDArray[Any] | None = None,
    coils: int | None = None,
    *,
    balance: bool = True,
) -> Gridded:
    """Whiten `samples` (frames, coils, samples), compress them to so many `coils`, and grid them.

    `coil_maps` (coils, rows, columns) are estimated if left out. Then they have a root sum of squares of 1
    over the real coils, so that the density carries their shading and no other. With `balance`, they and a first
    guess come from a second gridding, by `Encoding.balanced`.
    """
    scale = peak(samples)
    mixing = virtual_coils(samples, encoding.weights[encoding.sampling.arm], covariance, coils)
    if mixing is not None:
        covariance = mixing @ covariance @ mixing.conj().T
    virtual = _mixed(mixing, samples)
    second = encoding.balanced() if balance else encoding
    images = np.empty((virtual.shape[1], len(encoding.basis), *encoding.shape), np.complex64)
    even = images if second is encoding else np.empty_like(images)

    def grid_coil(coil: int) -> float:
        scaled = virtual[:, coil] * (1 / scale)
        images[coil] = encoding.adjoint(scaled)
        if even is not images:
            even[coil] = second.adjoint(scaled, ROUGH_TOLERANCE)
        return encoding.energy(scaled)

    energy = sum(spread(grid_coil, range(len(images))))
    estimated = None
    if coil_maps is None:
        estimated = maps = estimate_sensitivities(even[:, :CALIBRATION_CONTRASTS])
        if mixing is not None:
            real_gain = normalised(np.tensordot(np.linalg.pinv(mixing), maps, 1))[1]
            estimated = (maps * inverse_gain(real_gain)).astype(np.complex64)
    else:
        maps = normalised(coil_maps if mixing is None else np.tensordot(mixing, coil_maps, 1))[0]
    target, sd = np.einsum("cxy,crxy->rxy", maps.conj(), images), np.sqrt(covariance.diagonal().real.mean())
    start = None if even is images else np.einsum("cxy,crxy->rxy", maps.conj(), even)
    noise = float(sd / scale * encoding.noise_gain)
    return Gridded(target, energy, scale, estimated, mixing, float(sd), noise, start)


def inverse_gain(gain: FloatArray) -> FloatArray:
    """One over the coil maps' root sum of squares, and zero where they are masked."""
    return np.asarray(1 / np.where(gain > _LEAST_GAIN * gain.max(), gain, np.inf))


def peak(values: NDArray[Any]) -> float:
    """A scale that brings data into the safe range of single precision."""
    return max(float(np.abs(part).max()) for part in values) or 1.0


def _mixed(mixing: ComplexArray | None, samples: NDArray[Any]) -> NDArray[Any]:
    return samples if mixing is None else mixing.astype(np.complex64) @ samples
