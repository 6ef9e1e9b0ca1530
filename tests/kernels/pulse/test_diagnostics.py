import math
from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.pulse import Condition, Pulse
from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.assessment import assess
from spinsmith_kernels.pulse.initial.conventional import InitialGuess, starting_pulse

GRADIENT = 5e-3


def gaussian(problem, sigma_s=2e-4):
    """At a small angle, its profile is exp(-(gamma G z sigma)^2 / 2)."""
    shape = np.exp(-0.5 * ((np.arange(200) - 99.5) * 1e-5 / sigma_s) ** 2)
    rf = shape / shape.sum() * problem.target.flip_rad / (problem.gamma * 1e-5)
    return Pulse(rf + 0j, np.full(200, GRADIENT), 1e-5)


@pytest.fixture
def small_tip(make_problem):
    return make_problem(
        centres_m=(0.0,),
        purpose="excitation",
        flip_rad=0.01,
        out_of_slice_distance_m=0.01,
        phase_error_rad=0.01,
    )


def test_width_bandwidth_and_rephasing_of_a_gaussian(small_tip):
    pulse, width_rad_per_s = gaussian(small_tip), math.sqrt(8 * math.log(2)) / 2e-4
    width_m = width_rad_per_s / (small_tip.gamma * GRADIENT)
    assert diagnostics.slice_widths_m(small_tip, pulse) == pytest.approx([width_m], rel=1e-3)
    assert diagnostics.bandwidth_hz(small_tip, pulse) == pytest.approx(
        width_rad_per_s / (2 * math.pi), rel=1e-3
    )
    assert diagnostics.rephasing_area_t_s_per_m(small_tip, pulse) == pytest.approx(-GRADIENT * 1e-3, rel=1e-3)


def test_checks_of_a_gaussian_have_their_analytic_values(small_tip):
    checks = {check.name: check for check in assess(small_tip, gaussian(small_tip))}
    inner, outer = np.exp(-0.5 * (small_tip.gamma * GRADIENT * 2e-4 * np.array([1e-3, 0.01])) ** 2)
    assert checks["in-slice error"].value == pytest.approx(1 - inner, rel=1e-2)
    assert checks["out-of-slice error"].value == pytest.approx(outer, rel=1e-2)
    missed = {name for name, check in checks.items() if not check.holds}
    assert missed == {"in-slice error", "out-of-slice error", "end gradient error"}


def test_checks_take_the_worst_condition(make_problem):
    conditions = (Condition(), Condition(b1_scale=0.8), Condition(b1_scale=1.1))
    problem = make_problem(centres_m=(0.0,), in_slice_half_width_m=0.0, conditions=conditions)
    checks = {check.name: check.value for check in assess(problem, gaussian(problem))}
    assert checks["in-slice error"] == pytest.approx(math.cos(0.8 * math.pi / 2) ** 2)


@pytest.mark.parametrize(
    ("purpose", "degrees"),
    [("refocusing", 150), ("inversion", 120), ("excitation", 20), ("excitation", 88), ("excitation", 140)],
)
def test_the_band_of_tips_ends_where_the_error_is_reached(make_problem, purpose, degrees):
    target = make_problem(purpose=purpose, flip_rad=math.radians(degrees)).target
    low, high = target.in_slice_tips()
    errors = target.error_scale * np.abs(1 - target.signal(np.sqrt(np.linspace(low, high, 99)) + 0j))
    assert low < target.tip < high
    assert [errors[0], errors[-1], errors.max()] == pytest.approx([0.03] * 3)


def test_pins_has_ghosts_on_its_lattice_and_slr_has_none(make_problem, rng):
    problem = make_problem(samples=600, dt_s=1e-5, half_fov_m=0.027)
    pins, plain = (starting_pulse(problem, InitialGuess(family, 1.5), rng) for family in ("pins", "slr"))
    assert [z for z, _ in diagnostics.ghost_slices(problem, pins)] == pytest.approx([-0.04, 0.04], abs=1e-3)
    assert diagnostics.ghost_slices(problem, plain) == []


@pytest.mark.parametrize(("purpose", "flip"), [("refocusing", 3.0), ("inversion", 2.5), ("excitation", 1.0)])
def test_bloch_equation_without_relaxation_gives_the_spin_domain_profile(make_problem, rng, purpose, flip):
    problem = make_problem(purpose=purpose, flip_rad=flip, centres_m=(-0.013, 0.007))
    pulse, z = starting_pulse(problem, InitialGuess("superposition"), rng), np.linspace(-0.02, 0.02, 21)
    relaxed = diagnostics.relaxed_signal(problem, pulse, z, 1e12, 1e12)
    np.testing.assert_allclose(relaxed, diagnostics.signal_at(problem, pulse, z), atol=1e-9)


@pytest.mark.parametrize(
    ("purpose", "expected"), [("refocusing", math.exp(-10 / 20)), ("inversion", math.exp(-10 / 50))]
)
def test_after_an_instant_pulse_the_signal_relaxes_exponentially(make_problem, purpose, expected):
    problem, rf = make_problem(purpose=purpose), np.zeros(1000, complex)
    rf[0] = math.pi / (problem.gamma * 1e-5)
    signal = diagnostics.relaxed_signal(problem, Pulse(rf, np.zeros(1000), 1e-5), np.zeros(1), 0.05, 0.02)
    assert signal == pytest.approx([expected], rel=1e-3)


def test_a_slice_of_one_point_has_no_phase_error_but_still_a_rephaser(small_tip):
    problem = replace(small_tip, target=replace(small_tip.target, in_slice_half_width_m=0.0))
    assert "phase error" not in [check.name for check in assess(problem, gaussian(problem))]
    area = diagnostics.rephasing_area_t_s_per_m(problem, gaussian(problem))
    assert area == pytest.approx(-GRADIENT * 1e-3, rel=1e-3)
