"""The job kind `ptx-design`: many searches on a sample of the voxels, then the best few refined."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.ptx.spokes import Design, SubpulseProblem
from spinsmith_workers.framework.job import Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels
from spinsmith_workers.kinds.ptx.spokes.report import ptx_report
from spinsmith_workers.kinds.ptx.spokes.spec import PtxSpec

_TASKS_PER_ROUND = 16
"""The default starts of a long train, so that a small cluster takes them in one round."""
_FINALISTS = 3
"""Minima whose costs are close on a sample of the spins may change places on more of them."""
_SPINS_TO_SEARCH, _SPINS_TO_REFINE = 2048, 12_000
"""Maps are far finer than the fields they show, and a Bloch simulation's time grows with the spins."""
_REFINEMENTS, _STEPS_PER_REFINEMENT = 2, 400
"""The finalists descend for a task's time each, and the best of them for another."""
_STARTS_PER_TASK = 24
"""Of one subpulse. A start's time grows about as the square of the subpulses."""
_PIECES, _ONE_PIECE_SERVES = 5, 0.1
"""One piece to a subpulse is exact on resonance and at small angles: its error goes as drift times flip."""
_SAME_MINIMUM = 1.001
"""The ratio of costs within which two ends are taken for one, with their subpulses mirrored or reordered."""


@dataclass(frozen=True)
class PtxState:
    """The cost of each start so far, the leading designs, and how often they have been refined."""

    start_costs: list[float]
    leaders: list[Design]
    refinements: int


class PtxDesign(Job[PtxSpec, PtxState, int | Design, list[Design]]):
    """Spokes, kT-points and spectral-spatial pulses. A task is a number of starts, or a design to refine."""

    spec_type = PtxSpec
    state_type = PtxState

    def __init__(self, spec: PtxSpec) -> None:
        super().__init__(spec)
        self._starts = spec.starts or (48 if spec.train.count <= 3 else 16)

    def memory_bytes(self) -> int:
        spec = self.spec
        maps = sum(region.b1.nbytes for region in spec.regions) * (2 + len(spec.lines[0]))
        matrices = sum(matrices.nbytes for matrices, _ in spec.budget.forms.values())
        return (
            maps + 6 * matrices + 50 * _SPINS_TO_REFINE * spec.train.count * spec.regions[0].channels + 10**8
        )

    def start(self) -> PtxState:
        return PtxState([], [], 0)

    def tasks(self, state: PtxState) -> list[int | Design]:
        if left := self._starts - len(state.start_costs):
            block = max(1, _STARTS_PER_TASK // self.spec.train.count**2)
            return [min(block, left - first) for first in range(0, left, block)[:_TASKS_PER_ROUND]]
        return list(state.leaders) if state.refinements < _REFINEMENTS else []

    def run(self, task: int | Design, rng: np.random.Generator) -> list[Design]:
        if isinstance(task, Design):
            return [self._fine_problem.refine(task, 1e-8, _STEPS_PER_REFINEMENT)]
        return [self._coarse_problem.search(rng) for _ in range(task)]

    def advance(self, state: PtxState, results: list[list[Design]], rng: np.random.Generator) -> PtxState:
        designs = [design for result in results for design in result]
        if len(state.start_costs) == self._starts:
            return PtxState(state.start_costs, _best_distinct(designs)[:1], state.refinements + 1)
        costs = state.start_costs + [design.cost for design in designs]
        return PtxState(costs, _best_distinct(state.leaders + designs), 0)

    def progress(self, state: PtxState) -> Progress:
        done, total = len(state.start_costs) + state.refinements, self._starts + _REFINEMENTS
        return Progress(done, total, state.leaders[0].cost if state.leaders else None)

    def report(self, state: PtxState) -> Report:
        return ptx_report(self.spec, state.leaders[0], np.array(state.start_costs))

    @cached_property
    def _coarse_problem(self) -> SubpulseProblem:
        weights = self.spec.train.count * self.spec.regions[0].channels
        return self._problem(max(_SPINS_TO_SEARCH, 12 * weights), refined=False)

    @cached_property
    def _fine_problem(self) -> SubpulseProblem:
        return self._problem(_SPINS_TO_REFINE, refined=True)

    def _problem(self, count: int, refined: bool) -> SubpulseProblem:
        spec, train = self.spec, self.spec.train
        # Further frequencies say nothing more about space, so they do not thin out the voxels further.
        spins = spec.spins(Voxels.of(spec.regions).sample(count // min(len(spec.lines[0]), 2)))
        drift = 2 * np.pi * np.abs(spins.offset).max() * len(train.shape) * spec.dt_s
        pieces = train.pieces(
            spins.offset, _PIECES if refined and drift * spec.flip > _ONE_PIECE_SERVES else 1
        )
        unit_ut = 1e6 * train.subpulse(spec.flip)
        limits = spec.budget.drive_limits(np.abs(unit_ut).max(), spec.sample_share * np.sum(unit_ut**2))
        return SubpulseProblem(
            spins, train.times, pieces, spec.flip, spec.reach, spec.weight_of_power, limits
        )


def _best_distinct(designs: list[Design]) -> list[Design]:
    """The cheapest few, of which no two are the same minimum."""
    leaders: list[Design] = []
    for design in sorted(designs, key=lambda design: design.cost):
        if not leaders or design.cost > _SAME_MINIMUM * leaders[-1].cost:
            leaders.append(design)
    return leaders[:_FINALISTS]
