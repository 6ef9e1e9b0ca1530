"""What the reports of both kinds share: a schedule's exact scores beside the standard schedule's."""

import math
from typing import Any

from spinsmith_kernels.mrf import Model, Schedule, Score
from spinsmith_kernels.mrf.design.scoring import STANDARD, Scored, Scorer, scores_of
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.mrf.sections.scoring import ScoringFields

ERRORS = "t1_systematic_ms", "t2_systematic_ms", "t1_random_ms", "t2_random_ms"
_SENSITIVE = 2.0
"""A cost that doubles with the phase's direction is no guide to a real scan."""
METRICS = {
    "cost": ("Cost by the matched filter", "ms √s"),
    "standard_cost": ("Standard schedule's cost by the matched filter", "ms √s"),
    "worst_direction_cost": ("Cost at the worst phase direction", "ms √s"),
    "duration_s": ("Duration of the scan", "s"),
    "weakest_signal": ("Mean signal of the weakest tissue", "m0"),
    "matrix": ("Matrix", "pixels"),
}
UNRESOLVED = "the signals cannot tell T1 from T2; use more pulses with a flip"


def comparison(
    spec: ScoringFields,
    scorer: Scorer,
    scores: list[Scored],
    name: str,
    schedule: Schedule,
    standard_schedule: Schedule,
    label: str,
) -> Report:
    """The report, without data files, of the schedule that was scored as `name` and is shown as `label`."""
    from spinsmith_workers.kinds.mrf.assessment import figures

    own, standard = (scores_of(each, scorer.directions, scores) for each in (name, STANDARD))
    model: Model = scorer.model(scorer.own_case)
    directions = [case.direction_deg for case in scorer.directions]
    costs, standard_costs = [score.cost for score in own], [score.cost for score in standard]
    metrics = {
        "cost": costs[0],
        "standard_cost": standard_costs[0],
        "worst_direction_cost": max(costs),
        "duration_s": round(own[0].duration, 9),  # A sum's last bit must not look like a broken limit.
        "weakest_signal": own[0].weakest_signal,
        "tissues": _tissue_errors(spec, own[0]),
        "directions": [
            {"direction_deg": direction, "cost": cost, "standard_cost": other}
            for direction, cost, other in zip(directions, costs, standard_costs, strict=True)
        ],
    }
    rows = [
        [f"{tissue}, {title.lower()}", *errors.values()]
        for title, score in ((label, own[0]), ("Standard", standard[0]))
        for tissue, errors in _tissue_errors(spec, score).items()
    ]
    header = "Tissue", "T1 systematic (ms)", "T2 systematic (ms)", "T1 random (ms)", "T2 random (ms)"
    warnings = spec.scoring_warnings()
    if max(costs) > _SENSITIVE * costs[0]:
        warnings.append(
            f"With the object's phase along {directions[costs.index(max(costs))]:g}° the cost is "
            f"{max(costs) / costs[0]:.1f} times as high. A design with `robust` covers several directions."
        )
    return Report(
        metrics,
        {},
        [
            figures.schedule_picture(label, schedule, standard_schedule),
            *(figures.maps_picture(axis, label, model, own[0], standard[0]) for axis in (0, 1)),
            figures.directions_picture(label, directions, costs, standard_costs),
        ],
        [Table("Errors by the matched filter", header, rows)],
        warnings,
        failure=None if math.isfinite(costs[0]) else UNRESOLVED,
    )


def _tissue_errors(spec: ScoringFields, score: Score) -> dict[str, dict[str, Any]]:
    return {
        tissue.name: dict(zip(ERRORS, [*(1000 * systematic), *(1000 * random)], strict=True))
        for tissue, systematic, random in zip(spec.tissues, score.systematic, score.random, strict=True)
    }
