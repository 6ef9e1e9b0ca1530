"""The metrics, tables and warnings of a designed sequence."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.design.bounds import Design
from spinsmith_kernels.mrf.design.scan_objective import Rating
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.mrf.assessment import figures
from spinsmith_workers.kinds.mrf.assessment.comparison import ERRORS, UNRESOLVED, comparison
from spinsmith_workers.kinds.mrf.assessment.scoring import STANDARD, columns
from spinsmith_workers.kinds.mrf.design.closed_loop import errors_percent
from spinsmith_workers.kinds.mrf.design.fields import DesignFields
from spinsmith_workers.kinds.mrf.design.plan import Plan
from spinsmith_workers.kinds.mrf.design.problem import START, Problem
from spinsmith_workers.kinds.mrf.design.state import DesignState

_AGREEMENT = 0.02
"""Rounding to the rasters and the fast model's own error stay under this share of the cost."""
_MOST_BIAS_PERCENT = 5.0
"""About what repeated scans of one person differ by."""
_FAIR_TRADE = 1.25
"""The cost adds the errors in T1 and T2, so a design may give up this much of one for more of the other."""
_USUAL_B1_RMS_UT = 3.2
"""Above this a head at 3 T nears its SAR limit; makers of implants state it for the normal operating mode."""


def design_report(problem: Problem, state: DesignState) -> Report:
    """The report of the winner."""
    spec, plan, name = problem.spec, problem.plan, problem.next_finalist(state)
    design, fast_cost = problem.finalists(state)[name]
    cost, standard_cost = (problem.exact_cost(each, state) for each in (name, STANDARD))
    standard = plan.standard(design).schedule
    if spec.objective == "precision":
        report, unit = _precision(spec, state.ratings[name], standard_cost), "√s"
        report = replace(report, pictures=[figures.schedule_picture("Design", design, standard)])
    else:
        report, unit = (
            comparison(spec.model, problem.scorer, state.scores, name, design, standard, "Design"),
            "ms √s",
        )
    metrics = report.metrics | {"evaluations": round(state.spent), "search_cost": fast_cost}
    if spec.robust and problem.cases:
        robust = (problem.matched_cost(each, state) for each in (name, STANDARD))
        metrics |= dict(zip(("robust_cost", "standard_robust_cost"), robust, strict=True))
    if spec.linearised:
        metrics |= {"linearised_cost": cost, "standard_linearised_cost": standard_cost}
    played = _played(plan, design)
    metrics |= {"matrix": max(spec.model.phantom.image.shape)} | played.metrics
    history = np.vstack([state.history, [state.spent, state.leaders[-1].cost]])
    convergence = figures.convergence_picture(history, cost, standard_cost, unit)
    trial = _closed_loop(problem, state, name)
    return Report(
        metrics | trial.metrics,
        {"schedule.csv": columns(design)},
        [report.pictures[0], *trial.pictures, convergence, *report.pictures[1:]],
        [*trial.tables, *played.tables, *report.tables],
        [
            *report.warnings,
            *played.warnings,
            *trial.warnings,
            *_search_warnings(problem, state, name, standard_cost),
        ],
        failure=report.failure or played.failure,
        remarks=trial.remarks,
    )


def _precision(spec: DesignFields, rating: Rating, standard_cost: float) -> Report:
    """With no phantom there is no systematic error, and the random one is at `model.noise_sd`."""
    scored = [tissue for tissue in spec.model.phantom.tissues if tissue.weight]
    random = [
        errors * [tissue.t1_ms, tissue.t2_ms] * spec.model.noise_sd / tissue.m0
        for tissue, errors in zip(scored, rating.errors[0], strict=True)
    ]
    metrics = {
        "precision": rating.cost,
        "standard_precision": standard_cost,
        "cost": rating.cost,
        "standard_cost": standard_cost,
        "duration_s": round(rating.duration, 9),
        "weakest_signal": rating.weakest_signal,
        "tissues": {
            tissue.name: dict(zip(ERRORS, [None, None, *row], strict=True))
            for tissue, row in zip(scored, random, strict=True)
        },
    }
    rows = [[tissue.name, *row] for tissue, row in zip(scored, random, strict=True)]
    table = Table(
        f"Noise in the maps, from {spec.model.noise_sd:g} in each image",
        ["Tissue", "T1 (ms)", "T2 (ms)"],
        rows,
    )
    warning = "The Cramér-Rao bound knows no aliasing. With one arm a pulse, the objective `maps` gives better maps."
    failure = None if math.isfinite(rating.cost) else UNRESOLVED
    return Report(metrics, {}, [], [table], [warning], failure=failure)


