"""Which starts are tried, and the rounds in which the weak are dropped and the strong are varied.

The start picks the minimum, above all by its length in k-space: one that is too short cannot keep the
tolerances, and one that is too long wastes time and power. So starts differ in family and in length.
All sizes follow from the problem alone, never from the clock.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from spinsmith_kernels.base.constants import GOLDEN_SECTION
from spinsmith_kernels.pulse.design.augmented_lagrangian import lagrangian
from spinsmith_kernels.pulse.design.augmented_lagrangian.lagrangian import Stage
from spinsmith_kernels.pulse.design.candidate import Candidate
from spinsmith_kernels.pulse.design.lp_continuation import continuation
from spinsmith_kernels.pulse.design.lp_continuation.continuation import Order
from spinsmith_kernels.pulse.initial.conventional import (
    MAX_ROOTS,
    Family,
    InitialGuess,
    lattice_spacing_m,
    taps_of,
)
from spinsmith_kernels.pulse.problem import DesignProblem

Solver = Literal["augmented-lagrangian", "lp-quasi-newton", "lp-newton"]
Action = Literal["warp_time", "refine", "finish"]

# The constants and stages here were tuned on benchmarks/pulse_design.py.
# Budgets are in rotations. Each evaluation also has a fixed cost, of about this many.
_OVERHEAD = 1e5
_TASK = 8e8
"""About two seconds."""
_DESCENT = 2600
"""The evaluations that one line of descent takes."""
_BUDGETS = {"power": (1.1e10, 5e9), "duration": (2.8e10, 4e10)}
"""For the starts, and for the generations after them."""
_LONGER = 1.45
"""The restart's lengths in k-space, over the first ones: just beyond their range."""
_LP_LENGTH, _EXCITATION_LENGTH, _MINIMUM_PHASE_LENGTH = 1.2, 1.25, 0.88
"""The paper's solver moves the gradient little, the ripples of an excitation's slices add up, and a filter
of minimum phase is shorter than one of linear phase."""
_LENGTH_RANGE, _ROBUST_LENGTH_RANGE = 1.4, 2.0
"""The longest start over the shortest. A robust pulse needs steeper flanks."""
_LONG_START, _LONG_START_EXPONENT = 5, 1.6
"""The last of the six starts that every default search has lies beyond that range, in case it is too low."""
_OFFSPRING, _PARENTS, _FINALISTS = 6, 3, 2
_FINISHING_MARGINS = (0.997,) * 6 + (0.995, 0.995, 0.99, 0.99, 0.98, 0.96)
"""The share of each limit that is aimed at. It shrinks for a candidate that will not become feasible."""


@dataclass(frozen=True)
class Round:
    """One task for each of `size` candidates: the best of the last round or, if `recall`, of all so far.

    Recalled candidates are perturbed first, unless they are to be finished.
    """

    size: int
    plan: Stage | Order
    action: Action = "finish"
    recall: bool = False

    def apply(self, problem: DesignProblem, candidate: Candidate, rng: np.random.Generator) -> Candidate:
        """The candidate after its task."""
        if isinstance(self.plan, Order):
            return continuation.descend(problem, candidate, self.plan)
        if self.action == "finish":
            return lagrangian.finish(problem, candidate, self.plan)
        if self.recall:
            candidate = lagrangian.perturb(candidate, rng)
        work = lagrangian.warp_time if self.action == "warp_time" else lagrangian.refine
        return work(problem, candidate, self.plan)

    def select(
        self, last: list[Candidate], elite: list[Candidate]
    ) -> tuple[list[Candidate], list[Candidate]]:
        """This round's candidates, and the best of those whose descent has ended."""
        ranked = sorted(elite + last if self.recall else last, key=lambda candidate: candidate.score)
        if not self.recall:
            return [candidate for candidate in ranked[: self.size] if not candidate.settled], elite
        if self.action == "finish":
            return ranked[: self.size], []
        # One parent from each line, or the children of the first to do well would crowd out all others.
        firsts = {candidate.origin: candidate for candidate in reversed(ranked)}
        elite = sorted(firsts.values(), key=lambda candidate: candidate.score)[:_PARENTS]
        return list(itertools.islice(itertools.cycle(elite), self.size)), elite


def _affordable(problem: DesignProblem, budget: float) -> float:
    return budget / (_DESCENT * (problem.work + _OVERHEAD))


def default_starts(problem: DesignProblem, solver: Solver) -> int:
    """As many starts as the budget allows."""
    if solver != "augmented-lagrangian":
        return 4
    return 2 * min(max(round(_affordable(problem, _BUDGETS[problem.objective][0]) / 2), 3), 12)


def default_generations(problem: DesignProblem) -> int:
    """As many generations as the budget allows."""
    return min(round(_affordable(problem, _BUDGETS[problem.objective][1]) / _OFFSPRING), 6)


def _fills_the_view(problem: DesignProblem) -> bool:
    """Whether a PINS pulse can be played, and puts no other slice into the field of view."""
    target, spacing = problem.target, lattice_spacing_m(problem.target)
    if spacing is None or problem.limits.min_gradient_t_per_m > 0:
        return False
    low, high = min(target.centres_m), max(target.centres_m)
    complete = round((high - low) / spacing) + 1 == len(target.centres_m)
    return complete and min(high, -low) + spacing - target.thickness_m > target.half_fov_m + target.guard_m


