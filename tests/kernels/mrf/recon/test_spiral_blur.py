from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf import Spiral
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.recon.spiral_blur import SpiralBlur
from spinsmith_kernels.mrf.scan.sampling import Sampling

SIDE = 96
K = Spiral(SIDE, 0.3, 12, 6, 12).trajectory()
TIMES = np.linspace(0, 4e-3, K.shape[1])[None]
ROWS, COLUMNS = np.indices((SIDE, SIDE)) / SIDE - 0.5
FIELD = OffResonance(120 * np.exp(-((ROWS - 0.1) ** 2 + COLUMNS**2) / 0.04) - 30, TIMES)


def test_the_blur_stands_for_the_time_segments_of_the_encoding():
    image = (1.0 * (np.hypot(ROWS, COLUMNS) < 0.35) + (np.abs(ROWS - 0.1) + np.abs(COLUMNS) < 0.1))[
        None
    ].astype(np.complex64)
    plain = Encoding(Sampling.of(K, len(K)), np.ones(K.shape), np.ones((1, len(K))), (SIDE, SIDE))
    exact, weights = replace(plain, off_resonance=FIELD).forward(image), np.sqrt(np.abs(K))
    left, before = (
        np.linalg.norm(weights * (plain.forward(each) - exact))
        for each in (SpiralBlur.of(FIELD, K).forward(image), image)
    )
    assert left < 0.05 * before


def test_the_adjoint_is_one():
    blur = SpiralBlur.of(FIELD, K)
    x, y = (
        np.random.default_rng(0).standard_normal((2, 2, SIDE, SIDE, 2), np.float32).view(np.complex64)[..., 0]
    )
    assert np.vdot(y, blur.forward(x)) == pytest.approx(np.vdot(blur.adjoint(y), x), rel=1e-3)


def test_no_blur_stands_for_spokes_for_varied_echo_times_or_for_a_strong_field():
    spokes = np.outer(np.exp(1j * np.arange(9)), np.linspace(-0.5, 0.5, K.shape[1]))
    assert SpiralBlur.of(FIELD, spokes) is None
    assert SpiralBlur.of(replace(FIELD, times=TIMES + np.array([[0], [1e-3]])), K) is None
    assert SpiralBlur.of(replace(FIELD, hz=3 * FIELD.hz), K) is None
