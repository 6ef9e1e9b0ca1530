"""The rounds of a pulse design: make the starts, improve and thin them, finish the best."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.pulse.design import multistart
from spinsmith_kernels.pulse.design.candidate import Attempt, Candidate, judged
from spinsmith_kernels.pulse.design.symmetry import symmetry_of
from spinsmith_kernels.pulse.initial.conventional import InitialGuess, starting_pulse
from spinsmith_kernels.pulse.problem import MIN_SAMPLES, DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse, resampled
from spinsmith_workers.framework.job import Curve, Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S, given, problem_of

# Conventional pulses are symmetric only as far as the inverse SLR transform is exact.
_RECIPE_TOLERANCE, _OWN_TOLERANCE = 0.2, 1e-9
_SEARCH_FIELDS = "start_pulse", "fixed_gradient", "start", "starts", "generations", "solver", "name", "seed"


@dataclass(frozen=True, eq=False)
class Search:
    """The checkpoint. Round 0 of a wave makes its starts, and the wave's own rounds follow."""

    wave: int = 0
    round_index: int = 0
    starts: list[Pulse] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    elite: list[Candidate] = field(default_factory=list)
    best: Attempt | None = None
    best_origin: int = 0
    scores: list[float] = field(default_factory=list)
    """For each start, the last score of its line."""


Task = int | tuple[multistart.Round, Candidate]
"""The index of a start to make, or a candidate and what to do with it."""


class PulseDesign(Job[PulseSpec, Search, Task, Candidate]):
    """Optimal control of RF and gradient, from a population of conventional pulses."""

    spec_type = PulseSpec
    state_type = Search
    export_kind = "pulse-export"

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        spec, limits = result["spec"], ("max_gradient_mt_per_m", "max_slew_t_per_m_per_s", "max_b1_ut")
        fields = {
            "scanner": {name: spec[name] for name in limits},
            "pulse": {key: {"file": "pulse.npz"} for key in ("rf_ut", "gradient_mt_per_m", "dt_s")},
            "design": {key: value for key, value in spec.items() if key not in _SEARCH_FIELDS},
        }
        return Export(fields, ["pulse.npz"])

    @cached_property
    def problem(self) -> DesignProblem:
        """The spec in SI units."""
        return problem_of(self.spec)

    @cached_property
    def _waves(self) -> list[multistart.Restart]:
        spec, family = self.spec, None if self.spec.start == "auto" else self.spec.start
        waves = multistart.restarts(
            self.problem, spec.solver, family, given(spec.starts), given(spec.generations)
        )
        return waves[:1] if spec.start_pulse else waves

    @cached_property
    def _recipes(self) -> list[InitialGuess]:
        return [recipe for wave in self._waves for recipe in wave.guesses]

    def memory_bytes(self) -> int:
        target = self.problem.target
        rows = target.grid_points * target.refinement * (1 + target.guard_m / target.half_fov_m)
        return int(100e6 + rows * (1500 + 200 * len(self.problem.conditions)) + 5000 * self.problem.samples)

    def start(self) -> Search:
        return Search()

    def tasks(self, state: Search) -> list[Task]:
        wave = self._waves[state.wave]
        if state.round_index == 0:
            return [len(state.starts) + index for index in range(len(wave.guesses))]
        return [(wave.rounds[state.round_index - 1], candidate) for candidate in state.candidates]

    def run(self, task: Task, rng: np.random.Generator) -> Candidate:
        if not isinstance(task, int):
            return task[0].apply(self.problem, task[1], rng)
        if self.spec.start_pulse:
            return self._own_start(self.spec.start_pulse.pulse())
        pulse = starting_pulse(self.problem, self._recipes[task], rng)
        return Candidate(task, pulse, symmetry_of(pulse, self.problem, _RECIPE_TOLERANCE))

    def _own_start(self, pulse: Pulse) -> Candidate:
        problem = self.problem
        samples = problem.samples
        if problem.objective == "duration":
            samples = min(max(round(pulse.duration_s / problem.dt_s), MIN_SAMPLES), samples)
        if (samples, problem.dt_s) != (pulse.samples, pulse.dt_s):
            pulse = resampled(pulse, samples, problem.dt_s)
        pulse.gradient_t_per_m[[0, -1]] = problem.limits.end_gradients_t_per_m
        return Candidate(0, pulse, symmetry_of(pulse, problem, _OWN_TOLERANCE), best=judged(problem, pulse))

    def advance(self, state: Search, results: list[Candidate], rng: np.random.Generator) -> Search:
        for result in results:
            if result.best and (state.best is None or result.best.rank < state.best.rank):
                state = replace(state, best=result.best, best_origin=result.origin)
        if state.round_index == 0:
            # A start that is feasible already is the result to beat, but its line has yet to find one.
            results = [replace(result, best=None) for result in results]
            starts = state.starts + [result.pulse for result in results]
            state = replace(state, starts=starts, scores=state.scores + [math.inf] * len(results))
        ranked = sorted(results + state.elite, key=lambda candidate: -candidate.score)
        latest = {candidate.origin: candidate.score for candidate in ranked}
        state = replace(
            state, scores=[latest.get(origin, score) for origin, score in enumerate(state.scores)]
        )
        rounds = self._waves[state.wave].rounds[state.round_index :]
        candidates, elite = rounds[0].select(results, state.elite) if rounds else ([], [])
        if not candidates and given(state.best).miss > 1 and state.wave + 1 < len(self._waves):
            return replace(state, wave=state.wave + 1, round_index=0, candidates=[], elite=[])
        return replace(state, round_index=state.round_index + 1, candidates=candidates, elite=elite)

    def progress(self, state: Search) -> Progress:
        sizes = [each.size for wave in self._waves[: state.wave + 1] for each in wave.rounds]
        ahead = self._waves[state.wave].rounds[max(state.round_index - 1, 0) :]
        finished = state.round_index > 0 and not state.candidates
        done = sum(sizes) - (0 if finished else sum(each.size for each in ahead))
        label, unit = (
            ("power_100ut2_ms", POWER_UNIT_T2_S) if self.spec.objective == "power" else ("duration_ms", 1e-3)
        )
        if state.best and state.best.miss == 1:
            return Progress(done, sum(sizes), state.best.cost / unit, label)
        # Until a pulse is feasible, show what the best candidate promises.
        score = min((candidate.score for candidate in state.elite or state.candidates), default=math.inf)
        return Progress(done, sum(sizes), math.exp(score) / unit if score < 0 else None, label)

    def preview(self, state: Search) -> list[Curve]:
        lines = state.elite or state.candidates
        if not (state.best or lines):
            return []
        pulse = state.best.pulse if state.best else lines[0].pulse
        time_ms = (np.arange(pulse.samples) + 0.5) * pulse.dt_s * 1e3
        return [
            Curve("time (ms)", "|B1| (µT)", time_ms, np.abs(pulse.rf_t) * 1e6),
            Curve("time (ms)", "gradient (mT/m)", time_ms, pulse.gradient_t_per_m * 1e3),
        ]

    def report(self, state: Search) -> Report:
        from spinsmith_workers.kinds.pulse.design.report import Line, build_report

        names = ["your own"] if self.spec.start_pulse else list(map(str, self._recipes[: len(state.starts)]))
        lines = [Line(*line) for line in zip(names, state.starts, state.scores, strict=True)]
        return build_report(self.spec, given(state.best).pulse, lines, state.best_origin)
