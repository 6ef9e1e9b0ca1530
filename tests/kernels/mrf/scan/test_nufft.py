import numpy as np
import pytest

from spinsmith_kernels.mrf.scan import nufft


def fourier_matrix(k, shape):
    rows, columns = np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij")
    return np.exp(-2j * np.pi * (np.outer(k.real, rows) + np.outer(k.imag, columns)))


@pytest.mark.parametrize("tolerance", [nufft.TOLERANCE, nufft.ROUGH_TOLERANCE])
@pytest.mark.parametrize(("shape", "count"), [((12, 9), 40), ((7, 10), 400)])
def test_both_directions_equal_the_direct_sums(shape, count, tolerance):
    rng = np.random.default_rng(0)
    k = rng.uniform(-0.55, 0.55, (2, count, 2)) @ [1, 1j]
    images, samples = (rng.standard_normal((3, *size, 2)) @ [1, 1j] for size in (shape, k.shape))
    matrix = fourier_matrix(k, shape)
    for found, expected in (
        (nufft.sample(images, k, tolerance), (images.reshape(3, -1) @ matrix.T).reshape(samples.shape)),
        (
            nufft.grid(samples, k, shape, tolerance),
            (samples.reshape(3, -1) @ matrix.conj()).reshape(images.shape),
        ),
    ):
        assert np.linalg.norm(found - expected) < 5 * tolerance * np.linalg.norm(expected)
