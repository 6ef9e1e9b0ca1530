"""How a pulse fares when B1, the resonance frequency or the gradient's timing is off."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import LIMIT, new_figure
from spinsmith_kernels.pulse.analysis.assessment import profile_checks
from spinsmith_kernels.pulse.analysis.diagnostics import signal_at
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Condition, Pulse
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.pulse.assessment.figures import SIGNALS
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec

_ROWS = 41
_CHECKED_EVERY = 2
_FRAGILE_DELAY_US, _FRAGILE_RATIO = 2.0, 2.0
_SHOWN = "in-slice error", "out-of-slice error", "phase error"


@dataclass(frozen=True)
class ConditionSweep:
    """One departure from the nominal condition: the outermost slice's signal, and the errors of all."""

    label: str
    values: FloatArray
    z_m: FloatArray
    signal: FloatArray
    ratios: dict[str, FloatArray]
    """Error over limit at every other value."""


def sweeps(problem: DesignProblem, pulse: Pulse) -> list[ConditionSweep]:
    """Of B1, off-resonance and delay, each somewhat further than the design was asked to bear."""
    target, conditions = problem.target, problem.conditions
    z_m = max(target.centres_m, key=abs) + np.linspace(-2.5, 2.5, 160) * target.out_of_slice_distance_m
    ramp = np.linspace(-1, 1, _ROWS)
    scales = 1 + ramp * max(0.2, *(1.5 * abs(c.b1_scale - 1) for c in conditions))
    offsets = ramp * max(1 / pulse.duration_s, *(1.5 * abs(c.off_resonance_hz) for c in conditions))
    delays = ramp * max(10.0, *(1.5e6 * abs(c.gradient_delay_s) for c in conditions))
    found = []
    for label, values, series in (
        ("B1 scale", scales, [Condition(b1_scale=scale) for scale in scales]),
        ("off-resonance (Hz)", offsets, [Condition(off_resonance_hz=offset) for offset in offsets]),
        ("gradient delay (µs)", delays, [Condition(gradient_delay_s=1e-6 * delay) for delay in delays]),
    ):
        signal = np.array([signal_at(problem, pulse, z_m, condition) for condition in series])
        checks = [
            profile_checks(problem, pulse, condition, coarse=True) for condition in series[::_CHECKED_EVERY]
        ]
        ratios = {
            same[0].name: np.array([check.ratio for check in same]) for same in zip(*checks, strict=True)
        }
        found.append(
            ConditionSweep(
                label, values, z_m, signal, {name: ratios[name] for name in _SHOWN if name in ratios}
            )
        )
    return found


def warnings(spec: PulseSpec, found: list[ConditionSweep]) -> list[str]:
    """A warning if a delay that most scanners have would spoil the profile."""
    delay = found[-1]
    ends = -_FRAGILE_DELAY_US, _FRAGILE_DELAY_US
    worst = {
        name: np.interp(ends, delay.values[::_CHECKED_EVERY], r).max() for name, r in delay.ratios.items()
    }
    name = max(worst, key=worst.__getitem__)
    if any(spec.robustness.gradient_delay_us) or worst[name] < _FRAGILE_RATIO:
        return []
    return [
        f"A gradient delay of {_FRAGILE_DELAY_US:g} us takes the {name} to {worst[name]:.1f} times its "
        "limit. Calibrate the delay, or set robustness.gradient_delay_us."
    ]


def picture(problem: DesignProblem, found: list[ConditionSweep]) -> Picture:
    """Maps of the outermost slice, above curves of the worst errors."""
    figure = new_figure(5.6)
    grid = figure.subplots(2, len(found), sharex="col", sharey="row", height_ratios=[3, 2])
    top = max(1.0, *(sweep.signal.max() for sweep in found))
    for (image, curves), sweep in zip(grid.T, found, strict=True):
        extent = sweep.values[0], sweep.values[-1], sweep.z_m[0] * 1e3, sweep.z_m[-1] * 1e3
        shown = image.imshow(
            sweep.signal.T,
            origin="lower",
            aspect="auto",
            extent=extent,
            vmin=0,
            vmax=top,
            interpolation="bilinear",
        )
        for name, ratios in sweep.ratios.items():
            curves.plot(sweep.values[::_CHECKED_EVERY], ratios, label=name)
        curves.axhline(1, color=LIMIT, linestyle="--", linewidth=0.9)
        curves.set(xlabel=sweep.label, ylim=(0, 6))
    grid[0, 0].set_ylabel("position (mm)")
    grid[1, 0].set_ylabel("worst error / limit")
    figure.colorbar(shown, ax=grid[0], label=f"{SIGNALS[problem.target.purpose]} / ideal", pad=0.01)
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = (
        "Above: the outermost slice. Below: the worst error anywhere, against the bands at their nominal "
        "positions; the tolerances hold where all curves are under the dashed line."
    )
    return Picture("sensitivity", "Sensitivity to B1, off-resonance and gradient delay", caption, figure)
