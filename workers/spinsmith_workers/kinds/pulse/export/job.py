"""`pulse-export`: an RF pulse with its gradient in a Pulseq file, checked again as it reads back."""

from spinsmith_workers.framework.guide import FollowUp, Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.pulse import released
from spinsmith_workers.kinds.pulse.assessment.metrics import ECHO_METRICS, PULSE_METRICS
from spinsmith_workers.kinds.pulse.export.spec import PulseExportSpec

_REPORT_S, _OFFSET_S = 2.0, 1.0
"""Measured on a three-band pulse of 4 ms. A pair with its echoes takes four times as long."""
_SHARED = "rf_centre_ms", "isodelay_ms", "peak_b1_ut", "peak_gradient_mt_per_m", "peak_slew_t_per_m_per_s"


class PulseExport(ReportOnlyJob[PulseExportSpec]):
    """Writes an RF pulse with its gradient, or a pair with its crushers, as a Pulseq file, and checks that file."""

    spec_type = PulseExportSpec
    spec_version = 3
    guide = Guide(
        title="RF pulse for the scanner",
        method=(
            "The pulse is put on the scanner's rasters and written with PyPulseq. The file is read back, "
            "must pass the timing check, and is simulated against the design's tolerances at each offset."
        ),
        first=("pulse.rf_ut", "pulse.gradient_mt_per_m", "pulse.dt_s", "pulse_type", "slice_offsets_mm"),
        metrics={
            "feasible": ("Keeps the design's tolerances", ""),
            "tolerance_share": ("Largest error of the profile, as a share of its limit", ""),
            "tolerance_share_with_ramps": (
                "Largest error over its limit, if the gradient ramps between samples",
                "",
            ),
            "duration_ms": ("Duration of the file", "ms"),
            "rf_start_ms": ("Start of the RF in its block", "ms"),
            "rf_duration_ms": ("Duration of the RF", "ms"),
            "nerve_stimulation_percent": ("Nerve stimulation, as a share of its limit", "%"),
        }
        | ECHO_METRICS
        | {key: PULSE_METRICS[key] for key in _SHARED},
        follow_ups=[
            FollowUp("Evaluate the file", {"kind": "pulse-evaluation", "pulseq": {"file": "pulse.seq"}})
        ],
    )

    migrate_spec = staticmethod(released.export_spec)

    def memory_bytes(self) -> int:
        return 800_000_000

    def core_seconds(self) -> float:
        return len(self.spec.pulses) ** 2 * (_REPORT_S + _OFFSET_S * len(self.spec.slice_offsets_mm))

    def report(self, state: Unstarted) -> Report:
        from spinsmith_workers.kinds.pulse.export.report import build_report

        return build_report(self.spec)
