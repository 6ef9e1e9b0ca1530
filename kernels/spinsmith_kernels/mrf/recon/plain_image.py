"""An image with no signal model, by which to check that a scan's data were read rightly."""

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array
from spinsmith_kernels.mrf.recon.calibration import peak
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.state import Reading
from spinsmith_kernels.mrf.scan.convention import Convention, receiver_phases
from spinsmith_kernels.mrf.scan.nufft import ROUGH_TOLERANCE


def plain_images(data: Kspace, reading: Reading, convention: Convention) -> Float32Array:
    """(slices, rows, columns): the mean of all frames, gridded, as the root sum of squares of the coils."""
    images = np.zeros((data.slices, *data.shape), np.float32)
    for index, image in enumerate(images):
        own, at = (data.alone(index), 0) if data.scan.slices else (data, index)
        ones, samples = np.ones((1, own.scan.frames), np.complex64), own.frames_of(at, reading)
        turns = own.framing.of(convention.of(ones, receiver_phases(own.scan)))
        encoding = Encoding(own.played(reading), np.asarray(own.weights(reading), float), turns, data.shape)
        scale = peak(samples)
        for coil in samples.swapaxes(0, 1):
            image += np.abs(encoding.adjoint(coil / scale, ROUGH_TOLERANCE)[0]) ** 2
        image[:] = np.sqrt(image) * (scale / len(samples))
    return images


def sharpest_convention(data: Kspace, reading: Reading) -> Convention:
    """For a scan that reads each part of k-space once. A wrong phase between its readouts spreads the image."""

    def sharpness(convention: Convention) -> float:
        images = plain_images(data, reading, convention).astype(float)
        return float(np.sqrt(np.sum(images**2)) / (images.sum() or 1.0))

    return max(data.conventions, key=sharpness)
