import numpy as np
import pytest

from spinsmith_workers.framework.spec import FieldError, Section, SpecError, validate
from spinsmith_workers.sections.scanner import Scanner, following_scanner


class Flat(Section):
    max_b1_ut: float = 18
    max_gradient_mt_per_m: float = 40
    gradient_raster_us: float = 10
    scanner: Scanner = Scanner()


def test_what_a_spec_leaves_out_is_the_scanners_and_its_dump_means_the_same():
    given = {"max_gradient_mt_per_m": 80, "gradient_raster_us": 6.4, "scanner": {"max_b1_ut": 13}}
    spec = following_scanner(Flat.model_validate(given))
    assert (spec.max_b1_ut, spec.scanner.max_gradient_mt_per_m, spec.scanner.rf_raster_us) == (13, 80, 6.4)
    assert following_scanner(Flat.model_validate(spec.model_dump())).model_dump() == spec.model_dump()
    assert following_scanner(Flat()).max_b1_ut == 18


def test_a_limit_beyond_the_stated_scanners_is_refused():
    with pytest.raises(FieldError, match="is 18, but the scanner's is 13"):
        following_scanner(Flat.model_validate({"max_b1_ut": 18, "scanner": {"max_b1_ut": 13}}))


def test_a_measured_exponential_is_its_time_constant():
    response = {"impulse_response": np.exp(-np.arange(600) / 50).tolist(), "dt_us": 1}
    measured, stated = (
        validate(Scanner, {"amplifier": each}, None).amplifier.model().taps(1e-5)
        for each in (response, {"time_constant_us": 50})
    )
    np.testing.assert_allclose(measured, stated, atol=2e-3)


def test_a_scanners_spectrum_is_its_amplifier_and_is_not_taken_for_a_response_in_time():
    hz = np.linspace(-35e3, 35e3, 1401)
    spectra = np.exp(-((2e-6 * np.pi * np.outer(hz, [5, 5, 30])) ** 2) / 2 - 2e-5j * hz[:, None])
    parts = {"real": spectra.real.tolist(), "imag": spectra.imag.tolist()}
    girf = validate(Scanner, {"girf": {"response": parts, "frequency_hz": hz.tolist()}}, None)
    gaussian = {"impulse_response": np.exp(-((np.arange(-150, 151) / 30) ** 2) / 2).tolist(), "dt_us": 1}
    expected = validate(Scanner, {"amplifier": gaussian}, None).slice_amplifier.taps(2e-5)
    found = girf.slice_amplifier.taps(2e-5)
    np.testing.assert_allclose(
        found[(len(found) - len(expected)) // 2 :][: len(expected)], expected, atol=5e-3
    )
    for response in (
        parts,
        np.abs(spectra).tolist(),
        np.abs(spectra[:, 2]).tolist(),
        np.abs(spectra[700:, 2]).tolist(),
    ):
        with pytest.raises(SpecError, match=r"amplifier\.impulse_response: .* as scanner\.girf"):
            validate(Scanner, {"amplifier": {"impulse_response": response, "dt_us": 10}}, None)


@pytest.mark.parametrize(
    ("amplifier", "field"),
    [
        ({"time_constant_us": 35e-6}, "time_constant_us"),
        ({"dt_us": 1}, "dt_us"),
        ({"impulse_response": [1, 2]}, "dt_us"),
        ({"impulse_response": [1, -1], "dt_us": 1}, "impulse_response"),
        ({"impulse_response": [1], "dt_us": 1, "time_constant_us": 3}, "time_constant_us"),
    ],
)
def test_a_bad_amplifier_names_its_field(amplifier, field):
    with pytest.raises(SpecError, match=f"^amplifier.{field}: "):
        validate(Scanner, {"amplifier": amplifier}, None)
