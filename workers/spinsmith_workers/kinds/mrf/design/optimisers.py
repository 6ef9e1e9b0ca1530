"""From a design's `search` to an optimiser and its space."""

from typing import Any

from spinsmith_kernels.mrf import Schedule
from spinsmith_kernels.mrf.design.descent import Objective, ScheduleSurrogate
from spinsmith_kernels.mrf.design.parametrisation import ControlPoints, MovableKnots
from spinsmith_kernels.search import Annealing, LocalRestarts, SubstochasticMonteCarlo
from spinsmith_kernels.search.annealing import AnnealingState
from spinsmith_kernels.search.local import Run
from spinsmith_kernels.search.protocol import Search
from spinsmith_kernels.search.ssmc import Walkers
from spinsmith_kernels.search.successive_halving import HalvingState, SuccessiveHalving
from spinsmith_workers.kinds.mrf.design.fields import SearchSpec

SearchState = HalvingState | AnnealingState | Walkers | list[Run]
Space = ControlPoints | MovableKnots
_TASK_SECONDS = 0.6
"""Long against a task's round trip, and short enough to cancel."""
_WIDE_TASK_SECONDS = 2.0
"""Long against the time that it takes to hand out a thousand tasks."""
_EVALUATIONS_PER_CHAIN = 30_000
"""For each pair of chains: with fewer, a chain of 40 variables has no time to cool."""
_MOVABLE_KNOTS = 11
"""As in the paper."""


def optimiser(
    spec: SearchSpec, objective: Objective, start: Schedule | None, spacing: float
) -> tuple[Search[Any, Any], Space]:
    """The optimiser, and the space whose points it tries. `spacing` is the default between fixed knots, in pulses."""
    limits, budget = objective.limits, spec.evaluations
    if spec.method == "auto":
        points = (
            ControlPoints(limits, limits.pulses / (spec.knots - 1))
            if spec.knots
            else ControlPoints(limits, spacing)
        )
        surrogate = ScheduleSurrogate(objective, points, points.nearest(start) if start else None)
        wide_stretch = _WIDE_TASK_SECONDS / objective.evaluation_seconds if spec.population else 0.0
        return SuccessiveHalving(surrogate, budget, spec.population, wide_stretch), points
    space = MovableKnots(limits, spec.knots or min(_MOVABLE_KNOTS, limits.pulses))
    x, dimensions = space.nearest(start) if start else None, len(space.types)
    stretch = max(2, round(_TASK_SECONDS / objective.evaluation_seconds))
    chains = spec.population or min(2 * max(1, budget // _EVALUATIONS_PER_CHAIN), 1024)
    cooling: dict[str, Any] = {} if spec.cooling is None else {"cooling": spec.cooling}
    if spec.method == "anisa":
        return Annealing(
            space.types,
            budget,
            chains,
            spec.calibration_samples,
            start=x,
            stretch=stretch,
            relative=True,
            **cooling,
        ), space
    if spec.method == "ssmc":
        return SubstochasticMonteCarlo(dimensions, budget, spec.population or 20, start=x, **cooling), space
    return LocalRestarts(
        dimensions, budget, "SLSQP" if spec.method == "slsqp" else "L-BFGS-B", chains, x, stretch
    ), space
