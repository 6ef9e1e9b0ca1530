import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from spinsmith_kernels.mrf.recon.region_shapes import eroded, innermost, outline


@pytest.mark.parametrize("sides", [(1, 1, 1), (5, 1.2, 0.7), (0.5, 3, 1)])
@pytest.mark.parametrize("depth", [0.3, 1, 2.7])
def test_erosion_keeps_the_centres_that_are_that_far_from_every_voxel_outside(sides, depth):
    mask = gaussian_filter(np.random.default_rng(0).normal(size=(7, 12, 14)), 2) > -0.05
    mask[:, :3] = False
    gaps = np.maximum(np.abs(np.argwhere(mask)[:, None] - np.argwhere(~mask)) - 0.5, 0) * sides
    expected = np.zeros_like(mask)
    expected[mask] = np.linalg.norm(gaps, axis=2).min(axis=1) >= depth
    assert expected.any()
    np.testing.assert_array_equal(eroded(mask, sides, depth), expected)


def test_a_cube_has_its_middle_and_a_pixel_its_four_edges():
    assert innermost(np.pad(np.ones((3, 5, 5), bool), ((1, 0), (2, 0), (0, 4)))) == (2, 4, 2)
    edges = outline(np.array([[False, False, True]]))
    assert sorted(edges.mean(axis=1).tolist()) == [[1.5, 0], [2, -0.5], [2, 0.5], [2.5, 0]]
