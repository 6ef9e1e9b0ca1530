import math
from typing import get_args

import numpy as np
import pytest

from spinsmith_kernels.pulse import Pulse
from spinsmith_kernels.pulse.analysis.diagnostics import signal_at
from spinsmith_kernels.pulse.design.multistart import initial_guesses
from spinsmith_kernels.pulse.initial import slr
from spinsmith_kernels.pulse.initial.conventional import Family, InitialGuess, starting_pulse
from spinsmith_kernels.pulse.waveform import resampled

SLOW = {"samples": 900, "dt_s": 1e-5}


def hard_pulse_b(angles, turn):
    a, b = np.ones_like(turn), np.zeros_like(turn)
    for angle in angles:
        cos, sin = np.cos(abs(angle) / 2), np.exp(1j * np.angle(angle)) * np.sin(abs(angle) / 2)
        a, b = cos * a - sin.conjugate() * b * turn, sin * a + cos * b * turn
    return b


def test_inverse_slr_gives_the_polynomial_that_was_asked_for():
    b = 0.95 * slr.slice_filter(48, 1.0, 3.0, 1.0) * np.exp(0.4j * np.arange(48))
    turn = np.exp(1j * np.linspace(-np.pi, np.pi, 200))
    np.testing.assert_allclose(hard_pulse_b(slr.inverse_slr(b), turn), np.polyval(b, turn), atol=1e-5)


@pytest.mark.parametrize("real", [True, False])
def test_root_flipping_lowers_the_peak_and_keeps_the_profile(rng, real):
    b = 0.99 * slr.slice_filter(64, 2.0, 4.0, 1.0) * (1 + 2 * np.cos(1.5 * (np.arange(64) - 31.5))) + 0j
    plain, flipped = slr.inverse_slr(b), slr.flip_roots(b, real, 10, rng)
    turn = np.exp(1j * np.linspace(-np.pi, np.pi, 200))
    np.testing.assert_allclose(abs(hard_pulse_b(flipped, turn)), abs(hard_pulse_b(plain, turn)), atol=0.02)
    assert np.abs(flipped).max() < 0.7 * np.abs(plain).max()
    assert (np.abs(flipped.imag).max() < 1e-6) == real


@pytest.mark.parametrize("family", get_args(Family))
@pytest.mark.parametrize("centres", [(-0.02, 0.0, 0.02), (-0.013, 0.007)])
def test_each_family_refocuses_its_slices_and_no_more(make_problem, rng, family, centres):
    problem = make_problem(centres_m=centres, **SLOW)
    pulse = starting_pulse(problem, InitialGuess(family, 2.0), rng)
    z = np.linspace(-0.02, 0.02, 401)
    assert signal_at(problem, pulse, np.array(centres)).min() > 0.85
    assert signal_at(problem, pulse, z[problem.target.distance(z) > 3e-3]).max() < 0.05
    assert np.abs(pulse.slew_t_per_m_per_s[1:-1]).max() < 1.001 * 150


def test_families_save_what_they_are_known_for(make_problem, rng):
    problem = make_problem(centres_m=(-0.04, -0.02, 0.0, 0.02, 0.04), half_fov_m=0.05, **SLOW)
    pulses = {
        family: starting_pulse(problem, InitialGuess(family, 1.5, real=False), rng)
        for family in get_args(Family)
    }
    peak = {family: np.abs(pulse.rf_t).max() for family, pulse in pulses.items()}
    assert max(peak["superposition"], peak["root-flipped"]) < 0.7 * peak["slr"]
    assert (
        max(pulses[f].energy_t2_s for f in ("verse", "pins", "multipins")) < 0.6 * pulses["slr"].energy_t2_s
    )


def test_a_short_start_keeps_the_limits_on_peak_and_energy(make_problem, rng):
    problem = make_problem(objective="duration", samples=2000, dt_s=1e-5, max_energy_t2_s=1e-13)
    pulse = starting_pulse(problem, InitialGuess("verse", 1.5), rng)
    assert pulse.energy_t2_s == pytest.approx(1e-13, rel=0.05)
    assert np.abs(pulse.rf_t).max() < 18e-6


def test_pins_is_tried_only_where_it_adds_no_slice(make_problem):
    def families(**changes):
        return {
            guess.family
            for guess in initial_guesses(make_problem(**changes), "augmented-lagrangian", None, 24)
        }

    assert families() == set(get_args(Family))
    for changes in {"half_fov_m": 0.05}, {"guard_m": 0.02}, {"centres_m": (-0.02, 0.0, 0.013)}:
        assert not families(**changes) & {"pins", "multipins"}


def test_resampling_and_warping_keep_the_profile(make_problem, rng):
    problem = make_problem(**SLOW)
    pulse, z = starting_pulse(problem, InitialGuess("slr", 1.5), rng), np.linspace(-0.03, 0.03, 200)
    warped = resampled(pulse, 777, 0.7e-5, 1 + 0.4 * np.sin(np.linspace(0, 2 * math.pi, 900)))
    np.testing.assert_allclose(signal_at(problem, warped, z), signal_at(problem, pulse, z), atol=0.01)


def test_clipping_keeps_every_limit_and_leaves_a_legal_pulse_alone(make_problem, rng):
    limits = make_problem(end_gradients_t_per_m=(0.01, -0.02)).limits
    pulse = limits.clipped(Pulse(40e-6 * rng.normal(size=99) + 0j, 0.05 * rng.normal(size=99), 1e-5))
    assert np.abs(pulse.rf_t).max() == pytest.approx(18e-6)
    assert np.abs(pulse.slew_t_per_m_per_s).max() == pytest.approx(150)
    assert tuple(pulse.gradient_t_per_m[[0, -1]]) == (0.01, -0.02)
    np.testing.assert_allclose(limits.clipped(pulse).gradient_t_per_m, pulse.gradient_t_per_m, atol=1e-15)
