"""`sequence-design`: search with the fast cost, and let the exact model choose among the leaders."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf import Schedule
from spinsmith_kernels.mrf.design.objective import Objective
from spinsmith_kernels.search.protocol import CountingCost, Point, Search
from spinsmith_workers.framework.job import Curve, Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.mrf.assessment.comparison import comparison
from spinsmith_workers.kinds.mrf.assessment.scoring import (
    STANDARD,
    Case,
    Scored,
    Scorer,
    Scoring,
    baseline,
    columns,
    missing,
    scores_of,
)
from spinsmith_workers.kinds.mrf.design.optimisers import SearchState, Space, optimiser
from spinsmith_workers.kinds.mrf.design.spec import DesignSpec
from spinsmith_workers.kinds.mrf.sections.export_spec import sequence_export

_START = "start"
_AGREEMENT = 0.02
_ENDING = 1500  # About what the exact scores and the report take, in evaluations.
_LEADERS, _LEADER_GAP = 8, 0.97
_ANGLE_STEP, _TR_STEP = math.radians(0.01), 10e-6


@dataclass(frozen=True)
class DesignState:
    """The search, and then the exact scores of its finalists."""

    search: SearchState
    spent: float
    leaders: list[Point]
    """The best point last, after earlier ones to fall back on if the exact model rejects it."""
    history: FloatArray
    """Evaluations and best cost at each improvement."""
    scores: list[Scored]
    started_at: float = 0.0
    clock_share: float = 0.0
    """With a time limit: when the first round ended, and the share of the limit that is gone."""


@dataclass(frozen=True)
class Searched:
    """A task of the search, done."""

    task: Any
    spent: float
    best: Point | None


class SequenceDesign(Job[DesignSpec, DesignState, Any, Searched | list[Scored]]):
    """Rounds of the search, and then of exact scores until no leader could beat the best that is confirmed."""

    spec_type = DesignSpec
    state_type = DesignState
    state_version = 2
    export_kind = "sequence-export"

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return sequence_export(result)

    def memory_bytes(self) -> int:
        images = [self.spec.model.phantom.image, *self._other_anatomies]
        directions = len(self.spec.robust.directions_deg) if self.spec.robust else 0
        return self.spec.model.memory_bytes(self.spec.pulses, images * directions + images[:1] * 4)

    def start(self) -> DesignState:
        return DesignState(self._search.begin(), 0.0, [], np.empty((0, 2)), [])

    def tasks(self, state: DesignState) -> list[Any]:
        if not state.scores and (tasks := self._search.tasks(state.search, self._used(state))):
            return tasks
        finalists, directions = self._finalists(state), self._scorer.directions
        name = self._next_finalist(state)
        wanted = [(name, finalists[name][0], self._cases + directions)]
        wanted.append((STANDARD, baseline(self.spec.pulses, self.spec.model.te_ms), self._cases + directions))
        if _START in finalists:
            wanted.append((_START, finalists[_START][0], self._cases))
        return missing(wanted, state.scores)

    def run(self, task: Any, rng: np.random.Generator) -> Searched | list[Scored]:
        if isinstance(task, Scoring):
            return self._scorer.run(task)
        meter = CountingCost(lambda x: self._objective.fast_cost(self._space.schedule(x)))
        return Searched(self._search.run(task, meter, rng), meter.spent, meter.best)

    def advance(
        self, state: DesignState, results: list[Searched | list[Scored]], rng: np.random.Generator
    ) -> DesignState:
        searched = [result for result in results if isinstance(result, Searched)]
        if not searched:
            scores = [scored for result in results if isinstance(result, list) for scored in result]
            return replace(state, scores=state.scores + scores)
        spent, leaders, history = state.spent, state.leaders, state.history
        for result in searched:
            spent += result.spent
            if result.best and (not leaders or result.best.cost < leaders[-1].cost):
                close = len(leaders) > 1 and leaders[-1].cost > _LEADER_GAP * leaders[-2].cost
                leaders = [*leaders[: len(leaders) - close], result.best][-_LEADERS:]
                history = np.vstack([history, [spent, result.best.cost]])
        search = self._search.advance(state.search, [result.task for result in searched], rng)
        state = replace(state, search=search, spent=spent, leaders=leaders, history=history)
        if limit := self.spec.search.time_limit_s:
            started_at = state.started_at or time.time()
            state = replace(state, started_at=started_at, clock_share=(time.time() - started_at) / limit)
        return state

    def progress(self, state: DesignState) -> Progress:
        total = self.spec.search.evaluations + _ENDING
        if state.scores:
            return Progress(total - _ENDING // 4, total, min(self._confirmed(state).values()))
        return Progress(int(self._used(state)), total, state.leaders[-1].cost if state.leaders else None)

    def preview(self, state: DesignState) -> list[Curve]:
        if not state.leaders:
            return []
        table, pulse = (
            columns(self._space.schedule(state.leaders[-1].x)),
            np.arange(1.0, self.spec.pulses + 1),
        )
        titles = {"flip_deg": "Flip angle (°)", "tr_ms": "TR (ms)", "phase_deg": "RF phase (°)"}
        return [
            Curve("Pulse", title, pulse, table[name]) for name, title in titles.items() if table[name].any()
        ]

    def report(self, state: DesignState) -> Report:
        from spinsmith_workers.kinds.mrf.assessment.figures import convergence_picture

        name = self._next_finalist(state)
        (schedule, fast_cost), cost = self._finalists(state)[name], self._confirmed(state)[name]
        standard_cost = self._exact_cost(STANDARD, state)
        report = comparison(self.spec.model, self._scorer, state.scores, name, schedule, "Design")
        metrics = report.metrics | {"evaluations": round(state.spent), "search_cost": fast_cost}
        if self.spec.robust:
            metrics |= {"robust_cost": cost, "standard_robust_cost": standard_cost}
        metrics["matrix"] = max(self.spec.model.phantom.image.shape)
        history = np.vstack([state.history, [state.spent, state.leaders[-1].cost]])
        pictures = [
            report.pictures[0],
            convergence_picture(history, cost, standard_cost),
            *report.pictures[1:],
        ]
        warnings = report.warnings + self._warnings(name, cost, standard_cost, state)
        return replace(
            report,
            metrics=metrics,
            data={"schedule.csv": columns(schedule)},
            pictures=pictures,
            warnings=warnings,
        )

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        search = state["search"]
        if version == 1 and isinstance(search, dict) and search["__type__"] == "Standings":
            search["__type__"], search["trials"] = "HalvingState", search.pop("heats")
        return state

    def _warnings(self, name: str, cost: float, standard_cost: float, state: DesignState) -> list[str]:
        warnings = []
        if self._start and not self._objective.limits.holds(self._start):
            warnings.append(
                "The start breaks the limits, so the search began from a copy that was cut to them."
            )
        if name == _START:
            warnings.append(
                "The search did not improve on the start, so that is the result. Raise search.evaluations."
            )
        elif cost > (1 + _AGREEMENT) * state.leaders[-1].cost:
            warnings.append(
                f"The search reached {state.leaders[-1].cost:.4g} by its fast model, but the exact model confirms "
                f"only {cost:.4g}. The metrics are the exact model's."
            )
        if cost >= standard_cost:
            warnings.append(
                "The design is no better than the standard schedule. Raise search.evaluations, or widen the limits."
            )
        return warnings

    def _used(self, state: DesignState) -> float:
        return max(state.spent, min(state.clock_share, 1.0) * self.spec.search.evaluations)

    def _finalists(self, state: DesignState) -> dict[str, tuple[Schedule, float | None]]:
        """The schedules that could be the result, as they would be written, with their fast costs; best first."""
        limits, finalists = self._objective.limits, dict[str, tuple[Schedule, float | None]]()
        for index, leader in enumerate(reversed(state.leaders)):
            finalists[f"leader {index}"] = (
                limits.rounded(self._space.schedule(leader.x), _ANGLE_STEP, _TR_STEP),
                leader.cost,
            )
        if self._start and limits.holds(self._start):
            finalists[_START] = self._start, None
        return finalists

    def _next_finalist(self, state: DesignState) -> str:
        """The best leader that is not yet confirmed but could win; failing that, the winner."""
        confirmed = self._confirmed(state)
        for name, (_, fast_cost) in self._finalists(state).items():
            untried = name not in confirmed and fast_cost is not None
            if untried and (not confirmed or (fast_cost or 0) < min(confirmed.values())):
                return name
        return min(confirmed, key=confirmed.__getitem__)

    def _confirmed(self, state: DesignState) -> dict[str, float]:
        names = dict.fromkeys(scored.name for scored in state.scores if scored.name != STANDARD)
        return {name: self._exact_cost(name, state) for name in names}

    def _exact_cost(self, name: str, state: DesignState) -> float:
        return self._objective.combined([score.cost for score in scores_of(name, self._cases, state.scores)])

    @property
    def _other_anatomies(self) -> list[IntArray]:
        return [labels.values for labels in self.spec.robust.phantoms] if self.spec.robust else []

    @cached_property
    def _scorer(self) -> Scorer:
        model = self.spec.model
        return Scorer(model.build(self.spec.pulses), model.phase.direction_deg, self._other_anatomies)

    @cached_property
    def _cases(self) -> list[Case]:
        """The cases that the design is for."""
        if not (robust := self.spec.robust):
            return [self._scorer.own_case]
        anatomies = range(1 + len(robust.phantoms))
        return [
            Case(a, float(direction)) for a in anatomies for direction in dict.fromkeys(robust.directions_deg)
        ]

    @cached_property
    def _objective(self) -> Objective:
        worst = self.spec.robust is not None and self.spec.robust.objective == "worst"
        return Objective([self._scorer.model(case) for case in self._cases], self.spec.limits(), worst)

    @cached_property
    def _start(self) -> Schedule | None:
        if (start := self.spec.start) is None:
            return None
        return start.model_copy(update={"pulses": self.spec.pulses}).build(self.spec.model.te_ms)

    @cached_property
    def _optimiser(self) -> tuple[Search[Any, Any], Space]:
        return optimiser(self.spec.search, self._objective, self._start)

    @property
    def _search(self) -> Search[Any, Any]:
        return self._optimiser[0]

    @property
    def _space(self) -> Space:
        return self._optimiser[1]
