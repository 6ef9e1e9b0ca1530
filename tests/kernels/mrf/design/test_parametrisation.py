import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_kernels.mrf.design.parametrisation import ControlPoints, MovableKnots, ScheduleBounds
from tests.kernels.mrf.small_scan import wavy_schedule

LIMITS = ScheduleBounds(150, (0.05, 1.3), (-2.0, 2.0), (0.01, 0.1), 0.002, duration=2.6)


@given(st.lists(st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0, 1), min_size=30, max_size=30))
def test_every_point_keeps_the_limits_even_with_coinciding_knots_and_on_the_raster(x):
    schedule = MovableKnots(LIMITS, 6).schedule(np.array(x))
    rounded = LIMITS.rounded(schedule, 1e-4, 1e-5)
    assert LIMITS.holds(schedule)
    assert LIMITS.holds(rounded)
    assert rounded.tr * 1e5 == pytest.approx(np.round(rounded.tr * 1e5), abs=1e-6)
    assert np.abs(rounded.tr - schedule.tr).max() <= 1e-5


def test_a_schedule_beyond_a_limit_is_noticed():
    assert not ScheduleBounds(150, (0, 1.3), (0, 0), (0.01, 0.1), 0.002, duration=2.0).holds(wavy_schedule())
    assert not ScheduleBounds(150, (0, 1.0), (0, 0), (0.01, 0.1), 0.002).holds(wavy_schedule())


def test_the_papers_space_has_2k_minus_2_variables_a_curve_in_four_types():
    types = MovableKnots(ScheduleBounds(480, (0, 1.3), (0, 0), (0.01, 0.1), 0.002), 10).types
    assert np.bincount(types).tolist() == [10, 8, 10, 8]


@pytest.mark.parametrize("space", [MovableKnots(LIMITS, 28), ControlPoints(LIMITS)])
def test_a_smooth_schedule_is_found_again(space):
    schedule = wavy_schedule(phased=True)
    found = space.schedule(space.nearest(schedule))
    assert found.flip == pytest.approx(schedule.flip, abs=0.05)
    assert found.phase == pytest.approx(schedule.phase, abs=0.05)
    assert found.tr == pytest.approx(schedule.tr, abs=3e-4)


@pytest.mark.parametrize("reach", [0.01, 1.0])
def test_the_adjoint_matches_finite_differences_with_and_without_the_duration_limit(reach):
    rng, space = np.random.default_rng(0), ControlPoints(LIMITS)
    x, step = reach * space.upper * rng.random(len(space.upper)), 1e-6 * rng.normal(size=len(space.upper))
    seeds = rng.normal(size=(3, 150)) * [[1], [1], [100]]
    after, before = (
        np.sum(seeds * [s.flip, s.phase, s.tr]) for s in map(space.schedule, (x + step, x - step))
    )
    assert (space.schedule(x).duration == pytest.approx(2.6)) == (reach == 1)
    assert space.schedule_adjoint(x, seeds) @ step == pytest.approx((after - before) / 2, rel=1e-5)
