import numpy as np
import pytest

from spinsmith_kernels.hardware.amplifier import Amplifier, filtered, filtered_adjoint


def test_a_sine_follows_the_first_order_transfer_function_less_its_delay():
    lag, step, omega = 35e-6, 2e-6, 2 * np.pi * 4e3
    wave = np.exp(1j * omega * step * np.arange(1000))
    played = filtered(wave.real, Amplifier.first_order(lag).taps(step))
    expected = wave * np.exp(1j * omega * lag) / (1 + 1j * omega * lag)
    np.testing.assert_allclose(played[300:700], expected.real[300:700], atol=1e-3)


@pytest.mark.parametrize(
    "amplifier", [Amplifier(), Amplifier.first_order(0), Amplifier((0, 0, 0, 7.0), 3e-6)]
)
def test_gain_and_delay_alone_change_nothing(amplifier):
    gradient = np.random.default_rng(0).normal(size=30)
    np.testing.assert_allclose(filtered(gradient, amplifier.taps(1e-5)), gradient, atol=1e-12)


def test_the_filter_has_its_adjoint():
    (x, y), taps = np.random.default_rng(1).normal(size=(2, 25)), Amplifier.first_order(5e-5).taps(1e-5)
    assert y @ filtered(x, taps) == pytest.approx(filtered_adjoint(y, taps) @ x)
