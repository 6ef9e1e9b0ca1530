"""The report of a parallel-transmit pulse. Flip angles are from a Bloch simulation of the waveforms as written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.ptx.mls import best_scale
from spinsmith_kernels.pulse.analysis.check import Check, worst_of
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.guide import Guide, Metric
from spinsmith_workers.framework.job import Export
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx.assessment import robustness
from spinsmith_workers.kinds.ptx.assessment.figures import limit_pictures, map_pictures, summary_picture
from spinsmith_workers.kinds.ptx.assessment.for_export import check_arrays, export_of
from spinsmith_workers.kinds.ptx.assessment.inputs import (
    input_remarks,
    input_tables,
    input_warnings,
)
from spinsmith_workers.kinds.ptx.assessment.metrics import DRIVE_METRICS
from spinsmith_workers.kinds.ptx.assessment.pulse_figures import profile_picture, waveform_picture
from spinsmith_workers.kinds.ptx.sections.budget import (
    broken_limits,
    gradient_checks,
    limit_metrics,
    limit_tables,
)
from spinsmith_workers.kinds.ptx.sections.pulse_target import AIMS, GRADIENT_LIMITS, PulseTarget
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, record_tables, uniformity
from spinsmith_workers.kinds.ptx.sections.waveforms import PULSE_TYPES, drive_of, flips_deg

METRICS = (
    DRIVE_METRICS
    | robustness.METRICS
    | {
        "mean_flip_deg": ("Mean flip angle of water", "°"),
        "mean_fat_flip_deg": ("Mean flip angle of fat", "°"),
        "max_fat_flip_deg": ("Largest flip angle of fat", "°"),
        "duration_ms": ("Duration", "ms"),
        "energy_v2_ms": ("Energy of all channels", "V² ms"),
        "peak_rf_ut": ("Highest amplitude of a channel", "µT"),
        "energy_ut2_ms": ("Energy of all channels", "µT² ms"),
    }
)
_IN_VOLTS = {"peak_rf_ut": "peak_drive_v", "energy_ut2_ms": "energy_v2_ms"}
"""For maps per volt, the keys that were released first hold the same as these, whatever their names say."""
_VOLTS_REMARK = (
    "The maps are per volt, so the drive is in volts: read rf_v in pulse.npz, and the metrics peak_drive_v and "
    "energy_v2_ms. rf_ut, peak_rf_ut and energy_ut2_ms are copies of those for older programs, and not in microtesla."
)


class PulseGuide(Guide):
    """Gives a drive in volts its true unit, and puts the keys that name microtesla last."""

    def named(self, metrics: Mapping[str, Any]) -> list[Metric]:
        found = super().named(metrics)
        if "peak_drive_v" not in metrics:
            return found
        copies = [
            replace(each, name=f"{each.name}, under its older key", unit=METRICS[_IN_VOLTS[each.key]][1])
            for each in found
            if each.key in _IN_VOLTS
        ]
        return [each for each in found if each.key not in _IN_VOLTS] + copies


PlainPulse = Callable[[ComplexArray], Waveform]
"""The conventional pulse of some weights, which are 1 for the wanted flip angle where the map is 1."""


@dataclass(frozen=True, eq=False)
class Presentation:
    """What a report compares a pulse with, and what it shows of the search and of the slice."""

    plain: PlainPulse
    plain_name: str
    weights: ComplexArray
    start_costs: FloatArray
    thickness_mm: float | None
    dots: str = "each subpulse"


def flips_of(spec: PulseTarget, pulse: Waveform, voxels: Voxels) -> FloatArray:
    """In degrees, as (frequencies, voxels)."""
    return flips_deg(pulse, spec.spins(voxels)).reshape(-1, len(voxels))


def water_and_error(spec: PulseTarget, flips: FloatArray) -> tuple[FloatArray, float]:
    """Water's flip angle over the wanted one, and the square of the NRMSE over water and fat."""
    _, targets, shares = spec.lines
    errors = np.mean((flips / spec.flip_deg - targets[:, None]) ** 2, axis=1)
    return flips[targets > 0].mean(axis=0) / spec.flip_deg, float(shares @ errors / (shares @ targets))


