"""The routes of campaigns."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from spinsmith.http.errors import documented
from spinsmith.http.inputs import IdempotencyKey, only_parameters, service_of, submitter_of, with_document
from spinsmith.http.jobs import artifact_response
from spinsmith_service.records import Campaign
from spinsmith_service.studies import StudyReport
from spinsmith_service.summary import Summary, as_csv, summarise

RankBy = Annotated[str | None, Query(description="A metric, smallest first; `-name` for largest first.")]
Pareto = Annotated[str | None, Query(description="Two such metrics, as in `cost,duration_s`.")]
_RANKING = only_parameters("rank_by", "pareto")

router = APIRouter(prefix="/v1/campaigns", tags=["campaigns"], responses=documented(422, 503))


@router.post("", status_code=202, responses=documented(413, 429, 507))
async def submit_campaign(
    request: Request, response: Response, idempotency_key: IdempotencyKey = None
) -> Campaign:
    """Queue a job for each point of a sweep, given in JSON or YAML."""
    service, submitter = service_of(request), submitter_of(request)
    campaign = await with_document(
        request, lambda sweep: service.submit_campaign(sweep, idempotency_key, submitter)
    )
    response.headers["Location"] = f"/v1/campaigns/{campaign.id}"
    return campaign


@router.get("/{id}", responses=documented(404))
def read_campaign(request: Request, id: str) -> Campaign:
    """How many of a campaign's jobs are in each state."""
    return service_of(request).store.campaign(id)


@router.get("/{id}/spec", responses=documented(404))
def read_sweep(request: Request, id: str) -> dict[str, Any]:
    """The campaign as it was submitted."""
    return dict(service_of(request).store.document("campaign", id))


@router.get("/{id}/summary", responses=documented(404), dependencies=_RANKING)
def read_summary(request: Request, id: str, rank_by: RankBy = None, pareto: Pareto = None) -> Summary:
    """The jobs with their parameters and metrics, ranked, and the Pareto front of two metrics."""
    store = service_of(request).store
    return summarise(store.campaign(id), store.members(id), rank_by, pareto)


@router.get(
    "/{id}/summary.csv",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}, **documented(404)},
    dependencies=_RANKING,
)
def download_summary(request: Request, id: str, rank_by: RankBy = None, pareto: Pareto = None) -> Response:
    """The summary as a table."""
    table = as_csv(read_summary(request, id, rank_by, pareto), with_pareto=bool(pareto))
    return Response(
        table, media_type="text/csv", headers={"Content-Disposition": 'attachment; filename="summary.csv"'}
    )


@router.get("/{id}/study", responses=documented(404))
def read_study(request: Request, id: str) -> StudyReport:
    """The report on all subjects together, if the summary says `is_study`. Making it takes some seconds."""
    return service_of(request).studies.report(id)


@router.get(
    "/{id}/artifacts/{name}",
    response_class=StreamingResponse,
    responses={200: {"content": {"*/*": {}}}, **documented(404)},
)
def download_study_artifact(request: Request, id: str, name: str) -> StreamingResponse:
    """One of the files that the study's `artifacts` names."""
    content = service_of(request).studies.artifact(id, name)
    return artifact_response(name, len(content), [content])


@router.post("/{id}/cancel", responses=documented(404))
def cancel_campaign(request: Request, id: str) -> Campaign:
    """Stop the jobs that have not finished."""
    service_of(request).cancel("campaign", id)
    return read_campaign(request, id)


@router.post("/{id}/retry", responses=documented(404, 429))
def retry_campaign(request: Request, id: str) -> Campaign:
    """Queue the failed and the cancelled jobs again."""
    service_of(request).retry("campaign", id)
    return read_campaign(request, id)


@router.delete("/{id}", status_code=204, responses=documented(404, 409))
def delete_campaign(request: Request, id: str) -> None:
    """Remove a finished campaign with all its jobs."""
    service_of(request).delete("campaign", id)
