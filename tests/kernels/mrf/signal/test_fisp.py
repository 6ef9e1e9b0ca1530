import numpy as np
import pytest

from spinsmith_kernels.mrf import Schedule, simulate_fisp, standard_schedule
from spinsmith_kernels.mrf.signal.epg import PhaseGraph, simulate_spins, states_needed
from spinsmith_kernels.mrf.signal.scattered import are_scattered
from spinsmith_kernels.mrf.signal.t1_nodes import families
from tests.kernels.mrf.small_scan import bloch, shifted, wavy_schedule

T1, T2 = np.array([3.0, 0.8, 0.05, 1.4, 0.8]), np.array([2.0, 0.04, 0.002, 0.3, 0.04])


@pytest.mark.parametrize("phased", [False, True])
def test_both_simulators_follow_the_papers_rotation_matrices(phased):
    schedule = wavy_schedule(phased=phased)
    expected = bloch(schedule, T1, T2, -0.9)
    assert np.abs(simulate_spins(schedule, T1, T2, -0.9) - expected).max() < 1e-9
    assert np.abs(simulate_fisp(schedule, T1, T2, -0.9) - expected).max() < 1e-5
    assert np.iscomplexobj(simulate_fisp(schedule, T1, T2)) == phased


def test_random_phases_and_any_flip_angle_are_right():
    rng = np.random.default_rng(0)
    schedule = Schedule(rng.uniform(-7, 7, 90), rng.uniform(-50, 50, 90), np.full(90, 0.01), np.zeros(90))
    assert np.abs(simulate_fisp(schedule, T1, T2) - bloch(schedule, T1, T2)).max() < 2e-5


@pytest.mark.parametrize("simulate", [simulate_fisp, simulate_spins])
def test_constant_train_reaches_the_fisp_steady_state(simulate):
    flip, tr, t1, t2 = 0.6, 0.01, 0.5, 0.08
    e1, e2, cos = np.exp(-tr / t1), np.exp(-tr / t2), np.cos(flip)
    p, q = 1 - e1 * cos - e2**2 * (e1 - cos), e2 * (1 - e1) * (1 + cos)
    expected = np.tan(flip / 2) * (1 - (e1 - cos) * (1 - e2**2) / np.sqrt(p**2 - q**2))
    schedule = Schedule(np.full(800, flip), np.zeros(800), np.full(800, tr), np.zeros(800))
    assert simulate(schedule, t1, t2)[0, -1] == pytest.approx(expected, rel=1e-4)


def test_a_tissues_signal_does_not_depend_on_its_company():
    rng, schedule = np.random.default_rng(1), wavy_schedule(60)
    t1, t2 = rng.uniform(0.3, 3, 300), np.exp(rng.uniform(-6, 0, 300))
    for simulate, tolerance in (simulate_spins, 1e-9), (simulate_fisp, 1e-5):
        assert (
            np.abs(simulate(schedule, t1, t2)[7:10] - simulate(schedule, t1[7:10], t2[7:10])).max()
            < tolerance
        )


@pytest.mark.parametrize("phased", [False, True])
def test_a_closed_graph_has_the_false_echo_of_few_spins(phased):
    schedule = wavy_schedule(80, phased=phased)
    parts = PhaseGraph(T1, T2, np.full(5, 99), -0.95, spins=12).signals(schedule, True)
    signals, expected = (
        (parts[0] + 1j * parts[1]).T * np.exp(-1j * schedule.phase),
        bloch(schedule, T1, T2, spins=12),
    )
    assert np.abs(signals - expected).max() < 1e-5
    assert np.abs(expected - bloch(schedule, T1, T2)).max() > 1e-2


@pytest.mark.parametrize(("phased", "spins"), [(False, 400), (True, 400), (False, 12), (True, 12)])
def test_the_adjoint_matches_finite_differences_of_the_bloch_equations(phased, spins):
    rng, schedule = np.random.default_rng(2), wavy_schedule(50, phased=phased)
    seeds = rng.normal(size=(1 + phased, 50, 5)).astype(np.float32)
    gradient = PhaseGraph(T1, T2, np.full(5, 99), -0.95, spins).gradient(schedule, seeds)

    def weighted_sum(each):
        in_rf_frame = (bloch(each, T1, T2, spins=spins) * np.exp(1j * each.phase)).T
        return np.sum(seeds * [in_rf_frame.real, in_rf_frame.imag][: 1 + phased])

    for curve in (0, 1, 2) if phased else (0, 2):
        change = np.zeros((3, 50))
        change[curve] = 1e-7 * rng.normal(size=50)
        difference = (weighted_sum(shifted(schedule, change)) - weighted_sum(shifted(schedule, -change))) / 2
        assert np.sum(gradient * change) == pytest.approx(difference, rel=1e-3)


