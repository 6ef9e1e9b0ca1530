from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from spinsmith_kernels.optim.lbfgs import QuasiNewton
from spinsmith_kernels.optim.trust_region import CompactBfgs, TrustRegion
from spinsmith_kernels.pulse.design.augmented_lagrangian.lagrangian import Stage, finish
from spinsmith_kernels.pulse.design.candidate import Candidate
from spinsmith_kernels.pulse.design.symmetry import Symmetry
from spinsmith_kernels.pulse.initial.conventional import InitialGuess, starting_pulse


class Rosenbrock:
    def value(self, x):
        self.x = x
        return rosen(x)

    def gradient(self):
        return rosen_der(self.x)

    def precondition(self, vector):
        return vector.copy()

    def longest_step(self, direction):
        return 1 / np.abs(direction).max()


def test_quasi_newton_follows_rosenbrocks_valley():
    np.testing.assert_allclose(QuasiNewton(8, 5).descend(Rosenbrock(), np.zeros(8), 150), 1, atol=1e-5)


def test_compact_bfgs_equals_the_recursive_update(rng):
    hessian, compact, steps = np.diag(np.arange(1.0, 8)), CompactBfgs(), rng.normal(size=(4, 7))
    last = hessian @ steps[-1]
    dense = np.eye(7) * (last @ last) / (last @ steps[-1])
    for step in steps:
        change, image = hessian @ step, dense @ step
        dense += np.outer(change, change) / (change @ step) - np.outer(image, image) / (image @ step)
        compact.update(step, change)
    vector = rng.normal(size=7)
    np.testing.assert_allclose(compact.product(vector), dense @ vector)


@pytest.mark.parametrize("exact", [True, False])
def test_trust_region_finds_a_minimum_on_a_bound(exact):
    def penalty(x):
        return SimpleNamespace(
            value=rosen(x), gradient=lambda: rosen_der(x), hessian_product=lambda v: rosen_hess_prod(x, v)
        )

    solver = TrustRegion(np.zeros(2), np.array([-2.0, -2.0]), np.array([0.5, 2.0]), exact)
    x = np.array([-1.2, 1.0])
    point = penalty(x)
    for _ in range(100):
        x, point = solver.step(penalty, x, point)
    np.testing.assert_allclose(x, [0.5, 0.25], atol=1e-6)


def test_a_pulse_on_the_finest_grid_can_grow_again_and_again(make_problem, rng):
    problem = make_problem(objective="duration", samples=400)
    candidate = Candidate(0, starting_pulse(problem, InitialGuess("verse", 1.3), rng), Symmetry(True, 1))
    for _ in range(3):
        samples = candidate.pulse.samples
        candidate = finish(problem, replace(candidate, score=np.inf), Stage(6000, 10, 10))
        assert candidate.pulse.samples > samples
