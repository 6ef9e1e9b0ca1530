"""The methods of reconstruction, and their settings where a user leaves them open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Method = Literal["subspace-tv", "matched-filter", "blip", "mbir", "flor", "flor-ii"]
DEFAULT_METHOD: Method = "subspace-tv"
SMOOTHING = 0.6
"""The weight of the prior, over the noise of a gridded coefficient. Maps of a living brain are best near 0.3 and nearly
as good here; flat phantoms gain up to 1 and beyond (benchmarks/reconstruction_noise.py)."""
MAX_ITERATIONS = 1000
"""Ordinary noise needs under 100. A scan with hardly any noise, or with few arms, needs up to 900."""
USUAL_ITERATIONS = 30
"""The number from which time and progress are estimated."""
TOLERANCE = 5e-4
"""At this change in an iteration and ordinary noise, a tissue's median is within 0.3% of where it would end."""
_TV_TOLERANCE_PER_NOISE, _LEAST_TOLERANCE = 0.01, 1e-4
"""The default method's tolerance over the noise's share, and its least value. Less noise means a weaker prior, which
settles more slowly: at `TOLERANCE`, a designed train's T2 would stop 2% short (benchmarks/closed_loop.py)."""
_LEAST_REGULARISATION = 2e-4
"""The best for the paper's first experiment, which has hardly any noise."""
_REGULARISATION_PER_LOST_AMPLITUDE = 0.03
"""Lambda over the amplitude that the subspace leaves out. At the loss that the subspace of the paper's methods is
chosen for, it gives `_LEAST_REGULARISATION`."""
_REGULARISATION_PER_NOISE = {"flor": 0.1, "flor-ii": 0.1, "mbir": 0.4}
"""Lambda over the singular value of pure noise; chosen on the paper's first experiment at 40 dB."""
_TOLERANCE_PER_NOISE = {"flor": 0.05, "flor-ii": 0.05, "mbir": 0.5}
"""The tolerance over that singular value. Smaller changes only fit the noise, in the directions that the data hardly
fix."""

_FLOR = {"regularisation": _LEAST_REGULARISATION, "step": 1.0, "max_iterations": 300, "tolerance": 2.5e-4}
_DEFAULTS: dict[str, dict[str, float]] = {
    DEFAULT_METHOD: {
        "smoothing": SMOOTHING,
        "step": 1.0,
        "max_iterations": MAX_ITERATIONS,
        "tolerance": TOLERANCE,
    },
    "matched-filter": {},
    "blip": {"step": 1.0, "max_iterations": 40, "tolerance": 5e-4},
    "mbir": {"regularisation": _LEAST_REGULARISATION, "max_iterations": 30, "tolerance": 4e-3},
    "flor": _FLOR,
    "flor-ii": _FLOR,
}


@dataclass(frozen=True)
class SolverSettings:
    """The settings in force. A method that has no use for one has zero."""

    smoothing: float = 0
    regularisation: float = 0
    step: float = 0
    max_iterations: int = 0
    tolerance: float = 0


@dataclass(frozen=True)
class BoundPool:
    """The `fraction` is fitted if the data show a pool, or in any case, or else it is given. Zero means none."""

    fraction: Literal["auto", "fit"] | float = "auto"
    constants: Mapping[str, float] = field(default_factory=dict)
    """Those of `POOL_CONSTANTS` that are not the usual ones."""


@dataclass(frozen=True)
class ReconOptions:
    """The method, and the settings that a user has chosen. They are the spec's fields of the same names."""

    method: Method = DEFAULT_METHOD
    rank: int | None = None
    virtual_coils: int | None = None
    chosen: Mapping[str, Any] = field(default_factory=dict)
    """Any of the `SolverSettings`."""
    seed: int = 0
    pool: BoundPool = BoundPool()
    separate_fat: bool = True
    fit_gradients: bool = True

    @property
    def unused(self) -> list[str]:
        """The chosen settings that the method has no use for."""
        return [name for name in self.chosen if name not in _DEFAULTS[self.method]]

    def settings(
        self, is_series: bool, subspace_loss: float = 0.0, noise_share: float = 0.0
    ) -> SolverSettings:
        """`noise_share` is the singular value of the noise, over the series' largest.

        Signal outside the subspace aliases into it like noise, so the more is lost, the more FLOR and MBIR
        regularise. An image series has no aliasing to remove, so it is not regularised unasked.
        """
        values: dict[str, Any] = dict(_DEFAULTS[self.method])
        if "regularisation" in values:
            values["regularisation"] = max(
                values["regularisation"],
                _REGULARISATION_PER_LOST_AMPLITUDE * subspace_loss**0.5,
                _REGULARISATION_PER_NOISE[self.method] * noise_share,
            )
            values["tolerance"] = max(values["tolerance"], _TOLERANCE_PER_NOISE[self.method] * noise_share)
        if self.method == DEFAULT_METHOD:
            values["tolerance"] = min(max(_TV_TOLERANCE_PER_NOISE * noise_share, _LEAST_TOLERANCE), TOLERANCE)
        if is_series:
            values |= {name: 0.0 for name in ("regularisation", "smoothing") if name in values}
        return SolverSettings(**{name: self.chosen.get(name, value) for name, value in values.items()})
