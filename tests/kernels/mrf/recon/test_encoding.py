from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf.recon import encoding as module
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.scan.sampling import Sampling
from tests.kernels.mrf.scan.test_nufft import fourier_matrix


def noise(rng, *shape):
    return (rng.standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


def scan(shape, *, real, rank=3, frames=11, arms=4):
    """An encoding, and the same as a matrix from images to weighted samples."""
    rng = np.random.default_rng(0)
    k = rng.uniform(-0.5, 0.5, (arms, 15, 2)) @ [1, 1j]
    weights, basis = rng.uniform(0.5, 2, k.shape), noise(rng, rank, frames)
    basis = basis.real.copy() if real else basis
    matrix = np.vstack([np.kron(basis[:, t], fourier_matrix(k[t % arms], shape)) for t in range(frames)])
    return (
        Encoding(Sampling.of(k, frames), weights, basis, shape),
        matrix,
        np.resize(weights, (frames, 15)).ravel(),
    )


def error(found, expected):
    return np.linalg.norm(found.ravel() - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("real", [True, False])
def test_forward_and_adjoint_equal_the_matrix_of_a_transform_for_each_frame(real, monkeypatch):
    monkeypatch.setattr(module, "_VALUES_AT_ONCE", 200)
    encoding, matrix, weights = scan((9, 10), real=real)
    rng = np.random.default_rng(1)
    images, samples = noise(rng, 3, 9, 10), noise(rng, 11, 15)
    assert error(encoding.forward(images), matrix @ images.ravel()) < 1e-5
    assert error(encoding.adjoint(samples), matrix.conj().T @ (weights * samples.ravel())) < 1e-5
    assert encoding.energy(samples) == pytest.approx(weights @ np.abs(samples.ravel()) ** 2)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(4, 5), (16, 16), (21, 35), (56, 43), (57, 8), (5, 230)])
@pytest.mark.parametrize(
    ("few_samples", "accuracy"), [(0, 1e-5), (100, 2e-4)], ids=["convolution", "samples"]
)
def test_normal_operator_equals_the_matrix_product(shape, real, few_samples, accuracy, monkeypatch):
    monkeypatch.setattr(module, "_FEW_SAMPLES", few_samples)
    encoding, matrix, weights = scan(shape, real=real)
    rng = np.random.default_rng(2)
    images, maps = noise(rng, 3, *shape), noise(rng, 2, *shape)
    expected = sum(
        coil.conj() * (matrix.conj().T @ (weights * (matrix @ (coil * images).ravel()))).reshape(images.shape)
        for coil in maps
    )
    assert error(encoding.normal(maps)(images), expected.ravel()) < accuracy


@pytest.mark.parametrize("times", [None, np.linspace(0, 6e-3, 15)[None]], ids=["plain", "time segments"])
@pytest.mark.parametrize("values_at_once", [200, 10**6])
def test_a_rank_too_high_for_the_convolution_goes_through_the_samples(times, values_at_once, monkeypatch):
    for name, value in {"MOST_KERNEL_BYTES": 0, "_FEW_SAMPLES": 0, "_VALUES_AT_ONCE": values_at_once}.items():
        monkeypatch.setattr(module, name, value)
    rng, (encoding, _, _) = np.random.default_rng(2), scan((9, 10), real=False, rank=11)
    if times is not None:
        encoding = replace(encoding, off_resonance=OffResonance(rng.uniform(-400, 400, (9, 10)), times))
    images, maps = noise(rng, 11, 9, 10), noise(rng, 3, 9, 10)
    expected = sum(coil.conj() * encoding.adjoint(encoding.forward(coil * images)) for coil in maps)
    assert error(encoding.normal(maps)(images), expected.ravel()) < 2e-4


def test_the_norm_is_that_of_the_matrix():
    encoding, matrix, weights = scan((8, 8), real=True)
    expected = np.linalg.norm(np.sqrt(weights)[:, None] * matrix, 2) ** 2
    assert encoding.norm(np.random.default_rng(0)) == pytest.approx(expected, rel=0.05)


def test_arms_that_repeat_are_transformed_once():
    k = noise(np.random.default_rng(0), 3, 5)[[0, 1, 0, 2, 1]]
    sampling = Sampling.of(k, 7)
    assert len(sampling.k) == 3
    np.testing.assert_array_equal(sampling.k[sampling.arm], k[np.arange(7) % 5])


def test_given_weights_are_brought_to_the_scale_of_computed_ones():
    axis = np.arange(-32, 32) / 64
    sampling = Sampling.of(axis[:, None] + 1j * axis, 128)
    assert sampling.weights(np.full((64, 64), 3e7)).sum() == pytest.approx(sampling.weights().sum(), rel=0.04)


@pytest.mark.parametrize("echoes", [np.zeros(1), np.linspace(0, 2e-3, 11)], ids=["one TE", "many TEs"])
def test_off_resonance_turns_each_sample_by_its_own_time(echoes):
    plain, matrix, weights = scan((9, 10), real=True)
    rng, times = np.random.default_rng(3), echoes[:, None] + np.linspace(0, 6e-3, 15)
    hz, images, samples = rng.uniform(-40, 150, (9, 10)), noise(rng, 3, 9, 10), noise(rng, 11, 15)
    matrix = matrix * np.exp(-2j * np.pi * np.outer(np.broadcast_to(times, (11, 15)), np.tile(hz.ravel(), 3)))
    encoding, product = replace(plain, off_resonance=OffResonance(hz, times)), matrix @ images.ravel()
    assert error(encoding.forward(images), product) < 4e-3
    assert error(encoding.adjoint(samples), matrix.conj().T @ (weights * samples.ravel())) < 4e-3
    assert error(encoding.normal(np.ones((1, 9, 10)))(images), matrix.conj().T @ (weights * product)) < 4e-3


def test_the_noise_gain_is_that_of_gridded_white_noise():
    plain, _, weights = scan((8, 8), real=True, rank=1)
    encoding = replace(plain, basis=np.full((1, 11), 11**-0.5))
    assert encoding.noise_gain == pytest.approx(np.linalg.norm(weights) / 11**0.5)


def test_balanced_gridding_does_not_alias_when_some_arms_have_most_of_the_signal():
    axis, images = np.arange(-4, 4) / 8, noise(np.random.default_rng(0), 1, 8, 8)
    sampling, course = Sampling.of(axis[:, None] + 1j * axis, 24), np.where(np.arange(24) < 3, 3.0, 1.0)
    encoding = Encoding(sampling, np.full((8, 8), 1 / 8), course[None] / np.linalg.norm(course), (8, 8))
    plain, even = (each.adjoint(encoding.forward(images)) for each in (encoding, encoding.balanced()))
    assert error(even, images.ravel()) < 0.1 < 0.5 < error(plain, images.ravel())
