"""The names and units of the metrics that this family's kinds share."""

import math

from spinsmith_kernels.base.constants import fat_hz
from spinsmith_workers.sections.scanner import Scanner

BODY_METRICS = {
    "power_100ut2_ms": ("RF power", "100 µT² ms"),
    "peak_b1_ut": ("Peak B1", "µT"),
    "mean_flip_deg": ("Mean flip angle in the slices' central half", "°"),
    "flip_error": ("Error of the mean flip angle, as a share", ""),
    "width_error": ("Error of the slice width, as a share", ""),
    "ghost": ("Ghost: highest signal outside the slices", ""),
    "leakage": ("Leakage: Mz lost outside over inside", ""),
    "phase_loss": ("Signal lost to the phase across a slice", ""),
    "off_resonance_loss": ("Signal lost off resonance", ""),
    "off_resonance_edge_error": ("Error at the slices' edges off resonance", ""),
    "b1_loss": ("Signal lost if B1 is 10% off", ""),
    "amplifier_loss": ("Signal lost through the amplifier", ""),
    "amplifier_ghost": ("Highest ghost through the amplifier", ""),
    "rf_centre_ms": ("RF centre, from the start", "ms"),
    "isodelay_ms": ("Isodelay, from the RF centre to the end", "ms"),
    "fat_shift_mm": ("Shift of the innermost slice for fat", "mm"),
    "fat_signal": ("Signal of fat over that of water", ""),
}
COMPARED = (
    "power_100ut2_ms",
    "peak_b1_ut",
    "leakage",
    "ghost",
    "off_resonance_loss",
    "b1_loss",
    "amplifier_loss",
)
PULSE_METRICS = (
    BODY_METRICS
    | {
        f"conventional_{key}": (f"{BODY_METRICS[key][0]}: conventional pulse", BODY_METRICS[key][1])
        for key in COMPARED
    }
    | {
        "conventional_feasible": ("The conventional pulse keeps all limits", ""),
        "duration_ms": ("Duration", "ms"),
        "bandwidth_hz": ("Bandwidth, at half of the ideal signal", "Hz"),
        "samples": ("Samples", ""),
        "peak_gradient_mt_per_m": ("Peak gradient", "mT/m"),
        "peak_slew_t_per_m_per_s": ("Peak slew rate", "T/m/s"),
        "rephasing_area_mt_ms_per_m": ("Gradient area to play after an excitation", "mT ms/m"),
    }
)
ECHO_METRICS = {
    "first_echo": ("First echo of the weakest band, over the ideal", ""),
    "last_echo": ("Last echo of the weakest band, over the ideal", ""),
    "band_spread": ("Largest difference between the bands' echoes, as a share", ""),
    "cpmg_error_deg": ("Largest departure from the CPMG phase", "°"),
    "echoes": ("Echoes", ""),
    "echo_spacing_ms": ("Echo spacing, and time of the first echo", "ms"),
    "readout_window_ms": ("Room for a readout around each echo", "ms"),
    "echo_off_resonance": ("Weakest echo off resonance", ""),
    "echo_with_b1_error": ("Weakest echo if B1 is 10% off", ""),
    "echo_with_delay": ("Weakest echo with a gradient delay of 2 µs", ""),
    "echo_through_amplifier": ("Weakest echo through the amplifier", ""),
}
OF_REFOCUSING = (
    *("power_100ut2_ms", "duration_ms", "peak_b1_ut", "peak_gradient_mt_per_m", "mean_flip_deg"),
    *("rf_centre_ms", "ghost", "leakage", "fat_shift_mm"),
)
"""The metrics that a designed pair has for its refocusing pulse too, with `refocusing_` before their keys."""


def of_refocusing(*keys: str) -> dict[str, tuple[str, str]]:
    """The names and units of some of those."""
    return {
        f"refocusing_{key}": (f"{PULSE_METRICS[key][0]}: refocusing pulse", PULSE_METRICS[key][1])
        for key in keys
    }


def fat_offset_hz(scanner: Scanner, gamma: float) -> float:
    """How far fat is off resonance."""
    return fat_hz(scanner.field_strength_t, gamma / math.tau)
