import numpy as np
import pytest

from spinsmith_kernels.mrf.recon import gradient_fit
from spinsmith_kernels.mrf.scan.course import Course
from spinsmith_kernels.mrf.scan.spiral import Spiral


def test_the_slope_of_the_likelihood_matches_finite_differences():
    rng, arms = (
        np.random.default_rng(0),
        32 * Spiral(matrix=32, arms=6, centre_arms=6, edge_arms=6).trajectory(),
    )
    whole = Course.of_samples(arms, 4e-6)
    course = Course(whole.k, whole.dwell, whole.places[2:40:6])
    values = 30 * rng.standard_normal((course.samples.size, 2, 2)) @ [1, 1j]
    magnitude = np.pad(rng.random((12, 12)), 10)
    likelihood = gradient_fit._Likelihood(values, np.ones((len(values),) * 2), magnitude, course)
    lag, step = np.array([1.0, -2.0, 0.5, 1.0]), 0.01
    expected = [
        (likelihood.at(lag + each)[0] - likelihood.at(lag - each)[0]) / (2 * step)
        for each in step * np.eye(4)
    ]
    assert likelihood.at(lag)[1] == pytest.approx(expected, rel=0.02)
