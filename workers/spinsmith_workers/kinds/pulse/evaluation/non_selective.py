"""The report on a pulse without a gradient, whose profile lies along frequency."""

import math
from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import BASELINE, RESULT, SERIES, new_figure
from spinsmith_kernels.pulse.analysis.bands import B1_SCALES, spectral_figures
from spinsmith_kernels.pulse.analysis.body import full_width
from spinsmith_kernels.pulse.analysis.diagnostics import relaxed_signal, signal_at
from spinsmith_kernels.pulse.analysis.identification import (
    LARGEST_REFOCUSING_RAD,
    against_frequency,
    centre_of,
    flips_at,
)
from spinsmith_kernels.pulse.analysis.inference import judged_flip
from spinsmith_kernels.pulse.problem import DesignProblem, PulseLimits, usual_target
from spinsmith_kernels.pulse.safeguards import default_flip_error
from spinsmith_kernels.pulse.waveform import Condition, Pulse
from spinsmith_workers.formats.pulseq.sense import FILE, KERNELS, carrier, converted
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.pulse.assessment.figures import SIGNALS
from spinsmith_workers.kinds.pulse.assessment.metrics import COMPARED, PULSE_METRICS, fat_offset_hz
from spinsmith_workers.kinds.pulse.evaluation.bands import Bands
from spinsmith_workers.kinds.pulse.evaluation.spec import PulseEvaluationSpec
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S

_FAINT = 1e-6
"""Of the B1: a small tip even for seconds of saturation."""


def _figures(
    spec: PulseEvaluationSpec, problem: DesignProblem, pulse: Pulse, hertz: FloatArray
) -> dict[str, float]:
    fat_hz = fat_offset_hz(spec.scanner, problem.gamma) - spec.waveforms.frame_hz
    own = {
        "power_100ut2_ms": pulse.energy_t2_s / POWER_UNIT_T2_S,
        "peak_b1_ut": 1e6 * np.abs(pulse.rf_t).max(),
    }
    return own | spectral_figures(problem, pulse, hertz, spec.safeguards.off_resonance_hz, fat_hz)