def initial_guesses(
    problem: DesignProblem, solver: Solver, family: Family | None, count: int
) -> list[InitialGuess]:
    """Starts of one family, or of all that suit the problem."""
    target = problem.target
    free_phase = target.phase_error_rad is None
    kinds = [InitialGuess("verse"), InitialGuess("pins"), InitialGuess("verse", minimum_phase=True)]
    kinds += [
        InitialGuess("superposition", minimum_phase=free_phase, real=False),
        InitialGuess("slr"),
        InitialGuess("verse"),
    ]
    kinds += [
        InitialGuess("pins", minimum_phase=free_phase),
        InitialGuess("superposition", real=False),
        InitialGuess("multipins"),
    ]
    kinds += [InitialGuess("verse", minimum_phase=free_phase), InitialGuess("root-flipped", real=False)]
    if family:
        kinds = [kind for kind in kinds if kind.family == family]
    else:
        unsuitable = set() if _fills_the_view(problem) else {"pins", "multipins"}
        if not free_phase or taps_of(target, 2.0) > MAX_ROOTS:
            unsuitable.add("root-flipped")
        if len(target.centres_m) == 1:
            unsuitable.add("superposition")
        kinds = [kind for kind in kinds if kind.family not in unsuitable]
    shortest = 1.0 if solver == "augmented-lagrangian" else _LP_LENGTH
    shortest *= _EXCITATION_LENGTH if target.purpose == "excitation" else 1.0
    reach = _LENGTH_RANGE if len(problem.conditions) == 1 else _ROBUST_LENGTH_RANGE
    chosen = []
    for index, kind in zip(range(count), itertools.cycle(kinds)):
        span = shortest * reach ** (
            _LONG_START_EXPONENT if index == _LONG_START else (0.5 + index * GOLDEN_SECTION) % 1
        )
        span *= _MINIMUM_PHASE_LENGTH if kind.minimum_phase and free_phase else 1
        chosen.append(replace(kind, span=round(span, 3)))
    return chosen


def _in_tasks(problem: DesignProblem, size: int, action: Action, plan: Stage, recall: bool) -> list[Round]:
    """A stage as one round, or as a few if one would be long. Only the last may warp time."""
    pieces = min(math.ceil(plan.evaluations * (problem.work + _OVERHEAD) / _TASK), 4)
    piece = replace(
        plan, evaluations=plan.evaluations // pieces, inner=min(plan.inner, plan.evaluations // pieces)
    )
    actions: list[Action] = ["refine" if action == "warp_time" else action] * (pieces - 1)
    return [Round(size, piece, each, recall and i == 0) for i, each in enumerate([*actions, action])]


def _lagrangian_rounds(problem: DesignProblem, starts: int, generations: int) -> list[Round]:
    """Soft constraints first, so that a pulse can change its shape; then ever harder ones."""
    soft, softer = Stage(300, 500, 500, trust=0.5), Stage(150, 500, 500, trust=0.5)
    firm, hard = Stage(1000, 750, 250, trust=0.9), Stage(2000, 800, 200)
    half = max(starts // 2, min(starts, 4))
    steps: list[tuple[int, Action, Stage, bool]] = [(starts, "warp_time", soft, False)] * 3
    steps += [
        (starts, "warp_time", firm, False),
        (half, "warp_time", firm, False),
        (half, "refine", hard, False),
    ]
    for _ in range(generations):
        steps += [(_OFFSPRING, "warp_time", softer, True), (_OFFSPRING, "warp_time", soft, False)]
        steps += [(_OFFSPRING, "warp_time", firm, False), (_OFFSPRING - 2, "refine", hard, False)]
    for index, margin in enumerate(_FINISHING_MARGINS):
        plan = Stage(6000, 1000, 125, margin=margin)
        steps.append((_FINALISTS, "finish", plan, index == 0))
    return [piece for step in steps for piece in _in_tasks(problem, *step)]


def _continuation_rounds(starts: int, exact: bool) -> list[Round]:
    """The paper's orders 2, 4, ..., 1024, and the last again until a pulse is feasible."""
    evaluations = 1000 if exact else 350
    orders = [Order(2**k, evaluations, exact, fine=k > 8) for k in range(1, 11)]
    orders += [replace(orders[-1], margin=margin) for margin in (0.995, 0.99, 0.98, 0.96)]
    return [Round(starts if order.p <= 16 else min(starts, _FINALISTS), order) for order in orders]


@dataclass(frozen=True)
class Restart:
    """Starts, and the rounds that lead from them to a finished pulse."""

    guesses: list[InitialGuess]
    rounds: list[Round]


def restarts(
    problem: DesignProblem, solver: Solver, family: Family | None, starts: int, generations: int
) -> list[Restart]:
    """The search, and a second one from longer starts for when the first finds nothing feasible."""
    first = initial_guesses(problem, solver, family, starts)
    longer = [replace(guess, span=round(_LONGER * guess.span, 3)) for guess in first[:4]]
    if solver == "augmented-lagrangian":
        plans = [(first, generations), (longer, 0)]
        return [Restart(chosen, _lagrangian_rounds(problem, len(chosen), count)) for chosen, count in plans]
    return [
        Restart(chosen, _continuation_rounds(len(chosen), solver == "lp-newton"))
        for chosen in (first, longer)
    ]
