import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.volume.encoding import Points, VolumeEncoding
from tests.kernels.mrf.recon.test_encoding import noise


def scan(shape, rank, count=300, frames=11):
    """An encoding, and the same as a matrix from images (planes, rank, rows, columns) to its samples."""
    rng = np.random.default_rng(0)
    k, frame = rng.uniform(-0.5, 0.5, (count, 3)).astype(np.float32), rng.integers(frames, size=count)
    k[:3] = [[0, 0, 0], [0.5, -0.5, 0.5], [0.7, 0, 0]]
    basis, coil = noise(rng, rank, frames), noise(rng, *shape)
    points = Points.of(k, frame, basis, shape)
    voxels = np.moveaxis(np.indices(shape), 0, 3) - np.floor_divide(shape, 2)
    waves = coil * np.exp(-2j * np.pi * np.einsum("sa,prca->sprc", k, voxels))
    matrix = np.einsum("sprc,ns->spnrc", waves, basis[:, frame]).reshape(count, -1)
    return VolumeEncoding(points, basis), coil, matrix[points.order]


CASES = [((8, 8, 8), 3), ((5, 13, 20), 8), ((12, 7, 9), 11), ((2, 3, 95), 2), ((100, 2, 3), 1)]


@pytest.mark.parametrize(("shape", "rank"), CASES)
def test_the_samples_are_those_of_direct_sums(shape, rank):
    encoding, coil, matrix = scan(shape, rank)
    images = noise(np.random.default_rng(1), shape[0], rank, *shape[1:])
    found, wanted = encoding.forward([images], coil), matrix @ images.ravel()
    assert np.linalg.norm(found - wanted) < 0.01 * np.linalg.norm(wanted)
    np.testing.assert_array_equal(encoding.forward([images[:1], images[1:]], coil), found)


@pytest.mark.parametrize(("shape", "rank"), CASES)
def test_the_adjoint_is_one(shape, rank):
    (encoding, coil, matrix), rng = scan(shape, rank), np.random.default_rng(1)
    images, samples = noise(rng, shape[0], rank, *shape[1:]), noise(rng, len(matrix))
    there, back = encoding.forward([images], coil), encoding.adjoint(samples, coil)
    size = np.linalg.norm(there) * np.linalg.norm(samples)
    assert abs(np.vdot(samples, there) - np.vdot(back, images)) < 1e-5 * size


def test_a_sample_beyond_the_matrix_is_left_out():
    assert sorted(scan((8, 8, 8), 1)[0].points.order) == [0, 1, *range(3, 300)]


def test_where_samples_are_dense_their_weights_undo_the_density():
    shape, rng = (10, 12, 14), np.random.default_rng(0)
    k = np.vstack([rng.uniform(-0.5, 0.5, (150_000, 3)), rng.normal(0, 0.05, (50_000, 3))]).astype(np.float32)
    basis = np.ones((1, 1), np.complex64)
    encoding = VolumeEncoding(Points.of(k, np.zeros(len(k), int), basis, shape), basis)
    images = np.zeros((10, 1, 12, 14), np.complex64)
    images[3:7, :, 4:8, 4:9] = 1
    assert np.linalg.norm(encoding.normal(images) - images) < 0.15 * np.linalg.norm(images)
