"""The metrics, pictures and warnings of somebody's own pulse."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.identification import (
    LARGEST_EXCITATION_RAD,
    LARGEST_REFOCUSING_RAD,
    REACH_M,
    PulseIdentity,
    flips_at,
    identify,
    is_its_own_mirror,
)
from spinsmith_kernels.pulse.analysis.inference import inferred_problem, judged_flip
from spinsmith_kernels.pulse.analysis.spectrum import sweep_hz
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Pulse, averaged
from spinsmith_workers.formats.pulseq.sense import KERNELS, carrier, converted
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.pulse.assessment import figures, sensitivity
from spinsmith_workers.kinds.pulse.assessment.in_a_body import InABody, thresholds
from spinsmith_workers.kinds.pulse.evaluation import non_selective
from spinsmith_workers.kinds.pulse.evaluation.bands import Bands
from spinsmith_workers.kinds.pulse.evaluation.pair import with_echoes
from spinsmith_workers.kinds.pulse.evaluation.spec import PulseEvaluationSpec
from spinsmith_workers.kinds.pulse.sections.own_pulse import sense_of_arrays
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S
from spinsmith_workers.sections.scanner import LIMITS

_LEAST_FLIP_RAD = math.radians(0.05)
_PEAKS = "peak_gradient_mt_per_m", "peak_slew_t_per_m_per_s", "peak_b1_ut"
_SMALL_TIP = 1e-3
_SWEPT = 1.2
"""A large flip angle narrows a band. One that is so much wider than at a small angle is swept."""
_MOST_HELD_CYCLES = 0.05
"""In one sample. Holding each then weakens the RF by 0.4%."""
_NAME = "Your pulse"


def build_report(spec: PulseEvaluationSpec) -> Report:
    """Along the gradient or, for a pulse without one, along frequency."""
    pulse, scanner = spec.waveforms.pulse, spec.scanner
    gamma = math.tau * scanner.gamma
    identity = identify(pulse, gamma)
    if max(band.flip_rad for band in identity.bands) < _LEAST_FLIP_RAD:
        raise JobError(
            "the pulse tips next to nothing, wherever it was simulated; check the units of the RF and of dt_s"
        )
    purpose = spec.pulse_type or (spec.pulseq.purpose if spec.pulseq else None) or identity.likely_purpose
    bands = Bands(pulse, identity, purpose, gamma, spec.waveforms.frame_hz)
    report = (_selective if identity.selective else non_selective.report)(spec, bands)
    found = report.metrics | _of_a_sweep(report.metrics, bands)
    # A gradient that is written in finer steps than the raster is played on the raster.
    step_s = max(spec.pulse.gradient_step_s if spec.pulse else 0.0, 1e-6 * scanner.gradient_raster_us)
    if spec.pulseq:
        step_s = max(spec.pulseq.gradient_raster_s or step_s, pulse.dt_s)
    gradient = averaged(pulse.gradient_t_per_m, pulse.dt_s, step_s, pulse.gradient_t_per_m[-1])
    metrics: dict[str, Any] = {
        "pulse_type": purpose,
        "selective": identity.selective,
        "adiabatic": identity.adiabatic,
        "flip_deg": math.degrees(identity.flip_rad),
        "duration_ms": round(1e3 * pulse.duration_s, 9),
        "samples": pulse.samples,
        "power_100ut2_ms": pulse.energy_t2_s / POWER_UNIT_T2_S,
        "peak_b1_ut": 1e6 * np.abs(pulse.rf_t).max(),
        "peak_gradient_mt_per_m": 1e3 * np.abs(gradient).max(),
        "peak_slew_t_per_m_per_s": np.abs(np.diff(gradient)).max(initial=0.0) / step_s,
        "time_bandwidth": found["nominal_bandwidth_hz"] * pulse.duration_s,
    }
    beyond = [
        f"The pulse needs {metrics[peak]:.4g}, but scanner.{name} is {getattr(scanner, name):g}."
        for name, peak in zip(LIMITS, _PEAKS, strict=True)
        if metrics[peak] > getattr(scanner, name) * (1 + 1e-5)
    ]
    return replace(
        report,
        metrics=metrics | bands.metrics() | found,
        data={"pulse.npz": _as_read(pulse, bands.frame_hz)} | report.data,
        pictures=bands.pictures() + report.pictures,
        tables=[bands.table(), *report.tables],
        warnings=_warnings_of_place(spec, identity) + beyond + report.warnings,
        remarks=_remarks(spec, identity, purpose) + report.remarks,
    )


def _as_read(pulse: Pulse, frame_hz: float) -> dict[str, Any]:
    """As a spec's `pulse` gives it. The RF holds the frequency offset, unless its time step is too long for that."""
    held = frame_hz * (abs(frame_hz) * pulse.dt_s <= _MOST_HELD_CYCLES)
    rf = pulse.rf_t * carrier(held * pulse.dt_s * (np.arange(pulse.samples) + 0.5), KERNELS)
    return {
        "rf_ut": 1e6 * converted(rf, KERNELS, sense_of_arrays(pulse.gradient_t_per_m)),
        "gradient_mt_per_m": 1e3 * pulse.gradient_t_per_m,
        "dt_s": np.array(pulse.dt_s),
        "frequency_offset_hz": np.array(frame_hz - held),
    }


