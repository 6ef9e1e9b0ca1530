"""The report of an `envelope-design` job."""

from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.figures import BASELINE, LIMIT, RESULT, new_figure
from spinsmith_kernels.ptx.envelope import EnvelopeProblem, Iterate
from spinsmith_workers.framework.report import Picture, Report
from spinsmith_workers.kinds.ptx.assessment.figures import map_pictures, plot_axes
from spinsmith_workers.kinds.ptx.envelope.spec import EnvelopeSpec

_CHANNELS_SHOWN = 8


def envelope_report(spec: EnvelopeSpec, problem: EnvelopeProblem, at: Iterate, converged: bool) -> Report:
    """The metrics, files and figures of the last iterate."""
    waveform, pattern = at.waveform, problem.fit.operator.forward(at.waveform)
    fit, smoothness = problem.fit.error(waveform), problem.smoothness(waveform)
    power, iterations = float(np.vdot(waveform, waveform).real), len(at.history) - 1
    metrics = {
        "criterion": fit + problem.smoothness_weight * smoothness + problem.fit.power_weight * power,
        "fit": fit,
        "smoothness": smoothness,
        "power": power,
        "smoothness_weight": problem.smoothness_weight,
        "power_weight": problem.fit.power_weight,
        "nrmse": np.sqrt(max(fit, 0) / problem.fit.idle_error),
        "peak": np.abs(waveform).max(),
        "initial_criterion": at.history[0],
        "iterations": iterations,
        "converged": converged,
    }
    warnings = list(spec.warnings)
    if spec.iterations is None and not converged:
        mend = (
            "IQML need not converge; use maco"
            if spec.method == "iqml"
            else "Set power_weight to auto, which speeds it up"
        )
        warnings.append(f"The criterion had not settled after {iterations} iterations. {mend}.")
    arrays: dict[str, Any] = {
        "waveform": spec.as_written(waveform),
        "pattern": spec.region.image(pattern) if spec.region else pattern,
        "history": at.history,
    }
    pictures = [
        *_pattern_pictures(spec, pattern),
        _waveform_picture(spec, waveform),
        _history_picture(at.history),
    ]
    remarks = spec.region.remarks if spec.region else []
    return Report(metrics, {"waveform.npz": arrays}, pictures, warnings=warnings, remarks=remarks)


def _pattern_pictures(spec: EnvelopeSpec, pattern: ComplexArray) -> list[Picture]:
    sizes = {
        "Target": np.abs(spec.wanted),
        "Excited": np.abs(pattern),
        "Error": np.abs(pattern - spec.wanted),
    }
    caption = "The magnitudes of the target, of what the waveform excites, and of their complex difference."
    if region := spec.region:
        rows = {name: [region.image(values)] for name, values in sizes.items()}
        return map_pictures([region], rows, "Magnitude", (0, 1.1 * sizes["Target"].max()), caption)
    figure = new_figure(2.8, layout=None)
    axes = plot_axes(figure, (0.08, 0.18, 0.9, 0.7), "Row of the matrix", "Magnitude")
    for (name, values), colour in zip(sizes.items(), [BASELINE, RESULT, LIMIT], strict=True):
        axes.plot(values, color=colour, label=name, linewidth=0.9)
    axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98))
    return [Picture("pattern", "Pattern", caption, figure)]


def _waveform_picture(spec: EnvelopeSpec, waveform: ComplexArray) -> Picture:
    figure = new_figure(4.2, layout=None)
    channels = waveform.reshape(spec.channel_count, -1)[:_CHANNELS_SHOWN].T
    plot_axes(figure, (0.08, 0.5, 0.9, 0.47), "", "Magnitude").plot(np.abs(channels), linewidth=1)
    axes = plot_axes(figure, (0.08, 0.12, 0.9, 0.29), "Sample", "Phase (degrees)")
    axes.plot(np.angle(channels[:, 0], deg=True), ".", markersize=3)
    axes.set_yticks([-180, 0, 180])
    caption = "The magnitudes of up to eight channels, and the phase of the first, which need not be smooth."
    return Picture("waveform", "Waveform", caption, figure)


def _history_picture(history: FloatArray) -> Picture:
    figure = new_figure(2.6, layout=None)
    axes = plot_axes(figure, (0.1, 0.19, 0.88, 0.76), "Iteration", "Criterion")
    axes.plot(history, marker="." if len(history) < 100 else "")
    if history.max() > 10 * history.min() > 0:
        axes.set_yscale("log")
    return Picture("convergence", "Convergence", "MACO never raises the criterion; IQML may.", figure)
