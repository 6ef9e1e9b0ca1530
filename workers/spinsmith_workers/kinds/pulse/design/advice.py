"""What a design has to say for itself: why it failed, what would do, and where it is weak."""

import math

from spinsmith_kernels.pulse.analysis.check import Check
from spinsmith_kernels.pulse.design.search import SearchState
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.kinds.pulse.assessment.scoring import describe_miss
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec

_ROOM = 1.04
"""Over the least duration or peak that was found, so that a search for least power finds its way there."""
_GOALS = {
    "duration": ("sufficient_duration_ms", "max_duration_ms", 1e3),
    "peak": ("sufficient_b1_ut", "scanner.max_b1_ut", 1e6),
}


def sufficient(state: SearchState) -> dict[str, float]:
    """The metrics of the advice, rounded up to three digits."""
    metrics = {}
    for goal, value in state.advice.items():
        key, _, scale = _GOALS[goal]
        unit = 10.0 ** (math.floor(math.log10(_ROOM * scale * value)) - 2)
        metrics[key] = float(f"{math.ceil(_ROOM * scale * value / unit) * unit:.3g}")
    return metrics


def _what_would_do(state: SearchState) -> str:
    values = sufficient(state)
    options = " or ".join(f"{field}: {values[key]:g}" for key, field, _ in _GOALS.values() if key in values)
    return options and f"It can be done with {options}."


def failure(state: SearchState, checks: list[Check]) -> str | None:
    """What a failed design says, or None if all its checks hold."""
    missed = sorted((check for check in checks if not check.holds), key=lambda check: -check.ratio)
    if not missed:
        return None
    mend = (
        _what_would_do(state) or "Allow more time or power, widen the slices' flanks, or loosen these limits."
    )
    if state.advice and "peak" not in state.advice:
        mend += " No higher peak was found to be enough by itself."
    return f"No pulse was found within all limits. {mend} The closest misses {'; '.join(map(describe_miss, missed))}."


def warnings(
    spec: PulseSpec,
    state: SearchState,
    pulse: Pulse,
    weak: dict[str, str],
    ghosts: list[tuple[float, float]],
    relaxed: list[str],
) -> list[str]:
    """Given the pulse's weaknesses in a body, its ghost slices, and the safeguards that gave way."""
    found = []
    if relaxed:
        mend = _what_would_do(state) or "No duration or peak was found that keeps them all."
        found.append(
            f"The limits leave no room for these safeguards, which gave way: {', '.join(relaxed)}. {mend}"
        )
    if ghosts:
        nearest = min(abs(z) for z, _ in ghosts) * 1e3
        found.append(
            f"Ghost slices: {len(ghosts)} beyond the field of view, the nearest at {nearest:.1f} mm, "
            f"with up to {max(signal for _, signal in ghosts):.0%} of a slice's signal. "
            "If tissue lies there, raise guard_mm."
        )
    found += [sentence for name, sentence in weak.items() if not (ghosts and name == "ghost")]
    if spec.preset == "paper" and weak:
        found.append(
            "The preset paper asks only what the spec states. With preset: scanner, these are held too."
        )
    if not state.is_free_form and (
        spec.solver != "augmented-lagrangian" or spec.start in ("pins", "multipins")
    ):
        found.append(
            "The paper's solvers and the PINS starts work on free-form pulses, and this pulse is a smooth one. "
            "To use them, set preset: paper."
        )
    steps = pulse.dt_s * 1e6 / spec.gradient_raster_us
    steps = 1 / steps if steps < 1 and not state.is_free_form else steps
    if abs(steps - round(steps)) > 1e-6 * steps:
        found.append(
            f"The time step of {pulse.dt_s * 1e6:.6g} us is off the gradient raster of "
            f"{spec.gradient_raster_us:g} us, so an export has to resample the pulse. "
            "Give max_duration_ms in place of n_t and dt_s."
        )
    return found
