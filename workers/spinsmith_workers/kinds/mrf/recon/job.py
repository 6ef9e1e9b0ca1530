"""The rounds of a reconstruction: the subspace, the dictionary's blocks, and then slices, a few at a time."""

import math
from dataclasses import astuple, replace
from functools import cached_property

import numpy as np

from spinsmith_kernels.mrf.recon.compressed_dictionary import Block
from spinsmith_kernels.mrf.recon.encoding import MOST_KERNEL_BYTES, kernel_bytes
from spinsmith_kernels.mrf.recon.solvers import Iterate
from spinsmith_workers.framework.job import Curve, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.mrf.recon import tasks
from spinsmith_workers.kinds.mrf.recon.settings import MOST_DEFAULT_RANK, narrows_subspace, settings_of
from spinsmith_workers.kinds.mrf.recon.sources import Source, source_of
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished, Maps, Slice, State, Subspace
from spinsmith_workers.kinds.mrf.recon.tasks import Result, Task

_WORKING_BYTES = 128 * 10**6
"""What the slices in work may take of a checkpoint, unless one alone takes more."""
_ROUND_BYTES = 400 * 10**6
_BASE_BYTES = 400 * 10**6
"""The sample of atoms that gives the basis, and the chunks in which all else is done."""
_FISP_RANK = 24
_LEAST_VOXELS = 256

# Rough seconds of one core. They only size the tasks, and no result depends on them.
_TASK_S = 1.5
_ATOM_PULSE_S = 3e-8
_COEFFICIENT_S, _SAMPLE_S = 4e-8, 1e-7
_SCORE_S = 2e-9


