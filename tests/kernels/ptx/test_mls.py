import numpy as np
import pytest
from scipy.io import loadmat

from spinsmith_kernels.ptx import MagnitudeProblem
from spinsmith_kernels.ptx.mls import circular_mode, random_weights


def least_squares_update(matrix, target, weights, ridge):
    wanted = target * np.exp(1j * np.angle(matrix @ weights))
    return np.linalg.solve(matrix.conj().T @ matrix + ridge * np.eye(len(weights)), matrix.conj().T @ wanted)


@pytest.mark.parametrize(("rows", "columns"), [(5, 1), (33, 3), (300, 8), (9000, 13)])
@pytest.mark.parametrize("power_weight", [0, 0.3])
def test_exact_updates_are_gerchberg_saxton(noise, rng, rows, columns, power_weight):
    matrix, target, start = noise(rows, columns), rng.random(rows), noise(columns)
    naive = start
    for _ in range(5):
        naive = least_squares_update(matrix, target, naive, power_weight * rows)
    fast = MagnitudeProblem(matrix, target, power_weight).exact(start, 5)
    assert np.linalg.norm(fast - naive) < 1e-4 * np.linalg.norm(naive)


@pytest.mark.parametrize(("columns", "batch"), [(2, 3), (8, 12), (19, 29)])
def test_a_cycle_is_a_minibatch_with_its_ridge_scaled_and_two_exact_updates(noise, rng, columns, batch):
    rows, power_weight = 100, 0.2
    matrix, target, start = noise(rows, columns), rng.random(rows), noise(columns)
    left = list(range(rows))
    for j, draw in enumerate(np.random.default_rng(5).random(batch)):
        pick = j + int(draw * (rows - j))
        left[j], left[pick] = left[pick], left[j]
    naive = least_squares_update(matrix[left[:batch]], target[left[:batch]], start, power_weight * batch)
    for _ in range(2):
        naive = least_squares_update(matrix, target, naive, power_weight * rows)
    problem = MagnitudeProblem(matrix, target, power_weight)
    fast = problem.minibatch(start, np.random.default_rng(5), cycles=1, refinements=0)
    assert np.linalg.norm(fast - naive) < 1e-3 * np.linalg.norm(naive)


def test_fast_cost_and_gradient_are_those_of_the_exact_cost(noise, rng, finite_differences):
    problem, weights = MagnitudeProblem(noise(70, 5), 3 * rng.random(70), 0.1), noise(5)
    cost, gradient = problem.relative_cost(weights)
    assert cost * problem.idle_cost == pytest.approx(problem.cost(weights), rel=1e-6)
    expected = finite_differences(lambda x: problem.cost(x.view(complex)), weights.view(float), 1e-6)
    np.testing.assert_allclose(gradient.view(float) * problem.idle_cost, expected, atol=1e-4)


def test_a_start_with_no_field_takes_phase_zero(noise):
    matrix = noise(40, 3)
    expected = np.linalg.lstsq(matrix, np.ones(40))[0]
    np.testing.assert_allclose(MagnitudeProblem(matrix, 1.0).exact(np.zeros(3), 1), expected, atol=1e-6)


@pytest.mark.parametrize(("entry", "target"), [(np.nan, 1.0), (0.0, 1.0), (1.0, 0.0), (1.0, -1.0)])
def test_meaningless_problems_are_refused(entry, target):
    with pytest.raises(ValueError, match="must"):
        MagnitudeProblem(np.full((4, 2), entry), target)


def test_the_circular_mode_adds_in_phase_at_its_voxel(noise):
    centre = noise(8)
    assert abs(centre @ circular_mode(centre)) == pytest.approx(np.abs(centre).sum())
    np.testing.assert_allclose(circular_mode(np.array([centre, 2j * centre])), circular_mode(centre))


@pytest.mark.slow
def test_minibatches_find_the_optimum_of_the_7_tesla_slice_far_more_often(reference_dir, rng):
    data = loadmat(reference_dir / "data/b1/demo_invivo_b1_slice.mat")
    problem = MagnitudeProblem(data["b1"][(data["mask"] > 0) & data["b1"].any(axis=2)], 1.0, 1e-8)
    starts = [random_weights(rng, 8) for _ in range(100)]
    near_best = 1.01 * 0.01171958
    assert sum(problem.cost(problem.exact(start)) < near_best for start in starts) <= 8
    assert sum(problem.cost(problem.minibatch(start, rng)) < near_best for start in starts) >= 25
