"""`pulse-evaluation`: the report of a design, for a pulse from elsewhere."""

from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.pulse.assessment.metrics import ECHO_METRICS, PULSE_METRICS, of_refocusing
from spinsmith_workers.kinds.pulse.evaluation.spec import PulseEvaluationSpec

_REPORT_S, _SAMPLE_S = 3.0, 1e-3
"""Measured on sinc pulses of 200 and 3000 samples."""


class PulseEvaluation(ReportOnlyJob[PulseEvaluationSpec]):
    """Shows what your own RF pulse does: its slices, flip angle and bandwidth, and where it is weak."""

    spec_type = PulseEvaluationSpec
    guide = Guide(
        title="Evaluation of an RF pulse",
        method=(
            "The pulse is played sample by sample with exact Bloch rotations: as it is written, off resonance, "
            "at other B1, and through the gradient amplifier. What the spec leaves out is read from that simulation."
        ),
        first=("pulseq.file", "pulse.rf_ut", "pulse.gradient_mt_per_m", "pulse.dt_s", "pulse_type"),
        metrics=ECHO_METRICS
        | {
            "flip_deg": ("Flip angle at the centre", "°"),
            "slice_thickness_mm": ("Slice thickness, at half of the signal", "mm"),
            "nominal_thickness_mm": (
                "Nominal thickness, by which a pulse is specified",
                "mm",
            ),
            "nominal_bandwidth_hz": (
                "Nominal bandwidth, by which a pulse is specified",
                "Hz",
            ),
            "time_bandwidth": ("Duration times the nominal bandwidth", ""),
            "pulse_type": ("Judged as", ""),
            "selective": ("Selects a slice", ""),
            "adiabatic": ("Adiabatic", ""),
            "least_b1_scale": ("Least B1 for 95% of the signal, as a share", ""),
            "centre_frequency_hz": ("Middle of the band", "Hz"),
            "bands": ("Number of bands", ""),
            "band_centres_hz": ("Middle of each band", "Hz"),
            "band_widths_hz": ("Width of each band", "Hz"),
            "band_centres_mm": ("Middle of each band", "mm"),
            "band_widths_mm": ("Width of each band", "mm"),
            "band_flips_deg": ("Flip angle of each band", "°"),
        }
        | PULSE_METRICS
        | of_refocusing("power_100ut2_ms", "duration_ms", "peak_b1_ut"),
    )

    def memory_bytes(self) -> int:
        return 400_000_000

    def core_seconds(self) -> float:
        alone = _REPORT_S + _SAMPLE_S * self.spec.waveforms.pulse.samples
        return 2 * alone if self.spec.echo_train else alone

    def report(self, state: Unstarted) -> Report:
        from spinsmith_workers.kinds.pulse.evaluation.report import build_report

        return build_report(self.spec)
