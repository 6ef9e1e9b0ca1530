"""The report of a `shim-design` job: that of any shim, with the search, the L-curve and the subjects left out."""

from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.figures import LIMIT, new_figure
from spinsmith_workers.framework.report import Picture, Report
from spinsmith_workers.kinds.ptx.assessment.figures import plot_axes
from spinsmith_workers.kinds.ptx.assessment.inputs import empty_slice_remarks
from spinsmith_workers.kinds.ptx.assessment.left_out import add_left_out
from spinsmith_workers.kinds.ptx.assessment.shim import assess_shim, fields_of, merits
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, nearest_parts, record_tables
from spinsmith_workers.kinds.ptx.shim.spec import ShimSpec


def shim_report(
    spec: ShimSpec, shims: ComplexArray, start_costs: FloatArray, left_out: list[ComplexArray]
) -> Report:
    """`shims` is (slices that hold voxels, power weights, channels), with the design's own weight first.

    `left_out` has, for each subject, the shims that were designed without it.
    """
    report = assess_shim(spec, _stack(spec, shims[:, 0]), start_costs)
    metrics = report.metrics
    metrics["cost"] = (spec.wanted * metrics["nrmse"]) ** 2 + spec.power_weight * metrics["power"]
    near_best = start_costs <= 1.01 * start_costs.min(axis=1, keepdims=True, initial=np.inf)
    metrics |= {"starts": start_costs.size, "starts_within_1_percent": int(near_best.sum())}

    def score(fold: int, part: int, voxels: Voxels) -> tuple[FloatArray, float]:
        field = np.abs(voxels.matrix() @ left_out[fold][part]) / spec.wanted
        return field, float(np.mean((field - 1) ** 2))

    add_left_out(report, spec, spec.folds, score, spec.leave_one_out)
    report.remarks.extend(empty_slice_remarks(spec, "shim"))
    if spec.l_curve is not None:
        order = np.argsort(spec.power_weights)
        metrics["l_curve"] = curve = [
            {"power_weight": spec.power_weights[at]} | merits(fields_of(spec, shims[:, at])[0], shims[:, at])
            for at in order
        ]
        arrays = {key: np.array([point[key] for point in curve]) for key in curve[0] if key != "voxels"}
        report.data["l_curve.npz"] = arrays | {
            "weights": np.array([_stack(spec, shims[:, at]) for at in order])
        }
        report.tables.extend(record_tables("L-curve", curve))
        report.pictures.append(_l_curve_picture(arrays, metrics))
    return report


def _stack(spec: ShimSpec, shims: ComplexArray) -> ComplexArray:
    """The weights as they are written: (channels,), or (slices, channels) with no slice left out."""
    return np.asarray(shims[nearest_parts(spec.parts, spec.slice_count) if spec.slice_by_slice else 0])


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
