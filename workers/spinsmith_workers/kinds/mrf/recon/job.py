"""The rounds of a reconstruction: the subspace, any blocks of atoms, and then slices, a few at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from spinsmith_kernels.mrf.recon.compressed_dictionary import AtomBlock, block_runs
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import FinishedSlice, SliceInWork, Subspace, VoxelMaps
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Curve, Job, Progress, round_size
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.mrf import released
from spinsmith_workers.kinds.mrf.recon.costs import Costs
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec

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


@dataclass(frozen=True)
class ReconstructionState:
    """Only a few slices are in work at once, so that the state stays small."""

    subspace: Subspace | None = None
    blocks: list[AtomBlock] = field(default_factory=list)
    working: list[SliceInWork] = field(default_factory=list)
    finished: list[FinishedSlice] = field(default_factory=list)


@dataclass(frozen=True)
class ReconStep:
    """A task: a method of the `Reconstruction` by its name, or a function of it. Any random stream comes last."""

    method: str | Callable[..., Any]
    arguments: tuple[Any, ...]
    is_random: bool = False


Result = Subspace | list[AtomBlock] | SliceInWork | tuple[int, VoxelMaps] | FinishedSlice


class MrfReconstruction(Job[ReconstructionSpec, ReconstructionState, ReconStep, Result]):
    """T1, T2 and proton-density maps from undersampled fingerprinting data."""

    spec_type = ReconstructionSpec
    state_type = ReconstructionState
    spec_version = 3
    state_version = 3
    migrate_spec = staticmethod(released.reconstruction_spec)
    guide = Guide(
        title="MRF reconstruction",
        method=(
            "The coils are whitened and compressed, and the series is fitted to the data in a small subspace of "
            "fingerprints. By default a total-variation prior, weighted by the measured noise, removes noise and "
            "aliasing, and each voxel gets the T1, T2 and any bound fraction that fit it best; "
            "the other methods are those of Mazor et al. "
            "The scan of the written maps is then simulated and compared with the data."
        ),
        first=("pulseq", "kspace", "b1_map", "b0_hz", "matrix", "regions"),
        metrics={
            "residual": ("Residual, as a share of the data", ""),
            "residual_over_noise": ("Residual over the noise", ""),
            "nmse_t1": ("Error of T1 (NMSE)", ""),
            "nmse_t2": ("Error of T2 (NMSE)", ""),
            "nmse_proton_density": ("Error of the density (NMSE)", ""),
            "median_misfit": ("Median misfit of a voxel", ""),
            "edge_fraction": ("Share of the object at the dictionary's edge", ""),
            "noise_sd": ("Noise of the data", ""),
            "iterations": ("Iterations", ""),
            "converged": ("Converged", ""),
            "virtual_coils": ("Virtual coils", ""),
            "rank": ("Rank of the subspace", ""),
            "subspace_loss": ("Energy outside the subspace", ""),
            "atoms": ("Atoms of the dictionary", ""),
            "bound_pool": ("Bound pool", ""),
            "median_bound_fraction": ("Median bound fraction", ""),
            "fat_separated": ("Fat separated from water", ""),
            "assumptions": ("What wrong assumptions would do", ""),
            "median_t1_sd_percent": ("Median standard deviation of T1", "%"),
            "median_t2_sd_percent": ("Median standard deviation of T2", "%"),
            "b1_fitted": ("B1 fitted from the data", ""),
            "b0_estimated": ("B0 estimated from the data", ""),
            "b0_sign": ("Factor on the map of B0", ""),
            "conjugated": ("Samples conjugated", ""),
            "gradient_delays_us": ("Fitted delays of the gradients", "µs"),
            "gradient_gains": ("Their fitted gains at 2 kHz", ""),
            "slice_positions_mm": ("Positions of the slices", "mm"),
            "receiver_phase": ("Receiver's phase", ""),
            "rf_phase_sign": ("Sign of the RF phases", ""),
            "scored_voxels": ("Voxels scored", ""),
            "kspace_noise_sd": ("Noise added to the simulation", ""),
        },
    )

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return released.reconstruction_state(state, version, self.spec.inputs)

    @cached_property
    def steps(self) -> Reconstruction:
        """In a worker they keep their last operator, and the last slice that they simulated."""
        return self.spec.reconstruction()

    def memory_bytes(self) -> int:
        given = (self.spec.kspace, self.spec.images, self.spec.coil_maps)
        return Costs(self.steps).memory_bytes() + sum(array.values.nbytes for array in given if array)

    def core_seconds(self) -> float:
        return Costs(self.steps).job_s()

    def start(self) -> ReconstructionState:
        return ReconstructionState()

    def tasks(self, state: ReconstructionState) -> list[ReconStep]:
        subspace, slices = state.subspace, self.spec.inputs.slices
        if self.spec.inputs.scan.unmodelled:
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

    def run(self, task: ReconStep, rng: np.random.Generator) -> Result:
        step = (
            getattr(self.steps, task.method)
            if isinstance(task.method, str)
            else partial(task.method, self.steps)
        )
        return cast(Result, step(*task.arguments, *[rng] * task.is_random))

    def advance(
        self, state: ReconstructionState, results: list[Result], rng: np.random.Generator
    ) -> ReconstructionState:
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
        worst = max((misfits[-1] for misfits in _misfits(state)), default=None)
        return Progress(done, 2 * stage + each * self.spec.inputs.slices, worst, "misfit")

    def preview(self, state: ReconstructionState) -> list[Curve]:
        return [
            Curve("Iteration", "Misfit", np.arange(1.0, len(misfits) + 1), np.array(misfits))
            for misfits in _misfits(state)[:1]
        ]

    def report(self, state: ReconstructionState) -> Report:
        from spinsmith_workers.kinds.mrf.recon.report import image_report, reconstruction_report

        if self.spec.inputs.scan.unmodelled:
            assert isinstance(self.steps.data, Kspace)
            return image_report(self.spec, self.steps.data)
        assert state.subspace is not None
        return reconstruction_report(self.spec, Findings(self.steps, state.subspace, state.finished))

    def _slice_tasks(self, subspace: Subspace, blocks: list[AtomBlock], work: SliceInWork) -> list[ReconStep]:
        costs, pixels = Costs(self.steps, len(work.iterate.images)), math.prod(self.spec.inputs.shape)
        if work.settled and not work.iterate.images.size:
            return [ReconStep("check", (subspace, work, work.maps))]
        if work.settled:
            step = pixels if subspace.table else max(_LEAST_VOXELS, int(_TASK_S / costs.match_s()))
            starts = range(len(work.maps.density) if work.maps and not subspace.table else 0, pixels, step)
            light = replace(work, iterate=SolverState(work.iterate.images[:0]), maps=None)
            light = light if subspace.table else replace(light, own=None)
            return [
                ReconStep(_matched, (subspace, blocks, light, work.voxels[at : at + step], at))
                for at in starts
            ]
        if work.own is None and self.steps.narrows(subspace):
            return [ReconStep("narrow", (subspace, blocks, work), is_random=True)]
        coils = None if work.data.mixing is None else len(work.data.mixing)
        count = max(1, int(_TASK_S / costs.iteration_s(coils)))
        projects = self.spec.method in ("blip", "mbir")
        return [ReconStep("solve", (subspace, blocks * projects, work, count))]


def _matched(
    steps: Reconstruction, subspace: Subspace, blocks: list[AtomBlock], work: SliceInWork, *voxels: Any
) -> Result:
    return work.index, steps.match(subspace, blocks, work, *voxels)


def _finished_slice(steps: Reconstruction, subspace: Subspace, index: int) -> Result:
    return steps.check(subspace, *steps.whole_slice(subspace, index))


def _misfits(state: ReconstructionState) -> list[list[float]]:
    histories = [work.history for work in state.working] + [work.history for work in state.finished]
    return [history.misfits for history in histories if history.misfits]


def _extended(work: SliceInWork, more: VoxelMaps) -> SliceInWork:
    """A slice with the maps of its next voxels. With the last of them, its images are dropped."""
    images = work.iterate.images
    maps = work.maps.joined(more) if work.maps and len(more.density) < images[0].size else more
    return replace(
        work, maps=maps, iterate=SolverState(images[:0] if len(maps.density) == images[0].size else images)
    )