def _played(plan: Plan, design: Design) -> Report:
    """What the scanner is asked for."""
    spec, timeline, warnings = plan.spec, plan.timeline(plan.scan(design)), list(plan.warnings)
    metrics: dict[str, Any] = {
        "pulses": design.pulses,
        "max_flip_step_deg": round(math.degrees(np.abs(np.diff(design.flip)).max()), 9),
        "relative_rf_power": plan.rf_power(timeline) / plan.reference_power,
    }
    failure = (
        None
        if plan.bounds.holds(design)
        else "the schedule breaks its limits once rounded; widen them a little"
    )
    if plan.protocol.blocks.ideal:
        warnings.append(
            "The design is for an ideal slice, which no scanner plays, so a real scan's errors will differ. "
            "To design the scan that will be played, set preset to scanner."
        )
    else:
        power = plan.rf_power(timeline) * plan.protocol.blocks.sinc.energy
        metrics["b1_rms_ut"] = rms = 1e6 * math.sqrt(power) / spec.scanner.gamma
        if rms > _USUAL_B1_RMS_UT:
            warnings.append(
                f"The RMS B1 is {rms:.2g} µT, which may break a SAR limit. Set max_relative_rf_power."
            )
    if not spec.protocol:
        return Report(metrics, {}, [], [], warnings, failure=failure)
    stated = plan.stated_for(design)
    rows = [
        [each.kind, built.before + 1, each.delay_ms, each.echo_time_ms]
        for each, built in zip(stated.preparations or (), plan.protocol.preparations, strict=True)
    ]
    table = Table("Preparations", ["Kind", "Before pulse", "Delay (ms)", "Echo time (ms)"], rows)
    return Report(
        metrics | {"protocol": stated.model_dump()}, {}, [], [table] * bool(rows), warnings, failure=failure
    )


def _closed_loop(problem: Problem, state: DesignState, name: str) -> Report:
    if not state.trials:
        return Report({}, {}, [])
    spec, model = problem.spec, problem.scorer.model(problem.scorer.own_case)
    maps = {trial.name: trial.maps for trial in state.trials}
    errors = [errors_percent(model, maps[each]) for each in (name, STANDARD)]
    weights = np.array([tissue.weight for tissue in spec.model.phantom.tissues])
    own, standard = (np.average(each[:, :2], axis=0, weights=weights) for each in errors)
    bias = float(np.abs(errors[0][weights > 0, 2:]).max())
    metrics = {
        "rms_t1_percent": own[0],
        "rms_t2_percent": own[1],
        "standard_rms_t1_percent": standard[0],
        "standard_rms_t2_percent": standard[1],
        "worst_bias_percent": bias,
    }
    rows = [
        [f"{tissue.name}, {title}", *row]
        for title, each in zip(("design", "standard"), errors, strict=True)
        for tissue, row in zip(spec.model.phantom.tissues, each, strict=True)
    ]
    header = "Tissue", "T1 RMS (%)", "T2 RMS (%)", "T1 median (%)", "T2 median (%)"
    b1 = (
        "The design measures B1, and the standard is given its map"
        if spec.unknowns
        else "Both are given the B1 map"
    )
    caption = (
        f"The scan with {spec.closed_loop.coils} coils and noise, reconstructed by the default method. {b1}. "
        "Off-resonance, motion and decay during a readout are left out."
    )
    pictures = [
        Picture(
            f"trial_{time.lower()}",
            f"{time} maps in the closed loop",
            caption,
            figures.maps_figure(axis, "Design", model, maps[name], maps[STANDARD]),
        )
        for axis, time in enumerate(("T1", "T2"))
    ]
    warnings: list[str] = []
    remarks: list[str] = []
    for time, mine, theirs in zip(("T1", "T2"), own, standard, strict=True):
        if mine > theirs:
            is_trade = own.sum() < standard.sum() and mine < _FAIR_TRADE * theirs
            (remarks if is_trade else warnings).append(
                f"In the closed loop the error in {time} is {mine:.3g}%, "
                f"against {theirs:.3g}% for the standard schedule."
            )
    if bias > _MOST_BIAS_PERCENT:
        warnings.append(f"In the closed loop a tissue's median is {bias:.2g}% off. Allow a longer scan.")
    tables = [Table("Errors in the closed loop", header, rows)]
    return Report(metrics, {}, pictures, tables, warnings, remarks=remarks)


def _search_warnings(problem: Problem, state: DesignState, name: str, standard_cost: float) -> list[str]:
    warnings, cost = [], problem.exact_cost(name, state)
    if problem.start and not problem.plan.bounds.holds(problem.start):
        warnings.append("The start breaks the limits, so the search began from a copy that was cut to them.")
    if name == START:
        warnings.append(
            "The search did not improve on the start, so that is the result. Raise search.evaluations."
        )
    elif cost > (1 + _AGREEMENT) * state.leaders[-1].cost:
        warnings.append(
            f"The search reached {state.leaders[-1].cost:.4g} by its fast model, but the exact model confirms "
            f"only {cost:.4g}. The metrics are the exact model's."
        )
    if cost >= standard_cost:
        warnings.append(
            "The design is no better than the standard schedule. Raise search.evaluations, or widen the limits."
        )
    return warnings
