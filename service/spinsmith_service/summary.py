"""A campaign's results side by side: ranked, as CSV, and their Pareto front."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spinsmith_service.records import Campaign, Job, Record, State
from spinsmith_service.studies import studied
from spinsmith_service.sweep_labels import folder_names
from spinsmith_workers import registry
from spinsmith_workers.formats.spreadsheet import csv_text
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.spec import Problem, SpecError

BEST = "best"
"""Stands for the value that a job's search itself minimises."""
_LONGEST_LIST = 8
"""Of a longer one, such as a shim's weights, the items get no columns, unless they have names."""
_Places = defaultdict[str, dict[str, int]]
"""For each list of named items, a place for each name, which is the same in all jobs."""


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
    step: str | None
    """Its name under the campaign's `then`, unless it is a job of the base."""
    reused: bool
    folder: str
    """Where a client saves its files, within the campaign's folder."""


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
    is_study: bool
    """Whether the campaign has a study's report."""


def summarise(campaign: Campaign, jobs: Sequence[Job], rank_by: str | None, pareto: str | None) -> Summary:
    """Rank by a metric, or else by the campaign's own if any job has it. `pareto` is `x,y`."""
    default = campaign.rank_by
    # Programs that know neither parts nor steps read the named items of a list by their places.
    places: _Places | None = None if campaign.parts or campaign.steps else defaultdict(dict)
    metrics = {job.id: dict(_flat(job.metrics, places)) for job in jobs}
    folders = dict(zip(metrics, folder_names([job.name for job in jobs]), strict=True))
    numbers = {
        job.id: _numbers({BEST: None if job.step else job.best} | job.parameters | metrics[job.id])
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
            step=job.step,
            reused=job.reused,
            folder=f"jobs/{folders[job.id]}",
        )
        for job in sorted(jobs, key=lambda job: ranks.get(job.id, math.inf))
    ]
    guides = [guide_of(kind) for kind in dict.fromkeys(job.kind for job in jobs)]
    names = list(dict.fromkeys(name for row in rows for name in row.metrics))
    titles = {key: title for guide in reversed(guides) for key, title in guide.metrics.items()}
    return Summary(
        rank_by=rank_by or default or BEST,
        parameters=list(dict.fromkeys(name for job in jobs for name in job.parameters)),
        metrics=names,
        labels={metric.key: metric.label for metric in Guide(metrics=titles).named(dict.fromkeys(names))},
        rows=rows,
        pareto=front,
        is_study=bool(studied(jobs)),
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
    fixed += ["step"] * any(row.step for row in summary.rows)
    taken = {*fixed, "error", "folder"}
    header = [
        *fixed,
        *(f"spec.{name}" if name in taken | set(summary.metrics) else name for name in summary.parameters),
    ]
    header += [*(f"metrics.{name}" if name in taken else name for name in summary.metrics), "error", "folder"]
    rows = (
        [
            *(getattr(row, name) for name in fixed),
            *map(row.parameters.get, summary.parameters),
            *map(row.metrics.get, summary.metrics),
            row.error,
            row.folder,
        ]
        for row in summary.rows
    )
    return csv_text([header, *rows])


def _flat(metrics: Mapping[str, Any], places: _Places | None, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in metrics.items():
        path = f"{prefix}{name}"
        if isinstance(value, list) and (named := _by_name(value)):
            unnamed = {key: {k: v for k, v in item.items() if k != "name"} for key, item in named.items()}
            yield from _flat(unnamed, places, f"{path}.")
            if places is None or len(value) > _LONGEST_LIST:
                continue
            value = {places[path].setdefault(key, len(places[path])): item for key, item in named.items()}
        elif isinstance(value, list) and len(value) <= _LONGEST_LIST:
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from _flat(value, places, f"{path}.")
        elif not isinstance(value, list):
            yield path, value


def _by_name(items: list[Any]) -> dict[str, Any]:
    """The items of a list by their names, if each has one of its own. A number is not to be taken for a place."""
    names = [item.get("name") if isinstance(item, dict) else None for item in items]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(items):
        return {}
    return {
        f"({name})" if str(name).isdecimal() else str(name): item
        for name, item in zip(names, items, strict=True)
    }


def _numbers(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in values.items() if isinstance(value, int | float)}
