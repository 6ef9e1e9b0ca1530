"""The report of a shim, computed in double precision from the weights as written."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.mls import best_scale
from spinsmith_kernels.pulse.analysis.check import worst_of
from spinsmith_workers.framework.job import Export
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.ptx.assessment.figures import limit_pictures, map_pictures, summary_picture
from spinsmith_workers.kinds.ptx.assessment.for_export import check_arrays, export_of
from spinsmith_workers.kinds.ptx.assessment.inputs import (
    input_remarks,
    input_tables,
    input_warnings,
)
from spinsmith_workers.kinds.ptx.assessment.metrics import DRIVE_METRICS
from spinsmith_workers.kinds.ptx.sections.budget import broken_limits, limit_metrics, limit_tables
from spinsmith_workers.kinds.ptx.sections.console import console_lines
from spinsmith_workers.kinds.ptx.sections.shim_target import ShimTarget
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, record_tables, uniformity

_WASTEFUL = 30
"""Times the circular mode's power. The best shim of the measured 7 T slice takes 12, and should pass."""

METRICS = DRIVE_METRICS | {
    "power": ("Power: the sum of the squared weights", ""),
    "circular_cov": ("Coefficient of variation of the circularly polarised mode", ""),
    "circular_power": ("Power of the circularly polarised mode", ""),
    "default_mode_cov": ("Coefficient of variation of the coil's default mode", ""),
    "default_mode_power": ("Power of the coil's default mode", ""),
    "target": ("Wanted field", ""),
}


def scaled_mode(
    spec: ShimTarget, voxels: Voxels, mode: ComplexArray, power_weight: float = 0.0
) -> ComplexArray:
    """A mode at its best amplitude within the limits."""
    power_cost = power_weight * float(np.vdot(mode, mode).real)
    return spec.drive_limits.enforce(
        best_scale(np.abs(voxels.matrix() @ mode), spec.wanted, power_cost) * mode
    )


def assess_shim(spec: ShimTarget, weights: ComplexArray, start_costs: FloatArray | None = None) -> Report:
    """`weights` is (channels,) or (slices, channels). Only a design has `start_costs`, even if they are empty."""
    whole, written = Voxels.of(spec.regions), np.atleast_2d(weights)
    own = written[list(spec.parts)]
    field, by_slice = fields_of(spec, own)
    used = worst_of(spec.budget.measure(shim[None], spec.duty_cycle) for shim in written)
    metrics = merits(field, own) | limit_metrics(used) | {"target": spec.wanted}
    if spec.in_volts:
        metrics["peak_drive_v"] = np.abs(weights).max()
    circular = np.array([scaled_mode(spec, voxels, voxels.circular_mode()) for voxels in spec.parts.values()])
    baselines = {"circular": circular}
    if (mode := spec.coil_mode) is not None:
        baselines["default_mode"] = np.array([scaled_mode(spec, each, mode) for each in spec.parts.values()])
    for name, shims in baselines.items():
        before = fields_of(spec, shims)[0]
        metrics |= {f"{name}_{key}": merits(before, shims)[key] for key in ("nrmse", "cov", "power")}

    designed = start_costs is not None
    warnings = input_warnings(spec) + spec.budget.doubts(used)
    warnings += (
        whole.field_warnings(field, "field", designed) + _power_warnings(spec, own, circular) * designed
    )
    axes = spec.regions[0].geometry.axes[:, np.roll(np.arange(3), 2 - spec.slice_axis)]
    places = axes, spec.slice_positions(spec.slice_axis), spec.excitation is None
    data = {
        "shim.npz": {"weights": weights},
        "shim.csv": _columns(weights),
        "fields.npz": whole.named_maps({"field": field * spec.wanted}),
        "check.npz": check_arrays(spec, lambda voxels: np.zeros((len(voxels), 3)), *places),
    }
    tables = limit_tables(used)
    if subjects := whole.by_subject(field):
        metrics["subjects"] = subjects
    if spec.across is None:
        rows = [(c + 1, abs(w), round(np.angle(w, deg=True), 2) + 0.0) for c, w in enumerate(own[0])]
        amplitude = "Amplitude (V)" if spec.in_volts else "Amplitude"
        tables.append(Table("Weights", ["Channel", amplitude, "Phase (degrees)"], rows))
    else:
        by_level = zip(spec.parts, by_slice, own, strict=True)
        metrics["slices"] = records = [
            {"slice": at} | merits(part, shim[None]) for at, part, shim in by_level
        ]
        tables += record_tables("Slices", records)
    text, console = console_lines(written, spec.conventions, spec.drive_limits, "V" * spec.in_volts)
    tables += [console, *input_tables(spec)]
    pictures = _pictures(spec, before, field, own, np.zeros(0) if start_costs is None else start_costs)
    pictures += limit_pictures(used)
    files, remarks = {"shim.txt": text}, input_remarks(spec)
    return Report(metrics, data, pictures, tables, warnings, files, broken_limits(used), remarks)