class Reconstruction(Job[ReconstructionSpec, State, Task, Result]):
    """T1, T2 and proton-density maps from undersampled fingerprinting data, after Mazor et al."""

    spec_type = ReconstructionSpec
    state_type = State

    @cached_property
    def _source(self) -> Source:
        return source_of(self.spec)

    def memory_bytes(self) -> int:
        spec, pixels, frames = self.spec, math.prod(self.spec.shape), self.spec.schedule.length
        real = spec.sequence == "fisp" and spec.schedule.phase_deg is None
        rank = spec.rank or min(spec.most_rank, _FISP_RANK if spec.sequence == "fisp" else MOST_DEFAULT_RANK)
        given = sum(array.values.nbytes for array in (spec.kspace, spec.images, spec.coil_maps) if array)
        dictionary = 16 * spec.dictionary.axes().size * min(rank, _FISP_RANK)
        solving = 8 * pixels * (rank * (spec.coils + 16) + spec.coils**2)
        kernels = min(kernel_bytes(spec.shape, rank, real=real), MOST_KERNEL_BYTES)
        checking = 0
        if spec.trajectory is not None:
            k = spec.trajectory.k.values if spec.trajectory.k else None
            samples = k.shape[1] if k is not None else spec.trajectory.build(max(spec.shape))[0].shape[1]
            simulated = 8 * frames * samples * spec.coils if spec.simulation else 0
            checking = (8 if real else 16) * pixels * frames + 64 * frames * samples + simulated
        return _BASE_BYTES + given + dictionary + kernels + solving + checking + 100 * pixels * spec.slices

    def start(self) -> State:
        return State()

    def tasks(self, state: State) -> list[Task]:
        subspace = state.subspace
        if subspace is None:
            return [tasks.FindSubspace()]
        begun = len(state.working) + len(state.finished)
        room = self._slices_at_once(subspace) - len(state.working)
        fresh = range(begun, min(begun + room, self.spec.slices))
        found: list[Task] = [tasks.GridSlice(subspace, index) for index in fresh]
        if not state.blocks:
            return found + self._block_tasks(subspace)
        found += [task for work in state.working for task in self._slice_tasks(subspace, state.blocks, work)]
        # Most tasks carry the dictionary, so a large one leaves room for few in a round.
        carried = sum(block.weights.nbytes + block.directions.nbytes for block in state.blocks)
        return found[: max(2, _ROUND_BYTES // carried)]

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
                    del working[result.index]
                    finished.append(result)
                case _:
                    blocks += result
        return State(subspace, blocks, list(working.values()), finished)

    def progress(self, state: State) -> Progress:
        # Gridding, matching and checking a slice each count as a third of its iterations.
        iterations = settings_of(self.spec).max_iterations
        stage = max(1, iterations // 3)
        each = iterations + 3 * stage
        done = stage * ((state.subspace is not None) + bool(state.blocks)) + each * len(state.finished)
        for work in state.working:
            done += stage * (1 + (work.maps is not None))
            done += iterations if work.settled else len(work.history.misfits)
        histories = [work.history for work in state.working] + [work.history for work in state.finished]
        misfits = [history.misfits[-1] for history in histories if history.misfits]
        return Progress(done, 2 * stage + each * self.spec.slices, max(misfits, default=None), "misfit")

    def preview(self, state: State) -> list[Curve]:
        histories = [work.history for work in state.working] + [work.history for work in state.finished]
        misfits = next((history.misfits for history in histories if history.misfits), None)
        return (
            [Curve("Iteration", "Misfit", np.arange(1.0, len(misfits) + 1), np.array(misfits))]
            if misfits
            else []
        )

    def report(self, state: State) -> Report:
        from spinsmith_workers.kinds.mrf.recon.report import reconstruction_report

        return reconstruction_report(self.spec, state)

    def _slices_at_once(self, subspace: Subspace) -> int:
        arrays = 5 if self.spec.method == "mbir" else 3
        return max(
            1,
            _WORKING_BYTES
            // (8 * math.prod(self.spec.shape) * (arrays * len(subspace.basis) + self.spec.coils)),
        )

    def _block_tasks(self, subspace: Subspace) -> list[Task]:
        runs = self.spec.dictionary.axes().blocks()
        count = max(1, int(_TASK_S / (runs[0][1] * self.spec.schedule.length * _ATOM_PULSE_S)))
        return [
            tasks.BuildBlocks(subspace, runs[start : start + count]) for start in range(0, len(runs), count)
        ]

    def _slice_tasks(self, subspace: Subspace, blocks: list[Block], work: Slice) -> list[Task]:
        spec, rank = self.spec, len(work.iterate.images)
        if work.settled and not work.iterate.images.size:
            return [tasks.Check(subspace, work)]
        # Most blocks of other off-resonances are ruled out unscored.
        axes = spec.dictionary.axes()
        voxel_s = (
            _SCORE_S * axes.grid.size * len(axes.off_resonance) ** 0.5 * (1 if spec.b1_map else len(axes.b1))
        )
        if work.settled:
            voxels = work.iterate.images.reshape(rank, -1).T
            step = max(_LEAST_VOXELS, int(_TASK_S / (voxel_s + 2 * _ATOM_PULSE_S * spec.schedule.length)))
            starts = range(len(work.maps.density) if work.maps else 0, len(voxels), step)
            return [
                tasks.Match(subspace, blocks, work.index, at, voxels[at : at + step], work.data.scale)
                for at in starts
            ]
        if work.own is None and narrows_subspace(spec, subspace.loss):
            return [tasks.Narrow(subspace, blocks, work)]
        pixels, projects = math.prod(spec.shape), spec.method in ("blip", "mbir")
        normal_s = _COEFFICIENT_S * pixels
        if kernel_bytes(spec.shape, rank, real=np.isrealobj(subspace.basis)) > MOST_KERNEL_BYTES:
            normal_s += _SAMPLE_S * (pixels + (0 if subspace.weights is None else subspace.weights.size))
        iteration_s = (
            rank * spec.coils * normal_s * (4 if spec.method == "mbir" else 1) + projects * pixels * voxel_s
        )
        return [tasks.Solve(subspace, blocks if projects else [], work, max(1, int(_TASK_S / iteration_s)))]


def _extended(work: Slice, more: Maps) -> Slice:
    """A slice with the maps of its next voxels. With the last of them, its images are dropped."""
    if work.maps is not None:
        more = Maps(*map(np.hstack, zip(astuple(work.maps), astuple(more), strict=True)))
    images = work.iterate.images
    return replace(
        work, maps=more, iterate=Iterate(images[:0] if len(more.density) == images[0].size else images)
    )
