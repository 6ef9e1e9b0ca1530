"""Limits as arrays: handed to a search, measured on what is written, and reported."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_workers.framework.report import Table

Convention = Literal["direct", "transposed", "both"]
Forms = dict[str, tuple[ComplexArray, float]]
"""The matrices and the maximum of each quadratic limit."""

_ROUND_OFF = 1e-9
_FORMULAS = {"direct": "w^H Q w", "transposed": "w^H Q^T w"}


@dataclass(frozen=True)
class Use:
    """How much of a limit a design takes. For SAR, `by_convention` has the value under each."""

    value: float
    most: float
    by_convention: dict[str, float] = field(default_factory=dict)

    @property
    def fraction(self) -> float:
        return self.value / self.most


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

    def measure(self, samples: ComplexArray, share: float = 1.0) -> dict[str, Use]:
        """The use of each limit by `samples` (samples, channels), each lasting that `share` of the time."""
        used = {}
        if np.isfinite(self.amplitude).all():
            peaks = np.abs(samples).max(axis=0)
            worst = np.argmax(peaks / self.amplitude)
            used["channel_amplitude"] = Use(float(peaks[worst]), float(self.amplitude[worst]))
        products = share * samples.conj().T @ samples
        for name, (matrices, most) in self.forms.items():
            values = {
                convention: float(np.tensordot(matrices, each).real.max())
                for convention, each in (("direct", products), ("transposed", products.T))
            }
            value = max(values.values()) if self.convention == "both" else values[self.convention]
            used[name] = Use(value, most, {} if name == "total_power" else values)
        return used

    def doubts(self, used: dict[str, Use]) -> list[str]:
        """A warning if the convention that was not chosen puts a design over a limit."""
        other = "direct" if self.convention == "transposed" else "transposed"
        over = [
            f"{name} is {use.by_convention[other] / use.most:.0%} of its limit"
            for name, use in used.items()
            if use.by_convention.get(other, 0) > (1 + _ROUND_OFF) * use.most
        ]
        if not over or not self.in_doubt or self.convention == "both":
            return []
        return [
            f"SAR was kept to its limits as {_FORMULAS[self.convention]}. If your matrices mean "
            f"{_FORMULAS[other]}, {' and '.join(over)}. Unless you are sure, set limits.sar_convention to both."
        ]


def worst_use(uses: Iterable[dict[str, Use]]) -> dict[str, Use]:
    """The greatest use of each limit over several drives, such as those of a stack's slices."""
    listed, worst = list(uses), {}
    for name in listed[0]:
        top = max((used[name] for used in listed), key=lambda use: use.fraction)
        each = {key: max(used[name].by_convention[key] for used in listed) for key in top.by_convention}
        worst[name] = Use(top.value, top.most, each)
    return worst


def broken_limits(used: dict[str, Use]) -> str | None:
    """What a failed job says, or None if every limit is kept."""
    broken = {name: use for name, use in used.items() if not use.fraction <= 1 + _ROUND_OFF}
    return (
        "; ".join(f"{name} is {u.value:.6g}, above its limit of {u.most:.6g}" for name, u in broken.items())
        or None
    )


def limit_metrics(used: dict[str, Use]) -> dict[str, Any]:
    """The share of each limit that is used, and the SAR under each convention."""
    sar = {name: use.by_convention | {"limit": use.most} for name, use in used.items() if use.by_convention}
    return {"fraction_of_limit": {name: use.fraction for name, use in used.items()}, "sar": sar}


def limit_tables(used: dict[str, Use]) -> list[Table]:
    """The report's table of limits, if there are any."""
    header = ["Limit", "Design", "Allowed", "Used (%)", *(f"As {text}" for text in _FORMULAS.values())]
    rows = [
        (
            name,
            use.value,
            use.most,
            100 * use.fraction,
            *(use.by_convention.get(key, "") for key in _FORMULAS),
        )
        for name, use in used.items()
    ]
    return [Table("Limits", header, rows)] if rows else []
