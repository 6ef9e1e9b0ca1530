import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from spinsmith_kernels.mrf.design.knots import spline_through


@pytest.mark.parametrize("places", [[], [0.3], [0.9, 0.2, 0.5, 0.21], [0.0, 0.4, 0.4, 0.4, 1.0]])
def test_the_spline_is_scipys_through_the_sorted_and_parted_knots(places):
    places, knots = np.array(places, float), len(places) + 2
    heights, order, gap = (
        np.random.default_rng(0).random(knots),
        np.argsort(places, kind="stable"),
        0.02 / knots,
    )
    at = np.r_[0, places[order], 1] * (1 - gap * (knots - 1)) + gap * np.arange(knots)
    expected = CubicSpline(at, heights[np.r_[0, order + 1, -1]], bc_type="natural")(np.linspace(0, 1, 97))
    np.testing.assert_allclose(spline_through(heights, places, 97), expected, atol=1e-10)
