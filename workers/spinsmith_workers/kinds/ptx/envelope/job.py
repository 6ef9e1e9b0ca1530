"""The job kind `envelope-design`: one descent, in tasks of about a second."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.ptx.envelope import (
    CG_STEPS,
    MAX_ITERATIONS,
    TOLERANCE,
    EnvelopeProblem,
    Iterate,
    converged,
)
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Curve, Job, JobError, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx import released
from spinsmith_workers.kinds.ptx.envelope.report import envelope_report
from spinsmith_workers.kinds.ptx.envelope.spec import EnvelopeSpec

# In complex multiplications: about a second, and the interpreter's overhead in one iteration.
_WORK_PER_TASK, _WORK_OF_A_STEP = 6e8, 1e5
_USUAL_SHARE = 0.1
"""Of the most iterations. The measured 7 T slice takes 4% with derived weights, and all with none."""


@dataclass(frozen=True)
class EnvelopeState:
    """The iterate, once there is one, and whether the criterion has settled."""

    at: Iterate | None
    converged: bool


class EnvelopeDesign(Job[EnvelopeSpec, EnvelopeState, EnvelopeState, EnvelopeState]):
    """Designs RF waveforms that excite a pattern, with magnitudes that are smooth enough for an amplifier to
    follow."""

    spec_type = EnvelopeSpec
    state_type = EnvelopeState
    spec_version = 2
    guide = Guide(
        title="Smooth RF envelopes",
        method="Phases and magnitudes were improved in turn, to fit the target at small tip angles with a smooth "
        "magnitude (Björk and Stoica 2014). The result is a local minimum.",
        first=("b1", "mask", "trajectory", "target", "smoothness_weight", "power_weight"),
        metrics={
            "nrmse": ("Error of the pattern (NRMSE)", ""),
            "criterion": ("Criterion: squared error plus weighted roughness and power", ""),
            "fit": ("Weighted squared error of the pattern", ""),
            "smoothness": ("Roughness of the magnitude", ""),
            "power": ("Power: the sum of the squared samples", ""),
            "peak": ("Highest magnitude of the waveform", ""),
            "smoothness_weight": ("Cost of a unit of roughness", ""),
            "power_weight": ("Cost of a unit of power", ""),
            "initial_criterion": ("Criterion at the start", ""),
            "iterations": ("Iterations", ""),
            "converged": ("The criterion has settled", ""),
        },
    )

    def __init__(self, spec: EnvelopeSpec) -> None:
        super().__init__(spec)
        self._unknowns = spec.samples * spec.channel_count
        self._most = MAX_ITERATIONS[spec.method] if spec.iterations is None else spec.iterations

    migrate_spec = staticmethod(released.envelope_spec)

    def memory_bytes(self) -> int:
        spec = self.spec
        given = sum(
            array.values.nbytes for array in (spec.matrix, spec.weights, spec.smoothness_matrix) if array
        )
        maps = spec.region.b1.nbytes if spec.region else 0
        penalty = self._unknowns * spec.smoothness_matrix.values.shape[1] if spec.smoothness_matrix else 0
        return 4 * given + 8 * maps + 80 * (min(self._unknowns, 4096) ** 2 + penalty) + 2 * 10**8

    def core_seconds(self) -> float:
        iterations = self._most * (_USUAL_SHARE if self.spec.iterations is None else 1)
        return 1 + iterations * self._work(has_gram=self._unknowns <= 1024) / _WORK_PER_TASK

    def start(self) -> EnvelopeState:
        return EnvelopeState(None, False)

    def tasks(self, state: EnvelopeState) -> list[EnvelopeState]:
        return [] if self._finished(state) else [state]

    def run(self, task: EnvelopeState, rng: np.random.Generator) -> EnvelopeState:
        spec, problem = self.spec, self._problem
        if task.at is None:
            if not problem.fit.pull.any():
                raise JobError(
                    "no waveform can excite any of the target; check it against the matrix or maps"
                )
            return EnvelopeState(problem.begin(spec.first_waveform), False)
        count = min(self._iterations_per_task, self._most - _iterations(task))
        at = problem.iterate(task.at, spec.method, count, TOLERANCE if spec.iterations is None else None)
        return EnvelopeState(at, converged(at.history, TOLERANCE, problem.fit.idle_error))

    def advance(
        self, state: EnvelopeState, results: list[EnvelopeState], rng: np.random.Generator
    ) -> EnvelopeState:
        return results[0]

    def progress(self, state: EnvelopeState) -> Progress:
        done = self._most if self._finished(state) else _iterations(state)
        best = float(state.at.history[-1]) if state.at else None
        return Progress(done + bool(state.at), self._most + 1, best, "criterion")

    def preview(self, state: EnvelopeState) -> list[Curve]:
        if state.at is None:
            return []
        sizes = np.abs(state.at.waveform[: self.spec.samples])
        return [Curve("Sample", "Magnitude of the first channel", np.arange(float(len(sizes))), sizes)]

    def report(self, state: EnvelopeState) -> Report:
        assert state.at
        return envelope_report(self.spec, self._problem, state.at, state.converged)

    def _finished(self, state: EnvelopeState) -> bool:
        settled = state.converged and self.spec.iterations is None
        return state.at is not None and (settled or _iterations(state) >= self._most)

    @cached_property
    def _problem(self) -> EnvelopeProblem:
        return self.spec.problem()

    @property
    def _iterations_per_task(self) -> int:
        return max(1, int(_WORK_PER_TASK / self._work(self._problem.fit.gram is not None)))

    def _work(self, has_gram: bool) -> float:
        """That of one iteration, from sizes alone."""
        spec, size = self.spec, self._unknowns
        if has_gram:
            work = 3 * size**2 + (0 if spec.method == "maco" else size**3 / 20)
        else:
            work = 50 * spec.region.b1.size + 200 * size if spec.region else 2 * len(spec.wanted) * size
            work = {"maco": work, "maco-lcqp": work + 2000 * size, "iqml": CG_STEPS * work}[spec.method]
        return work + _WORK_OF_A_STEP


def _iterations(state: EnvelopeState) -> int:
    return len(state.at.history) - 1 if state.at else 0
