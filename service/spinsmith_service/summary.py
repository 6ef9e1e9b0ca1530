"""A campaign's results side by side: ranked, as CSV, and their Pareto front."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spinsmith_service.records import Job, Record, State
from spinsmith_workers import registry
from spinsmith_workers.formats.spreadsheet import csv_text
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.spec import Problem, SpecError

BEST = "best"
"""Stands for the value that a job's search itself minimises."""


class Row(Record):
    """One job of a campaign."""

    rank: int | None
    """From 1; null unless the job has succeeded and has the metric."""
    id: str
    name: str | None
    state: State
    parameters: dict[str, Any]
    metrics: dict[str, bool | int | float | str | None]
    warnings: list[str]
    error: str | None
    pareto: bool


class Summary(Record):
    """A campaign's jobs, best first."""

    rank_by: str
    parameters: list[str]
    metrics: list[str]
    labels: dict[str, str]
    """Each metric's plain name, with its unit."""
    rows: list[Row]
    pareto: list[str]
    """The jobs that no other beats in both metrics, in the order of the first."""


def summarise(jobs: Sequence[Job], rank_by: str | None, pareto: str | None, default: str | None) -> Summary:
    """Rank by a metric, or else by the campaign's `default` if any job has it. `pareto` is `x,y`."""
    metrics = {job.id: dict(_flat(job.metrics)) for job in jobs}
    numbers = {
        job.id: _numbers({BEST: job.best} | job.parameters | metrics[job.id])
        for job in jobs
        if job.state == "succeeded"
    }
    known = list(dict.fromkeys(name for values in numbers.values() for name in values))

    def scores(field: str, metric: str) -> dict[str, float]:
        name, sign = metric.removeprefix("-"), -1 if metric.startswith("-") else 1
        if field and numbers and name not in known:
            raise SpecError(
                Problem(field, f"no job has a number {name!r:.60}; choose among {', '.join(known)}")
            )
        return {job_id: sign * values[name] for job_id, values in numbers.items() if name in values}

    ranked = scores("rank_by", rank_by) if rank_by else scores("", default or BEST)
    ranks = {job_id: rank for rank, job_id in enumerate(sorted(ranked, key=ranked.__getitem__), 1)}
    front: list[str] = []
    if pareto:
        if pareto.count(",") != 1:
            raise SpecError(Problem("pareto", "should name two metrics, such as cost,duration_s"))
        front = pareto_front(*(scores("pareto", metric.strip()) for metric in pareto.split(",")))
    on_front = set(front)
    rows = [
        Row(
            rank=ranks.get(job.id),
            id=job.id,
            name=job.name,
            state=job.state,
            parameters=job.parameters,
            metrics=metrics[job.id],
            warnings=job.warnings,
            error=job.error,
            pareto=job.id in on_front,
        )
        for job in sorted(jobs, key=lambda job: ranks.get(job.id, math.inf))
    ]
    guide = guide_of(jobs[0].kind) if jobs else Guide()
    names = list(dict.fromkeys(name for row in rows for name in row.metrics))
    return Summary(
        rank_by=rank_by or default or BEST,
        parameters=list(dict.fromkeys(name for job in jobs for name in job.parameters)),
        metrics=names,
        labels={metric.key: metric.label for metric in guide.named(dict.fromkeys(names))},
        rows=rows,
        pareto=front,
    )


def guide_of(kind: str) -> Guide:
    """A kind's guide. The jobs of a plug-in that is gone can still be read, with an empty one."""
    try:
        return registry.job_type(kind).guide
    except SpecError:
        return Guide()


def pareto_front(first: Mapping[str, float], second: Mapping[str, float]) -> list[str]:
    """The names for which no other is as small in both values and smaller in one."""
    front: list[str] = []
    last = math.inf, math.inf
    for x, y, name in sorted((first[name], second[name], name) for name in first if name in second):
        if y < last[1] or (x, y) == last:
            front.append(name)
            last = x, y
    return front


def as_csv(summary: Summary, with_pareto: bool) -> str:
    """The summary as a table."""
    fixed = ["rank", *(["pareto"] if with_pareto else []), "id", "name", "state"]
    taken = {*fixed, "error"}
    header = [
        *fixed,
        *(f"spec.{name}" if name in taken | set(summary.metrics) else name for name in summary.parameters),
    ]
    header += [*(f"metrics.{name}" if name in taken else name for name in summary.metrics), "error"]
    rows = (
        [
            *(getattr(row, name) for name in fixed),
            *map(row.parameters.get, summary.parameters),
            *map(row.metrics.get, summary.metrics),
            row.error,
        ]
        for row in summary.rows
    )
    return csv_text([header, *rows])


def _flat(metrics: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in metrics.items():
        if isinstance(value, list) and len(value) <= 8:
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield f"{prefix}{name}", value


def _numbers(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in values.items() if isinstance(value, int | float)}
