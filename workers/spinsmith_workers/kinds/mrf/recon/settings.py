"""The settings of each method, where a spec leaves them open."""

from dataclasses import dataclass
from typing import Any

from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec

RANK_LOSS = 5e-5
"""The share of the dictionary's energy that a subspace of the default rank may leave out."""
MOST_DEFAULT_RANK = 64

_TOLERABLE_LOSS = 1e-3
_LEAST_REGULARISATION = 2e-4
_REGULARISATION_PER_LOST_AMPLITUDE = 0.03

_FLOR = {"regularisation": _LEAST_REGULARISATION, "step": 1.0, "max_iterations": 300, "tolerance": 2.5e-4}
_DEFAULTS: dict[str, dict[str, float]] = {
    "matched-filter": {},
    "blip": {"step": 1.0, "max_iterations": 40, "tolerance": 5e-4},
    "mbir": {"regularisation": _LEAST_REGULARISATION, "max_iterations": 30, "tolerance": 4e-3},
    "flor": _FLOR,
    "flor-ii": _FLOR,
}


@dataclass(frozen=True)
class Settings:
    """As the spec's fields of these names. A method that has no use for one has zero."""

    regularisation: float
    step: float
    max_iterations: int
    tolerance: float


def settings_of(spec: ReconstructionSpec, subspace_loss: float = 0.0) -> Settings:
    """The settings in force.

    Signal outside the subspace aliases into it like noise, so the more is lost, the more FLOR and MBIR
    regularise. An image series has no aliasing to remove, so it is not regularised unasked.
    """
    defaults = dict(_DEFAULTS[spec.method])
    if "regularisation" in defaults:
        needed = _REGULARISATION_PER_LOST_AMPLITUDE * subspace_loss**0.5
        defaults["regularisation"] = 0.0 if spec.images else max(defaults["regularisation"], needed)
    values: dict[str, Any] = {
        name: value if getattr(spec, name) is None else getattr(spec, name)
        for name, value in defaults.items()
    }
    return Settings(**(dict.fromkeys(_FLOR, 0) | values))


def narrows_subspace(spec: ReconstructionSpec, subspace_loss: float) -> bool:
    """Whether FLOR should work in the subspace of each slice's own tissues.

    No affordable rank holds a dictionary of many off-resonances, but one slice has few of them.
    """
    free = spec.rank is None and spec.images is None
    return free and spec.method in ("flor", "flor-ii") and subspace_loss > _TOLERABLE_LOSS


def unused_settings(spec: ReconstructionSpec) -> list[str]:
    """The fields that the spec sets and its method has no use for."""
    return [name for name in _FLOR if getattr(spec, name) is not None and name not in _DEFAULTS[spec.method]]
