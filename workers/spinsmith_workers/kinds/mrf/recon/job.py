"""`mrf-reconstruction`: maps of slices or of a volume."""

from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.state import ReconStep
from spinsmith_kernels.mrf.recon.volume.reconstruction import VolumeReconstruction
from spinsmith_kernels.mrf.recon.volume.rounds import VolumeRounds
from spinsmith_kernels.mrf.recon.volume.state import VolumeInWork
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Curve, Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.stored import fetched
from spinsmith_workers.framework.study import Study
from spinsmith_workers.kinds.mrf import released
from spinsmith_workers.kinds.mrf.recon.costs import Costs
from spinsmith_workers.kinds.mrf.recon.export import map_export
from spinsmith_workers.kinds.mrf.recon.kspace_array import RawArray
from spinsmith_workers.kinds.mrf.recon.slice_rounds import SliceRounds
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import ReconstructionState
from spinsmith_workers.kinds.mrf.recon.volume_costs import VolumeCosts

_PROGRESS_STEPS = 10_000
"""The steps in which a volume's progress is counted. Its last iterations count for little, and must still show."""


class MrfReconstruction(Job[ReconstructionSpec, ReconstructionState, ReconStep, Any]):
    """Makes maps of T1, T2 and proton density from a fingerprinting scan, or from a simulation of one."""

    spec_type = ReconstructionSpec
    state_type = ReconstructionState
    spec_version = 3
    state_version = 4
    by_reference = True
    export_kind = "map-export"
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
            "residual": ("Share of the data that the maps do not explain", ""),
            "residual_over_noise": ("Residual, as a multiple of the noise", ""),
            "nmse_t1": ("Error of T1 (NMSE)", ""),
            "nmse_t2": ("Error of T2 (NMSE)", ""),
            "nmse_proton_density": ("Error of the density (NMSE)", ""),
            "median_misfit": ("Median share of a voxel's signal that its fit misses", ""),
            "edge_fraction": ("Share of the object at the dictionary's edge", ""),
            "noise_sd": ("Standard deviation of the noise in the data", ""),
            "iterations": ("Iterations of the slowest slice", ""),
            "converged": ("Every slice converged", ""),
            "virtual_coils": ("Virtual coils", ""),
            "rank": ("Rank of the subspace", ""),
            "subspace_loss": ("Share of energy outside the subspace", ""),
            "atoms": ("Atoms of the dictionary", ""),
            "bound_pool": ("How the bound pool was treated", ""),
            "median_bound_fraction": ("Median bound fraction", ""),
            "fat_separated": ("Fat separated from water", ""),
            "assumptions": ("What wrong assumptions would do", ""),
            "median_t1_sd_percent": ("Median standard deviation of T1", "%"),
            "median_t2_sd_percent": ("Median standard deviation of T2", "%"),
            "b1_fitted": ("B1 fitted from the data", ""),
            "b0_estimated": ("B0 estimated from the data", ""),
            "b0_sign": ("Sign with which the map of B0 was used", ""),
            "conjugated": ("Samples conjugated", ""),
            "gradient_delays_us": ("Fitted delays of the gradients", "µs"),
            "gradient_gains": ("Fitted gains of the gradients at 2 kHz", ""),
            "slice_positions_mm": ("Positions of the slices", "mm"),
            "slices_misplaced": ("The NIfTI files misplace the slices", ""),
            "field_strength_t": ("Field strength", "T"),
            "receiver_phase": ("Receiver's phase", ""),
            "rf_phase_sign": ("Sign of the RF phases", ""),
            "scored_voxels": ("Voxels compared with the truth", ""),
            "kspace_noise_sd": ("Noise added to the simulation", ""),
        },
    )

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return map_export(result)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        # Version 3 only lacks the series of watched voxels, so its report may lack their figure.
        return state if version == 3 else released.reconstruction_state(state, version, self.spec.inputs)

    @cached_property
    def steps(self) -> Reconstruction | VolumeReconstruction:
        """In a worker they keep their last operator, and the last slice that they simulated."""
        return self.spec.reconstruction()

    def memory_bytes(self) -> int:
        return self._costs.memory_bytes() + self._given_bytes

    def smaller(self, memory_bytes: int) -> str | None:
        costs = self._costs
        return costs.smaller(memory_bytes - self._given_bytes) if isinstance(costs, VolumeCosts) else None

    def core_seconds(self) -> float:
        return self._costs.job_s()

    def start(self) -> ReconstructionState:
        return ReconstructionState(volume=VolumeInWork() if self.spec.inputs.scan.is_volume else None)

    def tasks(self, state: ReconstructionState) -> list[ReconStep]:
        if isinstance(self.steps, Reconstruction):
            return SliceRounds(self.steps).tasks(state)
        return self._volume_rounds(state).next()[0]

    def run(self, task: ReconStep, rng: np.random.Generator) -> Any:
        return task.take(self.steps, rng)

    def advance(
        self, state: ReconstructionState, results: list[Any], rng: np.random.Generator
    ) -> ReconstructionState:
        if isinstance(self.steps, Reconstruction):
            return SliceRounds(self.steps).advance(state, results)
        return ReconstructionState(volume=self._volume_rounds(state).next()[1](results))

    def progress(self, state: ReconstructionState) -> Progress:
        if isinstance(self.steps, Reconstruction):
            return SliceRounds(self.steps).progress(state)
        misfit = state.misfits[0][-1] if state.misfits else None
        return Progress(
            round(_PROGRESS_STEPS * self._volume_rounds(state).share), _PROGRESS_STEPS, misfit, "misfit"
        )

    def preview(self, state: ReconstructionState) -> list[Curve]:
        return [
            Curve("Iteration", "Misfit", np.arange(1.0, len(misfits) + 1), np.array(misfits))
            for misfits in state.misfits[:1]
        ]

    def report(self, state: ReconstructionState) -> Report:
        from spinsmith_workers.kinds.mrf.recon.report import image_report, reconstruction_report

        if self.spec.inputs.scan.unmodelled:
            assert isinstance(self.steps.data, Kspace)
            return image_report(self.spec, self.steps.data)
        subspace = state.volume.subspace if state.volume else state.subspace
        assert subspace is not None
        # The maps stay in their files, and the report reads one at a time.
        finished = state.volume.planes if state.volume else state.finished
        return reconstruction_report(self.spec, Findings(self.steps, fetched(subspace), finished))

    @classmethod
    def study_report(cls, study: Study) -> Report:
        from spinsmith_workers.kinds.mrf.recon.study.report import study_report

        return study_report(study)

    @property
    def _costs(self) -> Costs | VolumeCosts:
        return Costs(self.steps) if isinstance(self.steps, Reconstruction) else VolumeCosts(self.steps)

    @property
    def _given_bytes(self) -> int:
        kspace, spec = self.spec.kspace, self.spec
        held = kspace.unread.held_bytes if isinstance(kspace, RawArray) and kspace.unread else 0
        return held + sum(array.values.nbytes for array in (kspace, spec.images, spec.coil_maps) if array)

    def _volume_rounds(self, state: ReconstructionState) -> VolumeRounds:
        assert isinstance(self.steps, VolumeReconstruction)
        assert state.volume is not None
        return VolumeRounds(self.steps, state.volume)
