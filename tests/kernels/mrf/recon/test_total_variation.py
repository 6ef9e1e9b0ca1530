import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.total_variation import REACH, denoise, no_dual, phase_links
from tests.kernels.mrf.recon.test_encoding import noise


def settled(images, weight, links):
    dual = no_dual(images)
    for _ in range(1500):
        found, dual = denoise(images, weight, links, dual)
    return found


def test_no_small_move_lowers_the_penalised_distance():
    rng = np.random.default_rng(0)
    images, links = noise(rng, 3, 5, 7), np.exp(1j * rng.uniform(-1, 1, (2, 5, 7))).astype(np.complex64)

    def cost(x):
        down, across = links[0, :-1] * x[:, 1:] - x[:, :-1], links[1, :, :-1] * x[:, :, 1:] - x[:, :, :-1]
        variation = sum(np.linalg.norm(steps, axis=0).sum() for steps in (down, across))
        return np.linalg.norm(x - images) ** 2 / 2 + 0.5 * variation

    found = settled(images, 0.5, links).astype(complex)
    moves = 1e-3 * np.eye(images.size).reshape(-1, *images.shape)
    assert min(cost(found + sign * move) for move in moves for sign in (1, -1, 1j, -1j)) > cost(found) - 1e-7


def test_an_edge_shrinks_by_the_weight_over_the_widths_on_its_sides():
    images = np.zeros((2, 4, 10), np.complex64)
    images[:, :, 4:] = np.array([3, 4j])[:, None, None]
    found = settled(images, 0.6, np.ones((2, 4, 10), np.complex64))
    assert np.linalg.norm(found[:, 0, 5] - found[:, 0, 2]) == pytest.approx(5 - 0.6 / 4 - 0.6 / 6, rel=1e-4)


def test_a_ramp_of_phase_is_no_variation():
    rows, columns = np.indices((40, 40))
    images = (np.array([1, 0.3])[:, None, None] * np.exp(0.4j * rows - 0.25j * columns)).astype(np.complex64)
    inner = np.s_[:, 8:-8, 8:-8]
    np.testing.assert_allclose(settled(images, 0.3, phase_links(images))[inner], images[inner], atol=0.02)


def test_in_a_volume_no_small_move_lowers_it_either():
    rng = np.random.default_rng(0)
    images, links = noise(rng, 4, 2, 3, 5), np.exp(1j * rng.uniform(-1, 1, (4, 3, 3, 5))).astype(np.complex64)

    def cost(x):
        down = links[:, :1, :-1] * x[:, :, 1:] - x[:, :, :-1]
        across = links[:, 1:2, :, :-1] * x[..., 1:] - x[..., :-1]
        deeper = links[:-1, 2:] * x[1:] - x[:-1]
        variation = sum(np.linalg.norm(steps, axis=1).sum() for steps in (down, across, deeper))
        return np.linalg.norm(x - images) ** 2 / 2 + 0.3 * variation

    found = settled(images, 0.3, links).astype(complex)
    moves = 1e-3 * np.eye(images.size).reshape(-1, *images.shape)
    assert min(cost(found + sign * move) for move in moves for sign in (1, -1, 1j, -1j)) > cost(found) - 1e-7


def test_a_slab_with_the_planes_round_it_takes_the_step_of_the_whole():
    rng = np.random.default_rng(0)
    images = noise(rng, 12, 2, 4, 5)
    links, wide = phase_links(images), slice(5 - REACH, 7 + REACH)
    dual = denoise(images, 2.0, links, no_dual(images))[1]
    wholes, parts = denoise(images, 2.0, links, dual), denoise(images[wide], 2.0, links[wide], dual[wide])
    for whole, part in zip(wholes, parts, strict=True):
        np.testing.assert_array_equal(part[REACH:-REACH], whole[5:7])
