"""The report of a `shim-design` job, computed in double precision from the weights as written."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.mls import best_scale
from spinsmith_workers.framework.figures import LIMIT, new_figure
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.ptx.sections.figures import (
    limit_pictures,
    map_pictures,
    plot_axes,
    summary_picture,
)
from spinsmith_workers.kinds.ptx.sections.limits import Use, broken_limits, limit_tables
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, record_tables, uniformity
from spinsmith_workers.kinds.ptx.shim.spec import ShimSpec

_WASTEFUL = 30
"""Times the circular mode's power. The best shim of the measured 7 T slice takes 12, and should pass."""


def circular_shim(spec: ShimSpec, voxels: Voxels, power_weight: float) -> ComplexArray:
    """The circularly polarised mode at its best amplitude within the limits."""
    mode = voxels.circular_mode()
    scale = best_scale(np.abs(voxels.b1() @ mode), spec.target, power_weight * len(mode))
    return spec.budget.drive_limits().enforce(scale * mode)


def shim_report(spec: ShimSpec, shims: ComplexArray, start_costs: FloatArray) -> Report:
    """`shims` is (slices that hold voxels, power weights, channels), with the design's own weight first."""
    whole, own = Voxels.of(spec.regions), shims[:, 0]
    circular = np.array([circular_shim(spec, voxels, 0.0) for voxels in spec.parts.values()])
    field, by_slice = _fields(spec, own)
    before = _fields(spec, circular)[0]
    used = _worst_use(spec, own)
    metrics = _merits(field, own)
    metrics["fraction_of_limit"] = {name: use.fraction for name, use in used.items()}
    metrics["cost"] = (spec.target * metrics["nrmse"]) ** 2 + spec.power_weight * metrics["power"]
    baseline = _merits(before, circular)
    metrics |= {f"circular_{key}": baseline[key] for key in ("nrmse", "cov", "power")}
    near_best = start_costs <= 1.01 * start_costs.min(axis=1, keepdims=True, initial=np.inf)
    metrics |= {"starts": start_costs.size, "starts_within_1_percent": int(near_best.sum())}

    warnings = [warning for region in spec.regions for warning in region.warnings]
    warnings += spec.budget.warnings + whole.field_warnings(field, "field")
    warnings += _power_warnings(spec, own, circular)
    data = {
        "shim.npz": {"weights": _stack(spec, own)},
        "shim.csv": _columns(_stack(spec, own)),
        "fields.npz": whole.named_maps({"field": field * spec.target}),
    }
    tables = limit_tables(used)
    if subjects := whole.by_subject(field):
        metrics["subjects"] = subjects
        tables += record_tables("Subjects", subjects)
    if spec.slice_by_slice:
        by_level = zip(spec.parts, by_slice, own, strict=True)
        metrics["slices"] = [{"slice": at} | _merits(part, shim[None]) for at, part, shim in by_level]
        tables += record_tables("Slices", metrics["slices"])
        if empty := sorted(set(range(len(data["shim.npz"]["weights"]))) - set(spec.parts)):
            warnings.append(
                f"The slices {empty} hold no voxel of the mask; each repeats the nearest slice's shim."
            )
    else:
        rows = [(c + 1, abs(w), round(np.angle(w, deg=True), 2) + 0.0) for c, w in enumerate(own[0])]
        tables.append(Table("Weights", ["Channel", "Amplitude", "Phase (degrees)"], rows))

    pictures = _pictures(spec, before, field, own, start_costs) + limit_pictures(used)
    if spec.l_curve is not None:
        order = np.argsort(spec.power_weights)
        curve = [
            {"power_weight": spec.power_weights[at]} | _merits(_fields(spec, shims[:, at])[0], shims[:, at])
            for at in order
        ]
        metrics["l_curve"] = curve
        data["l_curve.npz"] = {
            key: np.array([point[key] for point in curve]) for key in curve[0] if key != "voxels"
        }
        data["l_curve.npz"]["weights"] = np.array([_stack(spec, shims[:, at]) for at in order])
        tables += record_tables("L-curve", curve)
        pictures.append(_l_curve_picture(data["l_curve.npz"], metrics))
    return Report(metrics, data, pictures, tables, warnings, failure=broken_limits(used))


