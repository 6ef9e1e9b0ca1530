"""The design of a sequence, as rounds of independent tasks.

A search runs on the fast cost. The exact model then chooses among its leaders, and the winner is tried in a simulated
scan beside the standard schedule.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.bounds import TimedSchedule
from spinsmith_kernels.mrf.design.matching_objective import MatchingObjective, combined
from spinsmith_kernels.mrf.design.optimisers import OptimiserState, Space, objective_of, optimiser
from spinsmith_kernels.mrf.design.plan import Plan
from spinsmith_kernels.mrf.design.problem import SequenceProblem
from spinsmith_kernels.mrf.design.scan_objective import Rating, ScanObjective
from spinsmith_kernels.mrf.design.scoring import (
    STANDARD,
    Case,
    Scored,
    Scorer,
    Scoring,
    missing_scorings,
    scores_of,
)
from spinsmith_kernels.mrf.design.trial import TrialScan, trial_maps
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.search.protocol import CountingCost, Point, Search
from spinsmith_kernels.search.successive_halving import HalvingState, SuccessiveHalving

START = "start"
_ENDING = 1500
"""About what the exact scores and the report take, in evaluations."""
_LEADERS, _LEADER_GAP = 8, 0.97
"""How many points are kept for the exact model to fall back on, and the factor by which each must cost less than the
one before. Together they span about a fifth of the cost."""


@dataclass(frozen=True)
class DesignState:
    """The search, and then the exact scores of its finalists."""

    search: OptimiserState
    spent: float
    leaders: list[Point]
    """The best point last, after earlier ones to fall back on if the exact model rejects it."""
    history: FloatArray
    """Evaluations and best cost at each improvement."""
    scores: list[Scored]
    started_at: float = 0.0
    clock_share: float = 0.0
    """With a time limit: when the first round ended, and the share of the limit that is gone."""
    ratings: dict[str, Rating] = field(default_factory=dict)
    """The exact linearised costs of named schedules."""
    trials: list[TrialScan] = field(default_factory=list)


@dataclass(frozen=True)
class Searched:
    """A task of the search, done."""

    task: Any
    spent: float
    best: Point | None


@dataclass(frozen=True)
class Rate:
    """A task: the exact linearised cost of a named design, or of the standard beside it."""

    name: str
    design: TimedSchedule


@dataclass(frozen=True)
class Try:
    """A task: the trial scan of a named design, or of the standard beside it."""

    name: str
    design: TimedSchedule


DesignResult = Searched | list[Scored] | dict[str, Rating] | TrialScan


class SequenceSearch:
    """`tasks`, `run` and `advance` in turn, from `start` until there are no tasks. Only `run` simulates."""

    def __init__(self, problem: SequenceProblem) -> None:
        self.problem, self.plan = problem, Plan(problem)

    @cached_property
    def scorer(self) -> Scorer:
        """What scores a schedule by the paper's cost, exactly."""
        return Scorer(
            self.problem.model(), self.problem.direction_deg, [*self.problem.other_anatomies], self.scan
        )

    @cached_property
    def cases(self) -> list[Case]:
        """The cases that the design is for."""
        problem = self.problem
        if problem.objective == "precision" or problem.directions_deg is None:
            return [Case(0, problem.direction_deg)] * (problem.objective == "maps")
        anatomies, directions = range(1 + len(problem.other_anatomies)), dict.fromkeys(problem.directions_deg)
        return [Case(anatomy, float(direction)) for anatomy in anatomies for direction in directions]

    @cached_property
    def objective(self) -> MatchingObjective | ScanObjective:
        """What the search minimises."""
        return objective_of(self.plan, [self.scorer.model(case) for case in self.cases])

    @cached_property
    def given_start(self) -> TimedSchedule | None:
        """The schedule to improve on."""
        if (given := self.problem.start) is None:
            return None
        return TimedSchedule(
            given.flip, given.phase, given.tr, self.problem.echo_times, self.plan.bounds.timings[:, 0]
        )

    @property
    def space(self) -> Space:
        """The schedules that the search's points stand for."""
        return self._optimiser[1]

    def start(self) -> DesignState:
        return DesignState(self._optimiser[0].begin(), 0.0, [], np.empty((0, 2)), [])

    def tasks(self, state: DesignState) -> list[Any]:
        if not (state.scores or state.ratings) and (
            tasks := self._optimiser[0].tasks(state.search, self._used(state))
        ):
            return tasks
        finalists, name = self.finalists(state), self.next_finalist(state)
        designs = {name: finalists[name][0], STANDARD: finalists[name][0]}
        start = {START: finalists[START][0]} if START in finalists else {}
        if self.problem.linearised:
            rated = designs | start if name in state.ratings else {name: designs[name]} | start
            if tasks := [Rate(each, design) for each, design in rated.items() if each not in state.ratings]:
                return tasks
        cases = self.cases and self.cases + self.scorer.directions
        wanted = [(each, design, cases) for each, design in designs.items()]
        wanted += [(START, design, self.cases) for design in start.values() if not self.problem.linearised]
        settled = name in self.confirmed(state) and self.problem.trial and not state.trials
        return [
            *(Try(each, design) for each, design in designs.items() if settled),
            *missing_scorings(wanted, state.scores),
        ]

    def run(self, task: Any, rng: np.random.Generator) -> DesignResult:
        if isinstance(task, Scoring):
            return self.scorer.run(task)
        if isinstance(task, Rate | Try):
            timeline = self.plan.timeline(played := self.scan(task.name, task.design))
            if isinstance(task, Try):
                unknowns = () if task.name == STANDARD else self.problem.unknowns
                field_strength = self.problem.scanner.field_strength
                scan = Scan(played.schedule, timeline, unknowns=unknowns, field_strength=field_strength)
                return TrialScan(
                    task.name, trial_maps(self.problem, self.scorer.model(self.scorer.own_case), scan)
                )
            assert isinstance(self.objective, ScanObjective)
            return {task.name: self.objective.rating(timeline)}
        cost = CountingCost(lambda x: self.objective.fast_cost(self.space.schedule(x)))
        return Searched(self._optimiser[0].run(task, cost, rng), cost.spent, cost.best)

    def advance(
        self, state: DesignState, results: list[DesignResult], rng: np.random.Generator
    ) -> DesignState:
        searched = [result for result in results if isinstance(result, Searched)]
        if not searched:
            return replace(
                state,
                scores=state.scores
                + [scored for each in results if isinstance(each, list) for scored in each],
                ratings=state.ratings
                | {k: v for each in results if isinstance(each, dict) for k, v in each.items()},
                trials=state.trials + [each for each in results if isinstance(each, TrialScan)],
            )
        spent, leaders, history = state.spent, state.leaders, state.history
        for result in searched:
            spent += result.spent
            if result.best and (not leaders or result.best.cost < leaders[-1].cost):
                close = len(leaders) > 1 and leaders[-1].cost > _LEADER_GAP * leaders[-2].cost
                leaders = [*leaders[: len(leaders) - close], result.best][-_LEADERS:]
                history = np.vstack([history, [spent, result.best.cost]])
        search = self._optimiser[0].advance(state.search, [result.task for result in searched], rng)
        state = replace(state, search=search, spent=spent, leaders=leaders, history=history)
        if limit := self.problem.time_limit:
            started_at = state.started_at or time.time()
            state = replace(state, started_at=started_at, clock_share=(time.time() - started_at) / limit)
        return state

    def foresee(
        self, state: DesignState, known: Mapping[tuple[int, int], DesignResult]
    ) -> dict[tuple[int, int], Any]:
        """The likely tasks of later rounds, by round and number, given the results that are `known` in the same way."""
        tasks, search = self.tasks(state), self._optimiser[0]
        if tasks and isinstance(tasks[0], Rate):
            return self._after_ratings(state, tasks)
        if not isinstance(search, SuccessiveHalving) or not isinstance(state.search, HalvingState):
            return {}
        done = {place: each.task for place, each in known.items() if isinstance(each, Searched)}
        return search.foresee(state.search, self._used(state), done)

    def _after_ratings(self, state: DesignState, tasks: list[Any]) -> dict[tuple[int, int], Any]:
        """The exact model nearly always confirms the best leader, whose trial can therefore begin at once."""
        found, ahead = dict[tuple[int, int], Any](), 0
        while tasks and isinstance(tasks[0], Rate):
            hoped = {
                each.name: Rating(math.inf if each.name == START else 0, np.empty(0), 0, 0) for each in tasks
            }
            state, ahead = replace(state, ratings=state.ratings | hoped), ahead + 1
            tasks = self.tasks(state)
            found |= {(ahead, number): task for number, task in enumerate(tasks)}
        return found

    def progress(self, state: DesignState) -> tuple[int, int]:
        """The work that is done, and all of it, in evaluations."""
        total, used = self.problem.evaluations + _ENDING, int(self._used(state))
        if not self.confirmed(state):
            return used, total
        return max(total - _ENDING * (1 if state.scores else 3) // 4, min(used, total)), total

    def scan(self, name: str, design: Schedule) -> Scan:
        """How a named design is played; or for `STANDARD`, the standard schedule beside it."""
        assert isinstance(design, TimedSchedule)
        return self.plan.standard(design) if name == STANDARD else self.plan.scan(design)

    def finalists(self, state: DesignState) -> dict[str, tuple[TimedSchedule, float | None]]:
        """The designs that could be the result, as they would be written, with their fast costs; best first."""
        finalists: dict[str, tuple[TimedSchedule, float | None]] = {
            f"leader {index}": (self.plan.rounded(self.space.schedule(leader.x)), leader.cost)
            for index, leader in enumerate(reversed(state.leaders))
        }
        if self.given_start and self.plan.bounds.holds(self.given_start):
            finalists[START] = self.given_start, None
        return finalists

    def next_finalist(self, state: DesignState) -> str:
        """The best leader that is not yet confirmed but could win; failing that, the winner."""
        confirmed = self.confirmed(state)
        for name, (_, fast_cost) in self.finalists(state).items():
            untried = name not in confirmed and fast_cost is not None
            if untried and (not confirmed or (fast_cost or 0) < min(confirmed.values())):
                return name
        return min(confirmed, key=confirmed.__getitem__)

    def confirmed(self, state: DesignState) -> dict[str, float]:
        """The exact costs so far, by the measure that the search minimises."""
        names = (
            state.ratings
            if self.problem.linearised
            else dict.fromkeys(scored.name for scored in state.scores)
        )
        return {name: self.exact_cost(name, state) for name in names if name != STANDARD}

    def exact_cost(self, name: str, state: DesignState) -> float:
        """By the measure that the search minimises."""
        return state.ratings[name].cost if self.problem.linearised else self.matched_cost(name, state)

    def matched_cost(self, name: str, state: DesignState) -> float:
        """The paper's cost over the design's cases."""
        costs = [score.cost for score in scores_of(name, self.cases, state.scores)]
        return combined(costs, self.problem.worst)

    def _used(self, state: DesignState) -> float:
        return max(state.spent, min(state.clock_share, 1.0) * self.problem.evaluations)

    @cached_property
    def _optimiser(self) -> tuple[Search[Any, Any], Space]:
        return optimiser(self.problem, self.objective)
