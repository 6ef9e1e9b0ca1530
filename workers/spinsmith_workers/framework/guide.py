"""What a kind tells people about itself: its form, its metrics in plain words, and the jobs it leads to."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

UNITS = {
    "t_per_m_per_s": "T/m/s",
    "mt_per_m": "mT/m",
    "mhz_per_t": "MHz/T",
    "ut_per_v": "µT/V",
    "w_per_kg": "W/kg",
    "rad_per_m": "rad/m",
    "percent": "%",
    "deg": "°",
    "rad": "rad",
    "us": "µs",
    "ms": "ms",
    "s": "s",
    "khz": "kHz",
    "hz": "Hz",
    "ut": "µT",
    "t": "T",
    "mm": "mm",
    "px": "pixels",
    "db": "dB",
    "ppm": "ppm",
    "v": "V",
    "w": "W",
}
"""By the ending of a key. Of two endings that both fit, the longer comes first."""
_CAPITALS = {"adc", "b0", "b1", "fov", "nmse", "nrmse", "rf", "rms", "sar", "snr", "t1", "t2", "te", "tr"}
_PROBLEM = (
    *("scanner", "system_file", "default_mode", "limits", "max_gradient_mt_per_m", "max_slew_t_per_m_per_s"),
    *("b1_unit", "target", "excitation", "slice_axis", "tr_ms", "water_hz", "fat_hz", "fat_weight"),
    *("pulse_type", "flip_deg", "slice_centres_mm", "slice_thickness_mm", "safeguards", "tissue"),
)
"""The hardware, and what was wanted of it. The subject's maps and the settings of a search are not among them."""


@dataclass(frozen=True)
class Metric:
    """One value of a result, with its key in `metrics`, its plain name and its unit."""

    key: str
    name: str
    unit: str
    value: bool | int | float | str | None

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


@dataclass(frozen=True)
class FollowUp:
    """A job that a result leads to, which the dashboard offers as a button."""

    label: str
    spec: Mapping[str, Any]
    """The new job's spec. Each `{"file": NAME}` in it is one of the result's files."""
    asks: Sequence[str] = ()
    """The fields that the user has to fill in, such as `kspace`."""
    carries: Sequence[str] = _PROBLEM
    """The fields that the new job takes over from this one, where both kinds have them."""


@dataclass(frozen=True)
class Guide:
    """All of it is optional, and none of it changes a result."""

    title: str = ""
    """Such as "RF shim". By default, the kind's name."""
    method: str = ""
    """A few sentences for the report: how the result was found and checked, with the paper if there is one."""
    first: Sequence[str] = ()
    """The dotted paths of the fields that open the form. By default, the required ones and the example's."""
    metrics: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """Each metric's name and unit, the most telling first. Any other is named after its key.

    List all or none: a campaign can be ranked only by those listed.
    """
    follow_ups: Sequence[FollowUp] = ()

    def named(self, metrics: Mapping[str, Any]) -> list[Metric]:
        """Those of a result's metrics that are single values, the most telling first."""
        keys = dict.fromkeys(key for key in (*self.metrics, *metrics) if key in metrics)
        single = (key for key in keys if not isinstance(metrics[key], dict | list))
        return [Metric(key, *(self.metrics.get(key) or plain_name(key)), metrics[key]) for key in single]


def plain_name(key: str) -> tuple[str, str]:
    """The words and the unit in a key: `max_b1_ut` gives "Max B1" and "µT".

    An ending after a lone digit or after `per` is not the value's unit: `within_1_percent`, `cycles_per_mm`.
    """
    ending = next((ending for ending in UNITS if re.search(rf"(?<!_\d)(?<!_per)_{ending}$", key)), None)
    stem = key.removesuffix(f"_{ending}") if ending else key
    words = " ".join(
        word.upper() if word in _CAPITALS else word
        for word in stem.replace("kspace", "k-space").replace(".", ", ").replace("_", " ").split(" ")
    )
    return words[:1].upper() + words[1:], UNITS[ending] if ending else ""
