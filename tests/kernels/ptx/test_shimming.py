import numpy as np
import pytest
from scipy.optimize import minimize

from spinsmith_kernels.ptx import DriveLimits, MagnitudeProblem, design_shim
from spinsmith_kernels.ptx.limits import lagrangian_term
from spinsmith_kernels.ptx.shimming import _EqualAmplitudes, best_distinct, best_of


def test_usage_is_w_hermitian_q_w_summed_over_subpulses(noise):
    matrices, weights = noise(5, 3, 3), noise(2, 3)
    usage = DriveLimits(np.array([1.0, 2.0, np.inf]), matrices).usage(weights)
    np.testing.assert_allclose(usage[:6], (np.abs(weights) ** 2 * [1, 0.25, 0]).ravel())
    np.testing.assert_allclose(usage[6:], [sum(np.vdot(w, q @ w).real for w in weights) for q in matrices])


def test_the_lagrangian_term_and_its_gradient(noise, rng, finite_differences):
    limits = DriveLimits(np.array([1.0, 2.0, np.inf]), noise(5, 3, 3))
    weights, multipliers, gradient = noise(6), rng.random(11), np.zeros(6, complex)

    def naive(point):
        forces = np.maximum(0, multipliers + 2 * (limits.usage(point.view(complex)) - 1))
        return np.sum(forces**2 - multipliers**2) / 4

    value = lagrangian_term(weights, limits.amplitude, limits.packed, multipliers, 2.0, gradient)
    assert value == pytest.approx(naive(weights.view(float)))
    np.testing.assert_allclose(
        gradient.view(float), finite_differences(naive, weights.view(float), 1e-6), atol=1e-6
    )


def test_the_gradient_over_amplitude_and_phases(noise, rng, finite_differences):
    problem = MagnitudeProblem(noise(50, 4), 1.0, 0.1)
    objective, point = _EqualAmplitudes(problem), rng.random(5)
    expected = finite_differences(lambda p: problem.cost(objective.weights(p)), point, 1e-6)
    np.testing.assert_allclose(objective.cost(point, lambda *_: 0.0)[1], expected, atol=1e-5)


@pytest.mark.parametrize("phase_only", [False, True])
def test_a_field_that_some_shim_makes_is_made_again(head, rng, phase_only):
    b1 = head.b1[head.mask]
    hidden = np.exp(2j * np.pi * rng.random(8)) * (2 if phase_only else 1 + rng.random(8))
    target = np.abs(b1 @ hidden)
    weights = design_shim(b1, target, phase_only=phase_only, starts=24)
    np.testing.assert_allclose(weights, hidden * np.exp(-1j * np.angle(hidden[0])), atol=5e-3)


@pytest.mark.parametrize(("unit", "target"), [(1e-9, 1e-6), (3e5, 90.0)])
@pytest.mark.parametrize("amplitude", [np.inf, 1.5])
def test_the_shim_does_not_depend_on_units(head, unit, target, amplitude):
    def error(unit, target):
        b1 = unit * head.b1[head.mask]
        limits = DriveLimits(np.full(8, amplitude * target / unit), np.zeros((0, 8, 8)))
        return np.mean((np.abs(b1 @ design_shim(b1, target, limits=limits, starts=16)) / target - 1) ** 2)

    assert error(unit, target) == pytest.approx(error(1.0, 1.0), rel=1e-4)


@pytest.mark.parametrize("local_sar", [4.0, 0.5, 1e-3])
def test_sequential_quadratic_programming_cannot_better_a_limited_shim(head, local_sar):
    problem = MagnitudeProblem(head.b1[head.mask], 1.0)
    limits = DriveLimits(np.full(8, 1.9), head.local_sar / local_sar)
    weights = design_shim(problem.matrix, limits=limits, starts=8)
    assert 0.9999 < limits.usage(weights).max() <= 1
    constraint = {"type": "ineq", "fun": lambda x: 1 - limits.usage(x.view(complex))}
    peer = minimize(
        lambda x: problem.cost(x.view(complex)), weights.view(float), constraints=constraint, tol=1e-12
    )
    assert problem.cost(weights) <= problem.cost(limits.enforce(peer.x.view(complex))) * (1 + 1e-4)


def test_one_voxel_out_of_reach_gets_every_channel_in_phase_at_its_limit(noise):
    b1 = 0.01 * noise(1, 6)
    weights = design_shim(b1, limits=DriveLimits(np.full(6, 2.0), np.zeros((0, 6, 6))), starts=4)
    assert abs(b1[0] @ weights) == pytest.approx(2 * np.abs(b1).sum(), rel=1e-4)


def test_dead_and_repeated_channels_change_nothing(head):
    b1 = head.b1[head.mask]
    padded = np.c_[np.zeros(len(b1)), b1, b1[:, 0]]
    weights, plain = design_shim(padded, starts=24), design_shim(b1, starts=24)
    assert np.abs(padded @ weights).std() == pytest.approx(np.abs(b1 @ plain).std(), rel=1e-3)
    assert abs(weights[0]) < 1e-3


def test_multiples_of_a_drive_count_once(noise):
    first, second = noise(2, 8)
    drives = np.array([first, second, 2j * first])
    assert best_distinct(drives, np.array([2.0, 3.0, 1.0]), 5).tolist() == [2, 1]


def test_round_off_does_not_decide_between_mirrored_shims():
    drives = np.array([[1, 2j, 3], [3, 2j, 1], [0, 0, 9]])
    for error in -1e-6, 1e-6:
        assert best_of(drives, np.array([1 + error, 1, 1.01])) == 0
    assert best_of(drives, np.array([1.01, 1, 1.01])) == 1