def _fields(spec: ShimSpec, shims: ComplexArray) -> tuple[FloatArray, list[FloatArray]]:
    """The field over its target in all voxels, and in those of each shim."""
    by_slice = [
        np.abs(v.b1() @ shim) / spec.target for v, shim in zip(spec.parts.values(), shims, strict=True)
    ]
    grids = [np.zeros(region.mask.size) for region in spec.regions]
    for voxels, field in zip(spec.parts.values(), by_slice, strict=True):
        for grid, indices, values in zip(grids, voxels.indices, voxels.split(field), strict=True):
            grid[indices] = values
    masks = [region.mask.ravel() for region in spec.regions]
    return np.concatenate([grid[mask] for grid, mask in zip(grids, masks, strict=True)]), by_slice


def _merits(field: FloatArray, shims: ComplexArray) -> dict[str, Any]:
    return uniformity(field) | {"power": float(np.sum(np.abs(shims) ** 2) / len(shims))}


def _power_warnings(spec: ShimSpec, shims: ComplexArray, circular: ComplexArray) -> list[str]:
    ratios = np.sum(np.abs(shims) ** 2, axis=1) / np.sum(np.abs(circular) ** 2, axis=1)
    if ratios.max() <= _WASTEFUL:
        return []
    shim = f"The shim of slice {list(spec.parts)[ratios.argmax()]}" if spec.slice_by_slice else "The shim"
    return [
        f"{shim} takes {ratios.max():.0f} times the power of the circularly polarised mode, so its channels "
        "mostly cancel and errors in the maps will show. Raise power_weight, or set limits."
    ]


def _worst_use(spec: ShimSpec, shims: ComplexArray) -> dict[str, Use]:
    uses = [spec.budget.measure(shim[None]) for shim in shims]
    return {name: max((use[name] for use in uses), key=lambda use: use.fraction) for name in uses[0]}


def _stack(spec: ShimSpec, shims: ComplexArray) -> ComplexArray:
    """The weights as they are written: (channels,), or (slices, channels) with no slice left out."""
    if not spec.slice_by_slice:
        return np.asarray(shims[0])
    levels = np.arange(spec.regions[0].mask.shape[spec.slice_axis])
    return np.asarray(shims[np.abs(levels[:, None] - np.array(list(spec.parts))).argmin(axis=1)])


def _columns(weights: ComplexArray) -> dict[str, NDArray[Any]]:
    """The table for a scanner's console. Slices count from 0, as in the maps, and channels from 1."""
    *level, channel = np.indices(weights.shape).reshape(weights.ndim, -1)
    flat = weights.ravel()
    columns = {"channel": channel + 1, "amplitude": np.abs(flat), "phase_deg": np.angle(flat, deg=True) + 0.0}
    return {"slice": level[0]} | columns if level else columns


def _pictures(
    spec: ShimSpec, before: FloatArray, after: FloatArray, shims: ComplexArray, start_costs: FloatArray
) -> list[Picture]:
    whole, label = Voxels.of(spec.regions), "Field over target"
    rows = {"Before": whole.images(before), "After": whole.images(after)}
    maps = (
        "The field of the circularly polarised mode at its best amplitude within the limits, and of the shim."
    )
    summary = (
        "A good shim has a narrow histogram about 1. The polar plot has the amplitude and phase of each "
        "numbered channel. If only one start ends at the lowest cost, more starts may find a better shim."
    )
    return [
        *map_pictures(spec.regions, rows, label, (0.5, 1.5), maps, spec.slice_axis),
        summary_picture(before, after, label, shims, start_costs, summary),
    ]


def _l_curve_picture(curve: dict[str, Any], own: dict[str, Any]) -> Picture:
    figure = new_figure(3.6, layout=None)
    axes = plot_axes(figure, (0.08, 0.14, 0.88, 0.8), "Power", "NRMSE")
    axes.plot(curve["power"], curve["nrmse"], "o-", markersize=4)
    axes.plot(own["power"], own["nrmse"], "o", color=LIMIT, markersize=10, fillstyle="none")
    axes.set(xlim=(0, 1.1 * curve["power"].max() or 1), ylim=(0, 1.15 * curve["nrmse"].max() or 1))
    last = np.inf
    for weight, power, error in zip(curve["power_weight"], curve["power"], curve["nrmse"], strict=True):
        # The curve falls to the right, so this measures the way along it.
        place = power / axes.get_xlim()[1] - error / axes.get_ylim()[1]
        if abs(place - last) > 0.07:
            axes.annotate(f"{weight:.2g}", (power, error), (6, 6), textcoords="offset points", fontsize=8)
            last = place
    caption = (
        "The best shim at each power weight; the ring marks this job's. Beyond the corner, power buys little."
    )
    return Picture("l_curve", "Error against power", caption, figure)
