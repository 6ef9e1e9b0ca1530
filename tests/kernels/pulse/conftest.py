from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.pulse.problem import DesignProblem, PulseLimits, Target


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def make_problem():
    """Three slices of 4 mm in 3 ms; keywords replace fields of the problem, its target or its limits."""

    def make(**changes):
        target = Target((-0.02, 0.0, 0.02), 4e-3, 1e-3, 3e-3, 0.03, 301, 0.03, 0.02)
        limits = PulseLimits(18e-6, -0.04, 0.04, 150.0)
        target, limits = (
            replace(part, **{key: changes.pop(key) for key in list(changes) if key in vars(part)})
            for part in (target, limits)
        )
        return replace(DesignProblem(target, limits, 2e-5, 150), **changes)

    return make
