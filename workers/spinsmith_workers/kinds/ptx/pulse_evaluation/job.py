"""The job kind `ptx-evaluation`: a given parallel-transmit pulse on any maps."""

from functools import partial
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.job import Export
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.ptx.assessment.pulse import (
    METRICS,
    Presentation,
    PulseGuide,
    assess_pulse,
    export_pulse,
    flips_of,
    hard_pulse,
)
from spinsmith_workers.kinds.ptx.pulse_evaluation.file_pulse import TransmitFile
from spinsmith_workers.kinds.ptx.pulse_evaluation.spec import PtxEvaluationSpec
from spinsmith_workers.kinds.ptx.sections.excitation import LEAST_FLIP_DEG
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, record_tables
from spinsmith_workers.kinds.ptx.sections.waveforms import drive_of

_SAME_SLICE_MM = 1.0
"""B1 hardly changes over this distance."""
_SUBPULSES_SHOWN = 16
_SECONDS_PER_ROTATION = 1e-8
"""Of one spin in one sample, with 8 channels."""


class PtxEvaluation(ReportOnlyJob[PtxEvaluationSpec]):
    """Shows the flip angles, power and SAR that a given parallel-transmit pulse makes on any B1+ maps."""

    spec_type = PtxEvaluationSpec
    export_kind = "ptx-export"
    guide = PulseGuide(
        title="Evaluation of a parallel-transmit pulse",
        method="The waveforms were played on the maps by the Bloch equation, with no change of scale.",
        first=("pulse", "pulseq", "b1", "b1_unit", "mask", "voxel_size_mm", "limits.sar_file"),
        metrics={key: words for key, words in METRICS.items() if "left_out" not in key},
    )

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        if result["spec"].get("pulseq"):
            raise ValueError("this job evaluated a Pulseq file; play that file")
        return export_pulse(result)

    def memory_bytes(self) -> int:
        maps = sum(region.b1.nbytes for region in self.spec.regions) * (2 + len(self.spec.lines[0]))
        return maps + 6 * sum(pulse.rf.nbytes for pulse in self.spec.pulses) + 2 * 10**8

    def core_seconds(self) -> float:
        spec = self.spec
        spins = sum(map(len, spec.parts.values())) * len(spec.lines[0]) + 6000  # The profiles take these.
        return 0.5 + _SECONDS_PER_ROTATION * spins * spec.pulses[0].rf.size / 8

    def report(self, state: Unstarted) -> Report:
        spec, pulses, remarks = self.spec, self.spec.pulses, []
        if spec.pulseq and "flip_deg" not in spec.model_fields_set:
            mean = flips_of(spec, pulses[0], Voxels.of(spec.regions))[spec.lines[1] > 0].mean()
            spec = spec.model_copy(update={"flip_deg": max(float(mean), LEAST_FLIP_DEG)})
            remarks.append(
                "A Pulseq file states no flip angle, so errors are from the mean. To aim at one, set flip_deg."
            )
        peaks = np.array([drive_of(pulse)[each.argmax()] for pulse in pulses for each in _subpulses(pulse)])
        thickness = _thickness_mm(pulses[0]) if spec.is_selective else None
        shown = Presentation(partial(hard_pulse, spec), "a short hard pulse", peaks, np.zeros(0), thickness)
        report = assess_pulse(spec, pulses, shown)
        report.tables.extend(record_tables("Subjects", report.metrics.get("subjects", [])))
        warnings, notes = _file_notes(spec, spec.pulseq) if spec.pulseq else (_place_warnings(spec), [])
        report.warnings.extend(warnings)
        report.remarks.extend(remarks + notes)
        return report


def _place_warnings(spec: PtxEvaluationSpec) -> list[str]:
    given, warnings = spec.given, []
    if spec.axes_used and (given.axes is None) != (spec.directions is None):
        warnings.append(
            "Only one of the pulse and the maps has axes from a header, so the gradients were taken to run "
            "along the maps' axes, and to be zero at their isocentre. Check that the design had the same."
        )
    if given.slice_position_mm and spec.across is not None:
        shift = np.abs(given.slice_position_mm.values - 1e3 * spec.slice_positions(2))
        if np.any(shift > _SAME_SLICE_MM):
            warnings.append(
                f"The maps' slices lie up to {np.nanmax(shift):.3g} mm from those of the pulses. Each pulse was "
                "played on the slice of its index."
            )
    return warnings


def _file_notes(spec: PtxEvaluationSpec, file: TransmitFile) -> tuple[list[str], list[str]]:
    """The warnings and the remarks."""
    warnings, remarks = file.notes()
    if (position := spec.from_file[1]) is not None:
        remarks.append(
            f"The file's slice lies {1e3 * position:z.1f} mm from the isocentre. It was scored as if moved to each "
            "slice of the maps."
        )
    matters = ["phase_sign", "channel_order", *["gradient_axes"] * bool(spec.axes_used)]
    if unstated := [name for name in matters if getattr(spec.scanner, name) is None]:
        remarks.append(
            f"The scanner does not state its {', '.join(unstated)}, so the file was taken to follow the maps."
        )
    return warnings, remarks


def _subpulses(pulse: Waveform) -> list[FloatArray]:
    """The RF's strength in each run of it, with zeros in place of the other runs."""
    strength = np.linalg.norm(pulse.rf, axis=1)
    runs = np.cumsum(np.diff(strength > 0, prepend=False)) * (strength > 0)
    return [strength * (runs == run) for run in np.unique(runs[runs > 0])[:_SUBPULSES_SHOWN]]


def _thickness_mm(pulse: Waveform) -> float | None:
    """About that of the slice: a sinc's bandwidth is 1.2 over the width of its main lobe at half height."""
    strength = _subpulses(pulse)[0]
    width_s = pulse.dt * np.sum(strength > 0.5 * strength.max())
    gradient = abs(pulse.gradient[strength.argmax(), 2])
    return float(1.2e3 / (GAMMA_HZ_PER_T * gradient * width_s)) if gradient else None
