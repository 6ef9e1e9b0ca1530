"""A digital phantom: its tissues, their labels and its phase."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from spinsmith_kernels.mrf.design.brain import BRAIN_TISSUES, EDGE_PHASE
from spinsmith_kernels.mrf.design.phantom import Tissue
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.bound_pool import Fraction
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds

Labels = Annotated[Array, Holds(np.int64, axes=(2,))]
Degrees = Annotated[float, Field(ge=-360, le=360)]


class TissueSpec(Section):
    """One tissue of the phantom."""

    name: str = Field(min_length=1, max_length=40)
    """What the report and the metrics call the tissue."""
    label: int | None = Field(default=None, ge=-(2**31), lt=2**31)
    """The tissue's value in `phantom.labels`. If no tissue has one, they take the packaged brain's white matter, grey
    matter and fluid in turn, and any more share its white matter."""
    t1_ms: float = Field(gt=0, le=1e5)
    """The tissue's T1. With a bound pool, this is the observed T1."""
    t2_ms: float = Field(gt=0, le=1e5)
    """The tissue's T2. With a bound pool, this is the T2 of the free water."""
    m0: float = Field(default=1, ge=1e-3, le=1e6)
    """The tissue's proton density, in the same unit as `noise_sd`."""
    weight: float = Field(default=1, ge=0, le=1e6)
    """How much the tissue's errors count in the cost. With 0 it counts only by its aliasing into the others."""
    bound_fraction: Fraction | None = None
    """The share of the tissue's protons that are in its bound pool. By default a design takes it from `bound_pool`. An
    evaluation simulates no bound pool."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_seconds("t1_ms", np.array([self.t1_ms]), 10.0, "multiply by 1000")
        refuse_seconds("t2_ms", np.array([self.t2_ms]), 0.5, "multiply by 1000")
        if self.t2_ms > self.t1_ms:
            raise FieldError("t2_ms", f"is longer than t1_ms, {self.t1_ms:g}; are the two swapped?")
        return self


def brain_tissues(tissues: Sequence[Tissue] = BRAIN_TISSUES) -> list[TissueSpec]:
    """The tissues of the packaged brain, as a spec states them."""
    return [
        TissueSpec(name=name, label=t.label, t1_ms=1000 * t.t1, t2_ms=1000 * t.t2, m0=t.m0, weight=t.weight)
        for name, t in zip(("wm", "gm", "csf"), tissues, strict=True)
    ]


def _check_tissues(tissues: list[TissueSpec]) -> list[TissueSpec]:
    for field in "name", "label":
        values = [getattr(tissue, field) for tissue in tissues]
        for index, value in enumerate(values):
            if value is not None and value in values[:index]:
                raise FieldError(f"{index}.{field}", f"{value!r} is taken; give each tissue its own")
    if not any(tissue.weight for tissue in tissues):
        raise ValueError("every weight is zero; give at least one tissue a positive weight")
    return tissues


TissueList = Annotated[list[TissueSpec], Field(min_length=1, max_length=32), AfterValidator(_check_tissues)]


class PhaseSpec(Section):
    """The object's phase, which grows with the square of the distance along one direction."""

    edge_rad: float = Field(default=EDGE_PHASE, ge=-100, le=100)
    """The phase at the edge of the field of view. The default makes the errors of Jiang's schedule resemble those in
    Jordan et al., and is no measured property of a head."""
    direction_deg: Degrees = 0
    """The direction in which the phase grows: 0 is along the first image axis, and 90 along the second."""


class PhantomSpec(Section):
    """The object that is scanned."""

    labels: Labels | None = None
    """The anatomy, as an image of whole numbers that each tissue's `label` refers to. Other numbers count as air. If
    left out, it is a slice of a brain."""
    phase: PhaseSpec = PhaseSpec()
    """The object's phase, which grows with the square of the distance along one direction. Together with undersampling,
    it shades the maps."""