def _of_a_sweep(metrics: dict[str, Any], bands: Bands) -> dict[str, float]:
    """A swept pulse is specified by the range of its sweep. A small flip angle shows only where that lingers."""
    identity, true_hz = bands.identity, metrics["bandwidth_hz"]
    wider = true_hz > _SWEPT * metrics["nominal_bandwidth_hz"]
    if not (identity.adiabatic or (wider and LARGEST_EXCITATION_RAD < identity.flip_rad <= math.pi)):
        return {}
    sweep = sweep_hz(bands.pulse, identity.centres[0] * identity.selective, bands.gamma)
    # A composite or a BIR pulse acts in a band that has little to do with its sweep.
    unrelated = sweep < true_hz / 2 or sweep > 2 * true_hz
    found = {"nominal_bandwidth_hz": true_hz if unrelated else sweep}
    return found | ({"nominal_thickness_mm": metrics["slice_thickness_mm"]} if identity.selective else {})


def _warnings_of_place(spec: PulseEvaluationSpec, identity: PulseIdentity) -> list[str]:
    if not identity.selective:
        return []
    warnings, gamma = [], math.tau * spec.scanner.gamma
    if abs(identity.centres[0]) > REACH_M:
        warnings.append(
            f"The nearest slice is {1e3 * identity.centres[0]:.0f} mm from the isocentre, beyond where a gradient coil "
            "is linear. Check the gradient and the frequency offset."
        )
    if spec.pulseq and spec.pulseq.may_be_mirrored and not is_its_own_mirror(spec.waveforms.pulse, gamma):
        warnings.append(
            "An earlier Spinsmith exported this file with its slices mirrored from the design's, and these are the "
            "positions at which a scanner plays them. Export the pulse again."
        )
    return warnings


def _remarks(spec: PulseEvaluationSpec, identity: PulseIdentity, purpose: Purpose) -> list[str]:
    remarks = spec.pulseq.remarks(spec.echo_train is not None) if spec.pulseq else []
    if identity.flip_rad > math.radians(180.5):
        ideal = math.degrees(judged_flip(identity.flip_rad, purpose))
        remarks.append(
            f"The pulse turns the middle of its band by {math.degrees(identity.flip_rad):.0f}°, past the inversion. "
            f"Its signal is given as a share of that at {ideal:.0f}°."
        )
    if len(identity.bands) > 1 and not identity.selective:
        remarks.append(
            f"The pulse has {len(identity.bands)} bands. Figures that are not given for each are of the main band "
            "nearest to its own frequency."
        )
    if spec.pulse and not is_its_own_mirror(spec.waveforms.pulse, math.tau * spec.scanner.gamma):
        remarks.append(
            "Under a positive gradient, an RF phase that falls selects a positive position, as in a design's pulse.npz."
            if identity.selective
            else "An RF phase that rises is taken as a positive frequency, as in Pulseq."
        )
    return remarks