def test_the_standard_schedule_is_as_jiang_describes_it():
    long, short = standard_schedule(1000), standard_schedule(480)
    flip = np.rad2deg(long.flip)
    assert not flip[200:210].any()
    assert flip[:200].argmax() == 99
    assert flip.max() == pytest.approx(70)
    assert 11.5e-3 <= long.tr.min() < long.tr.max() <= 14.5e-3
    assert np.abs(np.diff(long.tr)).max() < 0.2e-3 < np.ptp(long.tr) / 5
    assert np.array_equal(short.tr, long.tr[:480])


def test_columns_of_unequal_length_are_refused():
    with pytest.raises(ValueError, match="one length"):
        Schedule(np.ones(3), np.zeros(3), np.ones(4), np.ones(3))


@pytest.mark.parametrize("pulses", [1, 2, 7, 90, 91])
@pytest.mark.parametrize(
    ("states", "spins"), [(1, None), (2, None), (3, None), (20, None), (99, None), (99, 4), (99, 12)]
)
def test_two_pulses_in_one_pass_give_what_each_in_turn_gives(pulses, states, spins):
    graph, schedule = PhaseGraph(T1, T2, np.full(5, states), -0.95, spins), wavy_schedule(pulses)
    np.testing.assert_allclose(graph.signals(schedule, False)[0], graph.signals(schedule, True)[0], atol=2e-6)


def test_four_hundred_spins_keep_their_false_echo():
    schedule = standard_schedule(450)
    expected = bloch(schedule, [4.0], [4.0])
    assert np.abs(expected - bloch(schedule, [4.0], [4.0], spins=460)).max() > 1e-6
    assert np.abs(simulate_spins(schedule, 4.0, 4.0) - expected).max() < 1e-9


@pytest.mark.parametrize("phased", [False, True])
def test_a_grid_in_any_order_is_interpolated_to_its_precision(phased):
    rng = np.random.default_rng(0)
    t1, t2 = np.meshgrid(np.geomspace(0.01, 8, 120), [0.003, 0.05, 0.7])
    t1, t2 = rng.permutation(np.r_[np.c_[t1.ravel(), t2.ravel()], rng.uniform(0.01, 1, (300, 2))]).T
    schedule = wavy_schedule(phased=phased)
    schedule.tr[70] = 5.0
    assert np.abs(simulate_fisp(schedule, t1, t2) - simulate_spins(schedule, t1, t2)).max() < 1e-5

    counts = []

    def simulate(t1, t2):
        counts.append(len(t1))
        return simulate_spins(schedule, t1, t2)

    expected, found = simulate_spins(schedule, t1, t2), list(families(simulate, t1, t2, 1e-8, 100))
    assert sorted(np.concatenate([family.rows for family in found])) == list(range(len(t1)))
    assert sum(counts) < 300 + 360 / 2
    for family in found:
        np.testing.assert_allclose(family.spread(family.signals), expected[family.rows], rtol=0, atol=1e-8)
        np.testing.assert_allclose(family.lengths(), np.linalg.norm(expected[family.rows], axis=1), atol=1e-7)


@pytest.mark.parametrize(
    ("t1_range", "t2_range", "phased"),
    [((0.3, 3), (0.01, 0.6), False), ((0.02, 8), (0.002, 3), True), ((1, 1), (0.05, 0.0501), False)],
)
def test_scattered_tissues_are_interpolated_to_the_rounding_of_single_precision(t1_range, t2_range, phased):
    rng, schedule = np.random.default_rng(0), wavy_schedule(phased=phased)
    t1, t2 = (np.exp(rng.uniform(*np.log(each), 3000)) for each in (t1_range, t2_range))
    schedule.tr[70], schedule.flip[100:110] = 5.0, rng.uniform(0, np.pi, 10)
    assert are_scattered(t1, t2, 2e-6)
    assert np.abs(simulate_fisp(schedule, t1, t2) - simulate_spins(schedule, t1, t2)).max() < 2e-6


def test_scattered_tissues_keep_a_cap_on_their_states():
    rng, schedule = np.random.default_rng(0), wavy_schedule()
    t1, t2 = rng.uniform(0.5, 2, 1000), rng.uniform(0.02, 0.5, 1000)
    capped = simulate_fisp(schedule, t1, t2, max_states=4)
    each = PhaseGraph(t1, t2, states_needed(schedule, t2, 4), -0.95).signals(schedule, False)[0].T
    assert are_scattered(t1, t2, 2e-6)
    assert np.abs(capped - each).max() < 2e-6 < 1e-3 < np.abs(capped - simulate_fisp(schedule, t1, t2)).max()


@pytest.mark.parametrize("odd", [0.0, np.inf, np.nan])
def test_a_time_with_no_logarithm_is_not_interpolated(odd):
    t2 = np.linspace(0.02, 0.2, 1000)
    assert not are_scattered(np.append(np.ones(999), odd), t2, 2e-6)