def assess_pulse(spec: PulseTarget, written: list[Waveform], shown: Presentation) -> Report:
    """`written` has one pulse, or one for each slice of the maps."""
    whole, own = Voxels.of(spec.regions), [written[at] for at in spec.parts]
    by_slice = [flips_of(spec, pulse, voxels) for pulse, voxels in zip(own, spec.parts.values(), strict=True)]
    flips = whole.gathered(spec.parts, by_slice)
    water, error = water_and_error(spec, flips)
    used = worst_of(_uses(spec, pulse) for pulse in written)
    peak = max(np.abs(drive_of(pulse)).max() for pulse in written)
    metrics = uniformity(water) | limit_metrics(used)
    metrics |= {
        "nrmse": np.sqrt(error),
        "mean_flip_deg": spec.flip_deg * water.mean(),
        "duration_ms": 1e3 * own[0].duration,
        "peak_rf_ut": peak,
        "energy_ut2_ms": 1e3 * own[0].dt * np.mean([np.sum(np.abs(drive_of(pulse)) ** 2) for pulse in own]),
    }
    if spec.in_volts:
        metrics |= {true: metrics[older] for older, true in _IN_VOLTS.items()}
    modes = {"circular": [voxels.circular_mode() for voxels in spec.parts.values()]}
    if spec.coil_mode is not None:
        modes["default_mode"] = [spec.coil_mode] * len(spec.parts)
    for name, each in modes.items():
        before = _plain_flips(spec, shown.plain, each)
        water_before, error = water_and_error(spec, before)
        metrics[f"{name}_nrmse"] = np.sqrt(error)

    maps = {"flip_deg": spec.flip_deg * water}
    rows = {"Before": spec.flip_deg * water_before, "After": maps["flip_deg"]}
    if (is_fat := spec.lines[1] == 0).any():
        maps["fat_flip_deg"] = fat = flips[is_fat].max(axis=0)
        rows |= {"Fat before": before[is_fat].max(axis=0), "Fat after": fat}
        metrics |= {"mean_fat_flip_deg": fat.mean(), "max_fat_flip_deg": fat.max()}
    if subjects := whole.by_subject(water):
        metrics["subjects"] = subjects
    tables = limit_tables(used)
    if spec.across is not None:
        scores = {at: water_and_error(spec, each) for at, each in zip(spec.parts, by_slice, strict=True)}
        metrics["slices"] = [
            {"slice": at} | uniformity(field) | {"nrmse": np.sqrt(squared)}
            for at, (field, squared) in scores.items()
        ]
        tables += record_tables("Slices", metrics["slices"])
    places = np.eye(3) if spec.directions is None else spec.directions, spec.slice_positions(2)
    data = {
        "pulse.npz": _arrays(spec, written),
        "fields.npz": whole.named_maps(maps),
        "check.npz": check_arrays(spec, spec.positions, *places),
    }
    warnings = input_warnings(spec) + _header_warnings(spec) + spec.budget.doubts(used)
    warnings += whole.field_warnings(water, "flip angle", bool(shown.start_costs.size))

    label = "Flip angle (degrees)"
    mode = "circularly polarised" if spec.coil_mode is None else "coil's default"
    caption = f"Before is {shown.plain_name} in the {mode} mode, at its best amplitude whatever the limits."
    summary = f"The polar plot has a dot for {shown.dots} of each numbered channel."
    if shown.start_costs.size:
        summary += " If only one start ends near the lowest cost, more starts may find a better pulse."
    span = (0 if spec.fat_hz else 0.5 * spec.flip_deg, 1.5 * spec.flip_deg)
    middle = len(own) // 2
    pictures = [
        *map_pictures(
            spec.regions, {name: whole.images(row) for name, row in rows.items()}, label, span, caption
        ),
        summary_picture(rows["Before"], rows["After"], label, shown.weights, shown.start_costs, summary),
        waveform_picture(own[middle], "V" if spec.in_volts else "µT"),
        profile_picture(spec, own[middle], list(spec.parts.values())[middle], shown.thickness_mm),
        *limit_pictures(used),
    ]
    tables += input_tables(spec)
    remarks = input_remarks(spec) + [_VOLTS_REMARK] * spec.in_volts
    report = Report(metrics, data, pictures, tables, warnings, failure=broken_limits(used), remarks=remarks)
    if not spec.is_selective and spec.across is None:
        robustness.add_robustness(report, spec, own[0], water)
    return report


def hard_pulse(spec: PulseTarget, mode: ComplexArray) -> Waveform:
    """A `PlainPulse` that is too short for off-resonance to matter."""
    dt = 1e-6
    return Waveform(spec.flip / (GAMMA_RAD_PER_S_T * dt) * mode[None], np.zeros((1, 3)), dt)


def export_pulse(result: dict[str, Any]) -> Export:
    """The fields of the `ptx-export` of a pulse's result."""
    fields = {"pulse": {"file": "pulse.npz"}, "tr_ms": result["spec"]["tr_ms"]}
    return export_of(result, fields, "pulse.npz")


def _plain_flips(spec: PulseTarget, plain: PlainPulse, modes: list[ComplexArray]) -> FloatArray:
    flips = [
        flips_of(spec, plain(best_scale(np.abs(voxels.b1() @ mode), 1.0, 0.0) * mode), voxels)
        for voxels, mode in zip(spec.parts.values(), modes, strict=True)
    ]
    return Voxels.of(spec.regions).gathered(spec.parts, flips)


def _uses(spec: PulseTarget, pulse: Waveform) -> list[Check]:
    used = spec.budget.measure(drive_of(pulse), pulse.dt / spec.period_s(pulse.duration))
    return used + gradient_checks(
        pulse, spec.directions, spec.max_gradient_mt_per_m, spec.max_slew_t_per_m_per_s
    )


def _arrays(spec: PulseTarget, written: list[Waveform]) -> dict[str, NDArray[Any]]:
    keep: Any = 0 if spec.across is None else slice(None)
    rf = np.array([drive_of(pulse) for pulse in written])[keep]
    positions = 1e3 * spec.slice_positions(2)
    arrays = {
        "rf_v": rf if spec.in_volts else None,
        "rf_ut": rf,
        "gradient_mt_per_m": np.array([1e3 * pulse.gradient for pulse in written])[keep],
        "dt_s": written[0].dt,
        "slice_position_mm": positions if spec.is_selective and np.isfinite(positions).all() else None,
        "axes": spec.directions,
        "map_phase_sign": spec.precession_sign,
        "pulse_type": spec.pulse_type and PULSE_TYPES.index(spec.pulse_type),
    } | {key: getattr(spec, key) for key in AIMS + GRADIENT_LIMITS}
    arrays |= {f"robustness_{key}": ends for key, ends in spec.robustness or ()}
    return {key: np.asarray(values) for key, values in arrays.items() if values is not None}


def _header_warnings(spec: PulseTarget) -> list[str]:
    grids = [region.frame.grid for region in spec.regions if region.geometry.directions is not None]
    if not any(grid and grid.space != "atlas" and not grid.affine[:3, 3].any() for grid in grids):
        return []
    return [
        "The header of the maps puts the isocentre at their corner voxel, as programs do that know no position. "
        "The pulse's phases depend on it. If it is wrong, set use_headers to false, with voxel_size_mm and centre_mm."
    ]
