"""The job kind `shim-design`.

There is one shim to find for each slice and power weight, and one for each slice without each subject. Blocks of
starts explore it on a sample of its voxels, since B1 maps are far finer than the fields they show. The best
distinct ends are then refined on all.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.mls import MagnitudeProblem, random_weights
from spinsmith_kernels.ptx.shimming import ShimSearch, best_distinct, best_of
from spinsmith_workers.framework.guide import FollowUp, Guide
from spinsmith_workers.framework.job import Export, Job, Progress, round_size
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx import released
from spinsmith_workers.kinds.ptx.assessment.shim import METRICS, export_shim, scaled_mode
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels
from spinsmith_workers.kinds.ptx.shim.report import shim_report
from spinsmith_workers.kinds.ptx.shim.spec import ShimSpec

_STARTS_PER_BLOCK = 32
"""A start takes a few milliseconds, so this makes a task long enough to be worth sending to a worker."""
_TASKS_PER_ROUND = 64
"""The least: work for a small cluster between two checkpoints."""
_FINALISTS = 6
"""Minima whose costs are close on a sample of the voxels may change places on all of them."""
_SAMPLE_TO_EXPLORE, _SAMPLE_TO_RANK = 4096, 50_000
"""Voxels. The first keeps 8 channels' maps in the second-level cache; the second gives a cost to about 1%."""
_BYTES_PER_VOXEL = 100
"""What a report's indices and fields take, whatever the channels."""
_SECONDS_PER_START, _SECONDS_PER_VOXEL = 2e-7, 2e-7
"""For each channel and explored voxel, and for each channel and voxel: from `benchmarks/shim_scaling.py`."""


@dataclass(frozen=True)
class Ends:
    """Shims (count, channels) and their costs."""

    weights: ComplexArray
    costs: FloatArray


@dataclass(frozen=True)
class ShimState:
    """`best` has the leaders for each shim, by slice and then by power weight: one, once it is refined.

    Those of the designs that leave out a subject follow. `start_costs` is (slices, starts), at the design's
    own power weight.
    """

    done: int
    best: list[Ends]
    start_costs: FloatArray


@dataclass(frozen=True)
class ShimTask:
    """A block of starts for one shim, or with `finalists` its refinement."""

    shim: int
    block: int = 0
    finalists: ComplexArray | None = None


