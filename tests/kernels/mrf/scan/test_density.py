import numpy as np
import pytest

from spinsmith_kernels.mrf.scan import density
from spinsmith_kernels.mrf.scan.density import covered_area, density_weights


def spokes(count, samples):
    return np.exp(1j * np.pi * np.arange(count) / count)[:, None] * np.linspace(-0.5, 0.5, samples)


def test_cartesian_samples_each_stand_for_one_cell():
    axis = np.arange(-8, 8) / 16
    weights = density_weights(axis[:, None] + 1j * axis)
    np.testing.assert_allclose(weights[1:-1, 1:-1], 1 / 256, rtol=1e-3)
    assert weights.sum() == pytest.approx(1, rel=0.03)


def test_radial_weights_are_a_ramp_and_spokes_share_the_centre():
    k = spokes(40, 41)
    expected = np.where(k == 0, 1 / 160, np.abs(k)) * np.pi / 40 / 40
    np.testing.assert_allclose(density_weights(k)[:, 1:-1], expected[:, 1:-1], rtol=0.01)


def test_pooling_the_samples_of_a_long_trajectory_keeps_the_area_of_each_ring(monkeypatch):
    monkeypatch.setattr(density, "_MOST_PLACES", 3000)
    k = spokes(101, 200)
    rings = np.bincount((np.abs(k).ravel() * 10).astype(int), density_weights(k).ravel())[:4]
    np.testing.assert_allclose(rings, np.pi * np.diff((np.arange(5) / 10) ** 2), rtol=0.03)


def test_spokes_cover_a_disc():
    assert covered_area(spokes(60, 11)) == pytest.approx(np.pi / 4, rel=1e-3)


@pytest.mark.parametrize("function", [density_weights, covered_area])
def test_samples_on_one_line_are_refused(function):
    with pytest.raises(ValueError, match="one line"):
        function(np.linspace(-0.5, 0.5, 20) * 1j)


@pytest.mark.parametrize(
    "arm", [np.linspace(0, 0.5, 150) * np.exp(9j * np.linspace(0, 1, 150)), np.arange(40) / 80]
)
def test_turned_arms_get_the_weights_of_the_whole_diagram(arm):
    k = arm * np.exp(2j * np.pi * (5 * np.arange(24) % 24) / 24)[:, None]
    np.testing.assert_allclose(density_weights(k), density_weights(k.ravel()).reshape(k.shape), rtol=0.02)
