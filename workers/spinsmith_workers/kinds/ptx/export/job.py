"""`ptx-export`: a shim or a parallel-transmit pulse in a Pulseq file, simulated and checked as it reads back."""

from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.hardware.amplifier import ALIGNMENT_S, filtered
from spinsmith_kernels.pulse.analysis.check import Check, worst_of
from spinsmith_kernels.pulse.bloch.engine import Spins
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.ptx.assessment.figures import limit_pictures
from spinsmith_workers.kinds.ptx.assessment.pulse_figures import waveform_picture
from spinsmith_workers.kinds.ptx.export.seq_file import PlayedSlice, write_and_read
from spinsmith_workers.kinds.ptx.export.spec import PtxExportSpec
from spinsmith_workers.kinds.ptx.sections.budget import (
    broken_limits,
    gradient_checks,
    limit_metrics,
    limit_tables,
)
from spinsmith_workers.kinds.ptx.sections.check_file import CheckVoxels
from spinsmith_workers.kinds.ptx.sections.console import console_lines
from spinsmith_workers.kinds.ptx.sections.voxels import record_tables
from spinsmith_workers.kinds.ptx.sections.waveforms import flips_deg

_NOTABLE, _TOO_FAR = 0.02, 0.05
"""Root mean square changes of the flip angle, over its mean. The second is the whole error of a good design."""
_USEFUL_FLIP_DEG = 1.0
"""Even the fastest gradient echoes tip by more."""
_MOST_SIMULATED = 4096
"""Voxels of all slices together, when one pulse is played on many."""


