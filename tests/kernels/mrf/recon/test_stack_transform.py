import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.stack_transform import StackTransform
from tests.kernels.mrf.recon.test_encoding import error, noise
from tests.kernels.mrf.scan.test_nufft import fourier_matrix


@pytest.mark.parametrize("shape", [(1, 3), (12, 13), (51, 8), (7, 256)])
@pytest.mark.parametrize(("rough", "accuracy"), [(True, 1e-4), (False, 2e-6)])
def test_both_directions_equal_the_fourier_sums(shape, rough, accuracy):
    rng = np.random.default_rng(0)
    k = np.append(rng.uniform(-0.6, 0.6, (200, 2)) @ [1, 1j], [0, 0.5 - 0.5j, -1e-17, 3 + 0.25j])
    transform, matrix = StackTransform(k, shape, rough=rough), fourier_matrix(k, shape)
    images, maps, weights = noise(rng, 5, *shape), noise(rng, 3, *shape), rng.uniform(0.5, 2, len(k))
    expected = matrix @ (maps[:, None] * images).reshape(15, -1).T
    assert error(transform.sample(images, maps)[:, :15], expected.ravel()) < accuracy
    samples = transform.empty(15)
    samples[:, :15] = noise(rng, len(k), 15)
    gridded = (samples[:, :15].T * weights @ matrix.conj()).reshape(3, 5, *shape)
    expected = np.sum(maps.conj()[:, None] * gridded, axis=0)
    assert error(transform.grid(samples, weights, maps, 5), expected.ravel()) < accuracy
