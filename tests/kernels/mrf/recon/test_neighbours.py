import numpy as np

from spinsmith_kernels.mrf.recon.neighbours import Neighbours
from spinsmith_kernels.mrf.tissues import Tissues


def test_the_means_are_those_of_a_bilateral_filter():
    rng = np.random.default_rng(0)
    inside = rng.random((37, 21)) < 0.6
    t1, t2 = np.exp(0.15 * rng.standard_normal((2, inside.sum())))
    values, places = rng.standard_normal((len(t1), 3)), np.argwhere(inside)
    points = np.column_stack([places / 4, np.log(t1) / 0.1, np.log(t2) / 0.2])
    weights = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 2)
    weights *= np.abs(places[:, None] - places).max(axis=2) <= 8
    means, counts = Neighbours(inside, Tissues(t1, t2)).means(values)
    np.testing.assert_allclose(means, weights @ values / weights.sum(axis=1, keepdims=True), atol=1e-5)
    np.testing.assert_allclose(counts, weights.sum(axis=1) ** 2 / np.sum(weights**2, axis=1), rtol=1e-5)
