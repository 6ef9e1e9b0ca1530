"""`pulse-export`: an RF pulse with its gradient in a Pulseq file, checked again as it reads back."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.assessment import Check, assess, waveform_checks
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.pulse.assessment.scoring import describe_miss
from spinsmith_workers.kinds.pulse.sections.parts import OwnPulse
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec
from spinsmith_workers.kinds.pulse.sections.units import given, in_spec_units, problem_of
from spinsmith_workers.sections.pulseq import Export, Unstarted, off_raster, pulse_event, z_trapezoid
from spinsmith_workers.sections.scanner import LIMITS, Scanner

_MAX_DURATION_S = 0.2
_RAMP_PARTS = 4


class PulseExportSpec(Spec):
    """A pulse and its gradient, in a Pulseq file."""

    kind: Literal["pulse-export"]
    pulse: OwnPulse
    design: PulseSpec | None = None
    """The spec that the pulse was designed to. The file is simulated against its tolerances."""
    conjugate_rf: bool = False
    """For a scanner that turns the RF phase the other way, and so mirrors the slices."""
    scanner: Scanner = Scanner()
    """Limits that are left out are the design's."""

    @model_validator(mode="after")
    def _inherit(self) -> Self:
        if not self.design:
            return self
        inherited = {name: getattr(self.design, name) for name in LIMITS}
        inherited["gamma_mhz_per_t"] = self.design.gamma_rad_per_s_per_ut / math.tau
        unstated = {k: v for k, v in inherited.items() if k not in self.scanner.model_fields_set}
        return self.model_copy(update={"scanner": self.scanner.model_copy(update=unstated)})

    @model_validator(mode="after")
    def _check(self) -> Self:
        pulse, raster_us = self.pulse.pulse(), self.scanner.gradient_raster_us
        if pulse.duration_s > _MAX_DURATION_S:
            raise FieldError(
                "pulse.dt_s", f"makes the pulse {pulse.duration_s:.3g} s long; give at most 0.2 s"
            )
        if off_raster(pulse.dt_s, raster_us / 1e6) or pulse.dt_s < raster_us / 2e6:
            raise FieldError(
                "pulse.dt_s",
                f"{1e6 * pulse.dt_s:.6g} us is off the gradient raster of {raster_us:g} us, and resampling would "
                f"change the profile; design again with dt_s {raster_us / 1e6:g} and without n_t",
            )
        rf, gradient, _ = self.waveforms()
        limits = peaks(gradient, raster_us / 1e6)
        self.scanner.check("the pulse", "design again for this scanner", *limits, np.abs(rf).max())
        return self

    def waveforms(self) -> tuple[ComplexArray, FloatArray, bool]:
        """RF in T and gradient in T/m for each step of the gradient raster, and if that is interpolated."""
        pulse, scanner = self.pulse.pulse(), self.scanner
        steps = round(1e6 * pulse.dt_s / scanner.gradient_raster_us)
        rf, gradient = np.repeat(pulse.rf_t, steps), np.repeat(pulse.gradient_t_per_m, steps)
        too_steep = steps > 1 and peaks(gradient, pulse.dt_s / steps)[1] > scanner.max_slew_t_per_m_per_s
        if too_steep:
            centres = (np.arange(len(gradient)) + 0.5) / steps - 0.5
            gradient = np.interp(centres, np.arange(pulse.samples), pulse.gradient_t_per_m)
        return rf, gradient, too_steep


