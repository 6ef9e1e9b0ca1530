from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_kernels.mrf.design.bounds import PowerLimit, ScheduleBounds, TimeBudget, TimedSchedule
from spinsmith_kernels.mrf.design.parametrisation import ControlPoints, MovableKnots
from tests.kernels.mrf.small_scan import wavy_schedule

LIMITS = ScheduleBounds(150, (0.05, 1.3), (-2.0, 2.0), (0.01, 0.1), 0.002, duration=2.6)
STRICT = replace(
    LIMITS,
    flip_step=0.02,
    power=PowerLimit(mean=20.0, fixed=10.0, shortest=1.6),
    timings=np.array([[0.02, 0.4], [0.03, 0.12]]),
    budgets=(TimeBudget(slice(75, None), [0], 0.5), TimeBudget(slice(0, 75), [1], 0.3)),
)


@given(st.lists(st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0, 1), min_size=30, max_size=30))
def test_every_point_keeps_the_limits_even_with_coinciding_knots_and_on_the_raster(x):
    schedule = MovableKnots(LIMITS, 6).schedule(np.array(x))
    rounded = LIMITS.rounded(schedule, 1e-4, 1e-5)
    assert LIMITS.holds(schedule)
    assert LIMITS.holds(rounded)
    assert rounded.tr * 1e5 == pytest.approx(np.round(rounded.tr * 1e5), abs=1e-6)
    assert np.abs(rounded.tr - schedule.tr).max() <= 1e-5


@given(st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0, 1), min_size=32, max_size=32))
def test_every_point_keeps_the_flips_step_the_power_and_each_heartbeat(shares):
    knots, points = MovableKnots(STRICT, 6), ControlPoints(STRICT, 21)
    for design in knots.schedule(np.array(shares)), points.schedule(shares * points.upper):
        for each in design, STRICT.rounded(design, 1e-4, 1e-5):
            extra = each.timings - [0.02, 0.03]
            longer = [np.sum(each.tr[75:] - 0.01) + extra[0], np.sum(each.tr[:75] - 0.01) + extra[1]]
            assert np.all(np.array(longer) <= [0.5 + 1e-9, 0.3 + 1e-9])
            assert np.abs(np.diff(each.flip)).max() <= 0.02 + 1e-9
            assert np.sum(each.flip**2) + 10 <= 20 * (1.6 + longer[0])
            assert STRICT.holds(each)


def test_a_schedule_beyond_a_limit_is_noticed():
    design, loose = (
        TimedSchedule(*astuple(wavy_schedule())),
        ScheduleBounds(150, (0, 1.3), (0, 0), (0.01, 0.1), 0.002),
    )
    assert loose.holds(design)
    for change in (
        {"duration": 2.0},
        {"flip": (0, 1.0)},
        {"flip_step": 0.01},
        {"power": PowerLimit(10, 0, 1.5)},
    ):
        assert not replace(loose, **change).holds(design)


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


@pytest.mark.parametrize("limits", [LIMITS, STRICT])
@pytest.mark.parametrize("reach", [0.01, 1.0])
def test_the_adjoint_matches_finite_differences_inside_the_limits_and_on_them(reach, limits):
    rng, space = np.random.default_rng(0), ControlPoints(limits)
    x, step = reach * space.upper * rng.random(len(space.upper)), 1e-6 * rng.normal(size=len(space.upper))
    curves, timings = (
        rng.normal(size=(3, 150)) * [[1], [1], [100]],
        100 * rng.normal(size=len(limits.timings)),
    )
    after, before = (
        np.sum(curves * [s.flip, s.phase, s.tr]) + timings @ s.timings
        for s in map(space.schedule, (x + step, x - step))
    )
    design = space.schedule(x)
    if limits is LIMITS:
        assert (design.duration == pytest.approx(2.6)) == (reach == 1)
    else:
        assert (np.sum(design.flip**2) > 31) == (reach == 1)
    assert space.schedule_adjoint(x, (curves, timings)) @ step == pytest.approx(
        (after - before) / 2, rel=1e-5
    )
