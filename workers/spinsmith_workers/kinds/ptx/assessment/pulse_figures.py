"""The waveforms and profiles of a parallel-transmit pulse."""

from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import BASELINE, LIMIT, RESULT, new_figure
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.ptx.assessment.figures import plot_axes
from spinsmith_workers.kinds.ptx.sections.pulse_target import PulseTarget
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels
from spinsmith_workers.kinds.ptx.sections.waveforms import drive_of, flips_deg

_PROFILE_VOXELS, _PROFILE_POINTS = 24, 121
_PHASE_POINTS = 600


def waveform_picture(pulse: Waveform, unit: str, whose: str = "the maps'") -> Picture:
    """The RF, whose amplitude is in `unit`, and the gradients along `whose` axes."""
    figure = new_figure(6.6, layout=None)
    times = 1e3 * pulse.dt * np.arange(-1, len(pulse.rf) + 1)
    panels = {
        f"RF ({unit})": np.abs(drive_of(pulse)),
        "RF phase (°)": np.where(pulse.rf != 0, np.angle(pulse.rf, deg=True), np.nan),
        "Gz (mT/m)": 1e3 * pulse.gradient[:, 2:],
        "Gx, Gy (mT/m)": 1e3 * pulse.gradient[:, :2],
    }
    for row, (label, values) in enumerate(panels.items()):
        axes = plot_axes(figure, (0.08, 0.8 - 0.24 * row, 0.9, 0.19), "Time (ms)" * (row == 3), label)
        if "phase" in label:  # Lines would cross the panel wherever the phase wraps.
            shown = slice(None, None, -(-len(values) // _PHASE_POINTS))
            axes.plot(times[1:-1][shown] + 500 * pulse.dt, values[shown], ".", markersize=2)
            axes.set_yticks([-180, 0, 180])
        else:
            axes.plot(times, np.pad(values, ((1, 1), (0, 0))), drawstyle="steps-post", linewidth=1.1)
        axes.set_xlim(times[0], times[-1] + 1e3 * pulse.dt)
    caption = f"Each channel's RF, and the gradients along {whose} axes: x is blue and y orange."
    return Picture("waveforms", "Waveforms", caption, figure)


def profile_picture(
    spec: PulseTarget, pulse: Waveform, voxels: Voxels, thickness_mm: float | None
) -> Picture:
    """The flip angle against frequency, and across a slice of about that thickness."""
    figure = new_figure(3.0, layout=None)
    spins, (frequencies, targets, _) = spec.spins(voxels.sample(_PROFILE_VOXELS)), spec.lines
    first_line = np.arange(len(spins.target)) < len(spins.target) // len(targets)
    width = 0.41 if thickness_mm else 0.9
    axes = plot_axes(figure, (0.08, 0.17, width, 0.79), "Frequency (Hz)", "Flip angle (degrees)")
    sweep = np.linspace(frequencies.min() - 400, frequencies.max() + 400, _PROFILE_POINTS)
    curves = np.array(
        [
            flips_deg(pulse, spins, detuning=hertz)[first_line]
            for hertz in spec.precession_sign * (sweep - frequencies[0])
        ]
    )
    _draw_band(axes, sweep, curves, RESULT)
    for frequency in frequencies:
        axes.axvline(frequency, color=BASELINE, linestyle=":")
    axes.set_ylim(bottom=0)
    caption = "The mean and range of the flip angle over a sample of voxels, against frequency"
    if thickness_mm:
        axes = plot_axes(figure, (0.57, 0.17, width, 0.79), "Distance from the slice's centre (mm)", "")
        depths = thickness_mm * np.linspace(-2, 2, _PROFILE_POINTS)
        curves = np.array([flips_deg(pulse, spins, spec.precession_sign * depth / 1e3) for depth in depths])
        _draw_band(axes, depths, curves[:, spins.target > 0], RESULT)
        caption += " and through the slice"
        if spec.fat_hz:
            _draw_band(axes, depths, curves[:, spins.target == 0], LIMIT)
            caption += ", where fat is red"
        axes.set_ylim(bottom=0)
    return Picture("profiles", "Profiles", f"{caption}.", figure)


def _draw_band(axes: Any, x: FloatArray, curves: FloatArray, colour: str) -> None:
    axes.fill_between(x, curves.min(axis=1), curves.max(axis=1), color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, curves.mean(axis=1), color=colour)
