"""The job kind `b0-shim-evaluation`: given currents on any field map."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from spinsmith_kernels.b0.currents import channel_slices
from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.b0.assessment.report import FOLLOW_UPS, METRICS, shim_report
from spinsmith_workers.kinds.b0.sections.spec import B0ShimFields


class B0ShimEvaluationSpec(B0ShimFields):
    """The field that given currents leave."""

    kind: Literal["b0-shim-evaluation"]
    currents: Annotated[Array, Holds(np.float64, axes=(1, 2))]
    """The changes of current from when the field was mapped, such as a design's `shim.npz`. Give one for each channel
    of all the coils in turn, or (slices, channels)."""

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        self._check_shim()
        changes, of_slice = self.changes, self.groups.of_slice
        if changes.shape[-1] != self.channels:
            raise FieldError(
                "currents", f"has shape {changes.shape}; give {self.channels} channels, on the last axis"
            )
        if np.abs(changes).max() > 1e15:
            raise FieldError("currents", "holds absurdly large values; check its key and scale")
        if changes.ndim == 1:
            return self
        if of_slice is None:
            raise FieldError(
                "slices", "is missing, and currents has several shims; give it as in their design"
            )
        if len(changes) != len(of_slice):
            fault = f"are for {len(changes)} slices, but the map has {len(of_slice)} along slice_axis"
            raise FieldError("currents", f"{fault}; give a shim for each, or one for all")
        shims, played = self.groups.per_shim(changes), of_slice >= 0
        if not np.array_equal(shims[of_slice[played]], changes[played]):
            raise FieldError("currents", "differ within a group of slices; give slices as in their design")
        for at, channels in enumerate(channel_slices([coil.limits for coil in self.wired])):
            if self.coils[at].fixed and np.ptp(shims[:, channels], axis=0).any():
                raise FieldError(
                    "currents", f"switch coils.{at}, which is fixed; give it one value in all slices"
                )
        return self

    @cached_property
    def changes(self) -> FloatArray:
        """The currents, with a row or a column as one shim."""
        values = self.currents.values
        return values.ravel() if values.size == self.channels and 1 in values.shape else values


class B0ShimEvaluation(ReportOnlyJob[B0ShimEvaluationSpec]):
    """Shows the field that given shim currents leave in any B0 field map."""

    spec_type = B0ShimEvaluationSpec
    guide = Guide(
        title="Evaluation of a B0 shim",
        method="The currents were applied to the map as they were given, with a free centre frequency for each shim.",
        first=("currents", "b0_hz", "mask", "coils", "slices"),
        metrics=METRICS,
        follow_ups=FOLLOW_UPS,
    )

    def memory_bytes(self) -> int:
        return self.spec.memory_bytes()

    def core_seconds(self) -> float:
        return self.spec.core_seconds()

    def report(self, state: Unstarted) -> Report:
        return shim_report(self.spec, self.spec.changes)
