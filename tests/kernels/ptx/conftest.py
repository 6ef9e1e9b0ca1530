import numpy as np
import pytest

from spinsmith_kernels.ptx.head_phantom import simulated_head


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def noise(rng):
    return lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@pytest.fixture(scope="session")
def head():
    return simulated_head(24)


@pytest.fixture
def finite_differences():
    def gradient(function, point, step):
        return np.array([function(point + e) - function(point - e) for e in step * np.eye(len(point))]) / (
            2 * step
        )

    return gradient
