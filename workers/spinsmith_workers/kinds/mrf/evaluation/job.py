"""`sequence-evaluation`: how well a fingerprinting schedule would map T1 and T2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.mrf import Schedule
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.scoring import (
    STANDARD,
    Case,
    Scored,
    Scorer,
    Scoring,
    directions_from,
    missing_scorings,
    scores_of,
)
from spinsmith_kernels.mrf.design.standard import standard_of_duration, standard_of_length
from spinsmith_kernels.mrf.recon.measurability import Unmeasured, by_sampling, by_signal
from spinsmith_kernels.mrf.scan.designed_blocks import DesignedBlocks
from spinsmith_kernels.mrf.scan.protocol import ScanProtocol
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, MAX_PULSES, inverts_itself
from spinsmith_kernels.mrf.scan.spiral_readout import check_excitation
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.assessment.comparison import METRICS, comparison
from spinsmith_workers.kinds.mrf.evaluation.spec import EvaluationSpec
from spinsmith_workers.kinds.mrf.sections.export_spec import sequence_export
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, with_designed_pulse

_GIVEN = "given"
_ONE_POOL = (
    "An evaluation simulates no bound pool, so the tissues' bound_fraction has no effect on these errors."
)
_SECONDS_PER_PULSE = 0.016
"""Two schedules at four directions, on the reference machine."""


@dataclass(frozen=True)
class EvaluationState:
    """The scores so far."""

    scores: list[Scored]


class SequenceEvaluation(Job[EvaluationSpec, EvaluationState, Scoring, list[Scored]]):
    """Predicts the errors that a fingerprinting schedule or a Pulseq file would leave in maps of a brain."""

    spec_type = EvaluationSpec
    state_type = EvaluationState
    guide = Guide(
        title="Sequence evaluation",
        method="A digital brain is scanned with one arm a pulse, gridded, and matched to a dictionary, as in Jordan "
        "et al. 2021; the noise is its Cramér-Rao bound. With a protocol or a Pulseq file, the signals are those of "
        "Bloch spins through the slice. Without, the slice is ideal, which no scanner plays.",
        first=("pulseq", "schedule.flip_deg", "schedule.tr_ms"),
        metrics=METRICS,
    )
    export_kind = "sequence-export"

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return sequence_export(result)

    def memory_bytes(self) -> int:
        arms = len(self.spec.arms(self._frames).k) if self.spec.pulseq else None
        return self.spec.memory_bytes(self._frames, [self.spec.image] * 4, arms)

    def core_seconds(self) -> float:
        return _SECONDS_PER_PULSE * max(self._frames, 200)

    def start(self) -> EvaluationState:
        return EvaluationState([])

    def tasks(self, state: EvaluationState) -> list[Scoring]:
        return missing_scorings(
            [(name, self._schedule, self._directions) for name in (_GIVEN, STANDARD)], state.scores
        )

    def run(self, task: Scoring, rng: np.random.Generator) -> list[Scored]:
        return self._scorer.run(task)

    def advance(
        self, state: EvaluationState, results: list[list[Scored]], rng: np.random.Generator
    ) -> EvaluationState:
        return EvaluationState([scored for result in results for scored in result])

    def progress(self, state: EvaluationState) -> Progress:
        scores = scores_of(_GIVEN, self._directions[:1], state.scores)
        return Progress(len(scores), 1, scores[0].cost if scores else None)

    def report(self, state: EvaluationState) -> Report:
        spec, standard = self.spec, self._scans[STANDARD].schedule
        report = comparison(spec, self._scorer, state.scores, _GIVEN, self._schedule, standard, "Yours")
        t1, t2 = np.round(1000 * scores_of(_GIVEN, self._directions[:1], state.scores)[0].maps, 9)
        played = {"protocol": spec.protocol.model_dump()} if spec.protocol else {}
        report = replace(
            report,
            metrics=report.metrics | {"matrix": max(t1.shape)} | played,
            data={"maps.npz": {"t1_ms": t1, "t2_ms": t2}},
            warnings=self._unmeasured().warnings + report.warnings + self._warnings() + self._unplayable(),
            remarks=[_ONE_POOL] if any(tissue.bound_fraction for tissue in spec.tissues) else [],
        )
        return with_designed_pulse(report, spec.protocol, spec.scanner)

    def _unplayable(self) -> list[str]:
        """A designed pulse may have been made for another scanner, or for smaller flip angles."""
        if isinstance(blocks := self._protocol.blocks, DesignedBlocks):
            try:
                check_excitation(blocks, float(np.abs(self._schedule.flip).max()), "protocol.excitation")
            except FieldError as error:
                return [f"The scanner could not play this scan: {error.field} {error}."]
        return []

    def _unmeasured(self) -> Unmeasured:
        scan, model = self._scans[_GIVEN], self._scorer.model(self._scorer.own_case)
        found = by_sampling(model.trajectory.k, self._frames, model.phantom.labels.shape)
        return found or by_signal(signal_model(scan), Tissues(*model.truth.T))

    def _warnings(self) -> list[str]:
        spec = self.spec
        if spec.pulseq:
            return list(spec.pulseq.scan.warnings)
        if not inverts_itself(self._schedule):
            return []
        preparations = self._protocol.preparations if spec.protocol else ()
        if any(p.kind == "inversion" and not p.before for p in preparations) or (
            not spec.protocol and spec.initial_mz < 0
        ):
            mend = "leave the inversion out of the protocol" if spec.protocol else "set model.initial_mz to 1"
            return [f"The schedule opens with its own inversion, so it is inverted twice; {mend}."]
        return [
            "The schedule opens with its own inversion, so it is given no other. The standard keeps its own."
        ]

    @property
    def _frames(self) -> int:
        return self._schedule.pulses * (self.spec.protocol.shots if self.spec.protocol else 1)

    @property
    def _directions(self) -> list[Case]:
        return directions_from(self.spec.phantom.phase.direction_deg)

    @cached_property
    def _schedule(self) -> Schedule:
        spec = self.spec
        return spec.pulseq.scan.schedule if spec.pulseq else spec.schedule.build(spec.te_ms)

    @cached_property
    def _protocol(self) -> ScanProtocol:
        return (self.spec.protocol or ProtocolSpec()).build(self.spec.scanner)

    @cached_property
    def _scans(self) -> dict[str, Scan]:
        spec, schedule, mz = self.spec, self._schedule, self.spec.initial_mz
        if spec.pulseq or spec.protocol:
            scan = spec.pulseq.scan if spec.pulseq else Scan(schedule, self._protocol.timeline(schedule))
            return {
                _GIVEN: scan,
                STANDARD: standard_of_duration(scan.duration, self._protocol, spec.te_ms / 1000),
            }
        standard_mz = INVERTED_MZ if inverts_itself(schedule) and mz > 0 else mz
        standard = standard_of_length(schedule.pulses, spec.te_ms / 1000, standard_mz)
        return {_GIVEN: Scan(schedule, None, mz), STANDARD: standard}

    @cached_property
    def _scorer(self) -> Scorer:
        spec = self.spec
        arms = spec.arms(MAX_PULSES if spec.protocol else self._frames)
        weights = (spec.t2_weight, spec.magnitude_weight)
        model = Model(
            spec.built_phantom(), arms, spec.dictionary.grid(), spec.initial_mz, spec.noise_sd, *weights
        )
        return Scorer(model, spec.phantom.phase.direction_deg, [], lambda name, _: self._scans[name])
