import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_kernels.hardware.gradients import GradientSystem, follow

SYSTEM = GradientSystem(max_gradient=1.7e6, max_slew=6e9, raster=1e-5)


def assert_within_limits(waveform):
    assert np.abs(waveform).max() <= SYSTEM.max_gradient * (1 + 1e-6)
    assert np.abs(np.diff(waveform)).max() <= SYSTEM.max_slew * SYSTEM.raster * (1 + 1e-6)


@given(st.floats(-5000, 5000))
def test_the_shortest_trapezoid_is_within_three_steps_of_the_analytic_time(area):
    shape = SYSTEM.shortest(area)
    top = min(np.sqrt(abs(area) * SYSTEM.max_slew), SYSTEM.max_gradient)
    least = abs(area) / top + top / SYSTEM.max_slew if top else 0
    assert shape.waveform().sum() * SYSTEM.raster == pytest.approx(area)
    assert shape.steps * SYSTEM.raster <= least + 3 * SYSTEM.raster
    assert_within_limits(np.pad(shape.waveform(), 1))


@given(st.complex_numbers(max_magnitude=1000), st.complex_numbers(max_magnitude=SYSTEM.max_gradient))
def test_a_rewinder_comes_to_rest_at_the_centre(k, gradient):
    waveform = SYSTEM.rewind(k, gradient)
    assert k + waveform.sum() * SYSTEM.raster == pytest.approx(0, abs=1e-9)
    assert_within_limits(np.concatenate([[gradient], waveform, [0]]))


def test_a_circle_in_k_space_gives_a_rotating_gradient():
    times, rate = 4e-6 * np.arange(251), 2 * np.pi * 1000
    (gradient,), (start,) = follow(100 * np.exp(1j * rate * times)[None], times, SYSTEM.raster)
    middles = (np.arange(100) + 0.5) * SYSTEM.raster
    assert start == pytest.approx(100)
    assert gradient == pytest.approx(100j * rate * np.exp(1j * rate * middles), rel=2e-4)
