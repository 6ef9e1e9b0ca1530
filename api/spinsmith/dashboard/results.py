"""What the pages ask about finished jobs: the steps that follow one, and how several differ."""

import contextlib
import csv
import io
import json
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from spinsmith.dashboard.forms import export_label
from spinsmith.dashboard.metrics import labelled, nested_tables
from spinsmith.http.inputs import service_of
from spinsmith_service.records import Curve, Job
from spinsmith_service.service import Service
from spinsmith_service.summary import guide_of
from spinsmith_workers import registry
from spinsmith_workers.framework import inputs
from spinsmith_workers.framework.guide import plain_name
from spinsmith_workers.framework.spec import SpecError

MOST_COMPARED = 8
"""As many as the page has colours."""
_MOST_RELATIVES = 20
_MOST_CURVES = 8

router = APIRouter()


@router.get("/jobs/{id}/chain")
def chain(request: Request, id: str) -> dict[str, Any]:
    """The jobs that this one takes files from and gives files to, and the address of each next step's form."""
    store = service_of(request).store
    job = store.job(id)
    children = store.find(store.children(id, _MOST_RELATIVES))
    children.sort(key=lambda child: child.created_at)
    return {
        "parents": store.find(job.parents[:_MOST_RELATIVES]),
        "children": children,
        "steps": [{"label": label, "query": query} for label, query in _steps(job, children)],
    }


def _steps(job: Job, children: list[Job]) -> list[tuple[str, str]]:
    if job.state in ("failed", "cancelled"):
        return []
    steps = [(up.label, f"after={job.id}&step={n}") for n, up in enumerate(guide_of(job.kind).follow_ups)]
    with contextlib.suppress(SpecError):  # Its plug-in is gone.
        if job.state == "succeeded" and (export_kind := registry.job_type(job.kind).export_kind):
            # What follows an export follows the design too: from its latest export, or by way of a new one.
            made = [
                c.id for c in children if c.kind == export_kind and c.state not in ("failed", "cancelled")
            ]
            start = f"after={made[-1]}&step" if made else f"export={job.id}&then"
            further = [(up.label, f"{start}={n}") for n, up in enumerate(guide_of(export_kind).follow_ups)]
            steps = [(export_label(export_kind), f"export={job.id}"), *further, *steps]
    return steps


@router.get("/jobs/{id}/metrics")
def metrics(request: Request, id: str) -> dict[str, Any]:
    """All of a job's metrics: the single values, and a table for each of the others."""
    job = service_of(request).store.job(id)
    guide = guide_of(job.kind)
    return {"metrics": guide.named(job.metrics), "tables": nested_tables(guide, job.metrics)}


@router.get("/compare")
def compare(
    request: Request,
    job: Annotated[list[str], Query(min_length=1, max_length=MOST_COMPARED)],
    seen: str | None = None,
) -> dict[str, Any] | None:
    """The fields in which some jobs' specs differ, their metrics, and their curves by the axes' labels.

    Null if no job has changed since the answer whose `version` was `seen`.
    """
    service, ids = service_of(request), list(dict.fromkeys(job))
    jobs = service.store.find(ids)
    if (version := f"{len(jobs)}-{sum(each.revision for each in jobs)}") == seen:
        return None
    # A result has the defaults filled in, so a default that was stated makes no difference.
    if all("result.json" in each.artifacts for each in jobs):
        specs = [result_of(service, each)["spec"] for each in jobs]
    else:
        specs = [service.loader.spec(each) for each in jobs]
    panels: dict[tuple[str, str], list[Curve | None]] = {}
    for place, each in enumerate(jobs):
        for curve in _curves(service, each):
            panels.setdefault((curve.x_label, curve.y_label), [None] * len(jobs))[place] = curve
    return {
        "version": version,
        "jobs": jobs,
        "missing": [job_id for job_id in ids if all(each.id != job_id for each in jobs)],
        "differences": _differences(specs),
        "metrics": _metrics(jobs),
        "panels": [{"x_label": x, "y_label": y, "curves": curves} for (x, y), curves in panels.items()],
    }


def _differences(specs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    fields = [dict(inputs.leaves(spec)) for spec in specs]
    rows = []
    for field in dict.fromkeys(field for each in fields for field in each if field not in ("name", "tags")):
        values = [each.get(field) for each in fields]
        if any(value != values[0] for value in values):
            texts = [None if value is None else inputs.value_text(value) for value in values]
            variants = [values.index(value) for value in values]
            if len(set(texts)) < len(set(variants)):  # Long lists can differ and still have one summary.
                texts = [text and f"{text} (list {n + 1})" for text, n in zip(texts, variants, strict=True)]
            rows.append({"label": field, "values": texts})
    return rows


def _metrics(jobs: list[Job]) -> list[dict[str, Any]]:
    named = [labelled(guide_of(job.kind), job.metrics) for job in jobs]
    labels = dict.fromkeys(label for each in named for label in each)
    return [{"label": label, "values": [each.get(label) for each in named]} for label in labels]


def _curves(service: Service, job: Job) -> list[Curve]:
    """The curves of a job's live view; for a kind that has none, the columns of its first table."""
    curves = service.store.preview(job.id).curves
    table = next((name for name in job.artifacts if name.endswith(".csv")), None)
    if curves or not table:
        return curves
    header, *rows = csv.reader(io.StringIO(_read(service, job, table).decode(errors="replace")))
    for key, column in list(zip(header, zip(*rows, strict=False), strict=False))[:_MOST_CURVES]:
        with contextlib.suppress(ValueError):  # A column of text.
            y: list[float | None] = [float(cell) for cell in column]
            x: list[float | None] = [*range(1, len(y) + 1)]
            if y not in (x, [*range(len(y))]):  # Not a column that counts the rows.
                name, unit = plain_name(key)
                curves.append(
                    Curve(x_label=f"row of {table}", y_label=f"{name} ({unit})" if unit else name, x=x, y=y)
                )
    return curves


def result_of(service: Service, job: Job) -> Any:
    """A job's `result.json`."""
    return json.loads(_read(service, job, "result.json"))


def _read(service: Service, job: Job, name: str) -> bytes:
    return b"".join(service.artifact(job.id, name).chunks)
