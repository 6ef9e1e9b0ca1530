"""The weighted images are those of spins that are played to their steady state."""

import numpy as np
import pytest

from spinsmith_kernels.mrf.signal.contrasts import fluid_t1, nulling_time, spin_echo

T1, T2, DENSITY = np.array([[0.3, 0.85, 1.4, 4.2], [0.08, 0.045, 0.07, 2.0], [0.9, 0.7, 0.85, 1.0]])


def played(tr, te, ti):
    def relaxed(mz, time):
        return 1 + (mz - 1) * np.exp(-time / T1)

    mz = np.ones(4)
    for _ in range(3):
        tipped = mz if ti is None else relaxed(-mz, ti)
        mz = relaxed(-relaxed(0, te / 2), tr - te / 2 - (ti or 0))
    return DENSITY * np.abs(tipped) * np.exp(-te / T2)


@pytest.mark.parametrize("times", [(0.5, 0.01, None), (4.5, 0.09, None), (9, 0.12, 2.5), (3, 0.03, 0.4)])
def test_the_echo_is_that_of_spins_played_pulse_by_pulse(times):
    np.testing.assert_allclose(spin_echo(T1, T2, DENSITY, *times), played(*times), rtol=1e-12)


def test_the_nulling_time_nulls_and_tends_to_t1_ln_2():
    assert played(9, 0.12, nulling_time(4.2, 9, 0.12))[3] == pytest.approx(0, abs=1e-12)
    assert nulling_time(4.2, 1000, 0.12) == pytest.approx(4.2 * np.log(2))


def test_a_voxel_with_no_times_has_no_signal():
    assert not spin_echo(np.array([0, 1.0]), np.array([0.1, 0]), np.ones(2), 0.5, 0.01).any()


def test_the_fluids_t1_is_not_drawn_down_by_mixed_voxels_or_taken_from_a_few():
    mixed = np.linspace(0, 1, 60)
    t1, t2 = np.r_[np.full(40, 4.2), 1.4 + 2.8 * mixed], np.r_[np.full(40, 2.0), 0.07 + 1.9 * mixed]
    assert fluid_t1(t1, t2) == pytest.approx(4.2)
    assert fluid_t1(t1[37:43], t2[37:43]) is None