def _selective(spec: PulseEvaluationSpec, bands: Bands) -> Report:
    pulse, identity, purpose = bands.pulse, bands.identity, bands.purpose
    flip = spec.flip_deg and math.radians(spec.flip_deg)
    centres = spec.slice_centres_mm and [1e-3 * centre for centre in spec.slice_centres_mm]
    thickness = spec.slice_thickness_mm and 1e-3 * spec.slice_thickness_mm
    problem = inferred_problem(
        pulse,
        identity,
        spec.scanner.hardware,
        spec.scanner.slice_amplifier,
        purpose,
        flip,
        centres,
        thickness,
    )
    try:
        limits = thresholds(problem, spec.safeguards.resolved(problem.target).in_si())
    except FieldError as error:
        raise JobError(f"{error.field}: {error}") from None
    found, sweeps = InABody(problem, pulse, limits, spec.scanner), sensitivity.sweeps(problem, pulse)
    widths_mm, other = 1e3 * diagnostics.slice_widths_m(problem, pulse), found.conventional.pulse
    innermost = np.abs(problem.target.centres_m).argmin()
    # At a small flip angle the signal is in proportion to the RF's spectrum.
    faint = replace(pulse, rf_t=_SMALL_TIP * pulse.rf_t)
    weak = flips_at(faint, np.array(problem.target.centres_m)[[innermost]], problem.gamma)[0]
    small_tip = replace(
        problem, target=replace(problem.target, purpose="excitation", flip_rad=max(weak, 1e-12))
    )
    metrics = found.metrics() | {
        "slice_thickness_mm": widths_mm[innermost],
        "nominal_thickness_mm": 1e3 * diagnostics.slice_widths_m(small_tip, faint)[innermost],
        "nominal_bandwidth_hz": diagnostics.bandwidth_hz(small_tip, faint),
        "bandwidth_hz": diagnostics.bandwidth_hz(problem, pulse),
        "slice_centres_mm": 1e3 * np.array(problem.target.centres_m),
        "slice_widths_mm": widths_mm,
    }
    if identity.flip_rad > LARGEST_REFOCUSING_RAD:
        metrics["slice_thickness_mm"] = 1e3 * bands.widths[0]
        hertz_per_mm = metrics["nominal_bandwidth_hz"] / metrics["nominal_thickness_mm"]
        metrics["bandwidth_hz"] = hertz_per_mm * metrics["slice_thickness_mm"]
    if purpose == "excitation":
        metrics["rephasing_area_mt_ms_per_m"] = 1e6 * found.body.phase_slope / problem.gamma
    profile = {"z_mm": 1e3 * found.body.z_m, "signal": problem.target.signal(found.body.b)}
    pictures = [
        figures.waveforms(problem, pulse, other, "SLR with VERSE", ("Conventional", _NAME)),
        figures.slices(problem, pulse, widths_mm),
        found.picture(_NAME),
        sensitivity.picture(problem, sweeps),
        figures.relaxation(problem, pulse, spec.tissue),
    ]
    # The shape of a slice is the pulse's nature, and no fault unless the spec says what it was meant to be.
    meant = {
        "flip_error": spec.flip_deg,
        "width_error": spec.slice_thickness_mm,
        "phase_loss": None,
        "fat": None,
    }
    warnings, remarks = list[str](), list[str]()
    for name, sentence in found.weaknesses().items():
        counts = meant.get(name, True) or f"max_{name}" in spec.safeguards.model_fields_set
        (warnings if counts else remarks).append(sentence)
    report = Report(
        metrics, {"profile.npz": profile}, pictures, [found.table(_NAME)], warnings, remarks=remarks
    )
    return with_echoes(spec, problem, report) if spec.echo_train else report
