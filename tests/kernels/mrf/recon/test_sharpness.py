import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.sharpness import sharpness
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_kernels.mrf.scan.sampling import Sampling
from tests.kernels.mrf.scan.test_nufft import fourier_matrix


def test_the_focus_is_that_of_direct_sums_and_blind_to_each_frames_phase():
    rng, shape = np.random.default_rng(0), (8, 6)
    k = np.outer(np.exp(1j * np.arange(5)), np.arange(-4, 5) / 9)
    samples, weights = complex_noise((10, 2, 9), 1, rng), rng.uniform(1, 2, k.shape)
    samples /= np.abs(samples).max()
    images = sum(
        (frame * frame[:, [4]].conj() * weights[at % 5]) @ fourier_matrix(k[at % 5], shape).conj()
        for at, frame in enumerate(samples)
    )
    expected = np.linalg.norm(images) ** 2 / np.linalg.norm(images, axis=0).sum()
    turned = samples * np.exp(1j * rng.uniform(0, 6, (10, 1, 1)))
    assert sharpness(turned, Sampling.of(k, 10), weights, shape) == pytest.approx(expected, rel=2e-3)
