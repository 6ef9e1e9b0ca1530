"""The rounds of a reconstruction: the subspace, any blocks of atoms, and then slices, a few at a time."""

import math
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.recon.compressed_dictionary import Block
from spinsmith_kernels.mrf.recon.solvers import Iterate
from spinsmith_workers.framework.job import Curve, Job, Progress, round_size
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.mrf.recon import migrations, tasks
from spinsmith_workers.kinds.mrf.recon.costs import Costs
from spinsmith_workers.kinds.mrf.recon.guide import GUIDE
from spinsmith_workers.kinds.mrf.recon.settings import narrows_subspace, settings_of
from spinsmith_workers.kinds.mrf.recon.sources import Source, source_of
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished, Maps, Slice, State, Subspace
from spinsmith_workers.kinds.mrf.recon.tasks import Result, Task

# These only size the tasks, and no result depends on them.
_WORKING_BYTES = 128 * 10**6
"""What the slices in work may take of a checkpoint, unless one alone takes more."""
_ROUND_BYTES = 400 * 10**6
"""What the dictionaries in a round's tasks may take."""
_LEAST_VOXELS = 256
"""Fewer would take longer to send than to match."""
_TASK_S = 1.5
"""A cancelled job, or a short one that waits, is held up for about so long."""
_COUNTED_ITERATIONS = 300
"""Few slices need more, so the progress counts no further."""
_WHOLE_SLICE_S, _WHOLE_SLICES = 6.0, 16
"""Slices that each take under this are done whole, and at least so many in one round. Stored between their steps, such
slices keep the service busy for a tenth of their own time."""


class Reconstruction(Job[ReconstructionSpec, State, Task, Result]):
    """T1, T2 and proton-density maps from undersampled fingerprinting data."""

    spec_type = ReconstructionSpec
    state_type = State
    spec_version = 3
    state_version = 3
    guide = GUIDE

    @classmethod
    def migrate_spec(cls, document: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            return migrations.spec_from_version_1(document)
        return migrations.spec_from_version_2(document)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            return migrations.state_from_version_1(state)
        return migrations.state_from_version_2(state, self.spec)

    @cached_property
    def _source(self) -> Source:
        return source_of(self.spec)

    def memory_bytes(self) -> int:
        return Costs(self.spec).memory_bytes()

    def core_seconds(self) -> float:
        return Costs(self.spec).job_s()

    def start(self) -> State:
        return State()

    def tasks(self, state: State) -> list[Task]:
        subspace, slices = state.subspace, self.spec.scan.slices
        if subspace is None:
            return [tasks.FindSubspace()]
        begun, costs = len(state.working) + len(state.finished), Costs(self.spec, len(subspace.basis))
        if subspace.table and slices > 1 and not state.working and costs.slice_s() <= _WHOLE_SLICE_S:
            end = min(begun + round_size(slices, _WHOLE_SLICES), slices)
            return [tasks.WholeSlice(subspace, at) for at in range(begun, end)]
        room = max(1, _WORKING_BYTES // costs.stored_slice_bytes()) - len(state.working)
        found: list[Task] = [tasks.GridSlice(subspace, at) for at in range(begun, min(begun + room, slices))]
        if not (state.blocks or subspace.table):
            return found + self._block_tasks(subspace, costs)
        found += [task for work in state.working for task in self._slice_tasks(subspace, state.blocks, work)]
        # Most tasks carry the dictionary, so a large one leaves room for few in a round.
        carried = sum(block.weights.nbytes + block.directions.nbytes for block in state.blocks)
        return found[: max(2, _ROUND_BYTES // max(carried, 1))]

    def run(self, task: Task, rng: np.random.Generator) -> Result:
        return task.run(self.spec, self._source, rng)

    def advance(self, state: State, results: list[Result], rng: np.random.Generator) -> State:
        subspace, blocks, finished = state.subspace, [*state.blocks], [*state.finished]
        working = {work.index: work for work in state.working}
        for result in results:
            match result:
                case Subspace():
                    subspace = result
                case Slice():
                    working[result.index] = result
                case tasks.Matched():
                    working[result.index] = _extended(working[result.index], result.maps)
                case Finished():
                    working.pop(result.index, None)
                    finished.append(result)
                case _:
                    blocks += result
        return State(subspace, blocks, list(working.values()), finished)

    def progress(self, state: State) -> Progress:
        # Gridding, matching and checking a slice each count as a third of its iterations.
        iterations = min(settings_of(self.spec).max_iterations, _COUNTED_ITERATIONS)
        stage = max(1, iterations // 3)
        each, has_atoms = (
            iterations + 3 * stage,
            bool(state.blocks or (state.subspace and state.subspace.table)),
        )
        done = stage * ((state.subspace is not None) + has_atoms) + each * len(state.finished)
        for work in state.working:
            done += stage * (1 + (work.maps is not None))
            done += iterations if work.settled else min(len(work.history.misfits), iterations)
        worst = max((misfits[-1] for misfits in _misfits(state)), default=None)
        return Progress(done, 2 * stage + each * self.spec.scan.slices, worst, "misfit")

    def preview(self, state: State) -> list[Curve]:
        return [
            Curve("Iteration", "Misfit", np.arange(1.0, len(misfits) + 1), np.array(misfits))
            for misfits in _misfits(state)[:1]
        ]

    def report(self, state: State) -> Report:
        from spinsmith_workers.kinds.mrf.recon.report import reconstruction_report

        return reconstruction_report(self.spec, state)

    def _block_tasks(self, subspace: Subspace, costs: Costs) -> list[Task]:
        runs = self.spec.scan.axes.blocks()
        count = max(1, int(_TASK_S / (runs[0][1] * costs.atom_s())))
        return [
            tasks.BuildBlocks(subspace, runs[start : start + count]) for start in range(0, len(runs), count)
        ]

    def _slice_tasks(self, subspace: Subspace, blocks: list[Block], work: Slice) -> list[Task]:
        spec, rank = self.spec, len(work.iterate.images)
        costs, pixels = Costs(spec, rank), math.prod(spec.scan.shape)
        if work.settled and not work.iterate.images.size:
            return [tasks.Check(subspace, work)]
        if work.settled:
            voxels = work.iterate.images.reshape(rank, -1).T
            step = pixels if subspace.fits_b1 else max(_LEAST_VOXELS, int(_TASK_S / costs.match_s()))
            starts = range(len(work.maps.density) if work.maps else 0, pixels, step)
            return [
                tasks.Match(
                    subspace, blocks, work.index, at, voxels[at : at + step], work.data, work.faint_length
                )
                for at in starts
            ]
        if work.own is None and narrows_subspace(spec, subspace.loss):
            return [tasks.Narrow(subspace, blocks, work)]
        coils = None if work.data.mixing is None else len(work.data.mixing)
        count = max(1, int(_TASK_S / costs.iteration_s(coils)))
        return [tasks.Solve(subspace, blocks if spec.method in ("blip", "mbir") else [], work, count)]


def _misfits(state: State) -> list[list[float]]:
    histories = [work.history for work in state.working] + [work.history for work in state.finished]
    return [history.misfits for history in histories if history.misfits]


def _extended(work: Slice, more: Maps) -> Slice:
    """A slice with the maps of its next voxels. With the last of them, its images are dropped."""
    if work.maps is not None:
        more = Maps(*map(np.hstack, zip(astuple(work.maps), astuple(more), strict=True)))
    images = work.iterate.images
    return replace(
        work, maps=more, iterate=Iterate(images[:0] if len(more.density) == images[0].size else images)
    )
