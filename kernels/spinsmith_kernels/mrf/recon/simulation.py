"""The k-space of an object whose maps are known, with every voxel simulated at its own values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, IntArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.recon.subspace import temporal_basis
from spinsmith_kernels.mrf.scan import nufft
from spinsmith_kernels.mrf.scan.sampling import Sampling
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues

_MOST_COMPONENTS = 64
"""Beyond this, finding the components costs about what they save."""
_BASIS_TISSUES = 2048
_VALUES_AT_ONCE = 1 << 21
"""32 MB in double precision."""


def coil_samples(
    model: SignalModel,
    sampling: Sampling,
    tissues: Tissues,
    density: NDArray[Any],
    coil_maps: NDArray[Any],
    accuracy: float = 1e-5,
    off_resonance: OffResonance | None = None,
) -> Complex64Array:
    """Samples (coils, frames, samples), as a NUFFT of every frame gives them, to a relative `accuracy`.

    `tissues` and `density` are (rows, columns), and the latter may be complex. Where the object's own signals
    are a sum of so few components that it saves work, those are transformed instead.
    """
    inside = density != 0
    distinct, which = tissues[inside].distinct()
    signals, m0 = model.signals(distinct), density[inside].astype(np.complex64)
    arms, samples = sampling.k.shape
    most = len(sampling.arm) * (density.size + samples) // (density.size + arms * samples)
    basis = _components(signals, np.bincount(which, np.abs(m0).astype(float) ** 2), most, accuracy)

    def images(series: NDArray[Any]) -> Complex64Array:
        stack = np.zeros((series.shape[1], *density.shape), np.complex64)
        stack[:, inside] = series.T[:, which] * m0
        return stack

    kspace = np.empty((len(coil_maps), len(sampling.arm), samples), np.complex64)
    if basis is not None:
        encoding = Encoding(sampling, np.ones(sampling.k.shape), basis, density.shape, off_resonance)
        components = images(signals @ basis.conj().T)

        def fill(coil: int) -> None:
            kspace[coil] = encoding.forward(components * coil_maps[coil], accuracy / 2)

        spread(fill, range(len(coil_maps)))
    elif off_resonance:
        kspace[:] = 0
        for segment in off_resonance.segments:
            kspace += segment.share * coil_samples(
                model, sampling, tissues, density * segment.phase, coil_maps, accuracy
            )
    else:
        for arm, frames in _batches(sampling, max(1, _VALUES_AT_ONCE // coil_maps.size)):
            seen = coil_maps[:, None] * images(signals[:, frames])
            kspace[:, frames] = nufft.sample(seen, sampling.k[arm], accuracy / 2)
    return kspace


def _batches(sampling: Sampling, step: int) -> Iterator[tuple[int, IntArray]]:
    for arm, frames in enumerate(sampling.frames_by_arm()):
        yield from ((arm, frames[start : start + step]) for start in range(0, len(frames), step))


def _components(
    signals: NDArray[Any], weights: NDArray[Any], most: int, accuracy: float
) -> NDArray[Any] | None:
    """At most so many orthonormal rows that hold the weighted signals to `accuracy`, if there are such."""
    if not signals.any():
        return None
    sample = signals[:: -(-len(signals) // _BASIS_TISSUES)]
    basis = temporal_basis(sample, min(most, _MOST_COMPONENTS), np.random.default_rng(0))[0]
    held, outside, step = np.zeros(len(basis)), 0.0, max(1, _VALUES_AT_ONCE // signals.shape[1])
    for start in range(0, len(signals), step):
        rows, weight = signals[start : start + step], weights[start : start + step]
        coefficients = rows @ basis.conj().T
        held += weight @ np.abs(coefficients) ** 2
        outside += weight @ np.linalg.norm(rows - coefficients @ basis, axis=1) ** 2
    enough = np.cumsum(np.append(held[1:], outside)[::-1])[::-1] <= accuracy**2 * held.sum()
    return basis[: enough.argmax() + 1] if enough.any() else None


def complex_noise(shape: tuple[int, ...], sd: float, rng: np.random.Generator) -> Complex64Array:
    """White Gaussian noise whose mean squared magnitude is `sd^2`."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(sd / np.sqrt(2))
    return parts.view(np.complex64)[..., 0]
