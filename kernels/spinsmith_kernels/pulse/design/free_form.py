"""The rounds of a search in which every sample is free: make the starts, improve and thin them, finish the best."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from spinsmith_kernels.pulse.design import multistart
from spinsmith_kernels.pulse.design.candidate import Attempt, Candidate, judged
from spinsmith_kernels.pulse.design.symmetry import symmetry_of
from spinsmith_kernels.pulse.initial.conventional import Family, starting_pulse
from spinsmith_kernels.pulse.problem import MIN_SAMPLES, DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse, resampled

# Conventional pulses are symmetric only as far as the inverse SLR transform is exact.
_GUESS_TOLERANCE, _OWN_TOLERANCE = 0.2, 1e-9


@dataclass(frozen=True)
class SearchOptions:
    """How wide a search is, and where it starts: from a family, from all that suit, or from one's `own` pulse."""

    starts: int
    generations: int = 0
    solver: multistart.Solver = "augmented-lagrangian"
    family: Family | None = None
    own: Pulse | None = None
    steps_per_gradient: int = 1
    """Time steps that a free-form pulse takes as one, since its gradient could not be played more finely."""


@dataclass(frozen=True, eq=False)
class FreeFormState:
    """Round 0 of a restart makes its starts, and the restart's own rounds follow."""

    restart: int = 0
    round_index: int = 0
    starts: list[Pulse] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    elite: list[Candidate] = field(default_factory=list)
    best: Attempt | None = None
    best_origin: int = 0
    scores: list[float] = field(default_factory=list)
    """For each start, the last score of its line."""

    @property
    def finished(self) -> bool:
        """Whether no round is left."""
        return self.round_index > 0 and not self.candidates


FreeFormTask = int | tuple[multistart.Round, Candidate]
"""The index of a start to make, or a candidate and what to do with it."""


def on_grid(problem: DesignProblem, pulse: Pulse) -> Pulse:
    """Somebody's own pulse on the problem's time grid, with its end gradients."""
    samples = problem.samples
    if problem.objective == "duration":
        samples = min(max(round(pulse.duration_s / problem.dt_s), MIN_SAMPLES), samples)
    if (samples, problem.dt_s) != (pulse.samples, pulse.dt_s):
        pulse = resampled(pulse, samples, problem.dt_s)
    gradient = pulse.gradient_t_per_m.copy()
    gradient[[0, -1]] = problem.limits.end_gradients_t_per_m
    return Pulse(pulse.rf_t, gradient, pulse.dt_s)


class FreeFormSearch:
    """Optimal control of RF and gradient, from a population of conventional pulses. It knows no safeguards."""

    def __init__(self, problem: DesignProblem, options: SearchOptions) -> None:
        steps = options.steps_per_gradient
        problem = replace(
            problem, safeguards=None, dt_s=problem.dt_s * steps, samples=problem.samples // steps
        )
        self._problem, self._own = problem, options.own
        restarts = multistart.restarts(
            problem, options.solver, options.family, options.starts, options.generations
        )
        self._restarts = restarts[:1] if options.own else restarts
        self.guesses = [guess for restart in self._restarts for guess in restart.guesses]

    def tasks(self, state: FreeFormState) -> list[FreeFormTask]:
        """The next round's."""
        restart = self._restarts[state.restart]
        if state.round_index == 0:
            return [len(state.starts) + index for index in range(len(restart.guesses))]
        return [(restart.rounds[state.round_index - 1], candidate) for candidate in state.candidates]

    def run(self, task: FreeFormTask, rng: np.random.Generator) -> Candidate:
        """Do one task."""
        problem = self._problem
        if not isinstance(task, int):
            return task[0].apply(problem, task[1], rng)
        if self._own:
            pulse = on_grid(problem, self._own)
            return Candidate(
                0, pulse, symmetry_of(pulse, problem, _OWN_TOLERANCE), best=judged(problem, pulse)
            )
        pulse = starting_pulse(problem, self.guesses[task], rng)
        return Candidate(task, pulse, symmetry_of(pulse, problem, _GUESS_TOLERANCE))

    def advance(self, state: FreeFormState, results: list[Candidate]) -> FreeFormState:
        """The state after a round."""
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
        rounds = self._restarts[state.restart].rounds[state.round_index :]
        candidates, elite = rounds[0].select(results, state.elite) if rounds else ([], [])
        if not candidates and state.best and state.best.miss > 1 and state.restart + 1 < len(self._restarts):
            return replace(state, restart=state.restart + 1, round_index=0, candidates=[], elite=[])
        return replace(state, round_index=state.round_index + 1, candidates=candidates, elite=elite)

    def progress(self, state: FreeFormState) -> tuple[int, int]:
        """The tasks that are done or skipped, and all of them."""
        total = sum(each.size for restart in self._restarts[: state.restart + 1] for each in restart.rounds)
        ahead = self._restarts[state.restart].rounds[max(state.round_index - 1, 0) :]
        return total - (0 if state.finished else sum(each.size for each in ahead)), total
