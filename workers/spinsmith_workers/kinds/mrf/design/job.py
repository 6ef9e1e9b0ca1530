"""`sequence-design`: search with the fast cost, and let the exact model choose among the leaders."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.design.bounds import Design
from spinsmith_kernels.mrf.design.scan_objective import Rating, ScanObjective
from spinsmith_kernels.search.protocol import CountingCost, Point
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Curve, Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.mrf.assessment.comparison import METRICS
from spinsmith_workers.kinds.mrf.assessment.scoring import STANDARD, Scored, Scoring, columns, missing
from spinsmith_workers.kinds.mrf.design.closed_loop import TrialScan, trial_maps
from spinsmith_workers.kinds.mrf.design.problem import START, Problem
from spinsmith_workers.kinds.mrf.design.spec import DesignSpec
from spinsmith_workers.kinds.mrf.design.state import DesignState
from spinsmith_workers.kinds.mrf.sections.export_spec import sequence_export

_ENDING = 1500
"""About what the exact scores and the report take, in evaluations."""
_LEADERS, _LEADER_GAP = 8, 0.97
"""The points to fall back on, each at least so much better than the one before: together they span a fifth."""
_SCORING_SECONDS, _TRIAL_SECONDS = 5.0, 22.0
"""On the reference machine, for 256 x 256 pixels."""
_TRIAL_BYTES_PER_PIXEL = 7000
"""Mostly the normal operator's kernels."""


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
    design: Design


@dataclass(frozen=True)
class Try:
    """A task: the closed loop of the same."""

    name: str
    design: Design


Result = Searched | list[Scored] | dict[str, Rating] | TrialScan


