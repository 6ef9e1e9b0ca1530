import numpy as np
import pytest

from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.bssfp import simulate_bssfp
from spinsmith_kernels.mrf.signal.epg import simulate_fisp


def test_alternating_train_reaches_the_steady_state_with_its_bands():
    pulses, flip, tr, t1, t2 = 1500, 0.7, 5e-3, 0.6, 0.08
    phase = np.pi * (np.arange(pulses) % 2)
    schedule = Schedule(np.full(pulses, flip), phase, np.full(pulses, tr), np.zeros(pulses))
    offsets = np.array([0.0, 30, -70, 100])
    e1, e2, turn = np.exp(-tr / t1), np.exp(-tr / t2), np.pi + 2 * np.pi * offsets * tr
    below = (1 - e1 * np.cos(flip)) * (1 - e2 * np.cos(turn)) - e2 * (e1 - np.cos(flip)) * (e2 - np.cos(turn))
    expected = (1 - e1) * np.sin(flip) * np.abs(1 - e2 * np.exp(1j * turn)) / below
    np.testing.assert_allclose(np.abs(simulate_bssfp(schedule, t1, t2, offsets)[:, -1]), expected, rtol=1e-4)


def test_positive_off_resonance_retards_the_phase():
    schedule = Schedule(np.array([np.pi / 2]), np.zeros(1), np.array([0.01]), np.array([0.004]))
    signal = simulate_bssfp(schedule, 1.0, 0.1, 25.0, initial_mz=1)[0, 0]
    assert signal == pytest.approx(np.exp(-0.04 - 2j * np.pi * 0.1), abs=1e-6)


def test_the_mean_over_a_cycle_of_off_resonance_is_fisp():
    rng = np.random.default_rng(1)
    schedule = Schedule(rng.uniform(0, 1.2, 60), rng.uniform(-3, 3, 60), np.full(60, 0.01), np.zeros(60))
    spins = simulate_bssfp(schedule, 0.9, 0.15, np.arange(128) / 128 / 0.01)
    np.testing.assert_allclose(spins.mean(axis=0), simulate_fisp(schedule, 0.9, 0.15)[0], atol=1e-5)
