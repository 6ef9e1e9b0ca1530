"""The `model` of a spec: everything that a schedule's cost depends on."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf import Model, Phantom, Tissue, Trajectory
from spinsmith_workers.framework.spec import Section
from spinsmith_workers.kinds.mrf.sections.dictionary import DictionarySpec
from spinsmith_workers.kinds.mrf.sections.phantom import PhantomSpec, PhaseSpec
from spinsmith_workers.kinds.mrf.sections.protocol import INVERTED_MZ
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec


class ModelSpec(Section):
    """The scan that a schedule is scored by, after Jordan et al. 2021."""

    te_ms: float = Field(default=2.0, ge=0, le=1000)
    """From the centre of a pulse to the first sample. Under the preset `scanner`, by default the shortest."""
    initial_mz: float = Field(default=INVERTED_MZ, ge=-1, le=1)
    """The magnetisation at the first pulse: -1 after a perfect inversion, 1 with none."""
    phantom: PhantomSpec = Field(default_factory=PhantomSpec)
    """The object that is scanned."""
    trajectory: TrajectorySpec = Field(default_factory=TrajectorySpec)
    """A spiral, or your own arms."""
    phase: PhaseSpec = Field(default_factory=PhaseSpec)
    """The object's phase."""
    dictionary: DictionarySpec = Field(default_factory=DictionarySpec)
    """The values that a voxel can be matched to."""
    noise_sd: float = Field(default=0.02, ge=0, le=1e6)
    """The noise in one image, in the unit of `m0`."""
    t2_weight: float = Field(default=12.02, ge=0, le=1e6)
    """How much an error in T2 counts against one in T1."""
    magnitude_weight: float = Field(default=0, ge=0, le=1e9)
    """The cost grows by this over the weakest tissue's mean signal."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_seconds("te_ms", np.array([self.te_ms]), 0.02, "multiply by 1000")
        return self

    def build(self, pulses: int, scanned: tuple[IntArray, Trajectory] | None = None) -> Model:
        """The model in SI units, for schedules of so many pulses; `scanned` replaces its labels and trajectory."""
        image, phase = self.phantom.image, self.phase
        image, trajectory = scanned or (image, self.trajectory.first_arms(max(image.shape), pulses))
        tissues = (
            Tissue(t.label or 0, t.t1_ms / 1000, t.t2_ms / 1000, t.m0, t.weight) for t in self.phantom.tissues
        )
        return Model(
            Phantom(image, tuple(tissues), phase.edge_rad, np.deg2rad(phase.direction_deg)),
            trajectory,
            self.dictionary.grid(),
            self.initial_mz,
            self.noise_sd,
            self.t2_weight,
            self.magnitude_weight,
        )

    def memory_bytes(self, pulses: int, images: list[IntArray], arms: int | None = None) -> int:
        """What a worker needs to hold the responses of these label images, and to score on one of them."""
        labels = [tissue.label or 0 for tissue in self.phantom.tissues]
        columns = min(arms or self.trajectory.arms, pulses) * len(labels)
        voxels = sum(int(np.isin(image, labels).sum()) for image in images)
        pixels = max(image.size for image in images)
        return (
            columns * (14 * voxels + 64 * self.dictionary.grid().size)
            + 120 * pixels * len(labels)
            + 60_000 * pulses
        )

    def warnings(self) -> list[str]:
        """What is odd about the model, though not wrong."""
        grid, warnings = self.dictionary.grid(), []
        for tissue in self.phantom.tissues:
            for name, value, times in (
                ("T1", tissue.t1_ms, grid.t1 * 1000),
                ("T2", tissue.t2_ms, grid.t2 * 1000),
            ):
                if not times[0] - 1e-6 <= value <= times[-1] + 1e-6:
                    warnings.append(
                        f"The {name} of {tissue.name}, {value:g} ms, lies outside the dictionary "
                        f"({times[0]:g} to {times[-1]:g} ms), so no match can be right."
                    )
        others = np.setdiff1d(
            self.phantom.image, [0, *(tissue.label or 0 for tissue in self.phantom.tissues)]
        )
        if others.size:
            warnings.append(
                f"No tissue has the label {', '.join(map(str, others[:12]))}; those voxels count as air."
            )
        return warnings
