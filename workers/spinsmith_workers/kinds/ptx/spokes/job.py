"""The job kind `ptx-design`.

There is one pulse to find for each slice, and as many again without each subject. For each, many searches run on
a sample of the voxels, and the best few are refined.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.ptx.spokes import Design, SubpulseProblem
from spinsmith_workers.framework.guide import FollowUp
from spinsmith_workers.framework.job import Export, Job, Progress, round_size
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx import released
from spinsmith_workers.kinds.ptx.assessment.pulse import METRICS, PulseGuide, export_pulse
from spinsmith_workers.kinds.ptx.spokes.report import ptx_report
from spinsmith_workers.kinds.ptx.spokes.spec import PtxSpec

_TASKS_PER_PULSE, _TASKS_PER_ROUND = 16, 128
"""The least in one round: the default starts of a long train, and work for a cluster between two checkpoints."""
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
_SECONDS_PER_START = 1e-5
"""For each spin and squared subpulse: two spokes on 1,517 voxels take 3 s in `benchmarks/shim.py`."""


@dataclass(frozen=True)
class PulseSearch:
    """The cost of each start so far, the leading designs, and how often they have been refined."""

    start_costs: list[float]
    leaders: list[Design]
    refinements: int


@dataclass(frozen=True)
class PtxState:
    """The search for each pulse: by slice, and then likewise without each subject in turn."""

    searches: list[PulseSearch]


@dataclass(frozen=True)
class PtxTask:
    """For one of the pulses, a number of starts or a design to refine."""

    pulse: int
    work: int | Design


class PtxDesign(Job[PtxSpec, PtxState, PtxTask, list[Design]]):
    """Spokes, kT-points and spectral-spatial pulses that make the flip angle uniform."""

    spec_type = PtxSpec
    state_type = PtxState
    state_version = 2
    spec_version = 2
    export_kind = "ptx-export"
    guide = PulseGuide(
        title="Parallel-transmit pulse",
        method="Subpulses were added one at a time, and their weights and places in k-space refined together on "
        "the Bloch equation (Martin et al. 2024). Flip angles and limits are from the waveforms as written.",
        first=("b1", "b1_unit", "mask", "pulse", "flip_deg", "voxel_size_mm", "limits.channel_amplitude"),
        metrics=METRICS
        | {
            "power": ("Power: the sum of the squared weights", ""),
            "power_weight": ("Cost of a unit of power", ""),
            "cost": ("Cost", ""),
            "starts": ("Starts", ""),
        },
        follow_ups=[
            FollowUp(
                "Evaluate on other maps", {"kind": "ptx-evaluation", "pulse": {"file": "pulse.npz"}}, ("b1",)
            )
        ],
    )

    def __init__(self, spec: PtxSpec) -> None:
        super().__init__(spec)
        self._starts = spec.starts or (48 if spec.train.count <= 3 else 16)
        self._voxels = [voxels for parts in (spec.parts, *spec.folds) for voxels in parts.values()]
        self._latest: tuple[tuple[int, bool], SubpulseProblem] | None = None

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return export_pulse(result)

    migrate_spec = staticmethod(released.drive_spec)

    migrate = staticmethod(released.spokes_state)

    def memory_bytes(self) -> int:
        spec = self.spec
        maps = sum(region.b1.nbytes for region in spec.regions) * (2 + len(spec.lines[0]))
        matrices = sum(matrices.nbytes for matrices, _ in spec.budget.forms.values())
        pulses = 100 * spec.slice_count * spec.train.count * spec.train.period
        weights = spec.train.count * spec.regions[0].channels
        indices = 8 * sum(map(len, self._voxels))
        return (
            maps
            + indices
            + 12 * matrices
            + 50 * _SPINS_TO_REFINE * weights
            + pulses * spec.regions[0].channels
            + 10**8
        )

    def core_seconds(self) -> float:
        spec = self.spec
        spins = sum(min(len(voxels) * len(spec.lines[0]), _SPINS_TO_SEARCH) for voxels in self._voxels)
        return (
            1 + _SECONDS_PER_START * self._starts * spins * spec.train.count**2 * spec.regions[0].channels / 8
        )

    def start(self) -> PtxState:
        return PtxState([PulseSearch([], [], 0)] * len(self._voxels))

    def tasks(self, state: PtxState) -> list[PtxTask]:
        tasks: list[PtxTask] = []
        for pulse, search in enumerate(state.searches):
            if len(tasks) >= round_size(
                len(state.searches) * -(-self._starts // self._block), _TASKS_PER_ROUND
            ):
                break
            tasks += [PtxTask(pulse, work) for work in self._work(search)]
        return tasks

    def run(self, task: PtxTask, rng: np.random.Generator) -> list[Design]:
        problem = self._problem(task.pulse, refined=isinstance(task.work, Design))
        if isinstance(task.work, Design):
            return [problem.refine(task.work, 1e-8, _STEPS_PER_REFINEMENT)]
        return [problem.search(rng) for _ in range(task.work)]

    def advance(self, state: PtxState, results: list[list[Design]], rng: np.random.Generator) -> PtxState:
        found: dict[int, list[Design]] = {}
        for task, designs in zip(self.tasks(state), results, strict=True):
            found.setdefault(task.pulse, []).extend(designs)
        searches = list(state.searches)
        for pulse, designs in found.items():
            search = searches[pulse]
            if len(search.start_costs) == self._starts:
                searches[pulse] = PulseSearch(
                    search.start_costs, _best_distinct(designs)[:1], search.refinements + 1
                )
            else:
                costs = search.start_costs + [design.cost for design in designs]
                searches[pulse] = PulseSearch(costs, _best_distinct(search.leaders + designs), 0)
        return PtxState(searches)

    def progress(self, state: PtxState) -> Progress:
        done = sum(len(search.start_costs) + search.refinements for search in state.searches)
        costs = [
            search.leaders[0].cost for search in state.searches[: len(self.spec.parts)] if search.leaders
        ]
        total = len(state.searches) * (self._starts + _REFINEMENTS)
        return Progress(done, total, float(np.mean(costs)) if costs else None)

    def report(self, state: PtxState) -> Report:
        spec, best = self.spec, iter(search.leaders[0] for search in state.searches)
        own, *left_out = ([next(best) for _ in parts] for parts in (spec.parts, *spec.folds))
        start_costs = np.array([search.start_costs for search in state.searches[: len(own)]])
        return ptx_report(spec, own, start_costs, left_out)

    @property
    def _block(self) -> int:
        return max(1, _STARTS_PER_TASK // self.spec.train.count**2)

    def _work(self, search: PulseSearch) -> list[int | Design]:
        if left := self._starts - len(search.start_costs):
            most = round_size(-(-self._starts // self._block), _TASKS_PER_PULSE)
            return [min(self._block, left - first) for first in range(0, left, self._block)[:most]]
        return list(search.leaders) if search.refinements < _REFINEMENTS else []

    def _problem(self, pulse: int, refined: bool) -> SubpulseProblem:
        """Tasks come pulse by pulse, so a worker keeps only the last problem that it built."""
        if self._latest is None or self._latest[0] != (pulse, refined):
            self._latest = (pulse, refined), self._built(pulse, refined)
        return self._latest[1]

    def _built(self, pulse: int, refined: bool) -> SubpulseProblem:
        spec, train = self.spec, self.spec.train
        count = (
            _SPINS_TO_REFINE
            if refined
            else max(_SPINS_TO_SEARCH, 12 * train.count * spec.regions[0].channels)
        )
        # Further frequencies say nothing more about space, so they do not thin out the voxels further.
        spins = spec.spins(self._voxels[pulse].sample(count // min(len(spec.lines[0]), 2)), spec.origin)
        drift = 2 * np.pi * np.abs(spins.offset).max() * len(train.shape) * spec.dt_s
        pieces = train.pieces(
            spins.offset, _PIECES if refined and drift * spec.flip > _ONE_PIECE_SERVES else 1
        )
        unit_ut = 1e6 * train.subpulse(spec.flip)
        share = spec.dt_s / spec.period_s(train.duration)
        limits = spec.budget.drive_limits(np.abs(unit_ut).max(), share * np.sum(unit_ut**2))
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
