"""`sequence-evaluation`: how well a fingerprinting schedule would map T1 and T2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.mrf import Schedule
from spinsmith_workers.framework.job import Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import Spec
from spinsmith_workers.kinds.mrf.assessment.comparison import comparison
from spinsmith_workers.kinds.mrf.assessment.scoring import (
    STANDARD,
    Scored,
    Scorer,
    Scoring,
    baseline,
    missing,
    scores_of,
)
from spinsmith_workers.kinds.mrf.sections.export_spec import sequence_export
from spinsmith_workers.kinds.mrf.sections.model import ModelSpec
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec

_GIVEN = "given"


class EvaluationSpec(Spec):
    """Score a FISP schedule by the exact model, beside the standard one."""

    kind: Literal["sequence-evaluation"]
    schedule: ScheduleSpec = Field(default_factory=ScheduleSpec)
    model: ModelSpec = Field(default_factory=ModelSpec)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.schedule.check_echo_time("model.te_ms", self.model.te_ms)
        return self


@dataclass(frozen=True)
class EvaluationState:
    """The scores so far."""

    scores: list[Scored]


class SequenceEvaluation(Job[EvaluationSpec, EvaluationState, Scoring, list[Scored]]):
    """One round, with a task for each phase direction."""

    spec_type = EvaluationSpec
    state_type = EvaluationState
    export_kind = "sequence-export"

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return sequence_export(result)

    def memory_bytes(self) -> int:
        return self.spec.model.memory_bytes(self.spec.schedule.length, [self.spec.model.phantom.image] * 4)

    def start(self) -> EvaluationState:
        return EvaluationState([])

    def tasks(self, state: EvaluationState) -> list[Scoring]:
        schedules = {_GIVEN: self._schedule, STANDARD: baseline(self._schedule.pulses, self.spec.model.te_ms)}
        return missing(
            [(name, each, self._scorer.directions) for name, each in schedules.items()], state.scores
        )

    def run(self, task: Scoring, rng: np.random.Generator) -> list[Scored]:
        return self._scorer.run(task)

    def advance(
        self, state: EvaluationState, results: list[list[Scored]], rng: np.random.Generator
    ) -> EvaluationState:
        return EvaluationState([scored for result in results for scored in result])

    def progress(self, state: EvaluationState) -> Progress:
        scores = scores_of(_GIVEN, [self._scorer.own_case], state.scores)
        return Progress(len(scores), 1, scores[0].cost if scores else None)

    def report(self, state: EvaluationState) -> Report:
        report = comparison(self.spec.model, self._scorer, state.scores, _GIVEN, self._schedule, "Yours")
        t1, t2 = np.round(1000 * scores_of(_GIVEN, [self._scorer.own_case], state.scores)[0].maps, 9)
        return replace(
            report,
            metrics=report.metrics | {"matrix": max(t1.shape)},
            data={"maps.npz": {"t1_ms": t1, "t2_ms": t2}},
        )

    @cached_property
    def _schedule(self) -> Schedule:
        return self.spec.schedule.build(self.spec.model.te_ms)

    @cached_property
    def _scorer(self) -> Scorer:
        model = self.spec.model
        return Scorer(model.build(self._schedule.pulses), model.phase.direction_deg, [])
