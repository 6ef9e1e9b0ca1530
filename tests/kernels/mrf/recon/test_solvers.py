import numpy as np
import pytest

from spinsmith_kernels.mrf.recon import solvers
from spinsmith_kernels.mrf.recon.solvers import LeastSquares, SolverState

SHAPE = 4, 3, 5


def random_problem():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((90, 60, 2)) @ [1, 1j], rng.standard_normal((90, 2)) @ [1, 1j]
    gram = matrix.conj().T @ matrix

    def images(values):
        return values.reshape(SHAPE).astype(np.complex64)

    target, energy = images(matrix.conj().T @ data), float(np.vdot(data, data).real)
    return (
        LeastSquares(lambda x: images(gram @ x.ravel()), float(np.linalg.norm(gram, 2)), target, energy),
        matrix,
        data,
    )


def run(step, count):
    iterates = [SolverState(np.zeros(SHAPE, np.complex64))]
    for _ in range(count):
        iterates.append(step(iterates[-1]))
    return iterates


@pytest.mark.parametrize("power", [1, 0.5])
def test_shrinking_equals_the_rule_on_the_full_svd(power):
    images = random_problem()[0].target
    left, singular, right = np.linalg.svd(images.reshape(4, -1), full_matrices=False)
    threshold = float(singular[2:].mean())
    shrunk = np.maximum(singular - threshold ** (2 - power) * singular ** (power - 1), 0)
    found = solvers.shrink_singular_values(images, threshold, power)
    np.testing.assert_allclose(found.reshape(4, -1), left * shrunk @ right, atol=1e-4)


def test_flor_meets_the_optimality_condition_of_the_nuclear_norm():
    problem = random_problem()[0]
    threshold = 0.6 * solvers.largest_singular_value(problem.target)
    images = run(lambda last: solvers.flor_step(problem, last, 1.0, threshold), 300)[-1].images
    descent = (problem.target - problem.normal(images)).reshape(4, -1)
    nuclear_norm = np.linalg.norm(images.reshape(4, -1), "nuc")
    assert np.linalg.norm(descent, 2) == pytest.approx(threshold, rel=1e-3)
    assert np.vdot(descent, images).real == pytest.approx(threshold * nuclear_norm, rel=1e-3)


def test_acceleration_beats_plain_gradient_steps():
    problem, matrix, data = random_problem()
    solution = np.linalg.lstsq(matrix, data)[0]
    fast = run(lambda last: solvers.flor_step(problem, last, 1.0, 0), 40)
    plain = run(lambda last: solvers.flor_step(problem, SolverState(last.images), 1.0, 0), 40)
    errors = [np.linalg.norm(iterates[-1].images.ravel() - solution) for iterates in (fast, plain)]
    assert errors[0] < errors[1] / 3


def first_contrast(images):
    return images * np.array([1, 0, 0, 0], np.float32)[:, None, None]


def test_blip_never_raises_the_misfit_and_ends_at_the_constrained_optimum():
    problem, matrix, data = random_problem()
    iterates = run(lambda last: solvers.blip_step(problem, last, 1.0, first_contrast), 60)
    solution = np.linalg.lstsq(matrix[:, :15], data)[0]
    assert np.diff([iterate.misfit for iterate in iterates]).max() < 1e-6
    np.testing.assert_allclose(iterates[-1].images[0].ravel(), solution, atol=1e-4)
    expected = np.linalg.norm(matrix[:, :15] @ solution - data) / np.linalg.norm(data)
    assert iterates[-1].misfit == pytest.approx(expected, rel=1e-4)


def test_mbir_ends_at_the_constrained_optimum():
    problem, matrix, data = random_problem()
    images = run(lambda last: solvers.mbir_step(problem, last, 0.0, first_contrast), 1200)[-1].images
    np.testing.assert_allclose(
        images.ravel(), np.pad(np.linalg.lstsq(matrix[:, :15], data)[0], (0, 45)), atol=1e-3
    )
