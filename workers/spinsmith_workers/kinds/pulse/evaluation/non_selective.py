"""The report on a pulse without a gradient, whose profile lies along frequency."""

import math
from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.analysis.body import full_width
from spinsmith_kernels.pulse.analysis.diagnostics import relaxed_signal, signal_at
from spinsmith_kernels.pulse.analysis.identification import Identity, against_frequency, centre_of, flips_at
from spinsmith_kernels.pulse.problem import DesignProblem, PulseLimits, Purpose, usual_target
from spinsmith_kernels.pulse.safeguards import default_flip_error
from spinsmith_kernels.pulse.waveform import Condition, Pulse
from spinsmith_workers.framework.figures import BASELINE, RESULT, SERIES, new_figure
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.pulse.assessment.figures import SIGNALS
from spinsmith_workers.kinds.pulse.assessment.metrics import COMPARED, PULSE_METRICS, fat_offset_hz
from spinsmith_workers.kinds.pulse.evaluation.spec import PulseEvaluationSpec
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S

_SCALES = np.linspace(0, 2, 101)
_ENOUGH = 0.95


def _figures(
    spec: PulseEvaluationSpec, problem: DesignProblem, pulse: Pulse, hertz: FloatArray
) -> dict[str, float]:
    """For a pulse `against_frequency`, at frequencies around the middle of its band."""
    middle, offset = hertz[hertz.size // 2], spec.safeguards.off_resonance_hz
    by_b1 = np.array(
        [signal_at(problem, pulse, np.array([middle]), Condition(scale))[0] for scale in _SCALES]
    )
    short = np.flatnonzero(by_b1[_SCALES <= 1] < _ENOUGH)[-1]
    rising = slice(short, short + 2)
    low, high, fat = signal_at(
        problem,
        pulse,
        np.array([middle - offset, middle + offset, fat_offset_hz(spec.scanner, problem.gamma)]),
    )
    return {
        "power_100ut2_ms": pulse.energy_t2_s / POWER_UNIT_T2_S,
        "peak_b1_ut": 1e6 * np.abs(pulse.rf_t).max(),
        "bandwidth_hz": full_width(hertz, signal_at(problem, pulse, hertz)),
        "off_resonance_loss": max(1 - min(low, high), 0.0),
        "b1_loss": max(1 - np.interp([0.9, 1.1], _SCALES, by_b1).min(), 0.0),
        "least_b1_scale": np.interp(_ENOUGH, by_b1[rising], _SCALES[rising])
        if _SCALES[short] < 1
        else math.nan,
        "fat_signal": fat,
    }


def report(spec: PulseEvaluationSpec, pulse: Pulse, identity: Identity, purpose: Purpose) -> Report:
    """Beside a hard pulse of the same duration and flip angle."""
    gamma, middle = math.tau * spec.scanner.gamma, identity.centres[0]
    flip = math.radians(spec.flip_deg) if spec.flip_deg else identity.flip_rad
    flip = min(flip, math.radians(175)) if purpose == "excitation" else flip
    width = np.nan_to_num(identity.flip_width, nan=4 / pulse.duration_s)
    # Only the target's signal and gamma are used, and hertz take the place of metres.
    unlimited = PulseLimits(math.inf, -math.inf, math.inf, math.inf)
    problem = DesignProblem(
        usual_target([middle], width, purpose, flip), unlimited, pulse.dt_s, pulse.samples, gamma=gamma
    )
    own, hertz = against_frequency(pulse, gamma), middle + np.linspace(-2, 2, 801) * width
    carrier = np.exp(-1j * math.tau * middle * pulse.dt_s * np.arange(pulse.samples))
    hard = replace(own, rf_t=flip / (gamma * pulse.duration_s) * carrier)
    found, other = (_figures(spec, problem, each, hertz) for each in (own, hard))
    spectrum = flips_at(own, hertz, gamma, Condition(b1_scale=1e-3))
    centre = centre_of(pulse, identity, purpose, gamma)
    metrics = found | {f"conventional_{key}": other[key] for key in COMPARED if key in other}
    metrics |= {
        "nominal_bandwidth_hz": full_width(hertz, spectrum / max(spectrum[hertz.size // 2], 1e-300)),
        "centre_frequency_hz": middle,
        "rf_centre_ms": 1e3 * centre,
        "isodelay_ms": 1e3 * (pulse.duration_s - centre),
    }
    names = PULSE_METRICS | {"least_b1_scale": ("Least B1 for 95% of the signal, as a share", "")}
    rows = [
        (names[key][0] + f" ({names[key][1]})" * bool(names[key][1]), found[key], other[key]) for key in found
    ]
    table = Table("Against a hard pulse of the same duration", ["Figure", "Your pulse", "Hard pulse"], rows)

    warnings, limits = [], spec.safeguards
    if found["off_resonance_loss"] > (limits.max_off_resonance_loss or math.inf):
        warnings.append(
            f"At {limits.off_resonance_hz:g} Hz from the middle of its band, the pulse loses "
            f"{found['off_resonance_loss']:.1%} of its signal (safeguards.max_off_resonance_loss)."
        )
    stated = limits.max_flip_error if "max_flip_error" in limits.model_fields_set else None
    if abs(identity.flip_rad / flip - 1) > (stated or default_flip_error(flip)):
        warnings.append(
            f"The flip angle is {math.degrees(identity.flip_rad):.4g}° for {math.degrees(flip):.4g}°."
        )
    profile = {"frequency_hz": hertz, "signal": signal_at(problem, own, hertz)}
    return Report(
        metrics, {"profile.npz": profile}, [_picture(spec, problem, own, hard, hertz)], [table], warnings
    )


def _picture(
    spec: PulseEvaluationSpec, problem: DesignProblem, pulse: Pulse, hard: Pulse, hertz: FloatArray
) -> Picture:
    figure, label = new_figure(6.0), f"{SIGNALS[problem.target.purpose]} / ideal"
    (rf, by_frequency), (by_b1, both) = figure.subplots(2, 2)
    time_ms, size = (np.arange(pulse.samples) + 0.5) * pulse.dt_s * 1e3, 1e6 * np.abs(pulse.rf_t)
    rf.fill_between(time_ms, -size, size, color="#e4e6ea", label="±magnitude")
    rf.plot(time_ms, 1e6 * pulse.rf_t.real, color=RESULT, lw=0.8, label="real")
    rf.plot(time_ms, 1e6 * pulse.rf_t.imag, color=SERIES[1], lw=0.8, label="imaginary")
    rf.set(xlabel="time (ms)", ylabel="B1 (µT)")
    few = hertz[::5]
    for each, name, colour in (hard, "hard pulse", BASELINE), (pulse, "your pulse", RESULT):
        grid = np.array([signal_at(problem, each, few, Condition(scale)) for scale in _SCALES])
        by_frequency.plot(hertz, signal_at(problem, each, hertz), color=colour, label=name)
        by_b1.plot(_SCALES, grid[:, few.size // 2], color=colour)
    relaxed = relaxed_signal(problem, pulse, few, 1e-3 * spec.tissue.t1_ms, 1e-3 * spec.tissue.t2_ms)
    by_frequency.plot(few, relaxed, color=RESULT, linestyle=":", label="with relaxation")
    by_frequency.set(xlabel="off-resonance (Hz)", ylabel=label)
    by_b1.set(xlabel="B1 scale", ylabel=label)
    shown = both.imshow(grid, origin="lower", aspect="auto", extent=(few[0], few[-1], 0, _SCALES[-1]), vmin=0)
    both.set(xlabel="off-resonance (Hz)", ylabel="B1 scale")
    figure.colorbar(shown, ax=both, label=label, pad=0.01)
    for axes in rf, by_frequency:
        axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97), columnspacing=1, borderpad=0)
    caption = (
        f"An adiabatic pulse keeps its signal above some B1. Relaxation is for T1 = {spec.tissue.t1_ms:g} ms "
        f"and T2 = {spec.tissue.t2_ms:g} ms."
    )
    return Picture("response", "Response to frequency and B1", caption, figure)
