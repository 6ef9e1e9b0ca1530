"""The objective of a problem, and the optimiser and the space in which it is minimised."""

from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.descent import DesignObjective, ScheduleSurrogate
from spinsmith_kernels.mrf.design.linearised import LinearErrors, TissueVariation
from spinsmith_kernels.mrf.design.matching_objective import MatchingObjective
from spinsmith_kernels.mrf.design.parametrisation import ControlPoints, MovableKnots
from spinsmith_kernels.mrf.design.plan import Plan
from spinsmith_kernels.mrf.design.problem import SequenceProblem
from spinsmith_kernels.mrf.design.scan_objective import ScanObjective
from spinsmith_kernels.search import Annealing, LocalRestarts, SubstochasticMonteCarlo
from spinsmith_kernels.search.annealing import AnnealingState
from spinsmith_kernels.search.local import Run
from spinsmith_kernels.search.protocol import Search
from spinsmith_kernels.search.ssmc import Walkers
from spinsmith_kernels.search.successive_halving import HalvingState, SuccessiveHalving

OptimiserState = HalvingState | AnnealingState | Walkers | list[Run]
Space = ControlPoints | MovableKnots
_OTHER_TISSUES_WEIGHT = 0.5
"""Of all the sets in `tissue_factors` together, against the stated tissues."""
_SPACING, _STEPPED_SPACING = 8.0, 3.0
"""Pulses between the knots of `auto`. A limit on the step makes corners."""
_TASK_SECONDS = 0.6
"""Long against a task's round trip, and short enough to cancel."""
_WIDE_TASK_SECONDS = 2.0
"""Long against the time that it takes to hand out a thousand tasks."""
_EVALUATIONS_PER_CHAIN = 30_000
"""For each pair of chains: with fewer, a chain of 40 variables has no time to cool."""
_MOVABLE_KNOTS = 11
"""As in the paper."""
_ADMIXTURE = 0.03
"""The fluid in a voxel of cortex. A scan tells B1 by large flips, at which fluid is bright. Unless its design counts
this, T2 reads 5% high there."""


def objective_of(plan: Plan, models: list[Model]) -> MatchingObjective | ScanObjective:
    """The objective on the phantoms of `models`; `precision` needs none."""
    problem, tissues = plan.problem, plan.problem.phantom.tissues
    if not problem.linearised:
        return MatchingObjective(models, plan.bounds, problem.worst)
    truth = np.array([(tissue.t1, tissue.t2) for tissue in tissues])
    scored = tuple(index for index, tissue in enumerate(tissues) if tissue.weight)
    errors = LinearErrors(truth, scored, np.ones(len(truth)), _variations(problem), problem.unknowns)
    if problem.has_pool:
        pool: dict[str, Any] = {
            "bound_fraction": [tissue.bound_fraction for tissue in tissues],
            **problem.pool_constants,
        }
        errors = replace(
            errors,
            unknowns=(*problem.unknowns, "bound_fraction"),
            pool=pool,
        )
    if problem.objective == "precision":
        weights = np.array([[tissues[index].weight] * 2 for index in scored])
        return ScanObjective(
            plan.protocol,
            plan.bounds,
            errors,
            weights / weights.sum(),
            plan.free_timings,
            worst=problem.worst,
        )
    model, shares = models[0], problem.aliasing_weights or (1.0, 1.0)
    if problem.unknowns and problem.is_living:
        errors = replace(errors, admixture=_ADMIXTURE)
    return ScanObjective(
        plan.protocol,
        plan.bounds,
        replace(errors, noise=model.noise[:, 0], models=models, aliasing_weights=shares),
        (model.weights * truth)[scored, :],
        plan.free_timings,
        problem.max_duration if problem.preset == "scanner" else None,
        model.magnitude_weight,
        problem.worst,
    )


def _variations(problem: SequenceProblem) -> tuple[TissueVariation, ...]:
    """The stated tissues at both ends of B1, and the other tissues between them."""
    ends, others = sorted(set(problem.b1_range or (1.0,))), problem.tissue_factors or []
    middle = float(np.mean(ends))
    return (
        *(TissueVariation(b1=b1, weight=1 / len(ends)) for b1 in ends),
        *(TissueVariation(t1, t2, middle, _OTHER_TISSUES_WEIGHT / len(others)) for t1, t2 in others),
    )


def optimiser(problem: SequenceProblem, objective: DesignObjective) -> tuple[Search[Any, Any], Space]:
    """The optimiser, and the space whose points it tries."""
    limits, budget, start = objective.limits, problem.evaluations, problem.start
    spacing = _STEPPED_SPACING if problem.max_flip_step else _SPACING
    if problem.method == "auto":
        points = (
            ControlPoints(limits, limits.pulses / (problem.knots - 1))
            if problem.knots
            else ControlPoints(limits, spacing)
        )
        surrogate = ScheduleSurrogate(objective, points, points.nearest(start) if start else None)
        wide_stretch = _WIDE_TASK_SECONDS / objective.evaluation_seconds if problem.population else 0.0
        return SuccessiveHalving(surrogate, budget, problem.population, wide_stretch), points
    space = MovableKnots(limits, problem.knots or min(_MOVABLE_KNOTS, limits.pulses))
    x, dimensions = space.nearest(start) if start else None, len(space.types)
    stretch = max(2, round(_TASK_SECONDS / objective.evaluation_seconds))
    chains = problem.population or min(2 * max(1, budget // _EVALUATIONS_PER_CHAIN), 1024)
    cooling: dict[str, Any] = {} if problem.cooling is None else {"cooling": problem.cooling}
    if problem.method == "anisa":
        return Annealing(
            space.types,
            budget,
            chains,
            problem.calibration_samples,
            start=x,
            stretch=stretch,
            relative=True,
            **cooling,
        ), space
    if problem.method == "ssmc":
        return SubstochasticMonteCarlo(
            dimensions, budget, problem.population or 20, start=x, **cooling
        ), space
    return LocalRestarts(
        dimensions, budget, "SLSQP" if problem.method == "slsqp" else "L-BFGS-B", chains, x, stretch
    ), space
