import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.measurability import BRAIN
from spinsmith_kernels.mrf.signal.fisher import cramer_rao, information, linear_fit, unit_variance
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues

TIMES = np.linspace(0.01, 2, 60)


class Recovery(SignalModel):
    """An inversion recovery that turns with the off-resonance. Its frames all decay alike, which the density hides."""

    def signals(self, tissues):
        t1, t2, b1, hertz = (tissues.values[name][:, None] for name in ("t1", "t2", "b1", "off_resonance"))
        return (1 - 2 * b1 * np.exp(-TIMES / t1)) * np.exp(-0.01 / t2 - 2j * np.pi * hertz * TIMES / 100)


def exact_slopes(tissue):
    signal = Recovery().signals(tissue)[0]
    (t1,), (t2,), (b1,) = tissue.t1, tissue.t2, tissue.b1
    outer, decay = signal / (1 - 2 * b1 * np.exp(-TIMES / t1)), np.exp(-TIMES / t1)
    slopes = {
        "t1": -2 * b1 * TIMES / t1**2 * decay * outer,
        "t2": 0.01 / t2**2 * signal,
        "b1": -2 * decay * outer,
        "off_resonance": -2j * np.pi * TIMES / 100 * signal,
    }
    return signal, slopes


def test_the_jacobian_is_the_derivative_by_each_named_quantity():
    tissues, names = (
        Tissues([0.8, 1.4], [0.04, 0.06], b1=0.9, off_resonance=[3, -7]),
        ["b1", "off_resonance", "t2", "t1"],
    )
    for index, found in enumerate(Recovery().jacobian(tissues, names)):
        expected = exact_slopes(tissues[[index]])[1]
        np.testing.assert_allclose(found, [expected[name] for name in names], rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("names", [["t1"], ["t1", "b1"], ["off_resonance", "b1", "t1"]])
def test_the_bound_is_that_of_a_least_squares_fit_of_any_unknowns(names):
    tissue = Tissues([0.8], 0.04, b1=0.9, off_resonance=5)
    signal, slopes = exact_slopes(tissue)
    columns = np.array(
        [*(slopes[name] * (0.8 if name == "t1" else 1) for name in names), signal, 1j * signal]
    )
    expected = np.linalg.norm(
        np.linalg.pinv(np.hstack([columns.real, columns.imag]).T), axis=1
    ) * np.linalg.norm(signal)
    np.testing.assert_allclose(cramer_rao(Recovery(), tissue, names)[0], expected[: len(names)], rtol=2e-3)


def test_a_quantity_that_only_scales_the_signal_cannot_be_told():
    bounds = cramer_rao(Recovery(), BRAIN, ["t1", "t2"])
    assert bounds[:, 0].max() < 10 < 1e5 < bounds[:, 1].min()


def test_the_three_forms_of_the_bound_agree():
    signal, *slopes = np.random.default_rng(0).standard_normal((3, 40, 2)) @ [1, 1j]
    expected = np.linalg.inv(information(signal[None], np.array([slopes]))[0][0]).diagonal()
    np.testing.assert_allclose(unit_variance(signal[None], np.array([slopes]))[0], expected)
    np.testing.assert_allclose(linear_fit(signal, slopes)[1].diagonal()[:2], expected)
