"""The metrics, tables and warnings of a designed pulse."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.analysis import diagnostics
from spinsmith_kernels.pulse.analysis.assessment import Check, assess
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.pulse.assessment import figures, sensitivity
from spinsmith_workers.kinds.pulse.assessment.scoring import describe_miss, pulse_from
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S, in_spec_units, problem_of

_DRIFT = 0.1


@dataclass(frozen=True)
class Line:
    """A start, and the last score of the candidates that came from it."""

    name: str
    start: Pulse
    score: float


def build_report(spec: PulseSpec, found: Pulse, lines: list[Line], origin: int) -> Report:
    """The report on a pulse that came from `lines[origin]`."""
    problem = problem_of(spec)
    rf_ut, gradient_mt_per_m = found.rf_t * 1e6, found.gradient_t_per_m * 1e3
    if spec.fixed_gradient and spec.start_pulse:
        gradient_mt_per_m = spec.start_pulse.gradient_mt_per_m.values * np.ones(found.samples)
    pulse, start = pulse_from(rf_ut, gradient_mt_per_m, found.dt_s), lines[origin].start
    checks = assess(problem, pulse)
    widths_mm = 1e3 * diagnostics.slice_widths_m(problem, pulse)
    ghosts = diagnostics.ghost_slices(problem, pulse)
    sweeps = sensitivity.sweeps(problem, pulse)
    metrics = _metrics(problem, pulse, checks) | {
        "bandwidth_hz": diagnostics.bandwidth_hz(problem, pulse),
        "ghost_slices": len(ghosts),
        "start": lines[origin].name,
        "start_power_100ut2_ms": start.energy_t2_s / POWER_UNIT_T2_S,
        "start_duration_ms": start.duration_s * 1e3,
        "slice_widths_mm": widths_mm,
        "ghost_positions_mm": [1e3 * z for z, _ in ghosts],
        "limit_ratios": {in_spec_units(check)[0]: check.ratio for check in checks},
    }
    return Report(
        metrics=metrics,
        data={
            "pulse.npz": {
                "rf_ut": rf_ut,
                "gradient_mt_per_m": gradient_mt_per_m,
                "dt_s": np.array(pulse.dt_s),
            }
        },
        pictures=[
            figures.waveforms(problem, pulse, start, lines[origin].name),
            figures.profile(problem, pulse, start),
            figures.slices(problem, pulse, widths_mm),
            sensitivity.picture(problem, sweeps),
            figures.relaxation(problem, pulse, spec.tissue),
        ],
        tables=[_limits_table(checks), _starts_table(problem, lines, origin)],
        warnings=_warnings(spec, pulse, widths_mm, ghosts) + sensitivity.warnings(spec, sweeps),
        failure=_failure(checks),
    )


def _metrics(problem: DesignProblem, pulse: Pulse, checks: list[Check]) -> dict[str, Any]:
    values = {check.name: check.value for check in checks}
    metrics = {
        "feasible": all(check.holds for check in checks),
        "power_100ut2_ms": pulse.energy_t2_s / POWER_UNIT_T2_S,
        "duration_ms": round(pulse.duration_s * 1e3, 12),
        "samples": pulse.samples,
        "peak_b1_ut": values["peak B1"] * 1e6,
        "peak_gradient_mt_per_m": np.abs(pulse.gradient_t_per_m).max() * 1e3,
        "peak_slew_t_per_m_per_s": values["slew"],
        "in_slice_error": values["in-slice error"],
        "out_of_slice_error": values["out-of-slice error"],
    }
    if "phase error" in values:
        metrics["phase_error_rad"] = values["phase error"]
    if problem.target.purpose == "excitation":
        metrics["rephasing_area_mt_ms_per_m"] = 1e6 * diagnostics.rephasing_area_t_s_per_m(problem, pulse)
    if problem.target.purpose != "inversion":
        metrics["slice_phases_rad"] = diagnostics.slice_phases_rad(problem, pulse)
    return metrics


def _failure(checks: list[Check]) -> str | None:
    missed = sorted((check for check in checks if not check.holds), key=lambda check: -check.ratio)
    if not missed:
        return None
    return (
        f"No pulse was found within all limits. The closest misses {'; '.join(map(describe_miss, missed))}. "
        "Allow more time or power, widen the slices' flanks, or loosen these limits."
    )


def _limits_table(checks: list[Check]) -> Table:
    rows: list[list[str | float | None]] = [
        [check.name, *in_spec_units(check), check.ratio, "holds" if check.holds else "MISSED"]
        for check in checks
    ]
    return Table(
        "Limits, by the exact model", ["Quantity", "Field", "Value", "Limit", "Share of limit", ""], rows
    )


def _starts_table(problem: DesignProblem, lines: list[Line], origin: int) -> Table:
    label, unit = (
        ("power (100 µT² ms)", POWER_UNIT_T2_S) if problem.objective == "power" else ("duration (ms)", 1e-3)
    )
    rows: list[list[str | float | None]] = []
    for index, line in sorted(enumerate(lines), key=lambda item: item[1].score):
        start = problem.cost(line.start)
        hopeless = not line.score < math.log(100 * start)
        outlook = "far from feasible" if hopeless else math.exp(line.score) / unit
        rows.append([line.name, start / unit, outlook, "chosen" if index == origin else ""])
    return Table("Starts", ["Start", f"Its {label}", "Estimate when last optimised", ""], rows)


def _warnings(
    spec: PulseSpec, pulse: Pulse, widths_mm: FloatArray, ghosts: list[tuple[float, float]]
) -> list[str]:
    warnings = []
    if ghosts:
        nearest = min(abs(z) for z, _ in ghosts) * 1e3
        warnings.append(
            f"Ghost slices: {len(ghosts)} beyond the field of view, the nearest at {nearest:.1f} mm, "
            f"with up to {max(signal for _, signal in ghosts):.0%} of a slice's signal. "
            "If tissue lies there, raise guard_mm."
        )
    nominal, measured = spec.slice_thickness_mm, widths_mm[np.isfinite(widths_mm)]
    narrow = spec.min_slice_width_mm is None and (measured < (1 - _DRIFT) * nominal).any()
    wide = spec.max_slice_width_mm is None and (measured > (1 + _DRIFT) * nominal).any()
    if narrow or wide:
        warnings.append(
            f"Slice widths have drifted to {measured.min():.2f} to {measured.max():.2f} mm, for a nominal "
            f"{nominal:g} mm. To bound them, set min_slice_width_mm and max_slice_width_mm."
        )
    rasters = pulse.dt_s * 1e6 / spec.gradient_raster_us
    if abs(rasters - round(rasters)) > 1e-6 * rasters:
        warnings.append(
            f"The time step of {pulse.dt_s * 1e6:.6g} us is off the gradient raster of "
            f"{spec.gradient_raster_us:g} us, so a scanner cannot play the pulse as it is. "
            "Give max_duration_ms in place of n_t and dt_s."
        )
    return warnings
