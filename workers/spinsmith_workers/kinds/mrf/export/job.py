"""`sequence-export`: a schedule as a complete FISP spiral scan in a Pulseq file."""

from spinsmith_workers.framework.guide import FollowUp, Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.mrf import released
from spinsmith_workers.kinds.mrf.export.spec import SequenceExportSpec
from spinsmith_workers.kinds.mrf.sections.protocol import with_designed_pulse

# Measured on the standard scan at 480 and 5000 pulses; the constant part is PyPulseq's import and the figures.
_BASE_S, _PULSE_S = 4.0, 2e-3
_BASE_BYTES, _PULSE_BYTES = 500_000_000, 20_000

_RECONSTRUCTION = {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}}


class SequenceExport(ReportOnlyJob[SequenceExportSpec]):
    """Writes a fingerprinting schedule as a complete scan, in a Pulseq file for your scanner."""

    spec_type = SequenceExportSpec
    spec_version = 2
    guide = Guide(
        title="Sequence export",
        method="The file plays the same pulses and gradients as the signal model of design and reconstruction. "
        "It passes PyPulseq's timing check, and the figures here are measured on the file as it reads back.",
        first=("schedule.flip_deg", "schedule.tr_ms", "te_ms", "slice_positions_mm", "matrix", "scanner"),
        metrics={
            "duration_s": ("Duration of the scan", "s"),
            "pulses": ("Recorded pulses", ""),
            "nerve_stimulation_percent": ("Nerve stimulation, as a share of its limit", "%"),
            "b1_rms_ut": ("RMS B1", "µT"),
            "peak_b1_ut": ("Peak B1", "µT"),
            "peak_gradient_mt_per_m": ("Peak gradient", "mT/m"),
            "peak_slew_t_per_m_per_s": ("Peak slew rate", "T/m/s"),
            "shortest_tr_ms": ("Shortest TR that can be played", "ms"),
            "inversion_time_ms": ("Time from the last preparing pulse to the first excitation", "ms"),
            "readout_ms": ("Duration of a readout", "ms"),
            "readout_peak_hz": ("Strongest frequency of the readout", "Hz"),
            "forbidden_band_percent": ("Readout's strength in a forbidden band, as a share of its peak", "%"),
            "slice_order_mm": ("Slices, in the order in which they are played", "mm"),
            "samples": ("Samples in a readout", ""),
            "adc_segments": ("Segments of a readout", ""),
            "flip_error_deg": ("Largest error of a flip angle", "°"),
            "tr_error_us": ("Largest error of a TR", "µs"),
            "te_error_us": ("Largest error of a TE", "µs"),
            "k_error_per_fov": ("Largest error of the trajectory", "1/FOV"),
        },
        follow_ups=(
            FollowUp("Simulate the scan", _RECONSTRUCTION | {"simulation": {}}),
            FollowUp("Reconstruct raw data", _RECONSTRUCTION, asks=("kspace",)),
        ),
    )

    migrate_spec = staticmethod(released.sequence_export_spec)

    def memory_bytes(self) -> int:
        return _BASE_BYTES + _PULSE_BYTES * self._pulses

    def core_seconds(self) -> float:
        return _BASE_S + _PULSE_S * self._pulses

    def report(self, state: Unstarted) -> Report:
        from spinsmith_workers.kinds.mrf.export.report import export_report

        return with_designed_pulse(export_report(self.spec), self.spec.played_protocol, self.spec.scanner)

    @property
    def _pulses(self) -> int:
        protocol = self.spec.protocol
        plays = len(self.spec.slice_positions_mm) * (protocol.shots + protocol.dummy_shots if protocol else 1)
        return self.spec.schedule.length * plays
