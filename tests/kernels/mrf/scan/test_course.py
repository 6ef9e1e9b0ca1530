import numpy as np
import pytest

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.mrf.scan.concomitant import concomitant_turns
from spinsmith_kernels.mrf.scan.course import Course, Lag
from spinsmith_kernels.mrf.scan.radial import spokes
from spinsmith_kernels.mrf.scan.spiral import Spiral

ARMS, DWELL = Spiral(matrix=64, arms=6, centre_arms=6, edge_arms=6).trajectory(), 4e-6


def test_each_coil_convolves_its_own_share_of_an_oblique_readout():
    rng, course = np.random.default_rng(0), Course.of_samples(ARMS, DWELL)
    taps = rng.random((3, 9))
    taps /= taps.sum(axis=1, keepdims=True)
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0][:2]
    played = course.through(
        GradientResponse.in_time(taps, DWELL * np.arange(-3, 6)), axes * [[1e-3], [2e-3]]
    ).samples
    for arm, found in zip(course.k, played, strict=True):
        on_coils = axes.T @ [arm.real / 1e-3, arm.imag / 2e-3]
        x, y = axes @ [np.convolve(*pair)[3:][course.places] for pair in zip(on_coils, taps, strict=True)]
        np.testing.assert_allclose(found, 1e-3 * x + 2e-3j * y, atol=1e-6)


@pytest.mark.parametrize("arms", [ARMS, spokes(5, 32)], ids=["spiral", "spokes"])
def test_a_delay_of_whole_samples_moves_one_axis_along_the_readout(arms):
    course = Course.of_samples(np.vstack([arms, arms[:1]]), DWELL)
    played = course.filtered(Lag((2 * DWELL, 0), (0, 0)).spectrum(course.frequencies)).samples
    np.testing.assert_allclose(played[:-1, 2:], arms.real[:, :-2] + 1j * arms.imag[:, 2:], atol=1e-9)
    assert played[-1].tobytes() == played[0].tobytes()


def test_spokes_cross_the_centre_and_share_the_half_circle_evenly():
    k = spokes(13, 16)
    assert not k[:, 16].any()
    np.testing.assert_allclose(np.diff(np.sort((np.angle(k[:, 0]) + 1e-9) % np.pi)), np.pi / 13)
    assert np.degrees(np.angle(k[1, 0] / k[0, 0])) == pytest.approx(111.25, abs=1)


def test_the_concomitant_field_of_a_steady_gradient():
    times, places = np.arange(1001)[:, None] * 4e-6, np.array([[0.1, 0.2, 0], [0, 0, 0.1]])
    hz = GAMMA_HZ_PER_T * 0.02**2 / (2 * 0.55)
    across, along = (
        concomitant_turns(GAMMA_HZ_PER_T * 0.02 * times * axis, 4e-6, places, 0.55)
        for axis in np.eye(3)[[0, 2]]
    )
    assert across == pytest.approx([0, hz * 0.1**2 * 4e-3])
    assert along == pytest.approx([hz * (0.1**2 + 0.2**2) / 4 * 4e-3, 0])
