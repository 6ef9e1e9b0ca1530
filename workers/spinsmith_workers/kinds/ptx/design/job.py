"""The job kind `ptx-design`.

There is one pulse to find for each slice, and as many again without each subject. For each, many searches run on
a sample of the voxels, and the best few are refined.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_workers.framework.guide import FollowUp
from spinsmith_workers.framework.job import Export, Job, Progress, round_size
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx import released
from spinsmith_workers.kinds.ptx.assessment.pulse import METRICS, PulseGuide, export_pulse
from spinsmith_workers.kinds.ptx.design.methods import Found, FreeMethod, Method, SubpulseMethod
from spinsmith_workers.kinds.ptx.design.report import ptx_report
from spinsmith_workers.kinds.ptx.design.spec import PtxSpec

_TASKS_PER_PULSE, _TASKS_PER_ROUND = 16, 128
"""The least in one round: the default starts of a long train, and work for a cluster between two checkpoints."""
_SAME_MINIMUM = 1.001
"""The ratio of costs within which two ends are taken for one, with their subpulses mirrored or reordered."""


@dataclass(frozen=True)
class PulseSearch:
    """The cost of each start so far, the leading designs, and how often they have been refined."""

    start_costs: list[float]
    leaders: list[Found]
    refinements: int


@dataclass(frozen=True)
class PtxState:
    """The search for each pulse: by slice, and then likewise without each subject in turn."""

    searches: list[PulseSearch]


@dataclass(frozen=True)
class PtxTask:
    """For one of the pulses, a number of starts or a design to refine."""

    pulse: int
    stage: int
    work: int | Found


class PtxDesign(Job[PtxSpec, PtxState, PtxTask, list[Found]]):
    """Designs a parallel-transmit pulse of uniform flip angle: spokes, kT-points, a water-selective or a free
    pulse."""

    spec_type = PtxSpec
    state_type = PtxState
    state_version = 3
    spec_version = 2
    export_kind = "ptx-export"
    guide = PulseGuide(
        title="Parallel-transmit pulse",
        method="Subpulses were added one at a time, and their weights and places in k-space refined together on "
        "the Bloch equation (Martin et al. 2024). In a free pulse, every sample descended on that equation instead. "
        "Flip angles and limits are from the waveforms as written.",
        first=("b1", "b1_unit", "mask", "pulse", "flip_deg", "voxel_size_mm", "limits.channel_amplitude"),
        metrics=METRICS
        | {
            "power": ("Power, on the scale of a shim's", ""),
            "power_weight": ("Cost of a unit of power", ""),
            "cost": ("Cost: mean squared error plus weighted power", ""),
            "starts": ("Starts of the search", ""),
        },
        follow_ups=[
            FollowUp(
                "Evaluate on other maps", {"kind": "ptx-evaluation", "pulse": {"file": "pulse.npz"}}, ("b1",)
            )
        ],
    )

    def __init__(self, spec: PtxSpec) -> None:
        super().__init__(spec)
        self._method: Method = FreeMethod(spec) if spec.pulse == "free" else SubpulseMethod(spec)
        self._voxels = [voxels for parts in (spec.parts, *spec.folds) for voxels in parts.values()]
        self._latest: tuple[tuple[int, int], Any] | None = None

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return export_pulse(result)

    migrate_spec = staticmethod(released.drive_spec)

    migrate = staticmethod(released.spokes_state)

    def memory_bytes(self) -> int:
        spec = self.spec
        maps = sum(region.b1.nbytes for region in spec.regions) * (2 + len(spec.lines[0]))
        matrices = sum(matrices.nbytes for matrices, _ in spec.budget.forms.values())
        return maps + 8 * sum(map(len, self._voxels)) + 12 * matrices + self._method.memory_bytes() + 10**8

    def core_seconds(self) -> float:
        return 1 + sum(map(self._method.core_seconds, self._voxels))

    def start(self) -> PtxState:
        return PtxState([PulseSearch([], [], 0)] * len(self._voxels))

    def tasks(self, state: PtxState) -> list[PtxTask]:
        tasks: list[PtxTask] = []
        for pulse, search in enumerate(state.searches):
            if len(tasks) >= round_size(len(state.searches) * self._start_tasks, _TASKS_PER_ROUND):
                break
            tasks += [PtxTask(pulse, self._stage(search), work) for work in self._work(search)]
        return tasks

    def run(self, task: PtxTask, rng: np.random.Generator) -> list[Found]:
        # Tasks come pulse by pulse and stage by stage, so a worker keeps only the last problem that it built.
        if self._latest is None or self._latest[0] != (task.pulse, task.stage):
            self._latest = (
                (task.pulse, task.stage),
                self._method.problem(self._voxels[task.pulse], task.stage),
            )
        if isinstance(task.work, int):
            return [self._method.start(self._latest[1], rng) for _ in range(task.work)]
        return [self._method.refined(self._latest[1], task.stage, task.work)]

    def advance(self, state: PtxState, results: list[list[Found]], rng: np.random.Generator) -> PtxState:
        found: dict[int, list[Found]] = {}
        for task, designs in zip(self.tasks(state), results, strict=True):
            found.setdefault(task.pulse, []).extend(designs)
        searches, members = list(state.searches), [*self._method.members, 1]
        for pulse, designs in found.items():
            search = searches[pulse]
            if stage := self._stage(search):
                searches[pulse] = PulseSearch(
                    search.start_costs, _best_distinct(designs, members[stage + 1]), stage
                )
            else:
                costs = search.start_costs + [design.cost for design in designs]
                searches[pulse] = PulseSearch(costs, _best_distinct(search.leaders + designs, members[1]), 0)
        return PtxState(searches)

    def progress(self, state: PtxState) -> Progress:
        members = self._method.members
        done = sum(len(each.start_costs) + sum(members[1 : each.refinements + 1]) for each in state.searches)
        costs = [
            search.leaders[0].cost for search in state.searches[: len(self.spec.parts)] if search.leaders
        ]
        return Progress(done, len(state.searches) * sum(members), float(np.mean(costs)) if costs else None)

    def report(self, state: PtxState) -> Report:
        spec, best = self.spec, iter(search.leaders[0] for search in state.searches)
        own, *left_out = ([next(best) for _ in parts] for parts in (spec.parts, *spec.folds))
        start_costs = np.array([search.start_costs for search in state.searches[: len(own)]])
        return ptx_report(spec, own, start_costs, left_out)

    @property
    def _start_tasks(self) -> int:
        return -(-self._method.starts // self._method.starts_per_task)

    def _stage(self, search: PulseSearch) -> int:
        return search.refinements + 1 if len(search.start_costs) == self._method.starts else 0

    def _work(self, search: PulseSearch) -> list[int | Found]:
        if left := self._method.starts - len(search.start_costs):
            most, block = round_size(self._start_tasks, _TASKS_PER_PULSE), self._method.starts_per_task
            return [min(block, left - first) for first in range(0, left, block)[:most]]
        return list(search.leaders) if self._stage(search) < len(self._method.members) else []


def _best_distinct(designs: list[Found], count: int) -> list[Found]:
    """The cheapest few, of which no two are the same minimum."""
    leaders: list[Found] = []
    for design in sorted(designs, key=lambda design: design.cost):
        if not leaders or design.cost > _SAME_MINIMUM * leaders[-1].cost:
            leaders.append(design)
    return leaders[:count]
