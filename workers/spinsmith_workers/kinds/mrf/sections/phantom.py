"""A digital phantom: its tissues, their labels and its phase. The packaged brain's terms are in data/NOTICE."""

import functools
from importlib import resources
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds

Labels = Annotated[Array, Holds(np.int64, axes=(2,))]
Degrees = Annotated[float, Field(ge=-360, le=360)]
_SIDES = 8, 2048


class TissueSpec(Section):
    """The voxels with one label."""

    name: str = Field(min_length=1, max_length=40)
    """For the report's tables."""
    label: int | None = Field(default=None, ge=-(2**31), lt=2**31)
    """Its value in the label image. The objective `precision` needs none."""
    t1_ms: float = Field(gt=0, le=1e5)
    """Its longitudinal relaxation time."""
    t2_ms: float = Field(gt=0, le=1e5)
    """Its transverse relaxation time."""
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


def brain_tissues() -> list[TissueSpec]:
    """The tissues of the packaged brain, with the values and weights of Jordan et al. 2021."""
    return [
        TissueSpec(name="wm", label=1, t1_ms=800, t2_ms=40, m0=0.77),
        TissueSpec(name="gm", label=2, t1_ms=1400, t2_ms=60, m0=0.86),
        TissueSpec(name="csf", label=3, t1_ms=3000, t2_ms=2000, m0=1.0, weight=0.02452),
    ]


class PhantomSpec(Section):
    """A label image and its tissues. Labels that no tissue has are air."""

    labels: Labels | None = None
    """Whole numbers. If left out, a brain slice with 1 white matter, 2 grey matter and 3 fluid."""
    tissues: list[TissueSpec] = Field(default_factory=brain_tissues, min_length=1, max_length=32)
    """By default white matter, grey matter and fluid."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for field in "name", "label":
            values = [getattr(tissue, field) for tissue in self.tissues]
            for index, value in enumerate(values):
                if value is not None and value in values[:index]:
                    raise FieldError(
                        f"tissues.{index}.{field}", f"{value!r} is taken; give each tissue its own"
                    )
        if not any(tissue.weight for tissue in self.tissues):
            raise FieldError("tissues", "every weight is zero; give at least one tissue a positive weight")
        return self

    @property
    def image(self) -> IntArray:
        """The labels in use."""
        return brain_labels() if self.labels is None else self.labels.values

    def check_labels(self, field: str = "model.phantom.labels", image: IntArray | None = None) -> None:
        """Refuse an image, by default the phantom's own, that lacks one of the tissues."""
        image = self.image if image is None else image
        if min(image.shape) < _SIDES[0] or max(image.shape) > _SIDES[1]:
            raise FieldError(field, f"has shape {image.shape}; give {_SIDES[0]} to {_SIDES[1]} pixels a side")
        for index, tissue in enumerate(self.tissues):
            if tissue.label is None:
                raise FieldError(f"model.phantom.tissues.{index}.label", "is missing; add it")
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


@functools.cache
def brain_labels() -> IntArray:
    """256 x 256 labels over 300 mm: 0 air, 1 white matter, 2 grey matter, 3 cerebrospinal fluid."""
    with (resources.files(__package__) / "data" / "brain_slice.npz").open("rb") as file:
        labels: IntArray = np.load(file)["labels"].astype(np.int64)
    labels.flags.writeable = False
    return labels


def resampled(labels: IntArray, shape: tuple[int, int]) -> IntArray:
    """The nearest labels on a matrix of square pixels whose longer side spans the image."""
    scale = len(labels) / max(shape)
    return labels[
        np.ix_(*(len(labels) // 2 + np.floor((np.arange(n) - n // 2) * scale).astype(int) for n in shape))
    ]
