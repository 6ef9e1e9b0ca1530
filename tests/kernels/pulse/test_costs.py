"""The optimisers' fast model against the exact one, and their costs against finite differences."""

import math

import numpy as np
import pytest

from spinsmith_kernels.pulse import Condition, Simulation
from spinsmith_kernels.pulse.constraints import rows_of
from spinsmith_kernels.pulse.design.augmented_lagrangian import penalties
from spinsmith_kernels.pulse.design.augmented_lagrangian.merit import Merit, Setting
from spinsmith_kernels.pulse.design.candidate import Multipliers
from spinsmith_kernels.pulse.design.fast_model import FastModel
from spinsmith_kernels.pulse.design.lp_continuation.lp_penalty import LpPenalty, PolarControls
from spinsmith_kernels.pulse.design.sampling import Interpolator
from spinsmith_kernels.pulse.design.symmetry import Symmetry, symmetry_of
from spinsmith_kernels.pulse.initial.conventional import InitialGuess, starting_pulse
from spinsmith_kernels.pulse.waveform import angles_of, pulse_of

SPREAD = (Condition(), Condition(0.9, 40.0), Condition(0.9, -40.0))
DELAYED = (Condition(), Condition(0.95, 20.0, 3e-6))
EXCITATION = {"purpose": "excitation", "flip_rad": math.pi / 3, "phase_error_rad": 0.01}
TIGHT = {"max_b1_t": 9e-6, "max_gradient_t_per_m": 0.01, "min_gradient_t_per_m": 0.002}


def rough_angles(problem, symmetry, samples, rng):
    pulse = starting_pulse(problem, InitialGuess("verse", 1.2), rng)
    angles = angles_of(pulse, problem.gamma)[:samples]
    return symmetry.reduce(
        angles + 0.05 * np.abs(angles).max(axis=0)[[0, 0, 2]] * rng.normal(size=angles.shape)
    )


@pytest.mark.parametrize("samples", [149, 150])
@pytest.mark.parametrize("symmetry", [Symmetry(), Symmetry(False, 1), Symmetry(True, 1), Symmetry(True, -1)])
def test_fast_model_agrees_with_the_exact_one(make_problem, rng, symmetry, samples):
    problem, z = make_problem(conditions=SPREAD), rng.uniform(-0.03, 0.03, 500)
    angles = rough_angles(problem, symmetry, samples, rng)
    pulse = pulse_of(symmetry.expand(angles, samples), problem.dt_s, problem.gamma)
    assert symmetry_of(pulse, problem, 1e-12) == symmetry
    responses = FastModel(problem, symmetry, samples, angles, z).respond(angles)
    for condition, response in zip(SPREAD, responses, strict=True):
        np.testing.assert_allclose(response.spinors[1], Simulation(pulse, z, condition).spinors[1], atol=2e-5)


def test_interpolation_has_its_adjoint(rng):
    interpolator = Interpolator(rng.uniform(-1, 1, 50), 30.0, with_a=True)
    x, y = (rng.normal(size=(2, n)) + 1j * rng.normal(size=(2, n)) for n in (interpolator.nodes_m.size, 50))
    assert np.vdot(y, interpolator.forward(x)) == pytest.approx(np.vdot(interpolator.adjoint(y), x))


def test_k_space_metric_is_the_inverse_of_its_dense_matrix(rng):
    n = 9
    node, slope, jump, vector = (
        rng.uniform(0.1, 2, n + 1),
        rng.uniform(0, 2, n),
        rng.random(n + 1),
        rng.random(n),
    )
    first = np.diff(np.eye(n + 1), axis=0)
    second = np.diff(first, axis=0, prepend=0, append=0)
    form = np.diag(node) + first.T @ (slope[:, None] * first) + second.T @ (jump[:, None] * second)
    expected, factors = first @ np.linalg.solve(form, first.T @ vector), np.empty((3, n + 1))
    penalties.factor_k_space_metric(node, slope, jump, factors)
    penalties.solve_k_space_metric(factors, vector)
    np.testing.assert_allclose(vector, expected)


@pytest.mark.parametrize(
    ("symmetry", "changes"),
    [
        (Symmetry(), {"phase_error_rad": 0.01, "conditions": DELAYED, **TIGHT}),
        (Symmetry(True), EXCITATION | {"guard_m": 0.02, "min_width_m": 4.5e-3, "max_width_m": 4.6e-3}),
        (Symmetry(True, -1), {"conditions": SPREAD, "fixed_gradient": True}),
        (Symmetry(False, 1), {"objective": "duration", "max_energy_t2_s": 5e-14, **TIGHT}),
    ],
)
def test_augmented_lagrangian_gradient_matches_finite_differences(make_problem, rng, symmetry, changes):
    problem = make_problem(**changes)
    angles = rough_angles(problem, symmetry, 149, rng)
    bounds, phases = rows_of(problem.target, symmetry.real)
    count = len(problem.conditions)
    shapes = (count, bounds.z_m.size), (count, phases.z_m.size if phases else 0), (4, len(angles))
    shifts = Multipliers(*(0.02 * rng.random(shape) for shape in shapes), 0.1)
    merit = Merit(problem, symmetry, 149, angles, (bounds, phases), shifts, Setting(30.0, 0.99, 5))
    x = merit.pack(angles, rng.normal(0, 0.1, 5))
    merit.value(x)
    gradient = merit.gradient()
    for _ in range(3):
        direction = 1e-7 * x * rng.normal(size=x.size)
        difference = (merit.value(x + direction) - merit.value(x - direction)) / 2
        assert gradient @ direction == pytest.approx(difference, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("real", "changes"), [(False, {"phase_error_rad": 0.01, "conditions": DELAYED}), (True, EXCITATION)]
)
def test_lp_penalty_derivatives_match_finite_differences(make_problem, rng, real, changes):
    problem = make_problem(**changes)
    angles = rough_angles(problem, Symmetry(real), 150, rng)
    controls = PolarControls(problem, pulse_of(angles, problem.dt_s, problem.gamma), real)
    penalty = LpPenalty(problem, controls, real, angles, fine=False, margin=1.0)
    penalty.order, x = 4.0, controls.start
    # Weights that make all terms count alike.
    penalty.weights = np.maximum(penalty(x).worst(), 1.0) ** -4
    direction = rng.normal(size=x.size)
    here, ahead, behind = (penalty(x + h * direction) for h in (0, 1e-6, -1e-6))
    assert here.gradient() @ direction == pytest.approx((ahead.value - behind.value) / 2e-6, rel=1e-5)
    expected = (ahead.gradient() - behind.gradient()) / 2e-6
    np.testing.assert_allclose(here.hessian_product(direction), expected, atol=1e-5 * np.abs(expected).max())
