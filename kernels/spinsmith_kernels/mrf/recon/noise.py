"""The noise of a scan, from its noise readouts or from the data themselves. None of it needs a signal model."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, IntArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.scan.sampling import Sampling

_DIFFERENCE_ORDER = 4
"""Its filter passes the top third of a readout's band. A higher one would see the receiver's roll-off alone."""
_MOST_VISITS = 32
"""The most frames of one arm that are combined. Tissues span about ten dimensions of time, so this many leave most
dimensions to the noise."""
_QUIET_SHARE, _LEAST_ROWS = 0.1, 16
"""The quietest tenth of 500 frames gives the noise to 1%, and the covariance of 32 coils to a few."""
_SAMPLES_PER_COIL = 100
"""With fewer, a covariance's eigenvalues scatter by over 20%, and whitening by it would do harm."""
_SERIES_COMPONENTS = 12
"""So many components hold all but about 1e-6 of the energy of FISP fingerprints."""
_SERIES_VOXELS = 1024
"""They give the noise to 0.2%, in a tenth of a second."""


def covariance_of(noise: NDArray[Any]) -> ComplexArray:
    """The covariance (coils, coils) of `noise` (readouts, coils, samples). Too few samples count as white."""
    rows = np.moveaxis(noise, 1, 0).reshape(noise.shape[1], -1).astype(complex)
    covariance = rows @ rows.conj().T / max(rows.shape[1], 1)
    if rows.shape[1] < _SAMPLES_PER_COIL * len(rows):
        covariance = np.eye(len(rows), dtype=complex) * covariance.diagonal().real.mean()
    return np.asarray(covariance)


def estimate_covariance(samples: NDArray[Any], sampling: Sampling) -> ComplexArray:
    """The noise covariance (coils, coils) of a scan (frames, coils, samples) that has no noise readouts.

    Three things each weaken the signal and leave white noise as it is. The frames of an arm are combined so
    that they cancel in the inner half of k-space. Only the outer half of those combinations is used. And a
    high-pass filter along the readout keeps what would lie at the rim of the field of view.
    """
    radius = np.abs(sampling.k).mean(axis=0)
    outer = radius >= np.median(radius)

    def quiet_mixtures(frames: IntArray) -> list[tuple[float, ComplexArray, IntArray]]:
        frames = frames[:: math.ceil(len(frames) / _MOST_VISITS)]
        frames = frames[[samples[frame].any() for frame in frames]]
        inner = samples[frames].compress(~outer, axis=2).astype(complex)
        inner = inner.reshape(len(frames), np.sum(~outer) * samples.shape[1])
        leaks, mixtures = np.linalg.eigh(inner @ inner.conj().T)
        return [(leaks[at], mixtures[:, at].conj(), frames) for at in range(math.ceil(len(frames) / 4))]

    candidates = [each for arm in spread(quiet_mixtures, sampling.frames_by_arm()) for each in arm]
    candidates.sort(key=lambda candidate: candidate[0])
    count = max(_LEAST_ROWS, round(_QUIET_SHARE * len(samples)))
    mixed = [np.tensordot(mixture, samples[frames], 1) for _, mixture, frames in candidates[:count]]
    rows = np.reshape(mixed, (-1, *samples.shape[1:]))
    order = min(_DIFFERENCE_ORDER, samples.shape[2] // 4 * 2)
    filtered = np.diff(rows, order) / math.sqrt(math.comb(2 * order, order))
    return covariance_of(filtered[:, :, outer[order // 2 :][: filtered.shape[2]]])


def series_noise(voxels: NDArray[Any]) -> float | None:
    """The noise of one value of a series (voxels, frames): what its leading components leave over.

    None if the voxels are too few to tell it from the signal.
    """
    strength = np.array([np.abs(row).max() for row in voxels])
    used = np.flatnonzero(strength)
    if len(used) < _SERIES_COMPONENTS:
        return None
    rows = voxels[used[:: math.ceil(len(used) / _SERIES_VOXELS)]].astype(complex)
    rows = rows if len(rows) < rows.shape[1] else rows.T
    held = min(_SERIES_COMPONENTS, 2 * len(rows) // 3)
    energies = np.linalg.eigvalsh(rows @ rows.conj().T)
    left = max(energies[:-held].sum(), np.finfo(np.float32).eps ** 2 * energies.sum())
    return math.sqrt(left / (len(rows) - held) / (rows.shape[1] - held))
