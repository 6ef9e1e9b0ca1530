"""The metrics, pictures and warnings of somebody's own pulse."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.identification import Identity, flips_at, identify
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Pulse, averaged
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.pulse.assessment import figures, sensitivity
from spinsmith_workers.kinds.pulse.assessment.in_a_body import InABody, thresholds
from spinsmith_workers.kinds.pulse.evaluation import non_selective
from spinsmith_workers.kinds.pulse.evaluation.spec import PulseEvaluationSpec
from spinsmith_workers.kinds.pulse.sections.inference import inferred_problem
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S
from spinsmith_workers.sections.scanner import LIMITS

_LEAST_FLIP_RAD = math.radians(0.05)
_PEAKS = "peak_gradient_mt_per_m", "peak_slew_t_per_m_per_s", "peak_b1_ut"
_SMALL_TIP = 1e-3
_NAME = "Your pulse"


def build_report(spec: PulseEvaluationSpec) -> Report:
    """Along the gradient or, for a pulse without one, along frequency."""
    pulse, scanner = spec.waveforms(), spec.scanner
    identity = identify(pulse, math.tau * scanner.gamma)
    if identity.flip_rad < _LEAST_FLIP_RAD:
        raise JobError(
            "the pulse tips next to nothing, wherever it was simulated; check the units of the RF and of dt_s"
        )
    purpose = spec.pulse_type or (spec.pulseq.purpose if spec.pulseq else None) or identity.likely_purpose
    report = (_selective if identity.selective else non_selective.report)(spec, pulse, identity, purpose)
    # A gradient that is written in finer steps than the raster is played on the raster.
    step_s = max(spec.pulse.gradient_step_s if spec.pulse else 0.0, 1e-6 * scanner.gradient_raster_us)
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
        "time_bandwidth": report.metrics["nominal_bandwidth_hz"] * pulse.duration_s,
    }
    beyond = [
        f"The pulse needs {metrics[peak]:.4g}, but scanner.{name} is {getattr(scanner, name):g}."
        for name, peak in zip(LIMITS, _PEAKS, strict=True)
        if metrics[peak] > getattr(scanner, name) * (1 + 1e-5)
    ]
    arrays = {
        "rf_ut": 1e6 * pulse.rf_t,
        "gradient_mt_per_m": 1e3 * pulse.gradient_t_per_m,
        "dt_s": np.array(pulse.dt_s),
    }
    return replace(
        report,
        metrics=metrics | report.metrics,
        data={"pulse.npz": arrays} | report.data,
        warnings=(spec.pulseq.notes() if spec.pulseq else []) + beyond + report.warnings,
    )


def _selective(spec: PulseEvaluationSpec, pulse: Pulse, identity: Identity, purpose: Purpose) -> Report:
    flip = spec.flip_deg and math.radians(spec.flip_deg)
    centres = spec.slice_centres_mm and [1e-3 * centre for centre in spec.slice_centres_mm]
    thickness = spec.slice_thickness_mm and 1e-3 * spec.slice_thickness_mm
    problem = inferred_problem(pulse, identity, spec.scanner, purpose, flip, centres, thickness)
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
    warnings = list(found.weaknesses().values())
    return Report(metrics, {"profile.npz": profile}, pictures, [found.table(_NAME)], warnings)
