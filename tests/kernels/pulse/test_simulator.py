import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm

from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T as GAMMA
from spinsmith_kernels.pulse import Condition, Pulse, Simulation

DT = 1e-5
OFF = Condition(b1_scale=0.9, off_resonance_hz=300.0, gradient_delay_s=1.3e-5)
# Radians per step: within the series, within the polynomial, and after one and after several doublings.
ANGLES = [1e-4, 0.5, 4.0, 100.0]


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_pulse(rng, angle, samples=12):
    field = angle / (GAMMA * DT)
    pulse = Pulse(field * complex_normal(rng, samples), field * rng.normal(size=samples), DT)
    pulse.rf_t[2] = pulse.gradient_t_per_m[2] = pulse.rf_t[4] = 0
    return pulse


def moved(pulse, change, step):
    gradient = pulse.gradient_t_per_m + step * change.gradient_t_per_m
    return Pulse(pulse.rf_t + step * change.rf_t, gradient, DT)


def naive(rf, gradient, z, offset_t=0.0):
    spinors = np.tile(np.array([[1], [0j]]), (z.size, 1, 1))
    for b1, bz in zip(rf, np.outer(gradient, z) + offset_t, strict=True):
        field = np.array([[[w, b1.conjugate()], [b1, -w]] for w in bz])
        spinors = expm(0.5j * GAMMA * DT * field) @ spinors
    return spinors[..., 0].T


@pytest.mark.parametrize("angle", ANGLES)
def test_spinors_are_those_of_matrix_exponentials(rng, angle):
    pulse, z = random_pulse(rng, angle), np.linspace(-1, 1, 131)
    expected = naive(pulse.rf_t, pulse.gradient_t_per_m, z)
    np.testing.assert_allclose(Simulation(pulse, z).spinors, expected, atol=1e-10)


def test_hard_pulse_follows_the_rabi_formula():
    b1, z = 10e-6, np.linspace(-0.1, 0.1, 41)
    pulse = Pulse(np.full(100, b1 + 0j), np.full(100, 1e-3), DT)
    field = np.hypot(b1, 1e-3 * z)
    expected = (b1 / field * np.sin(GAMMA * field * pulse.duration_s / 2)) ** 2
    np.testing.assert_allclose(np.abs(Simulation(pulse, z).spinors[1]) ** 2, expected, atol=1e-11)


def test_a_condition_scales_rf_adds_a_field_and_makes_the_gradient_late(rng):
    pulse, z = random_pulse(rng, 0.5), np.linspace(-1, 1, 9)
    late = np.interp(np.arange(12) - 1.3, np.arange(12), pulse.gradient_t_per_m)
    expected = naive(0.9 * pulse.rf_t, late, z, 2 * np.pi * 300 / GAMMA)
    np.testing.assert_allclose(Simulation(pulse, z, OFF).spinors, expected, atol=1e-11)


@pytest.mark.parametrize("angle", ANGLES)
def test_adjoint_matches_finite_differences(rng, angle):
    pulse, change, z = random_pulse(rng, angle), random_pulse(rng, 1.0), np.linspace(-1, 1, 131)
    change.rf_t[2] = change.rf_t[3]
    seeds = complex_normal(rng, 2, z.size)
    ahead, behind = (Simulation(moved(pulse, change, h), z, OFF).spinors for h in (1e-5, -1e-5))
    by_rf, by_gradient = Simulation(pulse, z, OFF).adjoint(seeds)
    derivative = np.vdot(by_rf, change.rf_t).real + by_gradient @ change.gradient_t_per_m
    assert derivative == pytest.approx(np.vdot(seeds, ahead - behind).real / 2e-5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("angle", ANGLES)
def test_tangent_and_hessian_product_match_finite_differences(rng, angle):
    pulse, change, z = random_pulse(rng, angle), random_pulse(rng, 1.0), np.linspace(-1, 1, 131)
    wanted = complex_normal(rng, 2, z.size)
    here, ahead, behind = (Simulation(moved(pulse, change, h), z) for h in (0, 1e-5, -1e-5))
    tangent = here.tangent(change.rf_t, change.gradient_t_per_m)
    np.testing.assert_allclose(tangent, (ahead.spinors - behind.spinors) / 2e-5, atol=1e-6)
    # The cost is half the squared distance from the wanted spinors.
    product = here.hessian_product(change.rf_t, change.gradient_t_per_m, here.spinors - wanted, tangent)
    slopes = np.array([s.adjoint(s.spinors - wanted) for s in (ahead, behind)])
    expected = (slopes[0] - slopes[1]) / 2e-5
    np.testing.assert_allclose(np.array(product), expected, atol=1e-6 * np.abs(expected).max())


def test_memory_does_not_grow_with_spins_times_samples(rng):
    def peak_bytes(size):
        pulse, z = random_pulse(rng, 0.5, size), np.linspace(-1, 1, size)
        tracemalloc.start()
        simulation = Simulation(pulse, z)
        simulation.adjoint(simulation.spinors)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    for size in 10, 4000:  # These compile both ways of simulating.
        peak_bytes(size)
    assert peak_bytes(4000) < 5 * peak_bytes(1000) < 4e6


def test_arrays_of_the_wrong_shape_are_refused(rng):
    with pytest.raises(ValueError, match="one length"):
        Pulse(np.zeros(4, complex), np.zeros(5), DT)
    with pytest.raises(ValueError, match="seeds have shape"):
        Simulation(random_pulse(rng, 1.0), np.zeros(9)).adjoint(np.zeros((2, 8), complex))
    with pytest.raises(ValueError, match="give 12"):
        Simulation(random_pulse(rng, 1.0), np.zeros(9)).tangent(np.zeros(3, complex), np.zeros(3))
