"""Successive halving among many gradient descents on a smooth surrogate of the cost."""

import contextlib
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.search.protocol import CountingCost, Point, QuotaError

Smooth = Callable[[FloatArray], tuple[float, FloatArray]]

# These were not tuned one by one. benchmarks/sequence_search.py measures them together against other optimisers.
_RUNGS = (0.34, 1.0, 0), (0.29, 0.40, 0), (0.19, 0.16, 0), (0.10, 0.06, 1), (0.08, 0.03, 2)
"""Each rung's share of the budget, its share of the starts, and its level of detail. Each keeps about 40%."""
_WIDE_RUNGS = (
    (0.2, 1.0, 0, 0.0),
    (0.15, 0.4, 0, 0.4),
    (0.15, 0.2, 0, 0.25),
    (0.15, 0.1, 0, 0.15),
    (0.2, 0.06, 1, 0.05),
    (0.15, 0.03, 2, 0.005),
)
"""The same for a search of constant width, and how far the copies that fill a rung move towards a new start."""
_FINEST = 2  # The highest level of detail.
_FIRST_GRADIENTS = 70  # What a start gets before it is first ranked. This sets the number of starts.
_TASK_GRADIENTS = 100  # A surrogate holds only near its own point, so each descent makes a new one.
_LAST_GRADIENTS = 50  # Of those in the last rung, which start next to a minimum.
_LEAST_GRADIENTS = 12  # With fewer, a rung would spend its budget on making surrogates.
_MOST_STARTS = 2048  # Each is a point in the checkpoint. A larger budget goes into longer descents.
_DRAWS = 6  # A start is the best of so many random points, which cost little beside its descent.
_SETBACK = 1.02  # The true cost is rough, so a descent that raised it by less than this factor is kept.
_LEAST_TRIALS, _ROUNDS_A_PASS = 16, 4  # A round has work for many workers, and a long pass has checkpoints.
_MEMORY = 30  # Pairs of L-BFGS: three times SciPy's default, since they cost little beside a gradient.
_LINE_SEARCH_STEPS = 8  # At a kink the line search fails however long it tries; SciPy's default is 20.
_RESTART_SD = 0.01  # The perturbation that moves a stalled descent off such a kink.
_WORST_LOGARITHM = 50.0  # In place of a value that is not finite: above the logarithm of any real cost.
_COST = operator.attrgetter("cost")
_UNKNOWN = Point(np.empty(0), -math.inf)
"""Stands for a result that has yet to come. It wins any group, so that all who depend on it get it too."""


class Surrogate(Protocol):
    """A cost's smooth surrogates, at the levels of detail 0 to 2, on a box from zero to `upper`."""

    @property
    def upper(self) -> FloatArray: ...

    def draw(self, index: int, rng: np.random.Generator) -> FloatArray:
        """A candidate for the start with this index."""

    def smoothed(self, x: FloatArray, level: int, rng: np.random.Generator) -> Smooth:
        """A positive function with its gradient, which follows the cost near `x`."""

    def prices(self, level: int) -> tuple[float, float]:
        """What a call of `smoothed` takes, and a call of its result, in evaluations of the cost."""


@dataclass(frozen=True)
class Rung:
    """A stage of the halving: each of `members` gets `passes` tasks, which share `quota` evaluations among `descents`.

    Members beyond the best `kept` are copies of those, changed by up to `mutation`.
    """

    members: int
    passes: int
    quota: float
    level: int
    kept: int
    descents: int = 1
    mutation: float = 0.0


@dataclass(frozen=True)
class Trial:
    """One member's task in a rung. A member without a point has yet to draw its start."""

    rung: int
    index: int
    point: Point | None
    is_copy: bool = False


@dataclass(frozen=True)
class HalvingState:
    """The members that are left, and how many of the rung's tasks are done."""

    rung: int
    trials: int
    members: list[Point | None]


