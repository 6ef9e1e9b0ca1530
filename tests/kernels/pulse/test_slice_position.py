import numpy as np
import pytest

from spinsmith_kernels.pulse.slice_position import followed_position

TIME = np.linspace(-1, 1, 40)


@pytest.mark.parametrize("position", [0.0, 0.004, -0.05])
@pytest.mark.parametrize(
    "steps",
    [np.full(39, 50.0), np.full(39, -50.0), 20 + 30 * TIME[1:] ** 2],
    ids=["flat", "negative", "verse"],
)
def test_a_sinc_is_found_where_its_carrier_puts_it(position, steps):
    """The furthest slice turns by 2.5 radians a sample, which doubled angles alone would alias."""
    rf = np.outer(np.sinc(4 * TIME) * np.exp(-1j * position * np.r_[0, np.cumsum(steps)]), [1, 0.5j])
    assert followed_position(rf, steps) == pytest.approx(position, abs=1e-12)
