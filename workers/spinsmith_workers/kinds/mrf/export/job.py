"""`sequence-export`: a schedule as a complete FISP spiral scan in a Pulseq file."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_workers.framework.report import Picture, Report
from spinsmith_workers.kinds.mrf.export.fisp_plan import FispPlan, SequenceExportSpec
from spinsmith_workers.sections.pulseq import Export, Unstarted

if TYPE_CHECKING:
    from spinsmith_workers.kinds.mrf.export.fisp_file import Played

_MAX_K_ERROR = 0.1
"""In steps of the k-space grid, 1 / field of view."""


class SequenceExport(Export[SequenceExportSpec]):
    """Every figure in its report is measured on the file, as PyPulseq reads it back."""

    spec_type = SequenceExportSpec

    def memory_bytes(self) -> int:
        return 500_000_000 + 20_000 * self.spec.schedule.length

    def report(self, state: Unstarted) -> Report:
        from spinsmith_workers.kinds.mrf.export import fisp_file
        from spinsmith_workers.sections import pulseq_figures

        plan = FispPlan(self.spec)
        content, sequence = self.spec.scanner.write_and_read(fisp_file.build(plan))
        played = fisp_file.played(sequence, len(plan.readout.k))
        metrics = _metrics(plan, played) | {"duration_s": sum(sequence.block_durations.values())}
        schedule = {
            "flip_deg": np.rad2deg(played.flip).round(4),
            "phase_deg": np.rad2deg(played.phase).round(3),
            "tr_ms": (1e3 * played.tr).round(6),
            "te_ms": (1e3 * played.te).round(6),
        }
        k = played.k * plan.field_of_view / self.spec.matrix
        start = pulseq_figures.timing(sequence, blocks=6 + 2 * self.spec.inversion)
        return Report(
            {"duration_s": metrics["duration_s"], "pulses": len(played.tr)} | metrics,
            {"played_schedule.csv": schedule, "trajectory.npz": {"k": k}},
            [
                Picture("timing", "The start of the scan", "Up to the end of the second TR.", start),
                Picture(
                    "played",
                    "What the file plays",
                    "Read back from the file. Reconstruct with played_schedule.csv and trajectory.npz.",
                    pulseq_figures.schedule_and_trajectory(schedule, k),
                ),
            ],
            [self.spec.scanner.table()],
            _warnings(plan, metrics),
            {"sequence.seq": content},
        )


def _metrics(plan: FispPlan, played: "Played") -> dict[str, Any]:
    wanted, k = plan.schedule, plan.readout.k
    gradient, slew = peaks(plan.readout.gradients, plan.system.raster)
    for shape in plan.select, plan.rephaser, plan.spoiler, *[plan.crusher] * plan.spec.inversion:
        gradient = max(gradient, abs(shape.amplitude))
        slew = max(slew, abs(shape.amplitude) / (shape.ramp * plan.system.raster))
    b1 = max(np.abs(played.flip).max() * plan.sinc.max(), np.abs(plan.secant).max() * plan.spec.inversion)
    return {
        "flip_error_deg": np.rad2deg(np.abs(played.flip - wanted.flip).max()),
        "tr_error_us": round(1e6 * np.abs(played.tr - wanted.tr).max(), 3),
        "te_error_us": round(1e6 * np.abs(played.te - wanted.te).max(), 3),
        "k_error_per_fov": np.abs(played.k[:, : k.shape[1]] - k).max() * plan.field_of_view,
        "shortest_tr_ms": plan.milliseconds(plan.shortest_tr().max()),
        "inversion_time_ms": played.inversion_time and 1e3 * played.inversion_time,
        "readout_ms": 1e3 * plan.readout.adc_samples * plan.dwell,
        "samples": plan.readout.adc_samples,
        "peak_b1_ut": 1e6 * b1 / plan.scanner.gamma,
        "peak_gradient_mt_per_m": 1e3 * gradient,
        "peak_slew_t_per_m_per_s": slew,
    }


def _warnings(plan: FispPlan, metrics: dict[str, Any]) -> list[str]:
    warnings = []
    if (moved := max(metrics["tr_error_us"], metrics["te_error_us"])) > 0.001:
        warnings.append(
            f"The rasters moved TRs or TEs by up to {moved:g} us. Reconstruct with played_schedule.csv."
        )
    if metrics["k_error_per_fov"] > _MAX_K_ERROR:
        warnings.append(
            f"On the gradient raster, the trajectory is up to {metrics['k_error_per_fov']:.2g} / FOV from "
            "the one that was asked for. Reconstruct with trajectory.npz."
        )
    return warnings
