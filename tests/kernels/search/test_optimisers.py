from dataclasses import dataclass, replace

import numpy as np
import pytest

from spinsmith_kernels.search import Annealing, LocalRestarts, SubstochasticMonteCarlo, minimise
from spinsmith_kernels.search.annealing import scale_factors
from spinsmith_kernels.search.protocol import CountingCost, Point
from spinsmith_kernels.search.ssmc import Walkers, replication_rates
from spinsmith_kernels.search.successive_halving import SuccessiveHalving

CENTRE, TYPES = np.array([0.2, 0.7, 0.4, 1.0]), np.array([0, 0, 1, 1])
SEARCHES = {
    "anisa": lambda budget, **more: Annealing(TYPES, budget, **more),
    "ssmc": lambda budget, **more: SubstochasticMonteCarlo(4, budget, **more),
    "l-bfgs-b": lambda budget, **more: LocalRestarts(4, budget, **more),
    "slsqp": lambda budget, **more: LocalRestarts(4, budget, "SLSQP", **more),
}


def bowl(x):
    return 1 + np.sum((x - CENTRE) ** 2)


def cone(x):
    return 1 + np.abs(x - CENTRE) @ [1, 1, 20, 20]


def visits(search, cost):
    points = []
    minimise(search, lambda x: points.append(x.copy()) or cost(x))
    return np.array(points)


@pytest.mark.parametrize("name", SEARCHES)
def test_each_finds_the_minimum_past_a_region_of_nan(name):
    cost = cone if name == "anisa" else bowl  # Its steps assume that cost changes in proportion to them.
    best = minimise(SEARCHES[name](3000), lambda x: np.nan if x[0] > 0.8 else cost(x))
    assert best.x == pytest.approx(CENTRE, abs=0.02)


@pytest.mark.parametrize("budget", [1, 37, 1001])
@pytest.mark.parametrize("name", SEARCHES)
def test_each_spends_exactly_its_budget_inside_the_cube_even_on_a_flat_cost(name, budget):
    points = visits(SEARCHES[name](budget), lambda x: 5.0)
    assert len(points) == budget
    assert 0 <= points.min() <= points.max() <= 1


@pytest.mark.parametrize("name", SEARCHES)
def test_the_costs_unit_changes_nothing(name):
    search = SEARCHES[name](900)
    assert np.array_equal(visits(search, bowl), visits(search, lambda x: 1024 * bowl(x)))


@pytest.mark.parametrize("name", SEARCHES)
def test_a_warm_start_is_never_lost(name):
    assert minimise(SEARCHES[name](50, start=CENTRE), bowl).cost == 1


def test_the_calibration_measures_each_types_slope_and_counts_in_the_budget():
    search, rng = Annealing(TYPES, 10_000, samples=499), np.random.default_rng(0)
    meter, state = CountingCost(lambda x: x @ [1, 1, 30, 30]), search.begin()
    while meter.spent < search.calibration:
        state = search.advance(
            state, [search.run(t, meter, rng) for t in search.tasks(state, meter.spent)], rng
        )
    assert meter.spent == 2 * 499 * 4 * 2
    # The median size of a standard normal number is 0.6745.
    assert scale_factors(state.probes, 2) == pytest.approx(0.6745 * np.array([1, 30]), rel=0.15)


def test_a_local_run_is_the_same_however_it_is_cut_into_tasks():
    whole, cut = (visits(LocalRestarts(4, 300, runs=1, stretch=stretch), bowl) for stretch in (300, 7))
    assert np.array_equal(whole, cut)


def test_cheap_walkers_multiply_and_the_population_is_held_near_its_target():
    assert replication_rates(np.array([10.0, 30.0]), 5) == pytest.approx(1.05 * np.exp([0.5, -0.5]))
    assert replication_rates(np.full(3, 7.0), 2) == pytest.approx(0.96)


