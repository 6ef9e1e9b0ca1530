import numpy as np
import pytest

from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.hardware.gradients import strength_in_bands

DELAYS, WIDTH = np.array([[3e-6], [-2e-6], [7e-6]]), 15e-6
TIMES, HZ = np.arange(-200, 800, 10) * 1e-6, np.linspace(-35e3, 35e3, 1401)
TAPS = np.exp(-(((TIMES - DELAYS) / WIDTH) ** 2) / 2) * 10e-6 / WIDTH / np.sqrt(2 * np.pi)


def spectrum(hz):
    return np.exp(-2j * np.pi * hz * DELAYS - (2 * np.pi * hz * WIDTH) ** 2 / 2)


@pytest.mark.parametrize(
    "response",
    [
        GradientResponse.in_time(TAPS, TIMES),
        GradientResponse.in_time(TAPS.T, TIMES),
        GradientResponse.of_spectrum(spectrum(HZ).T, HZ),
        GradientResponse.of_spectrum(spectrum(HZ[700:]), HZ[700:]),
        GradientResponse.of_spectrum(spectrum(np.fft.fftfreq(1000, 1e-5)), np.fft.fftfreq(1000, 1e-5)),
    ],
)
def test_every_form_of_a_response_has_its_analytic_spectrum(response):
    hz = np.linspace(0, 12e3, 50)
    np.testing.assert_allclose(response.spectrum(hz), spectrum(hz), atol=1e-3)
    taps = response.amplifier().taps(1e-5)
    lags = 1e-5 * (np.arange(len(taps)) - len(taps) // 2)
    assert np.sqrt(taps @ lags**2) == pytest.approx(WIDTH, rel=0.1)


@pytest.mark.parametrize(
    ("read", "response", "axis", "field", "words"),
    [
        ("in_time", np.abs(spectrum(HZ)), 1e-5 * np.arange(-700, 701), "response", "gains of"),
        ("in_time", spectrum(HZ), 1e-5 * np.arange(1401), "response", "is a spectrum"),
        ("in_time", TAPS, TIMES / 1e6, "time_us", "check its unit"),
        ("in_time", TAPS, TIMES - TIMES[0], "time_us", "from the impulse"),
        ("in_time", TAPS[:2], TIMES, "response", "for the coils x, y and z"),
        ("of_spectrum", spectrum(HZ), HZ / 1e3, "frequency_hz", "in hertz"),
        ("of_spectrum", 100 * spectrum(HZ), HZ, "response", "near 1"),
    ],
)
def test_a_response_in_another_form_or_unit_is_refused(read, response, axis, field, words):
    with pytest.raises(FieldError, match=words) as caught:
        getattr(GradientResponse, read)(response, axis)
    assert caught.value.field == field


def test_a_turning_gradient_is_strongest_at_its_own_frequency():
    peak, shares = strength_in_bands(
        np.exp(2j * np.pi * 600e-5 * np.arange(2000)), 1e-5, ((550, 650), (1000, 1200))
    )
    assert peak == pytest.approx(600, abs=3)
    assert shares == pytest.approx([1, 0], abs=0.05)
