"""The routes of jobs."""

from collections.abc import Iterable
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from spinsmith.http.errors import documented
from spinsmith.http.inputs import (
    LARGEST_COUNT,
    IdempotencyKey,
    Limit,
    checked,
    only_parameters,
    service_of,
    submitter_of,
    with_document,
)
from spinsmith_service.records import Job, Point, Preview, Record
from spinsmith_service.summary import guide_of
from spinsmith_workers.framework.guide import Metric

_MOST_POINTS = 5000
_SHOWN = {"png": "image/png", "html": "text/html; charset=utf-8", "json": "application/json"}
# A report shows users' text. Whatever it held, it could run no script and reach nothing.
_ARTIFACT_HEADERS = {
    "Content-Security-Policy": "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
After = Annotated[int, Query(ge=0, le=LARGEST_COUNT)]

router = APIRouter(prefix="/v1", tags=["jobs"], responses=documented(422, 503))


class Changes(Record):
    """What has happened to the jobs since a revision."""

    jobs: list[Job]
    deleted: list[str]
    revision: int
    """The next request's `after`."""
    more: bool


class History(Record):
    """A stretch of the convergence curve."""

    points: list[Point]
    next: int
    """The next request's `after`."""


class Estimate(Record):
    """What a submission would queue."""

    jobs: int
    core_hours: float | None
    """Within a factor of about three. Null if the kind cannot tell, or the spec waits for a job's files."""


class Metrics(Record):
    """A job's metrics that are single values, the most telling first."""

    metrics: list[Metric]


@router.get("/jobs/{id}", responses=documented(404))
async def read_job(request: Request, id: str) -> Job:
    """A job's state, progress and best value so far; at its end, its metrics and the names of its files."""
    return await service_of(request).statuses.job(id)


@router.post("/jobs", status_code=202, responses=documented(413, 429, 507))
async def submit_job(request: Request, response: Response, idempotency_key: IdempotencyKey = None) -> Job:
    """Queue a spec, in JSON or YAML. Once this has answered, the job survives any crash."""
    service, submitter = service_of(request), submitter_of(request)
    job = await with_document(request, lambda spec: service.submit_job(spec, idempotency_key, submitter))
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job.model_copy(update={"warnings": [*request.state.warnings, *job.warnings]})


@router.post("/estimates", responses=documented(413))
async def estimate(request: Request) -> Estimate:
    """Check a spec or a campaign as its submission would, and tell its time. Nothing is queued."""
    planned = await with_document(request, lambda document: checked(request, document))
    return Estimate(jobs=len(planned.members) or 1, core_hours=planned.about.estimated_core_hours)


@router.get("/changes", dependencies=only_parameters("after", "limit"))
def list_changes(request: Request, after: After = 0, limit: Limit = 500) -> Changes:
    """Keeps a list of jobs up to date without reading it again."""
    jobs, deleted, revision = service_of(request).store.changes(after, limit)
    return Changes(jobs=jobs, deleted=deleted, revision=revision, more=len(jobs) + len(deleted) == limit)


@router.get("/jobs/{id}/history", responses=documented(404), dependencies=only_parameters("after"))
def read_history(request: Request, id: str, after: After = 0) -> History:
    """The points of the convergence curve after the first `after`."""
    points = service_of(request).store.history(id, after, _MOST_POINTS)
    return History(points=points, next=after + len(points))


@router.get("/jobs/{id}/metrics", responses=documented(404))
def read_job_metrics(request: Request, id: str) -> Metrics:
    """The metrics with their plain names and units."""
    job = service_of(request).store.job(id)
    return Metrics(metrics=guide_of(job.kind).named(job.metrics))


@router.get("/jobs/{id}/preview", responses=documented(404))
def read_preview(request: Request, id: str) -> Preview:
    """Curves of the best design so far."""
    return service_of(request).store.preview(id)


@router.get("/jobs/{id}/spec", responses=documented(404))
def read_spec(request: Request, id: str) -> dict[str, Any]:
    """The spec as it was submitted, or as its campaign made it."""
    service = service_of(request)
    return dict(service.loader.spec(service.store.job(id)))


@router.get(
    "/jobs/{id}/artifacts/{name}",
    response_class=StreamingResponse,
    responses={200: {"content": {"*/*": {}}}, **documented(404)},
)
def download_artifact(request: Request, id: str, name: str) -> StreamingResponse:
    """One of the files that the job's `artifacts` names."""
    download = service_of(request).artifact(id, name)
    return artifact_response(name, download.size_bytes, download.chunks)


def artifact_response(name: str, size_bytes: int, chunks: Iterable[bytes]) -> StreamingResponse:
    """A result's file, to be shown or saved."""
    shown = _SHOWN.get(name.rpartition(".")[2])
    headers = _ARTIFACT_HEADERS | {
        "Content-Length": str(size_bytes),
        "Content-Disposition": f'{"inline" if shown else "attachment"}; filename="{quote(name)}"',
    }
    media_type = shown or ("text/csv" if name.endswith(".csv") else "application/octet-stream")
    return StreamingResponse(chunks, headers=headers, media_type=media_type)


@router.post("/jobs/{id}/cancel", responses=documented(404))
def cancel_job(request: Request, id: str) -> Job:
    """Stop a queued or running job. A finished one stays as it is."""
    service_of(request).cancel("job", id)
    return service_of(request).store.job(id)


@router.post("/jobs/{id}/retry", responses=documented(404, 409, 429))
def retry_job(request: Request, id: str) -> Job:
    """Queue a failed or cancelled job again. It goes on from its checkpoint."""
    service_of(request).retry("job", id)
    return service_of(request).store.job(id)


@router.delete("/jobs/{id}", status_code=204, responses=documented(404, 409))
def delete_job(request: Request, id: str) -> None:
    """Remove a finished job, its files, and the uploads that no other job uses."""
    service_of(request).delete("job", id)
