"""How sharp an image a scan's samples make. It tells, with no signal model, which reading of them is right."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.scan.nufft import ROUGH_TOLERANCE
from spinsmith_kernels.mrf.scan.sampling import Sampling


def sharpness(
    samples: NDArray[Any], sampling: Sampling, weights: FloatArray, shape: tuple[int, int]
) -> float:
    """The energy of the image of `samples` (frames, coils, samples), over the sum of its magnitudes.

    Each frame counts by its own centre of k-space, so frames of any phase add up. A wrong phase along the readouts,
    or a wrong place in k-space, spreads that energy or drives it out of the image, and either lowers the ratio.
    """
    frames, centre = np.arange(len(samples)), np.abs(sampling.k).argmin(axis=1)[sampling.arm]
    encoding, energy = Encoding(sampling, weights, np.ones((1, len(frames))), shape), np.zeros(shape)
    scale = float(np.abs(samples).max()) or 1.0
    for coil in samples.swapaxes(0, 1):
        aligned = coil / scale * (coil[frames, centre, None] / scale).conj()
        energy += np.abs(encoding.adjoint(aligned, ROUGH_TOLERANCE)[0]).astype(float) ** 2
    return float(energy.sum() / (np.sqrt(energy).sum() or 1.0))