class PulseExport(Export[PulseExportSpec]):
    """The pulse is one block, between the ramps of its gradient. An excitation's rephaser follows it."""

    spec_type = PulseExportSpec

    def memory_bytes(self) -> int:
        return 800_000_000

    def report(self, state: Unstarted) -> Report:
        from spinsmith_workers.sections import pulseq_figures

        spec, design = self.spec, self.spec.design
        content, sequence = spec.scanner.write_and_read(self._sequence())
        played = self._played(sequence)
        metrics: dict[str, Any] = {
            "duration_ms": 1e3 * sum(sequence.block_durations.values()),
            "rf_start_ms": 1e3 * sequence.get_block(1).rf.delay,
            "rf_duration_ms": 1e3 * played.duration_s,
            "peak_b1_ut": 1e6 * np.abs(played.rf_t).max(),
            "peak_gradient_mt_per_m": 1e3 * np.abs(played.gradient_t_per_m).max(),
            "peak_slew_t_per_m_per_s": np.abs(played.slew_t_per_m_per_s).max(),
        }
        tables, warnings, failure = [spec.scanner.table()], self._warnings(), None
        if design:
            held, ramped = _profile_checks(design, played), _profile_checks(design, _ramped(played))
            worst, worst_ramped = (max(checks, key=lambda check: check.ratio) for checks in (held, ramped))
            shares = {"tolerance_share": worst.ratio, "tolerance_share_with_ramps": worst_ramped.ratio}
            metrics = {"feasible": worst.holds} | shares | metrics
            rows = [
                (a.name, *in_spec_units(a)[1:], a.ratio, b.ratio) for a, b in zip(held, ramped, strict=True)
            ]
            header = ["quantity", "value", "limit", "share of limit", "share, with ramps"]
            tables.insert(0, Table("The design's tolerances, on the file as it reads back", header, rows))
            if not worst.holds:
                failure = f"The pulse in the file misses {describe_miss(worst)}. Design again on the raster."
            elif worst_ramped.ratio > 1.05:
                warnings.append(
                    f"If the gradient ramps between its samples instead of holding each, the {worst_ramped.name} "
                    f"is {worst_ramped.ratio:.2f} of its limit. A lower max_slew_t_per_m_per_s lessens that."
                )
        arrays = {"rf_ut": 1e6 * played.rf_t, "gradient_mt_per_m": 1e3 * played.gradient_t_per_m}
        figure = pulseq_figures.timing(sequence, blocks=2)
        return Report(
            metrics,
            {"played_pulse.npz": arrays | {"dt_s": np.array(played.dt_s)}},
            [Picture("timing", "What the file plays", "Read back from the file.", figure)],
            tables,
            warnings,
            {"pulse.seq": content},
            failure,
        )

    def _sequence(self) -> Any:
        import pypulseq

        scanner, design, system = self.spec.scanner, self.spec.design, self.spec.scanner.gradients
        rf, gradient, _ = self.spec.waveforms()
        limit = scanner.max_gradient_mt_per_m * scanner.gamma / 1e3
        gradient = _with_exact_peak(gradient * scanner.gamma, limit) / scanner.gamma
        before, after = system.ramp_down(gradient[0]).real[::-1], system.ramp_down(gradient[-1]).real
        after = np.append(after, 0.0)  # Format 1.4 extrapolates a gradient's end from its last two samples.
        start = max(len(before), system.steps(scanner.rf_dead_time_us / 1e6))
        end = start + len(gradient) + max(len(after), system.steps(scanner.rf_ringdown_us / 1e6))
        waveform = scanner.gamma * np.pad(np.concatenate([before, gradient, after]), (start - len(before), 0))
        signal = np.repeat(scanner.gamma * rf, scanner.rf_steps)

        sequence = scanner.new_sequence()
        use = design.pulse_type if design else "undefined"
        sequence.add_block(
            pulse_event(sequence, signal.conj() if self.spec.conjugate_rf else signal, start, use),
            pypulseq.make_arbitrary_grad("z", waveform, first=0, last=0, system=sequence.system),
            pypulseq.make_delay(end * system.raster),
        )
        if design and use == "excitation":
            area = diagnostics.rephasing_area_t_s_per_m(problem_of(design), self.spec.pulse.pulse())
            rephaser = system.shortest(area - after.sum() * system.raster)
            sequence.add_block(z_trapezoid(sequence, rephaser))
        sequence.set_definition("Name", "spinsmith_pulse")
        return sequence

    def _played(self, sequence: Any) -> Pulse:
        """The pulse in a file, for each step of the gradient raster, in the design's sense of rotation."""
        scanner, block = self.spec.scanner, sequence.get_block(1)
        raster = scanner.gradients.raster
        rf = block.rf.signal.reshape(-1, scanner.rf_steps).mean(axis=1)
        gradient = block.gz.waveform[round((block.rf.delay - block.gz.delay) / raster) :][: len(rf)]
        return Pulse(
            (rf.conj() if self.spec.conjugate_rf else rf) / scanner.gamma, gradient / scanner.gamma, raster
        )

    def _warnings(self) -> list[str]:
        design, warnings = self.spec.design, []
        if self.spec.waveforms()[2]:
            warnings.append(
                "The gradient was interpolated onto the raster, since its steps are too steep to hold."
            )
        if not design:
            warnings.append(
                "The profile was not simulated. Add the pulse's spec as `design` to have it checked."
            )
        elif not np.allclose(centres := np.sort(given(design.slice_centres_mm)), -centres[::-1]):
            warnings.append(
                "The slices are not symmetric about the centre. Check their side on a phantom, "
                "and if they are mirrored, change conjugate_rf."
            )
        return warnings


def _with_exact_peak(gradient: FloatArray, limit: float) -> FloatArray:
    """A file keeps six digits of the peak, and scales all samples by it. That moves far slices enough to
    break a tolerance, so one sample is moved to a peak that six digits hold."""
    place = int(np.abs(gradient).argmax())
    unit = 10.0 ** (math.floor(math.log10(abs(gradient[place]))) - 5)
    peak = min(math.ceil(abs(gradient[place]) / unit), math.floor(limit / unit)) * unit
    exact = np.clip(gradient, -peak, peak)
    exact[place] = math.copysign(peak, gradient[place])
    return exact


def _profile_checks(design: PulseSpec, pulse: Pulse) -> list[Check]:
    """The tolerances of the profile. The limits of the waveforms are the scanner's to set."""
    problem = problem_of(design)
    return assess(problem, pulse)[len(waveform_checks(problem, pulse)) :]


def _ramped(pulse: Pulse) -> Pulse:
    """The pulse with a gradient that runs straight from the middle of one sample to the next."""
    times = (np.arange(_RAMP_PARTS * pulse.samples) + 0.5) / _RAMP_PARTS - 0.5
    gradient = np.interp(times, np.arange(pulse.samples), pulse.gradient_t_per_m)
    return Pulse(np.repeat(pulse.rf_t, _RAMP_PARTS), gradient, pulse.dt_s / _RAMP_PARTS)
