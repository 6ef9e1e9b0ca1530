"""Pictures of a pulse and its profile."""

import math

import numpy as np
from matplotlib.axes import Axes

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import BASELINE, LIMIT, RESULT, SERIES, new_figure
from spinsmith_kernels.pulse.analysis.diagnostics import relaxed_signal, signal_at
from spinsmith_kernels.pulse.bloch.simulator import Simulation
from spinsmith_kernels.pulse.constraints import SlicePhases
from spinsmith_kernels.pulse.problem import DesignProblem, Target
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.pulse.sections.conditions import RelaxationSpec
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S

SIGNALS = {"refocusing": "echo", "inversion": "inversion", "excitation": "|Mxy|"}
_BAND = "#dcefe2"
_COLUMNS = 6


def _limit_lines(axes: Axes, *levels: float) -> None:
    for level in levels:
        axes.axhline(level, color=LIMIT, linestyle="--", linewidth=0.9)


def waveforms(
    problem: DesignProblem,
    pulse: Pulse,
    start: Pulse,
    start_name: str,
    names: tuple[str, str] = ("Start", "Result"),
) -> Picture:
    """RF, gradient and slew of the start and of the result."""
    figure, limits = new_figure(6.2), problem.limits
    grid = figure.subplots(3, 2, sharex="col", sharey="row", width_ratios=[1, 2])
    for (rf, gradient, slew), shown, name in zip(grid.T, (start, pulse), names, strict=True):
        edges = np.arange(shown.samples + 1) * shown.dt_s * 1e3
        colour = RESULT if shown is pulse else BASELINE
        if shown.rf_t.imag.any():
            size = np.abs(shown.rf_t) * 1e6
            rf.stairs(size, edges, baseline=-size, fill=True, color="#e4e6ea", label="±magnitude")
            rf.stairs(shown.rf_t.imag * 1e6, edges, baseline=None, color=SERIES[1], lw=0.8, label="imaginary")
        rf.stairs(shown.rf_t.real * 1e6, edges, baseline=None, color=colour, lw=0.9, label="real")
        gradient.stairs(shown.gradient_t_per_m * 1e3, edges, baseline=None, color=colour)
        # A gradient that is held over several RF samples takes all of them to change.
        changes = np.flatnonzero(np.diff(shown.gradient_t_per_m)) + 1
        held = max(int(np.gcd.reduce(changes, initial=0)), 1) if changes.size > 2 else 1
        rates = np.diff(shown.gradient_t_per_m[::held]) / (held * shown.dt_s)
        slew.plot(
            edges[held:-1:held][: rates.size], rates, color=colour, linewidth=0.7, drawstyle="steps-mid"
        )
        _limit_lines(rf, -limits.max_b1_t * 1e6, limits.max_b1_t * 1e6)
        _limit_lines(gradient, limits.min_gradient_t_per_m * 1e3, limits.max_gradient_t_per_m * 1e3)
        _limit_lines(slew, -limits.max_slew_t_per_m_per_s, limits.max_slew_t_per_m_per_s)
        power = shown.energy_t2_s / POWER_UNIT_T2_S
        rf.set_title(f"{name}: {shown.duration_s * 1e3:.4g} ms, power {power:.4g}", loc="left")
        slew.set_xlabel("time (ms)")
    if pulse.rf_t.imag.any():
        grid[0, 1].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97), columnspacing=1, borderpad=0)
    for axes, label in zip(grid[:, 0], ("B1 (µT)", "gradient (mT/m)", "slew (T/m/s)"), strict=True):
        axes.set_ylabel(label)
    caption = (
        f"Dashed lines are limits. The left one ({start_name}) need not keep them. Power is in 100 µT² ms."
    )
    return Picture("waveforms", "RF, gradient and slew", caption, figure)


def _tolerances(target: Target) -> tuple[float, float]:
    return target.in_slice_error / target.error_scale, target.out_of_slice_error / target.error_scale


def _band(axes: Axes, target: Target, z_m: FloatArray, x: FloatArray) -> None:
    """Shade where the signal may lie, and draw the edges of that."""
    inside, outside = _tolerances(target)
    distance, beyond = target.distance(z_m), np.abs(z_m) - target.half_fov_m
    in_slice = distance <= target.in_slice_half_width_m
    out = (distance >= target.out_of_slice_distance_m) & (beyond <= target.guard_m)
    low = np.where(in_slice, 1 - inside, np.where(out, 0.0, np.nan))
    ceiling = np.where(beyond > 0, target.guard_error / target.error_scale, outside)
    high = np.where(in_slice, 1 + inside, np.where(out, ceiling, np.nan))
    axes.fill_between(x, low, high, color=_BAND, linewidth=0)
    for edge in np.where(in_slice, low, np.nan), high:
        axes.plot(x, edge, color=LIMIT, linewidth=0.8)


