import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls

from spinsmith_kernels.ptx import design_envelope
from spinsmith_kernels.ptx.envelope import EnvelopeProblem, first_differences, nonnegative_minimum
from spinsmith_kernels.ptx.small_tip import Fit, Matrix, Transform


@pytest.fixture(scope="module")
def example_2():
    dft = np.exp(2j * np.pi * np.outer(np.arange(32), np.arange(32)) / 32) / np.sqrt(32)
    square = np.zeros((32, 32), complex)
    square[11:21, 11:21] = 1
    problem = EnvelopeProblem(
        Fit(Matrix(np.kron(dft, dft)), square.ravel(), np.ones(1024)), first_differences(1024), 10
    )
    return problem, problem.begin()


@pytest.mark.parametrize(
    ("method", "fit", "smoothness", "ripples"),
    [
        ("maco", 26.924, 1.097, (0.56, 0.56)),
        pytest.param("maco-lcqp", 26.748, 1.106, (0.53, 0.57), marks=pytest.mark.slow),
        pytest.param("iqml", 35.942, 1.046, (0.60, 0.75), marks=pytest.mark.slow),
    ],
)
def test_table_1_of_the_paper(example_2, method, fit, smoothness, ripples):
    problem, start = example_2
    waveform = problem.iterate(start, method, 30).waveform
    assert problem.fit.error(waveform) == pytest.approx(fit, abs=1e-3)
    assert problem.smoothness(waveform) == pytest.approx(smoothness, abs=1e-3)
    # 63 phases are free, and move the ripples by some 0.03.
    error, passband = (
        np.abs(problem.fit.operator.forward(waveform) - problem.fit.target),
        problem.fit.target != 0,
    )
    assert (error[passband].max(), error[~passband].max()) == pytest.approx(ripples, abs=0.045)


def test_example_2_converges_to_its_optimum_in_one_quadratic_program_or_by_sweeps(example_2):
    problem, start = example_2
    assert problem.iterate(start, "maco-lcqp", 1).history[-1] == pytest.approx(37.811654, abs=1e-5)
    assert problem.iterate(start, "maco", 1000, 1e-6).history[-1] == pytest.approx(37.811654, abs=1e-5)


@pytest.mark.parametrize(("seed", "optimum"), [(0, 38.0524), (1, 33.31177), (3, 32.17299), (4, 35.41943)])
def test_example_1_where_maco_converges_and_iqml_does_not(seed, optimum):
    rng = np.random.default_rng(seed)
    target = rng.random(100) * np.exp(2j * np.pi * rng.random(100))
    roughness = rng.standard_normal((100, 100))
    convex = nnls(np.r_[np.eye(100), roughness], np.r_[np.abs(target), np.zeros(100)])[1] ** 2
    assert convex == pytest.approx(optimum, rel=1e-5)
    problem = EnvelopeProblem(Fit(Matrix(np.eye(100) + 0j), target, np.ones(100)), roughness, 1.0)
    starts = [problem.begin(rng.random(100) * np.exp(2j * np.pi * rng.random(100))) for _ in range(10)]
    for start in starts:
        assert 1 <= problem.iterate(start, "maco", 20).history[-1] / convex < 1.0025
    assert np.mean([problem.iterate(start, "iqml", 20).history[-1] for start in starts]) > 15 * convex


