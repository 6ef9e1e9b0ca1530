"""What a design minimises: the paper's cost by matching, or linearised errors on the signal model."""

import numpy as np

from spinsmith_kernels.mrf import Model
from spinsmith_kernels.mrf.design.linearised import Condition, LinearErrors
from spinsmith_kernels.mrf.design.objective import MatchingObjective
from spinsmith_kernels.mrf.design.scan_objective import ScanObjective
from spinsmith_workers.kinds.mrf.design.fields import DesignFields, RobustSpec
from spinsmith_workers.kinds.mrf.design.plan import Plan

_OTHER_TISSUES_WEIGHT = 0.5
"""Of all the sets in `tissue_factors` together, against the stated tissues."""


def objective(plan: Plan, models: list[Model]) -> MatchingObjective | ScanObjective:
    """The objective on the phantoms of `models`; `precision` needs none."""
    spec, tissues = plan.spec, plan.spec.model.phantom.tissues
    worst = spec.robust is not None and spec.robust.objective == "worst"
    if not spec.linearised:
        return MatchingObjective(models, plan.bounds, worst)
    truth = np.array([(t.t1_ms, t.t2_ms) for t in tissues]) / 1e3
    scored = tuple(index for index, tissue in enumerate(tissues) if tissue.weight)
    if spec.objective == "precision":
        weights = np.array([[tissues[index].weight] * 2 for index in scored])
        errors = LinearErrors(truth, scored, np.ones(len(truth)), conditions(spec), bool(spec.unknowns))
        return ScanObjective(
            plan.protocol, plan.bounds, errors, weights / weights.sum(), plan.free_timings, worst=worst
        )
    model, share = models[0], spec.aliasing_weights or (1.0, 1.0)
    return ScanObjective(
        plan.protocol,
        plan.bounds,
        LinearErrors(truth, scored, model.noise[:, 0], conditions(spec), bool(spec.unknowns), models, share),
        (model.weights * truth)[scored, :],
        plan.free_timings,
        spec.max_duration_s if spec.preset == "scanner" else None,
        model.magnitude_weight,
        worst,
    )


def conditions(spec: DesignFields) -> tuple[Condition, ...]:
    """The stated tissues at both ends of B1, and the other tissues between them."""
    robust = spec.robust or RobustSpec()
    ends, others = sorted(set(robust.b1_range or (1.0,))), robust.tissue_factors or []
    middle = float(np.mean(ends))
    return (
        *(Condition(b1=b1, weight=1 / len(ends)) for b1 in ends),
        *(Condition(t1, t2, middle, _OTHER_TISSUES_WEIGHT / len(others)) for t1, t2 in others),
    )