def report(spec: PulseEvaluationSpec, bands: Bands) -> Report:
    """On the first band, beside a hard pulse of the same duration and flip angle."""
    pulse, identity, purpose, gamma = bands.pulse, bands.identity, bands.purpose, bands.gamma
    middle, meant = identity.centres[0], math.radians(spec.flip_deg) if spec.flip_deg else identity.flip_rad
    flip, hertz = judged_flip(meant, purpose), bands.around(identity.bands[0])
    # Only the target's signal and gamma are used, and hertz take the place of metres.
    unlimited = PulseLimits(math.inf, -math.inf, math.inf, math.inf)
    problem = DesignProblem(
        usual_target([middle], np.ptp(hertz) / 4, purpose, flip),
        unlimited,
        pulse.dt_s,
        pulse.samples,
        gamma=gamma,
    )
    own = against_frequency(pulse, gamma)
    turning = carrier(middle * pulse.dt_s * np.arange(pulse.samples), KERNELS)
    hard = replace(own, rf_t=meant / (gamma * pulse.duration_s) * turning)
    found, other = (_figures(spec, problem, each, hertz) for each in (own, hard))
    if identity.flip_rad > LARGEST_REFOCUSING_RAD:
        found["bandwidth_hz"] = bands.widths[0]
    near = middle + np.linspace(-2, 2, hertz.size) * bands.rough_width(identity.bands[0])
    spectrum = flips_at(own, near, gamma, Condition(b1_scale=_FAINT))
    centre = centre_of(pulse, identity, purpose, gamma)
    metrics = found | {f"conventional_{key}": other[key] for key in COMPARED if key in other}
    metrics |= {
        "nominal_bandwidth_hz": full_width(near, spectrum / max(spectrum[hertz.size // 2], 1e-300)),
        "centre_frequency_hz": middle + bands.frame_hz,
        "rf_centre_ms": 1e3 * centre,
        "isodelay_ms": 1e3 * (pulse.duration_s - centre),
    }
    names = PULSE_METRICS | {"least_b1_scale": ("Least B1 for 95% of the signal, as a share", "")}
    rows = [
        (names[key][0] + f" ({names[key][1]})" * bool(names[key][1]), found[key], other[key]) for key in found
    ]
    table = Table("Against a hard pulse of the same duration", ["Figure", "Your pulse", "Hard pulse"], rows)

    warnings, remarks, limits = list[str](), list[str](), spec.safeguards
    if found["off_resonance_loss"] > (limits.max_off_resonance_loss or math.inf):
        # A narrow band is the purpose of many such pulses, so the limit counts only if it was asked for.
        asked = {"max_off_resonance_loss", "off_resonance_hz"} & limits.model_fields_set
        (warnings if asked else remarks).append(
            f"At {limits.off_resonance_hz:g} Hz from the middle of its band, the pulse loses "
            f"{found['off_resonance_loss']:.1%} of its signal (safeguards.max_off_resonance_loss)."
        )
    stated = limits.max_flip_error if "max_flip_error" in limits.model_fields_set else None
    if abs(identity.flip_rad / meant - 1) > (stated or default_flip_error(flip)):
        warnings.append(
            f"The flip angle is {math.degrees(identity.flip_rad):.4g}° for {math.degrees(meant):.4g}°."
        )
    profile = {"frequency_hz": bands.grid + bands.frame_hz, "signal": signal_at(problem, own, bands.grid)}
    pictures = [_picture(spec, problem, own, hard, hertz)]
    return Report(metrics, {"profile.npz": profile}, pictures, [table], warnings, remarks=remarks)


def _picture(
    spec: PulseEvaluationSpec, problem: DesignProblem, pulse: Pulse, hard: Pulse, hertz: FloatArray
) -> Picture:
    figure, label = new_figure(6.0), f"{SIGNALS[problem.target.purpose]} / ideal"
    (rf, by_frequency), (by_b1, both) = figure.subplots(2, 2)
    time_ms, size = (np.arange(pulse.samples) + 0.5) * pulse.dt_s * 1e3, 1e6 * np.abs(pulse.rf_t)
    written = 1e6 * converted(pulse.rf_t, KERNELS, FILE)
    rf.fill_between(time_ms, -size, size, color="#e4e6ea", label="±magnitude")
    rf.plot(time_ms, written.real, color=RESULT, lw=0.8, label="real")
    rf.plot(time_ms, written.imag, color=SERIES[1], lw=0.8, label="imaginary")
    rf.set(xlabel="time (ms)", ylabel="B1 (µT)")
    few, frame = hertz[::5], spec.waveforms.frame_hz
    for each, name, colour in (hard, "hard pulse", BASELINE), (pulse, "your pulse", RESULT):
        grid = np.array([signal_at(problem, each, few, Condition(scale)) for scale in B1_SCALES])
        by_frequency.plot(frame + hertz, signal_at(problem, each, hertz), color=colour, label=name)
        by_b1.plot(B1_SCALES, grid[:, few.size // 2], color=colour)
    relaxed = relaxed_signal(problem, pulse, few, 1e-3 * spec.tissue.t1_ms, 1e-3 * spec.tissue.t2_ms)
    by_frequency.plot(frame + few, relaxed, color=RESULT, linestyle=":", label="with relaxation")
    by_frequency.set(xlabel="off-resonance (Hz)", ylabel=label)
    by_b1.set(xlabel="B1 scale", ylabel=label)
    extent = frame + few[0], frame + few[-1], 0, B1_SCALES[-1]
    shown = both.imshow(grid, origin="lower", aspect="auto", extent=extent, vmin=0)
    both.set(xlabel="off-resonance (Hz)", ylabel="B1 scale")
    figure.colorbar(shown, ax=both, label=label, pad=0.01)
    for axes in by_frequency, both:
        axes.locator_params(axis="x", nbins=5)
    for axes in rf, by_frequency:
        axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97), columnspacing=1, borderpad=0)
    caption = (
        f"An adiabatic pulse keeps its signal above some B1. Relaxation is for T1 = {spec.tissue.t1_ms:g} ms "
        f"and T2 = {spec.tissue.t2_ms:g} ms."
    )
    return Picture("response", "Response to frequency and B1", caption, figure)
