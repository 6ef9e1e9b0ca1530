"""The rounds of slices: the subspace, any blocks of atoms, and then the slices, a few at a time."""

import math
from dataclasses import dataclass, replace

from spinsmith_kernels.mrf.recon.compressed_dictionary import AtomBlock, block_runs
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import FinishedSlice, ReconStep, SliceInWork, Subspace, VoxelMaps
from spinsmith_workers.framework.job import Progress, round_size
from spinsmith_workers.kinds.mrf.recon.costs import Costs
from spinsmith_workers.kinds.mrf.recon.state import ReconstructionState

# These only size the tasks, and no result depends on them.
_WORKING_BYTES = 128 * 10**6
"""What the slices in work may take of the job's files, unless one alone takes more."""
_ROUND_BYTES = 400 * 10**6
"""What the dictionaries in a round's tasks may take."""
_LEAST_VOXELS = 256
"""Fewer would take longer to send than to match."""
_TASK_S = 1.5
"""The time to which iterations and matches against atoms are cut. A cancelled job, or a short one that waits, is held
up for about so long."""
_COUNTED_ITERATIONS = 300
"""Few slices need more, so the progress counts no further."""
_WHOLE_SLICE_S, _WHOLE_SLICES = 6.0, 16
"""If a scan's slices each take under so many seconds, each is one task, and a round has at least so many of them."""


Result = Subspace | list[AtomBlock] | SliceInWork | tuple[int, VoxelMaps] | FinishedSlice


@dataclass(frozen=True)
class SliceRounds:
    """Its methods are those of a `Job`."""

    steps: Reconstruction

    def tasks(self, state: ReconstructionState) -> list[ReconStep]:
        subspace, slices = state.subspace, self.steps.data.slices
        if self.steps.data.scan.unmodelled:
            return []
        if subspace is None:
            return [ReconStep("find_subspace", (), is_random=True)]
        begun, costs = len(state.working) + len(state.finished), Costs(self.steps, len(subspace.basis))
        if subspace.table and slices > 1 and not state.working and costs.slice_s() <= _WHOLE_SLICE_S:
            end = min(begun + round_size(slices, _WHOLE_SLICES), slices)
            return [ReconStep(_finished_slice, (subspace, at)) for at in range(begun, end)]
        room = max(1, _WORKING_BYTES // costs.stored_slice_bytes()) - len(state.working)
        found = [ReconStep("calibrate", (subspace, at)) for at in range(begun, min(begun + room, slices))]
        if not (state.blocks or subspace.table):
            runs = block_runs(self.steps.space)
            count = max(1, int(_TASK_S / (runs[0][1] * costs.atom_s())))
            parts = (runs[start : start + count] for start in range(0, len(runs), count))
            return found + [ReconStep("build_blocks", (subspace, part)) for part in parts]
        found += [task for work in state.working for task in self._slice_tasks(subspace, state.blocks, work)]
        # Most tasks carry the dictionary, so a large one leaves room for few in a round.
        carried = sum(block.weights.nbytes + block.directions.nbytes for block in state.blocks)
        return found[: max(2, _ROUND_BYTES // max(carried, 1))]

    def advance(self, state: ReconstructionState, results: list[Result]) -> ReconstructionState:
        subspace, blocks, finished = state.subspace, [*state.blocks], [*state.finished]
        working = {work.index: work for work in state.working}
        for result in results:
            match result:
                case Subspace():
                    subspace = result
                case SliceInWork():
                    working[result.index] = result
                case tuple():
                    working[result[0]] = _extended(working[result[0]], result[1])
                case FinishedSlice():
                    working.pop(result.index, None)
                    finished.append(result)
                case _:
                    blocks += result
        return ReconstructionState(subspace, blocks, list(working.values()), finished)

    def progress(self, state: ReconstructionState) -> Progress:
        # Gridding, matching and checking a slice each count as a third of its iterations.
        iterations = min(self.steps.settings().max_iterations, _COUNTED_ITERATIONS)
        stage = max(1, iterations // 3)
        each = iterations + 3 * stage
        has_atoms = bool(state.blocks or (state.subspace and state.subspace.table))
        done = stage * ((state.subspace is not None) + has_atoms) + each * len(state.finished)
        for work in state.working:
            done += stage * (1 + (work.maps is not None))
            done += iterations if work.settled else min(len(work.history.misfits), iterations)
        worst = max((misfits[-1] for misfits in state.misfits), default=None)
        return Progress(done, 2 * stage + each * self.steps.data.slices, worst, "misfit")

    def _slice_tasks(self, subspace: Subspace, blocks: list[AtomBlock], work: SliceInWork) -> list[ReconStep]:
        costs, pixels = Costs(self.steps, len(work.iterate.images)), math.prod(self.steps.data.shape)
        if work.settled and not work.iterate.images.size:
            return [ReconStep("check", (subspace, work, work.maps))]
        if work.settled:
            step = pixels if subspace.table else max(_LEAST_VOXELS, int(_TASK_S / costs.match_s()))
            starts = range(len(work.maps.density) if work.maps and not subspace.table else 0, pixels, step)
            light = replace(work, maps=None, own=work.own if subspace.table else None)
            return [ReconStep(_matched, (subspace, blocks, light, at, step)) for at in starts]
        if work.own is None and self.steps.narrows(subspace):
            return [ReconStep("narrow", (subspace, blocks, work), is_random=True)]
        coils = None if work.data.mixing is None else len(work.data.mixing)
        count = max(1, int(_TASK_S / costs.iteration_s(coils)))
        projects = self.steps.options.method in ("blip", "mbir")
        return [ReconStep("solve", (subspace, blocks * projects, work, count))]


def _matched(
    steps: Reconstruction,
    subspace: Subspace,
    blocks: list[AtomBlock],
    work: SliceInWork,
    start: int,
    count: int,
) -> Result:
    return work.index, steps.match(subspace, blocks, work, work.voxels[start : start + count], start)


def _finished_slice(steps: Reconstruction, subspace: Subspace, index: int) -> Result:
    return steps.check(subspace, *steps.whole_slice(subspace, index))


def _extended(work: SliceInWork, more: VoxelMaps) -> SliceInWork:
    """A slice with the maps of its next voxels. With the last of them, its images are dropped."""
    images, voxels = work.iterate.images, math.prod(work.iterate.images.shape[1:])
    maps = work.maps.joined(more) if work.maps and len(more.density) < voxels else more
    return replace(
        work, maps=maps, iterate=SolverState(images[:0] if len(maps.density) == voxels else images)
    )
