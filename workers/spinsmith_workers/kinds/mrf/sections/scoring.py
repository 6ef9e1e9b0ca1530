"""The fields that a schedule's cost depends on, which a design and an evaluation share."""

import numpy as np
from pydantic import Field

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.design.brain import BRAIN_MATRIX, BRAIN_TISSUES, painted
from spinsmith_kernels.mrf.design.phantom import Phantom, Tissue
from spinsmith_workers.framework.spec import Spec
from spinsmith_workers.kinds.mrf.sections.dictionary import DictionarySpec
from spinsmith_workers.kinds.mrf.sections.phantom import PhantomSpec, TissueList, brain_tissues
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec

_SIDES = 8, 2048


class ScoringFields(Spec):
    """The scan that a schedule is scored by, after Jordan et al. 2021."""

    tissues: TissueList = Field(default_factory=brain_tissues)
    """The tissues that are to be mapped. By default they are white matter, grey matter and fluid."""
    matrix: int | None = Field(default=None, ge=16, le=1024)
    """The number of pixels along each side of the image. It is 256, or the size of `phantom.labels` or of a Pulseq
    file, unless given."""
    phantom: PhantomSpec = PhantomSpec()
    """The object on which a schedule is scored. By default it is a slice of a brain."""
    trajectory: TrajectorySpec = Field(default_factory=TrajectorySpec)
    """The readout: by default a spiral of 48 arms, or else spokes or arms of your own. Each pulse is followed by one
    arm."""
    te_ms: float = Field(default=2.0, ge=0, le=1000)
    """The echo time, from the centre of a pulse to the centre of k-space, unless the schedule has its own."""
    dictionary: DictionarySpec = Field(default_factory=DictionarySpec)
    """The values of T1 and T2 that the matched filter can give a voxel. Widen it if a tissue lies outside."""
    noise_sd: float = Field(default=0.02, ge=0, le=1e6)
    """The noise that the cost assumes in one image, in the unit of `m0`. The random errors grow in proportion to it."""
    t2_weight: float = Field(default=12.02, ge=0, le=1e6)
    """How much a millisecond of error in T2 counts in the cost, against one in T1."""
    magnitude_weight: float = Field(default=0, ge=0, le=1e9)
    """Penalises faint signals: the cost grows by this weight divided by the mean signal of the weakest tissue."""

    @property
    def paints(self) -> bool:
        """Whether the tissues have no anatomy of their own."""
        return self.phantom.labels is None and all(tissue.label is None for tissue in self.tissues)

    @property
    def labels(self) -> list[int]:
        """Of each tissue."""
        return [place if self.paints else tissue.label or 0 for place, tissue in enumerate(self.tissues, 1)]

    @property
    def image(self) -> IntArray:
        """The labels in use."""
        if self.phantom.labels is not None:
            return self.phantom.labels.values
        shape = (self.side, self.side) if self.side else self._usual_shape()
        return painted(len(self.tissues) if self.paints else len(BRAIN_TISSUES), shape)

    @property
    def side(self) -> int | None:
        """That of a stated `matrix`."""
        return int(np.max(self.matrix)) if self.matrix else None

    def _usual_shape(self) -> tuple[int, int]:
        return BRAIN_MATRIX, BRAIN_MATRIX

    def check_scoring(self) -> None:
        """Refuse what no objective can use."""
        refuse_seconds("te_ms", np.array([self.te_ms]), 0.02, "multiply by 1000")
        if self.side and self.side != (side := max(self.image.shape)):
            raise FieldError(
                "matrix", f"is {self.matrix}, but phantom.labels has {side} pixels; leave it out"
            )

    def check_labels(self, field: str, image: IntArray) -> None:
        """Refuse an image that lacks one of the tissues."""
        if min(image.shape) < _SIDES[0] or max(image.shape) > _SIDES[1]:
            raise FieldError(field, f"has shape {image.shape}; give {_SIDES[0]} to {_SIDES[1]} pixels a side")
        for index, (tissue, label) in enumerate(zip(self.tissues, self.labels, strict=True)):
            if tissue.label is None and not self.paints:
                raise FieldError(f"tissues.{index}.label", "is missing; add it")
            if not (image == label).any():
                present = ", ".join(map(str, np.unique(image)[:12]))
                message = f"has no voxel with the label {label} of {tissue.name!r}, only {present}"
                raise FieldError(field, f"{message}; list the tissues that it has")

    def built_phantom(self) -> Phantom:
        """In SI units."""
        pairs, phase = zip(self.labels, self.tissues, strict=True), self.phantom.phase
        tissues = tuple(
            Tissue(label, t.t1_ms / 1000, t.t2_ms / 1000, t.m0, t.weight, t.bound_fraction or 0.0)
            for label, t in pairs
        )
        return Phantom(self.image, tissues, phase.edge_rad, np.deg2rad(phase.direction_deg))

    def memory_bytes(self, pulses: int, images: list[IntArray], arms: int | None = None) -> int:
        """What a worker needs to hold the responses of these label images, and to score on one of them."""
        labels = self.labels
        columns = min(arms or self.trajectory.arms, pulses) * len(labels)
        voxels = sum(int(np.isin(image, labels).sum()) for image in images)
        pixels = max(image.size for image in images)
        return (
            columns * (14 * voxels + 64 * self.dictionary.grid().size)
            + 120 * pixels * len(labels)
            + 60_000 * pulses
        )

    def scoring_warnings(self) -> list[str]:
        """What is odd about these fields, though not wrong."""
        grid, warnings = self.dictionary.grid(), []
        for tissue in self.tissues:
            for name, value, times in (
                ("T1", tissue.t1_ms, grid.t1 * 1000),
                ("T2", tissue.t2_ms, grid.t2 * 1000),
            ):
                if not times[0] - 1e-6 <= value <= times[-1] + 1e-6:
                    warnings.append(
                        f"The {name} of {tissue.name}, {value:g} ms, lies outside the dictionary "
                        f"({times[0]:g} to {times[-1]:g} ms), so no match can be right."
                    )
        others = np.setdiff1d(self.image, [0, *self.labels])
        if others.size:
            warnings.append(
                f"No tissue has the label {', '.join(map(str, others[:12]))}; those voxels count as air."
            )
        return warnings
