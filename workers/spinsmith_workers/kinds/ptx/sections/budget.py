"""Limits as arrays: handed to a search, measured on what is written, and reported."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_kernels.pulse.analysis.check import Check, ceiling
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.report import Table

Convention = Literal["direct", "transposed", "both"]
Forms = dict[str, tuple[ComplexArray, float]]
"""The matrices and the maximum of each quadratic limit."""

_ROUND_OFF = 1e-9
_FORMULAS = {"direct": "w^H Q w", "transposed": "w^H Q^T w"}


@dataclass(frozen=True, eq=False)
class Budget:
    """A spec's limits. `in_doubt` says that matrices came from a file, whose convention cannot be told."""

    amplitude: FloatArray
    forms: Forms
    convention: Convention = "direct"
    in_doubt: bool = False
    warnings: list[str] = field(default_factory=list)

    def drive_limits(self, peak: float = 1.0, mean_square: float = 1.0) -> DriveLimits:
        """The limits on weights, if a weight of one plays at that peak and adds that mean square."""
        scaled = [matrices * (mean_square / most) for matrices, most in self.forms.values()]
        matrices = np.concatenate([DriveLimits.none(len(self.amplitude)).matrices, *scaled])
        transposed = matrices.swapaxes(1, 2)
        if self.convention == "both":
            matrices = np.concatenate([matrices, transposed[np.any(transposed != matrices, axis=(1, 2))]])
        return DriveLimits(self.amplitude / peak, transposed if self.convention == "transposed" else matrices)

    def measure(self, samples: ComplexArray, share: float = 1.0) -> list[Check]:
        """The use of each limit by `samples` (samples, channels), each lasting that `share` of the time."""
        used = []
        if np.isfinite(self.amplitude).all():
            peaks = np.abs(samples).max(axis=0)
            worst = np.argmax(peaks / self.amplitude)
            used.append(ceiling("channel_amplitude", peaks[worst], float(self.amplitude[worst])))
        products = share * samples.conj().T @ samples
        for name, (matrices, most) in self.forms.items():
            values = {
                convention: float(np.tensordot(matrices, each).real.max())
                for convention, each in (("direct", products), ("transposed", products.T))
            }
            value = max(values.values()) if self.convention == "both" else values[self.convention]
            used.append(ceiling(name, value, most, **{} if name == "total_power" else values))
        return used

    def doubts(self, used: list[Check]) -> list[str]:
        """A warning if the convention that was not chosen puts a design over a limit."""
        other = "direct" if self.convention == "transposed" else "transposed"
        over = [
            f"{use.name} is {use.readings[other] / use.limit:.0%} of its limit"
            for use in used
            if use.readings.get(other, 0) > (1 + _ROUND_OFF) * use.limit
        ]
        if not over or not self.in_doubt or self.convention == "both":
            return []
        return [
            f"SAR was kept to its limits as {_FORMULAS[self.convention]}. If your matrices mean "
            f"{_FORMULAS[other]}, {' and '.join(over)}. Unless you are sure, set limits.sar_convention to both."
        ]


def gradient_checks(
    pulse: Waveform, axes: FloatArray | None, most_mt_per_m: float, most_slew: float
) -> list[Check]:
    """A pulse's gradients on the scanner's axes, onto which `axes` turns them."""
    gradient, slew = pulse.gradient_peaks(axes)
    return [
        ceiling("gradient", 1e3 * gradient, most_mt_per_m),
        ceiling("slew", slew, most_slew),
    ]


def broken_limits(used: list[Check]) -> str | None:
    """What a failed job says, or None if every limit is kept."""
    broken = [use for use in used if not use.ratio <= 1 + _ROUND_OFF]
    return "; ".join(f"{u.name} is {u.value:.6g}, above its limit of {u.limit:.6g}" for u in broken) or None


def limit_metrics(used: list[Check]) -> dict[str, Any]:
    """The share of each limit that is used, and the SAR under each convention."""
    sar = {use.name: use.readings | {"limit": use.limit} for use in used if use.readings}
    return {"fraction_of_limit": {use.name: use.ratio for use in used}, "sar": sar}


def limit_tables(used: list[Check]) -> list[Table]:
    """The report's table of limits, if there are any."""
    formulas = _FORMULAS if any(use.readings for use in used) else {}
    header = ["Limit", "Value", "Allowed", "Used (%)", *(f"As {text}" for text in formulas.values())]
    rows = [
        (use.name, use.value, use.limit, 100 * use.ratio, *(use.readings.get(key, "") for key in formulas))
        for use in used
    ]
    return [Table("Limits", header, rows)] if rows else []