def test_the_last_walker_does_not_die():
    search, rng = SubstochasticMonteCarlo(4, 100, walkers=0), np.random.default_rng(0)
    alone = Walkers(np.zeros((1, 4)), np.ones(1))
    assert all(len(search.advance(alone, [alone], rng).costs) == 1 for _ in range(200))


@dataclass
class Ripples:
    """Many local minima; the best is 1, at 0.5 in each variable."""

    upper = np.ones(2)
    gradients: int = 0

    def cost(self, x):
        return 1 + np.sum((x - 0.5) ** 2 + 0.1 * np.sin(4 * np.pi * x) ** 2)

    def draw(self, index, rng):
        return rng.random(2)

    def smoothed(self, x, level, rng):
        def smooth(x):
            self.gradients += 1
            return self.cost(x), 2 * (x - 0.5) + 0.4 * np.pi * np.sin(8 * np.pi * x)

        return smooth

    def prices(self, level):
        return 0.0, 2.0


@pytest.mark.parametrize("budget", [10, 200, 6000])
def test_a_race_pays_for_its_gradients_within_the_budget(budget):
    landscape = Ripples()
    costs = len(visits(SuccessiveHalving(landscape, budget), landscape.cost))
    assert 0.9 * budget <= costs + 2 * landscape.gradients <= budget


def test_a_race_finds_the_best_of_many_minima():
    landscape = Ripples()
    assert minimise(SuccessiveHalving(landscape, 6000), landscape.cost).cost == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("width", [None, 10])
def test_a_race_foresees_the_very_trials_that_wait_for_no_missing_result(width):
    landscape, rng = Ripples(), np.random.default_rng(0)
    race, cost = SuccessiveHalving(landscape, 40_000, width), CountingCost(landscape.cost)
    state, states, trials, results = race.begin(), [], {}, {}
    while tasks := race.tasks(state, 0):
        # Any new point will do for a result.
        done = [replace(task, point=Point(x := rng.random(2), cost(x))) for task in tasks]
        trials |= {(len(states), n): task for n, task in enumerate(tasks)}
        results |= {(len(states), n): each for n, each in enumerate(done)}
        states.append(state)
        state = race.advance(state, done, rng)

    def needs(place):
        """The member's own last trial; or at the start of a rung, those among which its point was chosen."""
        own, earlier = trials[place], {other: each for other, each in trials.items() if other[0] < place[0]}
        if before := {at for at, each in earlier.items() if (each.rung, each.index) == (own.rung, own.index)}:
            return before
        kept = race._rungs[own.rung].kept
        group = own.index % kept
        rivals = range(width * group // kept, width * (group + 1) // kept) if width else range(10**6)
        return {at for at, each in earlier.items() if each.rung == own.rung - 1 and each.index in rivals}

    foreseen = 0
    for now, state in enumerate(states):
        known = {place for place in trials if place[0] < now}
        for place in trials:
            if place[0] <= now + 1 and needs(place) <= known and rng.random() < 0.7:
                known.add(place)
        found = race.foresee(state, 0, {(at - now, n): results[at, n] for at, n in known if at >= now})
        ready = {place: trials[place] for place in trials if place[0] > now and needs(place) <= known}
        assert {(at + now, n) for at, n in found} == set(ready)
        assert all(task.point is ready[at + now, n].point for (at, n), task in found.items())
        foreseen += len(found)
    assert foreseen > len(trials) / 4


def test_a_wide_race_keeps_its_best_point_and_gives_each_survivor_as_many_places():
    race, rng = SuccessiveHalving(Ripples(), 12_000, 20), np.random.default_rng(0)
    state = race.begin()
    while (tasks := race.tasks(state, 0))[0].rung == 0:
        done = [replace(task, point=Point(rng.random(2), rng.random())) for task in tasks]
        state = race.advance(state, done, rng)
    costs, places = np.unique([task.point.cost for task in tasks], return_counts=True)
    assert (
        costs[0] == min(each.point.cost for each in done) == min(t.point.cost for t in tasks if not t.is_copy)
    )
    assert (len(costs), set(places)) == (8, {2, 3})
