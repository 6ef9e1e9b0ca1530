"""`sequence-design`: search with the fast cost, and let the exact model choose among the leaders."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.design.sequence_search import DesignResult, DesignState, SequenceSearch
from spinsmith_kernels.mrf.scan.schedule import CURVE_TITLES, columns
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Curve, Export, Job, Place, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.mrf import released
from spinsmith_workers.kinds.mrf.assessment.comparison import METRICS
from spinsmith_workers.kinds.mrf.design.problem import problem_of
from spinsmith_workers.kinds.mrf.design.spec import DesignSpec
from spinsmith_workers.kinds.mrf.sections.export_spec import sequence_export
from spinsmith_workers.kinds.mrf.sections.protocol import with_designed_pulse

_SCORING_SECONDS, _TRIAL_SECONDS = 5.0, 22.0
"""On the reference machine, for 256 x 256 pixels."""
_TRIAL_BYTES_PER_PIXEL = 7000
"""Mostly the normal operator's kernels."""


class SequenceDesign(Job[DesignSpec, DesignState, Any, DesignResult]):
    """Finds the flip angles and timing of a fingerprinting scan that maps T1 and T2 well on your scanner."""

    spec_type = DesignSpec
    state_type = DesignState
    state_version = 2
    spec_version = 3
    export_kind = "sequence-export"
    guide = Guide(
        title="Fingerprinting sequence",
        method="A search lowers the errors that noise and aliasing leave in the maps of a digital brain. Under the "
        "preset scanner, these are linearised on Bloch spins through the slice, for a range of B1 and tissues with "
        "their bound pool, and the result is tried in a simulated scan. Under the preset paper, the cost is that of "
        "Jordan et al. 2021, on an ideal slice.",
        first=(
            "max_duration_s",
            "organ",
            "tissues",
            "matrix",
            "preset",
            "unknowns",
            "max_b1_rms_ut",
            "search.evaluations",
        ),
        metrics={
            "rms_t1_percent": ("RMS error of T1 in the trial scan", "%"),
            "rms_t2_percent": ("RMS error of T2 in the trial scan", "%"),
            "standard_rms_t1_percent": ("Standard schedule's RMS error of T1", "%"),
            "standard_rms_t2_percent": ("Standard schedule's RMS error of T2", "%"),
            "worst_bias_percent": ("Worst bias of a tissue in the trial scan", "%"),
            "precision": ("Cramér-Rao bound", "√s"),
            "standard_precision": ("Cramér-Rao bound of the standard schedule", "√s"),
            **METRICS,
            "pulses": ("Pulses in the train", ""),
            "max_flip_step_deg": ("Largest step of the flip angle", "°"),
            "relative_rf_power": ("Mean RF power, as a multiple of the reference's", ""),
            "b1_rms_ut": ("RMS B1", "µT"),
            "robust_cost": ("Cost by the matched filter, over all objects", "ms √s"),
            "standard_robust_cost": ("Standard schedule's cost over all objects", "ms √s"),
            "linearised_cost": ("Cost by linearised errors", ""),
            "standard_linearised_cost": ("Standard schedule's cost by linearised errors", ""),
            "search_cost": ("Cost by the search's fast model", ""),
            "evaluations": ("Evaluations that the search spent", ""),
        },
    )

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return sequence_export(result)

    migrate_spec = staticmethod(released.design_spec)

    migrate = staticmethod(released.design_state)

    def memory_bytes(self) -> int:
        spec = self.spec
        images = [spec.image, *self.search.problem.other_anatomies]
        directions = len(spec.robust.directions_deg) if spec.robust else 0
        scored = spec.memory_bytes(spec.pulses, images * directions + images[:1] * 4)
        trial = _TRIAL_BYTES_PER_PIXEL * images[0].size * bool(spec.closed_loop.enabled)
        return max(scored, trial) if spec.objective == "maps" else 200_000 * spec.pulses + trial

    def core_seconds(self) -> float:
        spec = self.spec
        ending = _SCORING_SECONDS * (spec.objective == "maps") + _TRIAL_SECONDS * bool(
            spec.closed_loop.enabled
        )
        search = spec.search.evaluations * self.search.objective.evaluation_seconds
        return search + ending * spec.image.size / 256**2

    def start(self) -> DesignState:
        return self.search.start()

    def tasks(self, state: DesignState) -> list[Any]:
        return self.search.tasks(state)

    def run(self, task: Any, rng: np.random.Generator) -> DesignResult:
        return self.search.run(task, rng)

    def advance(
        self, state: DesignState, results: list[DesignResult], rng: np.random.Generator
    ) -> DesignState:
        return self.search.advance(state, results, rng)

    def foresee(self, state: DesignState, known: Mapping[Place, DesignResult]) -> dict[Place, Any]:
        return self.search.foresee(state, known)

    def progress(self, state: DesignState) -> Progress:
        costs = list(self.search.confirmed(state).values()) or [leader.cost for leader in state.leaders]
        label = "precision" if self.spec.objective == "precision" else "cost"
        return Progress(*self.search.progress(state), min(costs, default=None), label)

    def preview(self, state: DesignState) -> list[Curve]:
        if not state.leaders:
            return []
        table = columns(self.search.space.schedule(state.leaders[-1].x))
        pulse = np.arange(1.0, self.spec.pulses + 1)
        return [
            Curve("Pulse", title, pulse, table[name])
            for name, title in CURVE_TITLES.items()
            if table[name].any()
        ]

    def report(self, state: DesignState) -> Report:
        from spinsmith_workers.kinds.mrf.design.report import design_report

        report = design_report(self.spec, self.search, state)
        return with_designed_pulse(report, self.spec.protocol, self.spec.scanner)

    @cached_property
    def search(self) -> SequenceSearch:
        """The steps, which the service builds too. Nothing heavy is computed before it is needed."""
        return SequenceSearch(problem_of(self.spec))