def test_an_iteration_is_the_papers_with_full_weights_and_a_complex_r(noise):
    matrix, target, root, roughness, x = noise(9, 6), noise(9), noise(9, 9), noise(4, 6), noise(6)
    weights = root.conj().T @ root
    problem = EnvelopeProblem(Fit(Matrix(matrix), target, weights), roughness, 20.0)
    fast = problem.iterate(problem.begin(x), "maco", 1)
    sizes, phasors = np.abs(x), x / np.abs(x)
    for p in range(6):
        left = target - matrix @ (sizes * phasors) + matrix[:, p] * sizes[p] * phasors[p]
        phasors[p] = np.exp(1j * np.angle(np.vdot(matrix[:, p], weights @ left)))
    b, c = np.r_[root @ matrix * phasors, -np.sqrt(20) * roughness], np.r_[root @ target, np.zeros(4)]
    for p in range(6):
        left = c - b @ sizes + b[:, p] * sizes[p]
        sizes[p] = max(0, np.vdot(b[:, p], left).real / np.linalg.norm(b[:, p]) ** 2)
    np.testing.assert_allclose(fast.waveform, sizes * phasors, atol=1e-12)
    assert fast.history[-1] == pytest.approx(np.linalg.norm(c - b @ sizes) ** 2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_the_quadratic_program_agrees_with_nonnegative_least_squares(rng, form):
    matrix, right = rng.standard_normal((45, 40)), rng.standard_normal(45)
    found = nonnegative_minimum(form(matrix.T @ matrix), matrix.T @ right, np.ones(40))
    np.testing.assert_allclose(found, nnls(matrix, right)[0], atol=1e-6)


def test_a_step_between_channels_is_not_rough():
    assert not (first_differences(4, 2) @ np.repeat([1.0, 5.0], 4)).any()


def test_with_no_smoothing_the_envelope_is_weighted_least_squares(noise, rng):
    matrix, target, weights = noise(20, 6), noise(20), rng.random(20)
    expected = np.linalg.lstsq(matrix * np.sqrt(weights)[:, None], target * np.sqrt(weights))[0]
    np.testing.assert_allclose(design_envelope(matrix, target, 0.0, weights=weights), expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(9, 12), (6, 5, 7), (8, 8, 1)])
def test_the_transform_is_its_sum_and_has_its_adjoint(noise, rng, shape):
    mask = rng.random(shape) > 0.3
    b1, k = noise(mask.sum(), 3), rng.uniform(-0.5, 0.5, (11, len(shape)))
    transform, x, y = Transform(b1, mask, k), noise(33), noise(mask.sum())
    pixels = np.argwhere(mask) - np.array(shape) // 2
    naive = np.einsum("vc,vt,ct->v", b1, np.exp(2j * np.pi * pixels @ k.T), x.reshape(3, 11)) / np.sqrt(
        mask.size
    )
    np.testing.assert_allclose(transform.forward(x), naive, atol=1e-6)
    np.testing.assert_allclose(transform.dense().forward(x), naive, atol=1e-12)
    assert np.vdot(y, transform.forward(x)) == pytest.approx(np.vdot(transform.adjoint(y), x), rel=1e-7)


@pytest.mark.parametrize("method", ["maco", "maco-lcqp", "iqml"])
def test_each_method_ends_alike_with_and_without_a_matrix(noise, rng, method):
    mask = np.ones((8, 8), bool)
    transform = Transform(1 + 0.5 * noise(64, 2), mask, rng.uniform(-0.5, 0.5, (8, 2)))
    target = transform.forward(np.exp(2j * np.pi * rng.random(16))) + 0.2 * noise(64)
    histories = []
    for operator in transform, transform.dense():
        problem = EnvelopeProblem(Fit(operator, target, np.ones(64), 0.01), first_differences(8, 2), 0.1)
        histories.append(problem.iterate(problem.begin(), method, 300, 1e-9).history)
    assert histories[0][-1] == pytest.approx(histories[1][-1], rel=1e-6)
    assert histories[0][-1] < 0.9 * histories[0][0]


def test_the_diagonal_bound_lies_above_the_fit(noise, rng):
    transform = Transform(noise(100, 2), np.ones((10, 10), bool), 0.5 * rng.uniform(-1, 1, (40, 2)) ** 3)
    target, weights = noise(100), rng.random(100)
    gram = Fit(transform.dense(), target, weights).gram
    assert np.linalg.eigvalsh(np.diag(Fit(transform, target, weights).bound) - gram).min() > 0
