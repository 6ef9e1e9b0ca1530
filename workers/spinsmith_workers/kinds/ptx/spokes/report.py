"""The report of a `ptx-design` job. Flip angles are from a Bloch simulation of the waveforms as written."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import comb

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.bloch import simulate_flip_angles
from spinsmith_kernels.ptx.mls import best_scale
from spinsmith_kernels.ptx.spokes import Design, Spins
from spinsmith_workers.framework.figures import BASELINE, LIMIT, RESULT, new_figure
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.ptx.sections.figures import (
    limit_pictures,
    map_pictures,
    plot_axes,
    summary_picture,
)
from spinsmith_workers.kinds.ptx.sections.limits import Use, broken_limits, limit_tables
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, record_tables, uniformity
from spinsmith_workers.kinds.ptx.spokes.spec import PtxSpec

_PROFILE_VOXELS, _PROFILE_POINTS = 24, 121


@dataclass(frozen=True, eq=False)
class _Pulse:
    """The waveforms of `pulse.npz`."""

    rf_ut: ComplexArray
    gradient_mt_per_m: FloatArray
    dt_s: float

    @classmethod
    def of(cls, spec: PtxSpec, weights: ComplexArray, k: FloatArray) -> "_Pulse":
        rf, gradient = spec.train.waveforms(weights, k, spec.flip)
        return cls(1e6 * rf, 1e3 * gradient, spec.dt_s)

    def flips_deg(self, spins: Spins, depth: float = 0.0, detuning: float = 0.0) -> FloatArray:
        waveforms = self.rf_ut / 1e6, self.gradient_mt_per_m / 1e3, self.dt_s
        position = spins.position + np.array([0, 0, depth])
        return np.degrees(simulate_flip_angles(*waveforms, spins.b1, position, spins.offset + detuning))


def ptx_report(spec: PtxSpec, design: Design, start_costs: FloatArray) -> Report:
    """The metrics, files and figures of a design."""
    whole = Voxels.of(spec.regions)
    spins, pulse = spec.spins(whole), _Pulse.of(spec, design.weights, design.k)
    flips, before = pulse.flips_deg(spins), _circular_pulse(spec, whole).flips_deg(spins)
    is_water = spec.lines[1] > 0
    by_line, before_by_line = flips.reshape(len(is_water), -1), before.reshape(len(is_water), -1)
    water, water_before = by_line[is_water].mean(axis=0), before_by_line[is_water].mean(axis=0)

    used = spec.budget.measure(pulse.rf_ut, spec.sample_share)
    slew = np.abs(np.diff(pulse.gradient_mt_per_m, axis=0, prepend=0, append=0)).max() / (1e3 * spec.dt_s)
    used["gradient"] = Use(float(np.abs(pulse.gradient_mt_per_m).max()), spec.max_gradient_mt_per_m)
    used["slew"] = Use(float(slew), spec.max_slew_t_per_m_per_s)
    power, error = float(np.sum(np.abs(design.weights) ** 2)), _mean_square_error(spec, spins, flips)
    idle = spins.weight @ spins.target**2
    metrics = uniformity(water / spec.flip_deg) | {
        "nrmse": np.sqrt(error / idle),
        "power": power,
        "power_weight": spec.weight_of_power,
        "cost": error + spec.weight_of_power * power,
        "mean_flip_deg": water.mean(),
        "duration_ms": 1e3 * len(pulse.rf_ut) * spec.dt_s,
        "peak_rf_ut": np.abs(pulse.rf_ut).max(),
        "energy_ut2_ms": 1e3 * spec.dt_s * np.sum(np.abs(pulse.rf_ut) ** 2),
        "circular_nrmse": np.sqrt(_mean_square_error(spec, spins, before) / idle),
        "starts": len(start_costs),
        "fraction_of_limit": {name: use.fraction for name, use in used.items()},
    }
    maps, rows = {"flip_deg": water}, {"Before": water_before, "After": water}
    if not is_water.all():
        maps["fat_flip_deg"] = fat = by_line[~is_water].max(axis=0)
        rows |= {"Fat before": before_by_line[~is_water].max(axis=0), "Fat after": fat}
        metrics |= {"mean_fat_flip_deg": fat.mean(), "max_fat_flip_deg": fat.max()}
    if subjects := whole.by_subject(water / spec.flip_deg):
        metrics["subjects"] = subjects

    arrays: dict[str, Any] = vars(pulse) | {
        "dt_s": np.array(spec.dt_s),
        "weights": design.weights,
        "k_per_m": design.k,
    }
    data = {"pulse.npz": arrays, "fields.npz": whole.named_maps(maps)}
    warnings = [warning for region in spec.regions for warning in region.warnings]
    warnings += spec.budget.warnings + whole.field_warnings(water / spec.flip_deg, "flip angle")
    if spec.fat_hz and not spec.flyback:
        warnings.append(
            "Without flyback, fat is excited towards the edges of the slice. The metrics are for its centre; "
            "see the profiles."
        )
    places = [
        (n + 1, *design.k[n] + 0.0, np.sum(np.abs(design.weights[n]) ** 2)) for n in range(len(design.k))
    ]
    tables = [
        *limit_tables(used),
        *record_tables("Subjects", subjects),
        Table("Subpulses", ["Subpulse", "kx (1/m)", "ky (1/m)", "kz (1/m)", "Power"], places),
    ]
    label, plain = "Flip angle (degrees)", "one subpulse" if is_water.all() else "a binomial pulse"
    caption = (
        f"Before is {plain} in the circularly polarised mode, at its best amplitude whatever the limits."
    )
    summary = (
        "The polar plot has a dot for each subpulse of each numbered channel. If only one start ends near "
        "the lowest cost, more starts may find a better pulse."
    )
    span = (0 if spec.fat_hz else 0.5 * spec.flip_deg, 1.5 * spec.flip_deg)
    images = {name: whole.images(values) for name, values in rows.items()}
    pictures = [
        *map_pictures(spec.regions, images, label, span, caption),
        summary_picture(water_before, water, label, design.weights, start_costs, summary),
        _waveform_picture(pulse),
        _profile_picture(spec, pulse, whole),
        *limit_pictures(used),
    ]
    return Report(metrics, data, pictures, tables, warnings, failure=broken_limits(used))


def _mean_square_error(spec: PtxSpec, spins: Spins, flips_deg: FloatArray) -> float:
    return float(spins.weight @ (flips_deg / spec.flip_deg - spins.target) ** 2)


def _circular_pulse(spec: PtxSpec, whole: Voxels) -> _Pulse:
    count, mode = spec.train.count, whole.circular_mode()
    shares = comb(count - 1, np.arange(count)) / 2 ** (count - 1) if spec.fat_hz else np.eye(count)[-1]
    shares = shares * np.exp(-2j * np.pi * np.mean(spec.water_hz or 0.0) * spec.train.times)
    scale = best_scale(np.abs(whole.b1() @ mode), 1.0, 0.0)
    return _Pulse.of(spec, np.outer(scale * shares, mode), np.zeros((count, 3)))


def _waveform_picture(pulse: _Pulse) -> Picture:
    figure = new_figure(5.4, layout=None)
    times = 1e3 * pulse.dt_s * np.arange(-1, len(pulse.rf_ut) + 1)
    panels = {
        "RF (µT)": np.abs(pulse.rf_ut),
        "Gz (mT/m)": pulse.gradient_mt_per_m[:, 2:],
        "Gx, Gy (mT/m)": pulse.gradient_mt_per_m[:, :2],
    }
    for row, (label, values) in enumerate(panels.items()):
        axes = plot_axes(figure, (0.08, 0.73 - 0.32 * row, 0.9, 0.25), "Time (ms)" * (row == 2), label)
        axes.plot(times, np.pad(values, ((1, 1), (0, 0))), drawstyle="steps-post", linewidth=1.1)
    caption = (
        "The RF amplitude of each channel, and the gradients along the maps' axes: x is blue and y orange."
    )
    return Picture("waveforms", "Waveforms", caption, figure)


def _profile_picture(spec: PtxSpec, pulse: _Pulse, whole: Voxels) -> Picture:
    figure = new_figure(3.0, layout=None)
    spins, (frequencies, targets, _) = spec.spins(whole.sample(_PROFILE_VOXELS)), spec.lines
    first_line = np.arange(len(spins.target)) < len(spins.target) // len(targets)
    width = 0.41 if spec.slice_thickness_mm else 0.9
    axes = plot_axes(figure, (0.08, 0.17, width, 0.79), "Frequency (Hz)", "Flip angle (degrees)")
    sweep = np.linspace(frequencies.min() - 400, frequencies.max() + 400, _PROFILE_POINTS)
    curves = np.array(
        [pulse.flips_deg(spins, detuning=hertz - frequencies[0])[first_line] for hertz in sweep]
    )
    _draw_band(axes, sweep, curves, RESULT)
    for frequency in frequencies:
        axes.axvline(frequency, color=BASELINE, linestyle=":")
    axes.set_ylim(bottom=0)
    caption = "The mean and range of the flip angle over a sample of voxels, against frequency"
    if spec.slice_thickness_mm:
        axes = plot_axes(figure, (0.57, 0.17, width, 0.79), "Distance from the slice's centre (mm)", "")
        depths = spec.slice_thickness_mm * np.linspace(-2, 2, _PROFILE_POINTS)
        curves = np.array([pulse.flips_deg(spins, depth / 1e3) for depth in depths])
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