class SuccessiveHalving:
    """Many starts descend a little; the best go on for longer, on finer surrogates. The true cost ranks them.

    With a `width`, every round has so many tasks of about `stretch` evaluations, which keeps a cluster busy to the
    end: changed copies of the best take the places of the rest.
    """

    def __init__(
        self, surrogate: Surrogate, evaluations: int, width: int | None = None, stretch: float = 0.0
    ) -> None:
        self._surrogate, self._evaluations, self._width = surrogate, evaluations, width
        self._rungs = self._plan(width, stretch)

    def begin(self) -> HalvingState:
        return HalvingState(0, 0, [None] * self._rungs[0].members)

    def tasks(self, state: HalvingState, spent: float) -> list[Trial]:
        # A clock may have used up more of the budget than the tasks did; then rungs end early.
        while state.rung < len(self._rungs):
            rung, count = self._rungs[state.rung], len(state.members)
            later = sum(r.members * r.passes * r.quota for r in self._rungs[state.rung + 1 :])
            if state.trials < count * rung.passes and (spent + later < self._evaluations or not spent):
                first = state.trials % count
                size = self._width or max(_LEAST_TRIALS, count // (2 * _ROUNDS_A_PASS) * 2)
                return [
                    Trial(
                        state.rung, index, state.members[index], state.trials < count and index >= rung.kept
                    )
                    for index in range(first, min(count, first + size))
                ]
            state = self._promoted(state, state.rung + 1)
        return []

    def run(self, task: Trial, cost: CountingCost, rng: np.random.Generator) -> Trial:
        rung, point = self._rungs[task.rung], task.point
        end = cost.spent + rung.quota
        if point is None:
            draws = [self._surrogate.draw(task.index, rng) for _ in range(min(_DRAWS, int(rung.quota)))]
            point = min((Point(x, cost(x)) for x in draws), key=_COST)
        elif task.is_copy:
            x = point.x + rung.mutation * rng.random() * (self._surrogate.draw(task.index, rng) - point.x)
            point = Point(x, cost(x))
        for left in range(rung.descents, 0, -1):
            point = self._improved(point, rung.level, (end - cost.spent) / left, cost, rng)
        return replace(task, point=point)

    def _improved(
        self, point: Point, level: int, quota: float, cost: CountingCost, rng: np.random.Generator
    ) -> Point:
        setup, price = self._surrogate.prices(level)
        gradients = int((quota - setup - 1) / price)
        if gradients < 2 or math.isinf(point.cost):
            return point
        x = _descend(
            self._surrogate.smoothed(point.x, level, rng), point.x, self._surrogate.upper, gradients, rng
        )
        cost.spent += setup + gradients * price
        reached = Point(x, cost(x))
        return reached if reached.cost < _SETBACK * point.cost else point

    def advance(self, state: HalvingState, done: list[Trial], rng: np.random.Generator) -> HalvingState:
        return self._after(state, done)

    def foresee(
        self, state: HalvingState, spent: float, done: Mapping[tuple[int, int], Trial]
    ) -> dict[tuple[int, int], Trial]:
        """The trials of later rounds that follow from those that are `done`, each by its round and its number in it.

        Within a rung, a member waits only for itself. In the next, it waits for those that it is chosen from.
        """
        found, tasks = dict[tuple[int, int], Trial](), self.tasks(state, spent)
        for ahead in itertools.count():
            unknown = sum(point is _UNKNOWN for point in state.members)
            if not tasks or unknown == len(state.members):
                break
            if unknown and tasks[0].rung > state.rung and not self._width:
                break
            found |= {
                (ahead, n): task for n, task in enumerate(tasks) if ahead and task.point is not _UNKNOWN
            }
            results = [done.get((ahead, n)) or Trial(t.rung, t.index, _UNKNOWN) for n, t in enumerate(tasks)]
            state = self._after(state, results)
            tasks = self.tasks(state, spent)
        return found

    def _after(self, state: HalvingState, done: list[Trial]) -> HalvingState:
        while state.rung < done[0].rung:
            state = self._promoted(state, state.rung + 1)
        members = list(state.members)
        for trial in done:
            members[trial.index] = trial.point
        return HalvingState(state.rung, state.trials + len(done), members)

    def _promoted(self, state: HalvingState, rung: int) -> HalvingState:
        if rung == len(self._rungs):
            return HalvingState(rung, 0, [])
        points, count = [point for point in state.members if point], self._rungs[rung].kept
        if self._width:
            # The best of each group, so that a member waits for few others. Neighbours are copies of different points.
            ends = [len(points) * group // count for group in range(count + 1)]
            kept = [min(points[a:b], key=_COST) for a, b in itertools.pairwise(ends) if a < b]
        else:
            kept = sorted(points, key=_COST)[:count]
        members = self._width or len(kept) * (self._rungs[rung].members // count)
        return HalvingState(rung, 0, list(itertools.islice(itertools.cycle(kept), members)))

    def _plan(self, width: int | None, stretch: float) -> list[Rung]:
        """Whole pairs of members keep two workers busy. A rung too poor to be of use goes to the one before."""
        setup, price = self._surrogate.prices(0)
        starts = min(
            _RUNGS[0][0] * self._evaluations / (_DRAWS + setup + _FIRST_GRADIENTS * price), _MOST_STARTS
        )
        table = _WIDE_RUNGS if width else [(*row, 0.0) for row in _RUNGS]
        rungs: list[Rung] = []
        budget = 0.0
        for index, (share, part, level, mutation) in reversed(list(enumerate(table))):
            kept = math.ceil(width * part) if width else 2 * max(1, round(starts * part / 2))
            members, budget = width or kept, budget + share * self._evaluations
            setup, price = self._surrogate.prices(level)
            if index == 0 or budget / members >= setup + _LEAST_GRADIENTS * price:
                descent = setup + _TASK_GRADIENTS * price
                passes = max(1, round(budget / members / max(descent, stretch)))
                if setup and level == _FINEST and not width and starts < _MOST_STARTS:
                    # A surrogate with a set-up is drawn afresh each time. At the end, going on gains under 0.3%. So
                    # does the best of several short descents from one point, and on a cluster those take no longer.
                    members, passes = (
                        members * max(1, round(budget / members / (setup + _LAST_GRADIENTS * price))),
                        1,
                    )
                quota = budget / members / passes
                descents = max(1, round(quota / descent)) if width else 1
                rungs.insert(0, Rung(members, passes, quota, level, kept, descents, mutation))
                budget = 0.0
        return rungs


def _descend(
    smooth: Smooth, x: FloatArray, upper: FloatArray, gradients: int, rng: np.random.Generator
) -> FloatArray:
    """The best point that L-BFGS-B finds with exactly so many gradients. Where it stalls, it restarts nearby."""
    best, left = Point(x, math.inf), gradients

    def logarithm(x: FloatArray) -> tuple[float, FloatArray]:
        nonlocal best, left
        if not left:
            raise QuotaError
        left -= 1
        value, gradient = smooth(x)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return _WORST_LOGARITHM, np.zeros_like(x)
        if value < best.cost:
            best = Point(x.copy(), value)
        return math.log(value), gradient / value

    with contextlib.suppress(QuotaError):
        while True:
            options = {"maxcor": _MEMORY, "maxls": _LINE_SEARCH_STEPS, "ftol": 0.0, "gtol": 0.0}
            minimize(
                logarithm,
                x,
                jac=True,
                method="L-BFGS-B",
                bounds=np.column_stack([0 * upper, upper]),
                options=options,
            )  # type: ignore[call-overload]
            x = np.clip(best.x + _RESTART_SD * rng.normal(size=len(x)), 0, upper)
    return best.x