class PtxExport(ReportOnlyJob[PtxExportSpec]):
    """Writes an RF shim or a parallel-transmit pulse as a Pulseq file, and checks that file against the design."""

    spec_type = PtxExportSpec
    guide = Guide(
        title="Export of a shim or a parallel-transmit pulse",
        method="The file was read back, and played by the Bloch equation on a sample of the design's voxels, each in "
        "its slice. Amplitude, power, SAR and the gradients were measured again on what was read.",
        first=(
            "weights",
            "pulse",
            "b1_unit",
            "reference_voltage_v",
            "scanner.phase_sign",
            "scanner.channel_order",
        ),
        metrics={
            "flip_change": ("RMS change of the flip angle from the design, over its mean", ""),
            "flip_change_with_amplifier": ("RMS change of the flip angle through the gradient amplifier", ""),
            "flip_change_per_us": ("RMS change of the flip angle if the gradients are 1 µs late", ""),
            "flip_deg": ("Flip angle of a shim's pulse, where the field is on target", "°"),
            "mean_flip_deg": ("Mean flip angle", "°"),
            "cov": ("Coefficient of variation of the flip angle", ""),
            "peak_drive_v": ("Highest amplitude of a channel", "V"),
            "peak_rf_hz": ("Highest amplitude of a channel in the file", "Hz"),
            "duration_ms": ("Duration of the file", "ms"),
            "slices": ("Slices", ""),
            "channels": ("Channels", ""),
        },
    )

    def memory_bytes(self) -> int:
        return 800_000_000 + 200 * self._samples

    def core_seconds(self) -> float:
        return 3 + 5e-6 * self._samples

    @property
    def _samples(self) -> int:
        return len(self.spec.positions) * self.spec.pulses[0].rf.size * self.spec.scanner.rf_steps

    def report(self, state: Unstarted) -> Report:
        spec, check = self.spec, self.spec.checks
        content, slices = write_and_read(spec)
        used = worst_of(map(self._uses, slices))
        peak = spec.scanner.gamma * max(np.abs(played.block.rf).max() for played in slices)
        metrics: dict[str, Any] = {"slices": len(slices), "channels": spec.channels, "peak_rf_hz": peak}
        metrics |= {"duration_ms": 1e3 * sum(played.period_s for played in slices)} | limit_metrics(used)
        metrics |= {"peak_drive_v": peak / spec.hertz} if spec.in_volts else {}
        warnings, failure, files = self._convention_warnings(), broken_limits(used), {"pulse.seq": content}
        if failure and spec.weights:
            failure += "; lower excitation.flip_deg, or raise its duration_ms or tr_ms"
        if check:
            simulated, doubts = self._simulation(check, slices)
            metrics |= simulated
            warnings += check.budget.doubts(used) + doubts
            if not failure and not metrics["flip_change"] <= _TOO_FAR:
                failure = (
                    f"The file's flip angles differ from the design's by {metrics['flip_change']:.1%}: the RF raster "
                    "is too coarse so far from the isocentre. Use a thicker slice or a longer subpulse."
                )
        records = [
            {"slice": index, "position_mm": 1e3 * position, "frequency_hz": played.frequency_hz}
            for index, (position, played) in enumerate(zip(spec.positions, slices, strict=True))
        ]
        tables = limit_tables(used) + record_tables("Slices", records)
        if spec.weights:
            shims, limits = spec.limited_shims
            files["shim.txt"], console = console_lines(shims, spec.conventions, limits, "V" * spec.in_volts)
            tables.append(console)
            metrics["flip_deg"] = flip = spec.played_excitation.flip_deg
            if flip < _USEFUL_FLIP_DEG:
                warnings.append(
                    f"The shim is played at only {flip:.2g}°. Unless excitation.flip_deg is stated, the pulse takes no "
                    "more volts than a design in volts; state the flip angle that you want."
                )
        shown = self._pulse(slices[len(slices) // 2], to_maps=False)
        pictures = [
            waveform_picture(shown, "V" if spec.in_volts else "µT", "the file's"),
            *limit_pictures(used),
        ]
        data = {"slices.csv": {key: np.array([record[key] for record in records]) for key in records[0]}}
        tables.append(spec.scanner.table())
        return Report(metrics, data, pictures, tables, warnings, files, failure, self._remarks())

    def _remarks(self) -> list[str]:
        spec, check, remarks = self.spec, self.spec.checks, []
        if not check:
            remarks.append(
                "Neither the field nor the amplitude, power and SAR were checked. To have them checked, evaluate "
                "the drive on its maps, and export that result."
            )
        elif not set(check.budget.forms) - {"total_power"}:
            remarks.append("The design had no SAR limit, so the file's SAR was not checked.")
        if spec.played_sign != spec.designed_sign:
            remarks.append(
                f"The pulse was designed for a map_phase_sign of {spec.designed_sign}, but by Pulseq's convention a "
                f"phase_sign of {spec.scanner.phase_sign or 1} goes with {spec.played_sign}. So the file plays it "
                "backwards, which gives the same flip angles at every place and frequency."
            )
        return remarks

    def _uses(self, played: PlayedSlice) -> list[Check]:
        spec, scanner, used = self.spec, self.spec.scanner, []
        if check := spec.checks:
            drive = spec.conventions.from_scanner(played.block.rf) * (scanner.gamma / spec.hertz)
            if spec.limits_on_weights and spec.weights:
                used = check.budget.measure(
                    drive[[np.linalg.norm(drive, axis=1).argmax()]] / spec.peak_over_design
                )
            else:
                used = check.budget.measure(drive, played.block.dt / played.period_s)
        steps = replace(played.block[:: scanner.rf_steps], dt=scanner.gradients.raster)
        return used + gradient_checks(
            steps, None, scanner.max_gradient_mt_per_m, scanner.max_slew_t_per_m_per_s
        )

    def _pulse(
        self, played: PlayedSlice, to_maps: bool = True, taps: FloatArray | None = None, delay_s: float = 0.0
    ) -> Waveform:
        """A slice in the design's unit, with gradients that run straight from the middle of one step to the next."""
        spec, block = self.spec, played.block
        gradient, rf = (
            block.gradient[:: spec.scanner.rf_steps],
            spec.scanner.gamma / 1e6 / spec.hertz * block.rf,
        )
        if to_maps:
            gradient, rf = gradient @ spec.to_file_axes, spec.conventions.from_scanner(rf)
        middles = (np.arange(len(gradient)) + 0.5) * spec.scanner.gradients.raster + delay_s
        times = (np.arange(len(rf)) + 0.5) * block.dt
        axes = [
            np.interp(times, middles, each if taps is None else filtered(each, taps)) for each in gradient.T
        ]
        return Waveform(rf, np.array(axes).T, block.dt)

    def _simulation(
        self, check: CheckVoxels, slices: list[PlayedSlice]
    ) -> tuple[dict[str, float], list[str]]:
        """The file's flip angles against the design's, at the middle of each slice; and the warnings about them."""
        spec, sign = self.spec, self.spec.played_sign
        taps = spec.scanner.slice_amplifier.taps(spec.scanner.gradients.raster)
        stride = -(-len(check.drive) * len(slices) // (_MOST_SIMULATED * len(spec.pulses)))
        flips = []
        for index, (position, played) in enumerate(zip(spec.positions, slices, strict=True)):
            at = np.flatnonzero(check.drive == index % len(spec.pulses))[::stride]
            spins, as_designed = (
                Spins(check.b1[at], each * check.position[at], each * check.b0[at])
                for each in (sign, spec.designed_sign)
            )
            variants = (
                self._pulse(played),
                self._pulse(played, taps=taps),
                self._pulse(played, delay_s=ALIGNMENT_S),
            )
            place = sign * position, -sign * played.frequency_hz
            designed = flips_deg(spec.pulses[index % len(spec.pulses)], as_designed)
            flips.append([designed, *(flips_deg(pulse, spins, *place) for pulse in variants)])
        designed, *found = np.concatenate(flips, axis=1)
        changes = [np.sqrt(np.mean((each - designed) ** 2)) / designed.mean() for each in found]
        names = "flip_change", "flip_change_with_amplifier", "flip_change_per_us"
        spread = {"mean_flip_deg": found[0].mean(), "cov": found[0].std() / found[0].mean()}
        metrics = dict(zip(names, changes, strict=True))
        # A free pulse is designed to stay uniform behind an amplifier, and not to leave each voxel as it was.
        errors = [np.sqrt(np.mean((each / designed.mean() - 1) ** 2)) for each in found]
        harms = dict(zip(names, changes if spec.is_selective else errors, strict=True))
        return metrics | spread, self._change_warnings(metrics, harms)

    def _change_warnings(self, metrics: dict[str, float], harms: dict[str, float]) -> list[str]:
        causes = {
            "flip_change_with_amplifier": "The gradient amplifier changes the flip angle by {:.1%}. A lower "
            "max_slew_t_per_m_per_s in the design lessens that.",
            "flip_change_per_us": "If the gradients are 1 us late, the flip angle changes by {:.1%}, since spokes "
            "on alternating gradients lie off the isocentre. Calibrate that delay, or design with flyback.",
        }
        if not self.spec.is_selective:
            causes = {
                "flip_change_with_amplifier": "The gradient amplifier changes the flip angle by {:.1%}. State "
                "scanner.amplifier or scanner.girf in the design, or lower its max_slew_t_per_m_per_s.",
                "flip_change_per_us": "If the gradients are 1 us late, the flip angle changes by {:.1%}. Calibrate "
                "that delay, or design with a lower max_slew_t_per_m_per_s.",
            }
        return [
            text.format(metrics[key])
            for key, text in causes.items()
            if harms[key] - harms["flip_change"] > _NOTABLE
        ]

    def _convention_warnings(self) -> list[str]:
        spec, off_centre = self.spec, bool(self.spec.positions.any())
        axes = 2 if spec.is_selective else 3
        blips = any(pulse.gradient[:, :axes].any() for pulse in spec.pulses)
        matters = {
            "phase_sign": spec.channels > 1,
            "channel_order": spec.channels > 1,
            "gradient_axes": blips or off_centre or not np.allclose(spec.to_file_axes[:, 2], [0, 0, 1]),
        }
        unstated = [
            name for name, counts in matters.items() if counts and getattr(spec.scanner, name) is None
        ]
        warning = (
            f"The scanner does not state its {', '.join(unstated)}, so the file follows the maps. If the scanner "
            "differs, the field is wrong and the SAR may be higher. Find them with a phantom, and state them."
        )
        return [warning] if unstated else []
