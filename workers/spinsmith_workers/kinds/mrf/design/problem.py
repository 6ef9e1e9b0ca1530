"""All that follows from a design's spec: its objective, its optimiser, and the choice among its finalists."""

from functools import cached_property
from typing import Any

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf import Schedule
from spinsmith_kernels.mrf.design.bounds import Design
from spinsmith_kernels.mrf.design.objective import MatchingObjective, combined
from spinsmith_kernels.mrf.design.scan_objective import ScanObjective
from spinsmith_kernels.search.protocol import Search
from spinsmith_workers.kinds.mrf.assessment.scans import Scan
from spinsmith_workers.kinds.mrf.assessment.scoring import STANDARD, Case, Scorer, scores_of
from spinsmith_workers.kinds.mrf.design.fields import DesignFields
from spinsmith_workers.kinds.mrf.design.objectives import objective
from spinsmith_workers.kinds.mrf.design.optimisers import Space, optimiser
from spinsmith_workers.kinds.mrf.design.plan import Plan
from spinsmith_workers.kinds.mrf.design.state import DesignState
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES

START = "start"
_SPACING, _STEPPED_SPACING = 8.0, 3.0
"""Pulses between the knots of `auto`. A limit on the step makes corners."""


class Problem:
    """Nothing here is computed before it is needed, since the service holds one too."""

    def __init__(self, spec: DesignFields) -> None:
        self.spec = spec

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.spec)

    @property
    def other_anatomies(self) -> list[IntArray]:
        return [labels.values for labels in self.spec.robust.phantoms] if self.spec.robust else []

    @cached_property
    def scorer(self) -> Scorer:
        model = self.spec.model.build(MAX_PULSES if self.spec.protocol else self.spec.pulses)
        return Scorer(model, self.spec.model.phase.direction_deg, self.other_anatomies, self.scan)

    @cached_property
    def cases(self) -> list[Case]:
        """The cases that the design is for."""
        if self.spec.objective == "precision":
            return []
        if not (robust := self.spec.robust):
            return [self.scorer.own_case]
        anatomies, directions = range(1 + len(robust.phantoms)), dict.fromkeys(robust.directions_deg)
        return [Case(anatomy, float(direction)) for anatomy in anatomies for direction in directions]

    @cached_property
    def objective(self) -> MatchingObjective | ScanObjective:
        return objective(self.plan, [self.scorer.model(case) for case in self.cases])

    @cached_property
    def start(self) -> Design | None:
        if (start := self.spec.start) is None:
            return None
        given = start.model_copy(update={"pulses": self.spec.pulses}).build(self.spec.model.te_ms)
        return Design(given.flip, given.phase, given.tr, given.te, self.plan.bounds.timings[:, 0])

    @property
    def search(self) -> Search[Any, Any]:
        return self._optimiser[0]

    @property
    def space(self) -> Space:
        return self._optimiser[1]

    def scan(self, name: str, design: Schedule) -> Scan:
        """How a named design is played; or for `STANDARD`, the standard schedule beside it."""
        assert isinstance(design, Design)
        return self.plan.standard(design) if name == STANDARD else self.plan.scan(design)

    def finalists(self, state: DesignState) -> dict[str, tuple[Design, float | None]]:
        """The designs that could be the result, as they would be written, with their fast costs; best first."""
        finalists: dict[str, tuple[Design, float | None]] = {
            f"leader {index}": (self.plan.rounded(self.space.schedule(leader.x)), leader.cost)
            for index, leader in enumerate(reversed(state.leaders))
        }
        if self.start and self.plan.bounds.holds(self.start):
            finalists[START] = self.start, None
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
            state.ratings if self.spec.linearised else dict.fromkeys(scored.name for scored in state.scores)
        )
        return {name: self.exact_cost(name, state) for name in names if name != STANDARD}

    def exact_cost(self, name: str, state: DesignState) -> float:
        """By the measure that the search minimises."""
        return state.ratings[name].cost if self.spec.linearised else self.matched_cost(name, state)

    def matched_cost(self, name: str, state: DesignState) -> float:
        """The paper's cost over the design's cases."""
        costs = [score.cost for score in scores_of(name, self.cases, state.scores)]
        return combined(costs, self.spec.robust is not None and self.spec.robust.objective == "worst")

    @cached_property
    def _optimiser(self) -> tuple[Search[Any, Any], Space]:
        spec = self.spec
        return optimiser(
            spec.search, self.objective, self.start, _STEPPED_SPACING if spec.max_flip_step_deg else _SPACING
        )
