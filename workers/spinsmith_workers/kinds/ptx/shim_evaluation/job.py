"""The job kind `shim-evaluation`: given weights on any maps."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Export
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.assessment.shim import METRICS, assess_shim, export_shim
from spinsmith_workers.kinds.ptx.sections.shim_target import ShimTarget
from spinsmith_workers.kinds.ptx.sections.voxels import record_tables


class ShimEvaluationSpec(ShimTarget):
    """The field and the SAR of given weights."""

    kind: Literal["shim-evaluation"]
    weights: Annotated[Array, Holds(np.complex128, axes=(1, 2))]
    """The shim, such as a design's `shim.npz`: one complex weight for each channel of the maps, or (slices,
    channels). It is played as given, with no change of scale."""

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        spec = self._with_scanner()
        weights, channels = spec.shims, spec.regions[0].channels
        if weights.shape[-1] != channels:
            raise FieldError(
                "weights", f"has shape {weights.shape}; give {channels} channels, on the last axis"
            )
        if not 1e-30 < np.abs(weights).max(axis=-1).min() <= np.abs(weights).max() < 1e30:
            raise FieldError(
                "weights", "holds a shim that is zero or absurdly large; check its key and scale"
            )
        spec._check_drive("weights")
        if weights.ndim == 2 and len(weights) != spec.slice_count:
            fault = f"are for {len(weights)} slices, but the maps have {spec.slice_count} across slice_axis"
            raise FieldError("weights", f"{fault}; give a shim for each, or one for all")
        return spec

    @cached_property
    def shims(self) -> ComplexArray:
        """The weights, with a row or a column as one shim."""
        values = self.weights.values
        return values.ravel() if values.size == self.regions[0].channels else values

    @property
    def across(self) -> int | None:
        return self.slice_axis if self.shims.ndim == 2 else None


class ShimEvaluation(ReportOnlyJob[ShimEvaluationSpec]):
    """Shows the field, power and SAR that a given RF shim makes on any B1+ maps."""

    spec_type = ShimEvaluationSpec
    export_kind = "ptx-export"
    guide = Guide(
        title="Evaluation of an RF shim",
        method="The weights were applied to the maps as they were given, with no change of scale.",
        first=("weights", "b1", "b1_unit", "mask", "target", "limits.sar_file"),
        metrics={key: words for key, words in METRICS.items() if "left_out" not in key},
    )

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        return export_shim(result)

    def memory_bytes(self) -> int:
        return 4 * sum(region.b1.nbytes for region in self.spec.regions) + 2 * 10**8

    def core_seconds(self) -> float:
        return 0.3 + 1e-7 * sum(region.b1.size for region in self.spec.regions)

    def report(self, state: Unstarted) -> Report:
        report = assess_shim(self.spec, self.spec.shims)
        report.tables.extend(record_tables("Subjects", report.metrics.get("subjects", [])))
        return report
