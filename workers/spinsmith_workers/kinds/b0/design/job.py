"""The job kind `b0-shim-design`. It is one convex problem or a few, so it has no rounds."""

from spinsmith_kernels.b0.shimming import RMS_WEIGHT, least_loss, least_rms
from spinsmith_workers.framework.guide import FollowUp, Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.b0.assessment.report import FOLLOW_UPS, METRICS, shim_report
from spinsmith_workers.kinds.b0.design.spec import B0ShimSpec

_NOTABLE_GAP = 0.01
"""Of the field before. The gap is a hundred times less if the solver ends as it should."""
_NOTABLE_LOSS_PERCENT = 1.0
"""Of the signal. Less is below the noise of most images."""
_BLIND = (
    "The RMS field of a slice does not see the gradient through it, which this shim may steepen. For a gradient "
    "echo, give echo_time_ms to see the signal that is lost, and the objective signal_loss to keep it."
)
_USUAL_STEPS = 3
"""The least loss of signal takes about so many times as long as the least RMS field."""


class B0ShimDesign(ReportOnlyJob[B0ShimSpec]):
    """Finds the currents of shim coils that flatten a B0 field map, for a whole volume or for each slice."""

    spec_type = B0ShimSpec
    guide = Guide(
        title="B0 shim",
        method="The least RMS field within the limits is a convex problem, which an interior-point method solved "
        "(Goulart and Chen 2024). Its dual bounds the gap to the optimum. The least loss of signal is not convex: a "
        "series of such problems descends to a local minimum, which has no gap. The figures are those of the "
        "currents as written, voxel by voxel, with a free centre frequency for each shim.",
        first=("b0_hz", "mask", "coils", "slices"),
        metrics=METRICS | {"gap_hz": ("Most that any other currents could lower the RMS field", "Hz")},
        follow_ups=[
            FollowUp(
                "Evaluate on another map",
                {"kind": "b0-shim-evaluation", "currents": {"file": "shim.npz"}},
                ("b0_hz", "mask"),
                ("coils", "scanner", "slices", "slice_axis", "echo_time_ms", "slice_thickness_mm"),
            ),
            *FOLLOW_UPS,
        ],
    )

    def memory_bytes(self) -> int:
        return self.spec.memory_bytes()

    def core_seconds(self) -> float:
        return self.spec.core_seconds() * (1 if self.spec.objective == "rms" else _USUAL_STEPS)

    def report(self, state: Unstarted) -> Report:
        spec = self.spec
        problem = [each.subject for each in spec.placed], [coil.limits for coil in spec.wired], spec.groups
        if spec.objective == "signal_loss":
            assert spec.echo_time_ms is not None
            weight = RMS_WEIGHT if spec.rms_weight is None else spec.rms_weight
            return shim_report(spec, least_loss(*problem, spec.echo_time_ms / 1e3, weight))
        currents, lowest = least_rms(*problem)
        report = shim_report(spec, currents)
        report.remarks.extend([_BLIND] if spec.slices and not spec.echo_time_ms else [])
        lost, before = (report.metrics.get(f"signal_loss{when}_percent", 0) for when in ("", "_before"))
        if lost > before + _NOTABLE_LOSS_PERCENT:
            report.warnings.append(
                f"This shim raises the signal that is lost through the slices from {before:.1f}% to {lost:.1f}%. "
                "For a gradient echo, set the objective to signal_loss."
            )
        report.metrics["gap_hz"] = gap = max(report.metrics["rms_hz"] - lowest, 0.0)
        if gap > _NOTABLE_GAP * report.metrics["before_hz"]:
            report.warnings.append(
                f"The best shim may be up to {gap:.2g} Hz better. Check that the limits are those of the coils, and "
                "in the units of their profiles."
            )
        return report
