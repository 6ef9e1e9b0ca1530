"""The `model` of a spec: everything that a schedule's cost depends on."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.arrays import IntArray
from spinsmith_kernels.mrf import Model, Phantom, Tissue
from spinsmith_workers.arrays import Array, Holds
from spinsmith_workers.sequence.anatomy import brain_labels
from spinsmith_workers.sequence.scan import DictionarySpec, TrajectorySpec, refuse_seconds
from spinsmith_workers.spec import FieldError, Section

Labels = Annotated[Array, Holds(np.int64, axes=(2,))]
Degrees = Annotated[float, Field(ge=-360, le=360)]
_SIDES = 8, 2048


class TissueSpec(Section):
    """The voxels with one label."""

    name: str = Field(min_length=1, max_length=40)
    label: int = Field(ge=-(2**31), lt=2**31)
    t1_ms: float = Field(gt=0, le=1e5)
    t2_ms: float = Field(gt=0, le=1e5)
    m0: float = Field(default=1, ge=1e-3, le=1e6)
    """Proton density, in the unit of `noise_sd`."""
    weight: float = Field(default=1, ge=0, le=1e6)
    """How much this tissue's errors count."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_seconds("t1_ms", np.array([self.t1_ms]), 10.0, "multiply by 1000")
        refuse_seconds("t2_ms", np.array([self.t2_ms]), 0.5, "multiply by 1000")
        if self.t2_ms > self.t1_ms:
            raise FieldError("t2_ms", f"is longer than t1_ms, {self.t1_ms:g}; are the two swapped?")
        return self


def _brain_tissues() -> list[TissueSpec]:
    return [
        TissueSpec(name="wm", label=1, t1_ms=800, t2_ms=40, m0=0.77),
        TissueSpec(name="gm", label=2, t1_ms=1400, t2_ms=60, m0=0.86),
        TissueSpec(name="csf", label=3, t1_ms=3000, t2_ms=2000, m0=1.0, weight=0.02452),
    ]


class PhantomSpec(Section):
    """A label image and its tissues. Labels that no tissue has are air."""

    labels: Labels | None = None
    """Whole numbers. If left out, a brain slice with 1 white matter, 2 grey matter and 3 fluid."""
    tissues: list[TissueSpec] = Field(default_factory=_brain_tissues, min_length=1, max_length=32)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for field in "name", "label":
            values = [getattr(tissue, field) for tissue in self.tissues]
            for index, value in enumerate(values):
                if value in values[:index]:
                    raise FieldError(
                        f"tissues.{index}.{field}", f"{value!r} is taken; give each tissue its own"
                    )
        if not any(tissue.weight for tissue in self.tissues):
            raise FieldError("tissues", "every weight is zero; give at least one tissue a positive weight")
        self.check_labels("labels", self.image)
        return self

    @property
    def image(self) -> IntArray:
        """The labels in use."""
        return brain_labels() if self.labels is None else self.labels.values

    def check_labels(self, field: str, image: IntArray) -> None:
        """Refuse an image that lacks one of the tissues."""
        if min(image.shape) < _SIDES[0] or max(image.shape) > _SIDES[1]:
            raise FieldError(field, f"has shape {image.shape}; give {_SIDES[0]} to {_SIDES[1]} pixels a side")
        for tissue in self.tissues:
            if not (image == tissue.label).any():
                present = ", ".join(map(str, np.unique(image)[:12]))
                message = f"has no voxel with the label {tissue.label} of {tissue.name!r}, only {present}"
                raise FieldError(field, f"{message}; list the tissues that it has")


class PhaseSpec(Section):
    """The object's phase, which grows with the square of the distance along one direction."""

    edge_rad: float = Field(default=12.566, ge=-100, le=100)
    """The phase at the edge of the field of view."""
    direction_deg: Degrees = 0
    """0 is the first image axis, and 90 the second."""


class ModelSpec(Section):
    """The scan that a schedule is scored by, after Jordan et al. 2021."""

    te_ms: float = Field(default=2.0, ge=0, le=1000)
    initial_mz: float = Field(default=-0.95, ge=-1, le=1)
    """The magnetisation at the first pulse: -1 after a perfect inversion, 1 with none."""
    phantom: PhantomSpec = Field(default_factory=PhantomSpec)
    trajectory: TrajectorySpec = Field(default_factory=TrajectorySpec)
    phase: PhaseSpec = Field(default_factory=PhaseSpec)
    dictionary: DictionarySpec = Field(default_factory=DictionarySpec)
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

    def build(self, pulses: int) -> Model:
        """The model in SI units, for schedules of so many pulses."""
        image, phase = self.phantom.image, self.phase
        tissues = (
            Tissue(t.label, t.t1_ms / 1000, t.t2_ms / 1000, t.m0, t.weight) for t in self.phantom.tissues
        )
        return Model(
            Phantom(image, tuple(tissues), phase.edge_rad, np.deg2rad(phase.direction_deg)),
            self.trajectory.first_arms(max(image.shape), pulses),
            self.dictionary.grid(),
            self.initial_mz,
            self.noise_sd,
            self.t2_weight,
            self.magnitude_weight,
        )

    def memory_bytes(self, pulses: int, images: list[IntArray]) -> int:
        """What a worker needs to hold the responses of these label images, and to score on one of them."""
        labels = [tissue.label for tissue in self.phantom.tissues]
        columns = min(self.trajectory.arms, pulses) * len(labels)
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
        others = np.setdiff1d(self.phantom.image, [0, *(tissue.label for tissue in self.phantom.tissues)])
        if others.size:
            warnings.append(
                f"No tissue has the label {', '.join(map(str, others[:12]))}; those voxels count as air."
            )
        return warnings
