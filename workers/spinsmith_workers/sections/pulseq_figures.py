"""The pictures of an exported file."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.figures import BASELINE, RESULT, SERIES, new_figure


def timing(sequence: Any, blocks: int, first: int = 0) -> Figure:
    """The RF, gradients and readouts of a `pypulseq.Sequence`, in its blocks from `first` up to `blocks`."""
    figure = new_figure(4.6)
    rf_axes, gradient_axes = figure.subplots(2, sharex=True)
    corners: dict[str, list[FloatArray]] = {"x": [], "y": [], "z": []}
    now, label, gamma = 0.0, "readout", sequence.system.gamma
    for number in list(sequence.block_events)[first:blocks]:
        block = sequence.get_block(number)
        if (rf := block.rf) is not None:
            rf_axes.plot(1e3 * (now + rf.delay + rf.t), 1e6 * np.abs(rf.signal) / gamma, color=RESULT, lw=1)
        for axis, parts in corners.items():
            if (gradient := getattr(block, f"g{axis}")) is not None:
                times, values = _corners(gradient)
                parts.append(np.stack([1e3 * (now + gradient.delay + times), 1e3 * values / gamma]))
        if (adc := block.adc) is not None:
            span = 1e3 * (now + adc.delay + np.array([0, adc.num_samples * adc.dwell]))
            gradient_axes.axvspan(*span, color=BASELINE, alpha=0.15, lw=0, label=label)
            label = ""
        now += sequence.block_durations[number]
    for (axis, parts), colour in zip(corners.items(), SERIES, strict=False):
        if parts:
            line = np.concatenate([[[0], [0]], *parts, [[1e3 * now], [0]]], axis=1)
            gradient_axes.plot(*line, color=colour, lw=1, label=f"G{axis}")
    rf_axes.set(ylabel="|B1| (µT)", ylim=(0, None))
    gradient_axes.set(xlabel="time (ms)", ylabel="gradient (mT/m)", xlim=(0, 1e3 * now))
    if gradient_axes.get_legend_handles_labels()[0]:
        gradient_axes.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _corners(gradient: Any) -> tuple[FloatArray, FloatArray]:
    if gradient.type != "trap":
        return np.concatenate([[0], gradient.tt, [gradient.shape_dur]]), np.pad(gradient.waveform, 1)
    times = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
    return times, gradient.amplitude * np.array([0.0, 1, 1, 0])


def schedule_and_trajectory(schedule: dict[str, FloatArray], k: ComplexArray) -> Figure:
    """Flip angles and TRs, beside some of the arms."""
    figure = new_figure(3.6)
    axes = figure.subplot_mosaic([["flip", "k"], ["tr", "k"]], width_ratios=[1.7, 1])
    pulses = np.arange(len(schedule["tr_ms"])) + 1
    axes["flip"].plot(pulses, schedule["flip_deg"])
    axes["flip"].set(ylabel="flip angle (°)")
    axes["tr"].plot(pulses, schedule["tr_ms"])
    axes["tr"].set(xlabel="pulse", ylabel="TR (ms)")
    shown = k[:: max(len(k) // 12, 1)].T
    axes["k"].plot(shown.real, shown.imag, color=BASELINE, lw=0.4)
    axes["k"].plot(k[0].real, k[0].imag, color=RESULT)
    axes["k"].set(xlabel="kx (cycles per pixel)", ylabel="ky (cycles per pixel)", aspect="equal")
    return figure
