"""Spinors from segments on panels, against those of every spin and sample."""

import numpy as np
import pytest

from spinsmith_kernels.pulse.bloch import rotations
from spinsmith_kernels.pulse.bloch.panels import layout_of
from spinsmith_kernels.pulse.bloch.spinors import Spinors

RNG = np.random.default_rng(0)
POSITIONS = {
    "even": np.linspace(-1, 1, 2001),
    "shuffled": RNG.uniform(-0.2, 1, 1500),
    "with gaps": np.r_[np.linspace(-1, -0.9, 900), 0.1, np.full(5, 0.5), np.linspace(0.95, 1, 900)],
}


def steps_of(samples, slope):
    return RNG.normal(size=(samples, 4)) * [0.05, 0.05, slope, 0.3]


@pytest.mark.parametrize("name", POSITIONS)
@pytest.mark.parametrize("slope", [0.0, 0.4, 3.0])
def test_panels_give_the_spinors_and_the_gradient_of_every_spin(name, slope):
    z, steps = POSITIONS[name], steps_of(400, slope)
    assert layout_of(steps, z)
    expected, gradient = np.empty((2, z.size), complex), np.zeros((len(steps), 3))
    cotangent = RNG.normal(size=(2, z.size, 2)) @ [1, 1j]
    rotations.compose(steps, z, *expected)
    rotations.pull_back(steps, z, rotations.torque(expected, cotangent), gradient)
    found = Spinors(steps, z)
    np.testing.assert_allclose(found.values, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.adjoint(cotangent), gradient, rtol=0, atol=1e-9 * np.abs(gradient).max())


def test_where_panels_would_not_pay_or_cannot_be_laid_each_spin_is_simulated():
    z, steps = POSITIONS["even"], steps_of(400, 0.4)
    assert layout_of(steps[:5], z) is None
    assert layout_of(steps * 1e4, z) is None
    assert layout_of(steps, 0 * z) is None
    assert layout_of(steps * np.nan, z) is None