class SequenceDesign(Job[DesignSpec, DesignState, Any, Result]):
    """The flip angles, TRs and preparations of a fingerprinting scan that maps T1 and T2 best."""

    spec_type = DesignSpec
    state_type = DesignState
    state_version = 2
    spec_version = 2
    export_kind = "sequence-export"
    guide = Guide(
        title="Fingerprinting sequence",
        method="A search lowers the errors that noise and aliasing leave in the maps of a digital brain. Under the "
        "preset scanner, these are linearised on Bloch spins through the slice, for a range of B1 and tissues, and the "
        "result is tried in a simulated scan. Under paper, the cost is that of Jordan et al. 2021, on an ideal slice.",
        first=("max_duration_s", "preset", "unknowns", "max_relative_rf_power", "search.evaluations"),
        metrics={
            "rms_t1_percent": ("Error in T1, in the closed loop", "%"),
            "rms_t2_percent": ("Error in T2, in the closed loop", "%"),
            "standard_rms_t1_percent": ("That in T1 of the standard schedule", "%"),
            "standard_rms_t2_percent": ("That in T2 of the standard schedule", "%"),
            "worst_bias_percent": ("Worst bias of a tissue, in the closed loop", "%"),
            "precision": ("Cramér-Rao bound", "√s"),
            "standard_precision": ("Cramér-Rao bound of the standard schedule", "√s"),
            **METRICS,
            "pulses": ("Pulses", ""),
            "max_flip_step_deg": ("Largest step of the flip angle", "°"),
            "relative_rf_power": ("Mean RF power, over the reference's", ""),
            "b1_rms_ut": ("RMS B1", "µT"),
            "robust_cost": ("Cost by the matched filter, over all objects", "ms √s"),
            "standard_robust_cost": ("The same of the standard schedule", "ms √s"),
            "linearised_cost": ("Linearised cost", ""),
            "standard_linearised_cost": ("Linearised cost of the standard schedule", ""),
            "search_cost": ("What the search's fast model said", ""),
            "evaluations": ("Evaluations", ""),
        },
    )

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return sequence_export(result)

    @classmethod
    def migrate_spec(cls, document: dict[str, Any], version: int) -> dict[str, Any]:
        return {"preset": "paper"} | document

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        search = state["search"]
        if isinstance(search, dict) and search["__type__"] == "Standings":
            search["__type__"], search["trials"] = "HalvingState", search.pop("heats")
        return state

    def memory_bytes(self) -> int:
        spec = self.spec
        images = [spec.model.phantom.image, *self._problem.other_anatomies]
        directions = len(spec.robust.directions_deg) if spec.robust else 0
        scored = spec.model.memory_bytes(spec.pulses, images * directions + images[:1] * 4)
        trial = _TRIAL_BYTES_PER_PIXEL * images[0].size * bool(spec.closed_loop.enabled)
        return max(scored, trial) if spec.objective == "maps" else 200_000 * spec.pulses + trial

    def core_seconds(self) -> float:
        spec = self.spec
        ending = _SCORING_SECONDS * (spec.objective == "maps") + _TRIAL_SECONDS * bool(
            spec.closed_loop.enabled
        )
        search = spec.search.evaluations * self._problem.objective.evaluation_seconds
        return search + ending * spec.model.phantom.image.size / 256**2

    def start(self) -> DesignState:
        return DesignState(self._problem.search.begin(), 0.0, [], np.empty((0, 2)), [])

    def tasks(self, state: DesignState) -> list[Any]:
        problem = self._problem
        if not (state.scores or state.ratings) and (
            tasks := problem.search.tasks(state.search, self._used(state))
        ):
            return tasks
        finalists, name = problem.finalists(state), problem.next_finalist(state)
        designs = {name: finalists[name][0], STANDARD: finalists[name][0]}
        start = {START: finalists[START][0]} if START in finalists else {}
        if self.spec.linearised:
            rated = designs | start if name in state.ratings else {name: designs[name]} | start
            if tasks := [Rate(each, design) for each, design in rated.items() if each not in state.ratings]:
                return tasks
        cases = problem.cases and problem.cases + problem.scorer.directions
        wanted = [(each, design, cases) for each, design in designs.items()]
        wanted += [(START, design, problem.cases) for design in start.values() if not self.spec.linearised]
        settled = name in problem.confirmed(state) and self.spec.closed_loop.enabled and not state.trials
        return [
            *(Try(each, design) for each, design in designs.items() if settled),
            *missing(wanted, state.scores),
        ]

    def run(self, task: Any, rng: np.random.Generator) -> Result:
        problem = self._problem
        if isinstance(task, Scoring):
            return problem.scorer.run(task)
        if isinstance(task, Rate | Try):
            timeline = problem.plan.timeline(problem.scan(task.name, task.design))
            if isinstance(task, Try):
                model, b1_given = (
                    problem.scorer.model(problem.scorer.own_case),
                    task.name == STANDARD or not self.spec.unknowns,
                )
                return TrialScan(task.name, trial_maps(self.spec, model, timeline, b1_given))
            assert isinstance(problem.objective, ScanObjective)
            return {task.name: problem.objective.rating(timeline)}
        cost = CountingCost(lambda x: problem.objective.fast_cost(problem.space.schedule(x)))
        return Searched(problem.search.run(task, cost, rng), cost.spent, cost.best)

    def advance(self, state: DesignState, results: list[Result], rng: np.random.Generator) -> DesignState:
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
        search = self._problem.search.advance(state.search, [result.task for result in searched], rng)
        state = replace(state, search=search, spent=spent, leaders=leaders, history=history)
        if limit := self.spec.search.time_limit_s:
            started_at = state.started_at or time.time()
            state = replace(state, started_at=started_at, clock_share=(time.time() - started_at) / limit)
        return state

    def progress(self, state: DesignState) -> Progress:
        total = self.spec.search.evaluations + _ENDING
        label = "precision" if self.spec.objective == "precision" else "cost"
        if confirmed := self._problem.confirmed(state):
            left = _ENDING // 4 if state.scores else _ENDING * 3 // 4
            return Progress(
                max(total - left, min(int(self._used(state)), total)), total, min(confirmed.values()), label
            )
        return Progress(
            int(self._used(state)), total, state.leaders[-1].cost if state.leaders else None, label
        )

    def preview(self, state: DesignState) -> list[Curve]:
        if not state.leaders:
            return []
        table, pulse = (
            columns(self._problem.space.schedule(state.leaders[-1].x)),
            np.arange(1.0, self.spec.pulses + 1),
        )
        titles = {"flip_deg": "Flip angle (°)", "tr_ms": "TR (ms)", "phase_deg": "RF phase (°)"}
        return [
            Curve("Pulse", title, pulse, table[name]) for name, title in titles.items() if table[name].any()
        ]

    def report(self, state: DesignState) -> Report:
        from spinsmith_workers.kinds.mrf.design.report import design_report

        return design_report(self._problem, state)

    def _used(self, state: DesignState) -> float:
        return max(state.spent, min(state.clock_share, 1.0) * self.spec.search.evaluations)

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self.spec)
