"""Exact scores of schedules, as tasks: one for each anatomy and phase direction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf.design.cost import Fingerprints, Model, Score, fingerprints, score_fingerprints
from spinsmith_kernels.mrf.design.presets import DIRECTIONS_DEG
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import Schedule

STANDARD = "standard"
_KEPT_FINGERPRINTS = 2
"""A schedule's and the standard's, which serve every case."""


@dataclass(frozen=True)
class Case:
    """An anatomy, by its index (0 is the model's own), and a phase direction."""

    anatomy: int
    direction_deg: float


@dataclass(frozen=True)
class Scored:
    """The score of a named schedule in one case. Only the model's own case keeps its maps."""

    name: str
    case: Case
    score: Score


@dataclass(frozen=True)
class Scoring:
    """A task: named schedules to score in one case."""

    case: Case
    schedules: dict[str, Schedule]


class Scorer:
    """Scores schedules by the exact model. It keeps each case's responses, and the last schedules' atoms.

    `play` says how each named schedule is played.
    """

    def __init__(
        self,
        model: Model,
        direction_deg: float,
        other_anatomies: list[IntArray],
        play: Callable[[str, Schedule], Scan],
    ) -> None:
        self.play = play
        self._anatomies = [model.phantom.labels, *other_anatomies]
        self.directions = directions_from(direction_deg)
        self.own_case = self.directions[0]
        self._models = {self.own_case: model}
        self._fingerprints: dict[str, Fingerprints] = {}

    def model(self, case: Case) -> Model:
        """The model of a case."""
        if case not in self._models:
            own = self._models[self.own_case]
            labels, direction = self._anatomies[case.anatomy], np.deg2rad(case.direction_deg)
            self._models[case] = replace(
                own, phantom=replace(own.phantom, labels=labels, direction=direction)
            )
        return self._models[case]

    def run(self, task: Scoring) -> list[Scored]:
        """Do a task. Within a job, a name always means the same schedule."""
        model, results = self.model(task.case), []
        for name, schedule in task.schedules.items():
            if name not in self._fingerprints:
                scan = self.play(name, schedule)
                self._fingerprints[name] = fingerprints(
                    replace(model, initial_mz=scan.initial_mz), scan.timeline or scan.schedule
                )
                self._fingerprints = dict(list(self._fingerprints.items())[-_KEPT_FINGERPRINTS:])
            score = score_fingerprints(model, self._fingerprints[name])
            maps = score.maps if task.case == self.own_case else np.empty((2, 0, 0))
            results.append(Scored(name, task.case, replace(score, maps=maps)))
        return results


def directions_from(direction_deg: float) -> list[Case]:
    """The model's own case, and then those with the object's phase turned."""
    return [Case(0, direction_deg + turn) for turn in DIRECTIONS_DEG]


def missing_scorings(
    wanted: Sequence[tuple[str, Schedule, list[Case]]], scores: list[Scored]
) -> list[Scoring]:
    """The tasks that score each named schedule in its cases, less what is known."""
    known = {(scored.name, scored.case) for scored in scores}
    tasks: dict[Case, dict[str, Schedule]] = {}
    for name, schedule, cases in wanted:
        for case in cases:
            if (name, case) not in known:
                tasks.setdefault(case, {})[name] = schedule
    return [Scoring(case, schedules) for case, schedules in tasks.items()]


def scores_of(name: str, cases: list[Case], scores: list[Scored]) -> list[Score]:
    """The known scores of a schedule, in the order of `cases`."""
    known = {scored.case: scored.score for scored in scores if scored.name == name}
    return [known[case] for case in cases if case in known]