def profile(problem: DesignProblem, pulse: Pulse, start: Pulse) -> Picture:
    """The profile over twice the field of view, and its floor within it."""
    target, figure = problem.target, new_figure(4.8)
    whole, floor = figure.subplots(2, 1)
    guarded = target.half_fov_m + target.guard_m
    for axes, reach, density in (whole, max(2 * target.half_fov_m, guarded), 16), (floor, guarded, 32):
        z_m = np.linspace(-reach, reach, max(math.ceil(density * reach / target.ripple_m), 2000))
        _band(axes, target, z_m, z_m * 1e3)
        axes.plot(z_m * 1e3, signal_at(problem, start, z_m), color=BASELINE, lw=0.5, alpha=0.7, label="start")
        axes.plot(z_m * 1e3, signal_at(problem, pulse, z_m), color=RESULT, lw=0.8, label="result")
        axes.set(xlim=(-reach * 1e3, reach * 1e3), ylabel=f"{SIGNALS[target.purpose]} / ideal")
    for side in -1, 1:
        whole.axvspan(side * guarded * 1e3, side * whole.get_xlim()[1], color="#f3f4f6", zorder=0)
    whole.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97), borderpad=0)
    ceiling = max(_tolerances(target)[1], target.guard_error / target.error_scale if target.guard_m else 0)
    floor.set(ylim=(0, 2 * ceiling), xlabel="position (mm)")
    caption = (
        "Above: grey lies beyond the field of view and any guard, so a peak there is a ghost slice. "
        "Below: the signal between the slices, which must stay in the green band."
    )
    return Picture("profile", "Slice profile", caption, figure)


def slices(problem: DesignProblem, pulse: Pulse, widths_mm: FloatArray) -> Picture:
    """Each slice's profile, top and phase."""
    target, count = problem.target, len(problem.target.centres_m)
    phased = target.purpose != "inversion"
    heights = [2.0, 1.0, 1.0] if phased else [2.0, 1.0]
    blocks = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / blocks)
    figure = new_figure(blocks * sum(heights) * 0.95 + 0.3)
    grid = figure.subplots(blocks * len(heights), columns, squeeze=False, height_ratios=heights * blocks)
    offsets = np.linspace(-1.6, 1.6, 401) * target.out_of_slice_distance_m
    phases = SlicePhases(target, False)
    errors = (
        phases.errors(Simulation(pulse, phases.z_m, gamma=problem.gamma).spinors) if phased else phases.z_m
    )
    inside, phase_limit = _tolerances(target)[0], target.phase_error_rad
    phase_reach = 1.3 * max(phase_limit or 0.01, np.abs(errors).max(initial=0.0))
    for index in range(blocks * columns):
        block, column = divmod(index, columns)
        panels = grid[block * len(heights) : (block + 1) * len(heights), column]
        if index >= count:
            for axes in panels:
                axes.remove()
            continue
        centre = target.centres_m[index]
        signal = signal_at(problem, pulse, centre + offsets)
        for axes in panels[:2]:
            _band(axes, target, centre + offsets, offsets * 1e3)
            axes.plot(offsets * 1e3, signal, color=RESULT, linewidth=1.1)
        width = f"{widths_mm[index]:.2f} mm wide" if np.isfinite(widths_mm[index]) else "no width"
        panels[0].set(title=f"{centre * 1e3:.4g} mm: {width}", ylim=(-0.03, max(1.05 + inside, signal.max())))
        panels[1].set_ylim(1 - 2 * inside, 1 + 1.3 * inside)
        if phased:
            rows = np.flatnonzero(phases.centres_m == centre)
            rows = rows[np.argsort(phases.z_m[rows], kind="stable")]
            panels[2].plot((phases.z_m[rows] - centre) * 1e3, errors[rows], ".", color=RESULT, markersize=1.5)
            panels[2].set_ylim(-phase_reach, phase_reach)
            _limit_lines(panels[2], *((-phase_limit, phase_limit) if phase_limit else ()))
        for axes, label in zip(
            panels, (f"{SIGNALS[target.purpose]} / ideal", "top", "phase (rad)"), strict=False
        ):
            axes.set(xlim=(offsets[0] * 1e3, offsets[-1] * 1e3), ylabel=label if column == 0 else "")
            axes.tick_params(labelleft=column == 0, labelbottom=axes is panels[-1], labelsize=8)
    figure.supxlabel("distance from the slice's centre (mm)", fontsize=9.5)
    caption = "Each slice in its band, with its top enlarged. Widths are at half of the ideal signal."
    if phased:
        caption += " The phase is less its mean" + (
            ", after rephasing." if target.purpose == "excitation" else "."
        )
    return Picture("slices", "Each slice", caption, figure)


def relaxation(problem: DesignProblem, pulse: Pulse, tissue: RelaxationSpec) -> Picture:
    """The innermost and the outermost slice with and without relaxation."""
    target, figure = problem.target, new_figure(2.8)
    centres = sorted({min(target.centres_m, key=abs), max(target.centres_m, key=abs)}, key=abs)
    offsets = np.linspace(-2.5, 2.5, 161) * target.out_of_slice_distance_m
    z_m = np.add.outer(centres, offsets)
    relaxed = relaxed_signal(problem, pulse, z_m.ravel(), tissue.t1_ms * 1e-3, tissue.t2_ms * 1e-3).reshape(
        z_m.shape
    )
    panels = figure.subplots(1, len(centres), sharey=True, squeeze=False)[0]
    for axes, z, signal in zip(panels, z_m, relaxed, strict=True):
        axes.plot(z * 1e3, signal_at(problem, pulse, z), color=BASELINE, label="no relaxation")
        axes.plot(z * 1e3, signal, color=RESULT, label="Bloch equation")
        axes.set_xlabel("position (mm)")
    panels[0].set_ylabel(f"{SIGNALS[target.purpose]} / ideal")
    panels[0].legend(loc="upper left")
    caption = (
        f"With T1 = {tissue.t1_ms:g} ms and T2 = {tissue.t2_ms:g} ms, the centre of the innermost "
        f"slice gives {relaxed[0, offsets.size // 2]:.1%} of the ideal signal. All other figures neglect this."
    )
    return Picture("relaxation", "Effect of relaxation", caption, figure)