def export_shim(result: dict[str, Any]) -> Export:
    """The fields of the `ptx-export` of a shim's result."""
    spec = result["spec"]
    fields = {"weights": {"file": "shim.npz"}, "target": result["metrics"].get("target", spec["target"])}
    return export_of(result, fields | {"excitation": spec.get("excitation")}, "shim.npz")


def fields_of(spec: ShimTarget, shims: ComplexArray) -> tuple[FloatArray, list[FloatArray]]:
    """The field over its target in all voxels, and in those of each shim."""
    by_slice = [
        np.abs(v.matrix() @ shim) / spec.wanted for v, shim in zip(spec.parts.values(), shims, strict=True)
    ]
    return Voxels.of(spec.regions).gathered(spec.parts, by_slice), by_slice


def merits(field: FloatArray, shims: ComplexArray) -> dict[str, Any]:
    """The uniformity of a field, and the mean power of its shims."""
    return uniformity(field) | {"power": float(np.sum(np.abs(shims) ** 2) / len(shims))}


def _power_warnings(spec: ShimTarget, shims: ComplexArray, circular: ComplexArray) -> list[str]:
    ratios = np.sum(np.abs(shims) ** 2, axis=1) / np.sum(np.abs(circular) ** 2, axis=1)
    if ratios.max() <= _WASTEFUL:
        return []
    shim = f"The shim of slice {list(spec.parts)[ratios.argmax()]}" if spec.across is not None else "The shim"
    return [
        f"{shim} takes {ratios.max():.0f} times the power of the circularly polarised mode, so its channels "
        "mostly cancel and errors in the maps will show. Raise power_weight, or set limits."
    ]


def _columns(weights: ComplexArray) -> dict[str, NDArray[Any]]:
    """The table for a scanner's console. Slices count from 0, as in the maps, and channels from 1."""
    *level, channel = np.indices(weights.shape).reshape(weights.ndim, -1)
    flat = weights.ravel()
    columns = {"channel": channel + 1, "amplitude": np.abs(flat), "phase_deg": np.angle(flat, deg=True) + 0.0}
    return {"slice": level[0]} | columns if level else columns


def _pictures(
    spec: ShimTarget, before: FloatArray, after: FloatArray, shims: ComplexArray, start_costs: FloatArray
) -> list[Picture]:
    whole, label = Voxels.of(spec.regions), "Field over target"
    rows = {"Before": whole.images(before), "After": whole.images(after)}
    mode = "circularly polarised" if spec.coil_mode is None else "coil's default"
    maps = f"The field of the {mode} mode at its best amplitude within the limits, and of the shim."
    summary = (
        "A good shim has a narrow histogram about 1. The polar plot has the amplitude and phase of each "
        "numbered channel."
    )
    if start_costs.size:
        summary += " If only one start ends at the lowest cost, more starts may find a better shim."
    return [
        *map_pictures(spec.regions, rows, label, (0.5, 1.5), maps, spec.slice_axis),
        summary_picture(before, after, label, shims, start_costs, summary),
    ]
