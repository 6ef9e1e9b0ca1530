"""The settings of each method, where a spec leaves them open."""

from dataclasses import dataclass, fields
from typing import Any

from spinsmith_kernels.mrf.recon import pipeline
from spinsmith_workers.kinds.mrf.recon.spec import DEFAULT_METHOD, ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished

RANK_LOSS = 5e-5
"""The share of the dictionary's energy that the subspace of the paper's methods may leave out."""
MOST_DEFAULT_RANK = pipeline.MOST_RANK

_TOLERABLE_LOSS = 1e-3
"""Lost signal of 3% in amplitude aliases about as much as FLOR removes."""
_LEAST_REGULARISATION = 2e-4
"""The best for the paper's first experiment, which has hardly any noise."""
_REGULARISATION_PER_LOST_AMPLITUDE = 0.03
"""It meets `_LEAST_REGULARISATION` at a loss of `RANK_LOSS`."""
_REGULARISATION_PER_NOISE = {"flor": 0.1, "flor-ii": 0.1, "mbir": 0.4}
"""Lambda over the singular value of pure noise; chosen on the paper's first experiment at 40 dB."""
_TOLERANCE_PER_NOISE = {"flor": 0.05, "flor-ii": 0.05, "mbir": 0.5}
"""Over the same. Smaller changes only fit the noise, in the directions that the data hardly fix."""

_FLOR = {"regularisation": _LEAST_REGULARISATION, "step": 1.0, "max_iterations": 300, "tolerance": 2.5e-4}
_DEFAULTS: dict[str, dict[str, float]] = {
    DEFAULT_METHOD: {
        "smoothing": pipeline.SMOOTHING,
        "step": 1.0,
        "max_iterations": pipeline.MAX_ITERATIONS,
        "tolerance": pipeline.TOLERANCE,
    },
    "matched-filter": {},
    "blip": {"step": 1.0, "max_iterations": 40, "tolerance": 5e-4},
    "mbir": {"regularisation": _LEAST_REGULARISATION, "max_iterations": 30, "tolerance": 4e-3},
    "flor": _FLOR,
    "flor-ii": _FLOR,
}


@dataclass(frozen=True)
class Settings:
    """As the spec's fields of these names. A method that has no use for one has zero."""

    smoothing: float = 0
    regularisation: float = 0
    step: float = 0
    max_iterations: int = 0
    tolerance: float = 0


def settings_of(spec: ReconstructionSpec, subspace_loss: float = 0.0, noise_share: float = 0.0) -> Settings:
    """The settings in force. `noise_share` is the singular value of the noise, over the series' largest.

    Signal outside the subspace aliases into it like noise, so the more is lost, the more FLOR and MBIR
    regularise. An image series has no aliasing to remove, so it is not regularised unasked.
    """
    defaults = dict(_DEFAULTS[spec.method])
    if "regularisation" in defaults:
        defaults["regularisation"] = max(
            defaults["regularisation"],
            _REGULARISATION_PER_LOST_AMPLITUDE * subspace_loss**0.5,
            _REGULARISATION_PER_NOISE[spec.method] * noise_share,
        )
        defaults["tolerance"] = max(defaults["tolerance"], _TOLERANCE_PER_NOISE[spec.method] * noise_share)
    if spec.method == DEFAULT_METHOD:
        defaults["tolerance"] = pipeline.tolerance_for(noise_share)
    if spec.images:
        defaults |= {name: 0.0 for name in ("regularisation", "smoothing") if name in defaults}
    values: dict[str, Any] = {
        name: value if getattr(spec, name) is None else getattr(spec, name)
        for name, value in defaults.items()
    }
    return Settings(**values)


def tolerance_of(spec: ReconstructionSpec, work: Finished) -> float:
    """The change at which a slice was to stop, which goes with its own noise."""
    return settings_of(spec, noise_share=work.noise.share if work.noise else 0.0).tolerance


def iterates(spec: ReconstructionSpec) -> bool:
    """Whether the method does more to the data than grid them."""
    plain_series = spec.method == DEFAULT_METHOD and spec.images and not spec.smoothing
    return spec.method != "matched-filter" and not plain_series


def matches_continuously(spec: ReconstructionSpec) -> bool:
    """Whether a table stands in for the atoms. Signals change too fast with off-resonance for that."""
    return spec.method == DEFAULT_METHOD and not spec.scan.axes.off_resonance.any()


def narrows_subspace(spec: ReconstructionSpec, subspace_loss: float) -> bool:
    """Whether the solver should work in the subspace of each slice's own tissues.

    No affordable rank holds a dictionary of many off-resonances, but one slice has few of them.
    """
    free = spec.rank is None and spec.images is None and not matches_continuously(spec)
    return free and spec.method in (DEFAULT_METHOD, "flor", "flor-ii") and subspace_loss > _TOLERABLE_LOSS


def unused_settings(spec: ReconstructionSpec) -> list[str]:
    """The fields that the spec sets and its method has no use for."""
    names = [each.name for each in fields(Settings)]
    return [name for name in names if getattr(spec, name) is not None and name not in _DEFAULTS[spec.method]]