class ShimDesign(Job[ShimSpec, ShimState, ShimTask, Ends]):
    """Finds an RF shim: the amplitude and phase of each transmit channel that make B1+ most uniform within limits."""

    spec_type = ShimSpec
    state_type = ShimState
    spec_version = 2
    export_kind = "ptx-export"
    guide = Guide(
        title="RF shim",
        method="Many starts explored the weights by minibatch magnitude least squares (Martin et al. 2024), and the "
        "best descended within the limits. The field and the limits are measured on the weights as written.",
        first=("b1", "b1_unit", "mask", "target", "limits.channel_amplitude", "limits.sar_file"),
        metrics=METRICS
        | {
            "cost": ("Cost: mean squared error plus weighted power", ""),
            "starts": ("Starts of the search", ""),
            "starts_within_1_percent": ("Starts that ended within 1% of the best", ""),
        },
        follow_ups=[
            FollowUp(
                "Evaluate on other maps",
                {"kind": "shim-evaluation", "weights": {"file": "shim.npz"}},
                ("b1", "target"),
            )
        ],
    )

    def __init__(self, spec: ShimSpec) -> None:
        super().__init__(spec)
        self._channels = spec.regions[0].channels
        self._per_part = len(spec.power_weights)
        self._problems = [(voxels, weight) for voxels in spec.parts.values() for weight in spec.power_weights]
        self._own = len(self._problems)
        self._problems += [(voxels, spec.power_weight) for fold in spec.folds for voxels in fold.values()]
        self._shims = len(self._problems)
        self._blocks = -(-spec.start_count // _STARTS_PER_BLOCK)
        self._explorations = self._shims * self._blocks

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return export_shim(result)

    migrate_spec = staticmethod(released.drive_spec)

    def core_seconds(self) -> float:
        voxels = np.array([len(voxels) for voxels, _ in self._problems])
        explored = self.spec.start_count * np.minimum(voxels, _SAMPLE_TO_EXPLORE).sum()
        return float(
            0.3 + self._channels * (_SECONDS_PER_START * explored + _SECONDS_PER_VOXEL * voxels.sum())
        )

    def memory_bytes(self) -> int:
        matrices = sum(matrices.nbytes for matrices, _ in self.spec.budget.forms.values())
        indices = 8 * sum(len(voxels) for voxels, _ in self._problems[self._own :])
        maps = sum(2 * region.b1.nbytes + _BYTES_PER_VOXEL * region.mask.size for region in self.spec.regions)
        return maps + indices + 12 * matrices + 10**8

    def start(self) -> ShimState:
        none = Ends(np.zeros((0, self._channels), complex), np.zeros(0))
        return ShimState(0, [none] * self._shims, np.zeros((len(self.spec.parts), self.spec.start_count)))

    def tasks(self, state: ShimState) -> list[ShimTask]:
        if state.done < self._explorations:
            left = range(state.done, self._explorations)
            return [
                ShimTask(*divmod(index, self._blocks))
                for index in left[: round_size(self._explorations, _TASKS_PER_ROUND)]
            ]
        tasks = []
        unrefined = range(state.done - self._explorations, self._shims)
        for shim in unrefined[: round_size(self._shims, _TASKS_PER_ROUND)]:
            # What is best at one power weight may be best at the next, whose own starts may have missed it.
            kin = state.best[shim - shim % self._per_part :][: self._per_part] if shim < self._own else []
            others = [ends.weights[:1] for ends in kin if ends is not state.best[shim]]
            tasks.append(ShimTask(shim, finalists=np.concatenate([state.best[shim].weights, *others])))
        return tasks

    def run(self, task: ShimTask, rng: np.random.Generator) -> Ends:
        spec = self.spec
        voxels, power_weight = self._problems[task.shim]
        if task.finalists is not None:
            return self._refine(voxels, power_weight, task.finalists)
        count = min(_STARTS_PER_BLOCK, spec.start_count - task.block * _STARTS_PER_BLOCK)
        starts = [random_weights(rng, self._channels) for _ in range(count)]
        if task.block == 0:
            starts[0] = voxels.circular_mode()
        search = self._search(voxels.sample(_SAMPLE_TO_EXPLORE), power_weight)
        return Ends(*search.explore(starts, rng, minibatches=spec.method == "minibatch"))

    def advance(self, state: ShimState, results: list[Ends], rng: np.random.Generator) -> ShimState:
        best, start_costs = list(state.best), state.start_costs.copy()
        for task, ends in zip(self.tasks(state), results, strict=True):
            if task.finalists is not None:
                best[task.shim] = ends
                continue
            part, further = divmod(task.shim, self._per_part)
            if not further and task.shim < self._own:
                start_costs[part, task.block * _STARTS_PER_BLOCK :][: len(ends.costs)] = ends.costs
            weights = np.concatenate([best[task.shim].weights, ends.weights])
            costs = np.concatenate([best[task.shim].costs, ends.costs])
            keep = best_distinct(weights, costs, _FINALISTS)
            best[task.shim] = Ends(weights[keep], costs[keep])
        return replace(state, done=state.done + len(results), best=best, start_costs=start_costs)

    def progress(self, state: ShimState) -> Progress:
        costs = [ends.costs[0] for ends in state.best[: self._own : self._per_part] if len(ends.costs)]
        return Progress(
            state.done, self._explorations + self._shims, float(np.mean(costs)) if costs else None
        )

    def report(self, state: ShimState) -> Report:
        weights = np.array([ends.weights[0] for ends in state.best])
        own, *left_out = np.split(weights, np.cumsum([self._own, *map(len, self.spec.folds)])[:-1])
        shims = own.reshape(len(self.spec.parts), self._per_part, -1)
        return shim_report(self.spec, shims, state.start_costs, left_out)

    def _search(self, voxels: Voxels, power_weight: float) -> ShimSearch:
        problem = MagnitudeProblem(voxels.matrix(), self.spec.wanted, power_weight)
        return ShimSearch(problem, self.spec.drive_limits, self.spec.phase_only)

    def _refine(self, voxels: Voxels, power_weight: float, finalists: ComplexArray) -> Ends:
        if self.spec.method == "circular":
            weights = scaled_mode(self.spec, voxels, voxels.circular_mode(), power_weight)
            cost = MagnitudeProblem(voxels.matrix(), self.spec.wanted, power_weight).cost(weights)
        else:
            search = self._search(voxels.sample(_SAMPLE_TO_RANK), power_weight)
            drives, costs = map(np.array, zip(*map(search.refine, finalists), strict=True))
            best = best_of(drives, costs)
            weights, cost = drives[best], costs[best]
            if len(voxels) > _SAMPLE_TO_RANK:
                weights, cost = self._search(voxels, power_weight).refine(weights, 1e-7)
        return Ends(weights[None], np.array([cost]))
