"""The metrics, tables and warnings of a designed sequence."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.design.organs import PUBLISHED
from spinsmith_kernels.mrf.design.plan import Plan
from spinsmith_kernels.mrf.design.problem import degrees
from spinsmith_kernels.mrf.design.scan_objective import Rating
from spinsmith_kernels.mrf.design.scoring import STANDARD
from spinsmith_kernels.mrf.design.sequence_search import DesignState, SequenceSearch
from spinsmith_kernels.mrf.design.verdict import Verdict
from spinsmith_kernels.mrf.scan.schedule import columns
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.framework.spec import choices_of
from spinsmith_workers.kinds.mrf.assessment import figures
from spinsmith_workers.kinds.mrf.assessment.comparison import ERRORS, UNRESOLVED, comparison
from spinsmith_workers.kinds.mrf.design.problem import designed_share
from spinsmith_workers.kinds.mrf.design.spec import DesignSpec

_LINEARISED = (
    "The paper's model cannot hold all that the spec states, so the search ran on linearised errors."
)


def design_report(spec: DesignSpec, search: SequenceSearch, state: DesignState) -> Report:
    """The report of the winner."""
    verdict = Verdict(search, state)
    name, design, standard = verdict.name, verdict.design, search.plan.standard(verdict.design).schedule
    if spec.objective == "precision":
        report, unit = _precision(spec, state.ratings[name], verdict.standard_cost), "√s"
        report = replace(report, pictures=[figures.schedule_picture("Design", design, standard)])
    else:
        report = comparison(spec, search.scorer, state.scores, name, design, standard, "Design")
        unit = "ms √s"
    metrics = report.metrics | {"evaluations": round(state.spent), "search_cost": verdict.fast_cost}
    if spec.robust and search.cases:
        robust = (search.matched_cost(each, state) for each in (name, STANDARD))
        metrics |= dict(zip(("robust_cost", "standard_robust_cost"), robust, strict=True))
    if search.problem.linearised:
        metrics |= {"linearised_cost": verdict.cost, "standard_linearised_cost": verdict.standard_cost}
    if spec.cube and spec.protocol:
        rest = spec.protocol.shot_wait_ms / 1e3
        designed: Any = metrics["duration_s"]
        metrics["duration_s"] = round((designed + rest) / designed_share(spec) - rest, 9)
    sources = _sources(spec)
    played, trial = _played(spec, search.plan, verdict), _closed_loop(spec, search, verdict)
    history = np.vstack([state.history, [state.spent, state.leaders[-1].cost]])
    convergence = figures.convergence_picture(history, verdict.cost, verdict.standard_cost, unit)
    return Report(
        metrics | played.metrics | trial.metrics,
        {"schedule.csv": columns(design)},
        [report.pictures[0], *trial.pictures, convergence, *report.pictures[1:]],
        [*trial.tables, *played.tables, *sources, *report.tables],
        [*choices_of(spec), *report.warnings, *verdict.warnings],
        failure=report.failure or verdict.failure,
        remarks=verdict.remarks
        + [_LINEARISED] * (spec.preset == "paper" and spec.objective == "maps" and search.problem.linearised),
    )


def _sources(spec: DesignSpec) -> list[Table]:
    """The published values among the tissues."""
    own = {(tissue.name, tissue.t1_ms, tissue.t2_ms) for tissue in spec.tissues}
    known = {each for (organ, _), tissues in PUBLISHED.items() if organ == spec.organ for each in tissues}
    rows = sorted((t.name, t.t1_ms, t.t2_ms, t.source) for t in known if (t.name, t.t1_ms, t.t2_ms) in own)
    return [Table("Published tissues", ["Tissue", "T1 (ms)", "T2 (ms)", "Source"], rows)] * bool(rows)


def _precision(spec: DesignSpec, rating: Rating, standard_cost: float) -> Report:
    """With no phantom there is no systematic error, and the random one is at `noise_sd`."""
    scored = [tissue for tissue in spec.tissues if tissue.weight]
    random = [
        errors * [tissue.t1_ms, tissue.t2_ms] * spec.noise_sd / tissue.m0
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
        f"Noise in the maps, from {spec.noise_sd:g} in each image", ["Tissue", "T1 (ms)", "T2 (ms)"], rows
    )
    warning = "The Cramér-Rao bound knows no aliasing. With one arm a pulse, the objective `maps` gives better maps."
    failure = None if math.isfinite(rating.cost) else UNRESOLVED
    return Report(metrics, {}, [], [table], [warning], failure=failure)


def _played(spec: DesignSpec, plan: Plan, verdict: Verdict) -> Report:
    """What the scanner is asked for."""
    design = verdict.design
    metrics: dict[str, Any] = {
        "matrix": list(spec.cube) if spec.cube else max(spec.image.shape),
        "pulses": design.pulses,
        "max_flip_step_deg": degrees(np.abs(np.diff(design.flip)).max()),
        "relative_rf_power": verdict.relative_rf_power,
    }
    if verdict.b1_rms is not None:
        metrics["b1_rms_ut"] = 1e6 * verdict.b1_rms
    if not spec.protocol:
        return Report(metrics, {}, [])
    timings = np.round(1e3 * plan.protocol_of(design).timings, 9).tolist()
    preparations = [
        each.model_copy(update={"delay_ms": delay, "echo_time_ms": echo_time or None})
        for each, (delay, echo_time) in zip(spec.protocol.preparations or (), timings, strict=True)
    ]
    rows = [
        [each.kind, built.before + 1, each.delay_ms, each.echo_time_ms]
        for each, built in zip(preparations, plan.protocol.preparations, strict=True)
    ]
    table = Table("Preparations", ["Kind", "Before pulse", "Delay (ms)", "Echo time (ms)"], rows)
    metrics["protocol"] = spec.protocol.model_copy(update={"preparations": preparations}).model_dump()
    return Report(metrics, {}, [], [table] * bool(rows))


def _closed_loop(spec: DesignSpec, search: SequenceSearch, verdict: Verdict) -> Report:
    if not verdict.trial_maps:
        return Report({}, {}, [])
    model, (own, standard) = search.scorer.model(search.scorer.own_case), verdict.rms_errors
    metrics = {
        "rms_t1_percent": own[0],
        "rms_t2_percent": own[1],
        "standard_rms_t1_percent": standard[0],
        "standard_rms_t2_percent": standard[1],
        "worst_bias_percent": verdict.worst_bias,
    }
    rows = [
        [f"{tissue.name}, {title}", *row]
        for title, each in zip(("design", "standard"), verdict.tissue_errors, strict=True)
        for tissue, row in zip(spec.tissues, each, strict=True)
    ]
    header = "Tissue", "T1 RMS (%)", "T2 RMS (%)", "T1 median (%)", "T2 median (%)"
    b1 = (
        "The design measures B1, and the standard is given its map"
        if spec.unknowns
        else "Both are given the B1 map"
    )
    rest = (
        "A layer of fat lies round the object, and an uneven B0, whose map is given, blurs the readouts. Motion"
        if search.problem.is_living
        else "Fat, off-resonance, motion"
    )
    caption = (
        f"The scan with {spec.closed_loop.coils} coils and noise, reconstructed by the default method. {b1}. "
        f"{rest} and decay during a readout are left out."
    )
    pictures = [
        Picture(
            f"trial_{time.lower()}",
            f"{time} maps in the trial scan",
            caption,
            figures.maps_figure(axis, "Design", model, *verdict.trial_maps),
        )
        for axis, time in enumerate(("T1", "T2"))
    ]
    return Report(metrics, {}, pictures, [Table("Errors in the trial scan", header, rows)])
