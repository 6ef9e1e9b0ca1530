"""The routes of campaigns."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from spinsmith.http.errors import documented
from spinsmith.http.inputs import Cursor, IdempotencyKey, Limit, service_of, with_document
from spinsmith_service.records import Campaign, Record
from spinsmith_service.summary import Summary, as_csv, summarise

RankBy = Annotated[str | None, Query(description="A metric, smallest first; `-name` for largest first.")]
Pareto = Annotated[str | None, Query(description="Two such metrics, as in `cost,duration_s`.")]

router = APIRouter(prefix="/v1/campaigns", tags=["campaigns"], responses=documented(422, 503))


class CampaignPage(Record):
    """Campaigns, newest first."""

    campaigns: list[Campaign]
    next_cursor: str | None


@router.post("", status_code=202, responses=documented(413, 429, 507))
async def submit_campaign(
    request: Request, response: Response, idempotency_key: IdempotencyKey = None
) -> Campaign:
    """Queue a job for each point of a sweep, given in JSON or YAML."""
    service = service_of(request)
    campaign = await with_document(request, lambda sweep: service.submit_campaign(sweep, idempotency_key))
    response.headers["Location"] = f"/v1/campaigns/{campaign.id}"
    return campaign


@router.get("")
def list_campaigns(request: Request, limit: Limit = 50, cursor: Cursor = None) -> CampaignPage:
    """All campaigns."""
    campaigns, before = service_of(request).store.campaigns(limit, int(cursor) if cursor else None)
    return CampaignPage(campaigns=campaigns, next_cursor=str(before) if before else None)


@router.get("/{id}", responses=documented(404))
def read_campaign(request: Request, id: str) -> Campaign:
    """How many of a campaign's jobs are in each state."""
    return service_of(request).store.campaign(id)


@router.get("/{id}/spec", responses=documented(404))
def read_sweep(request: Request, id: str) -> dict[str, Any]:
    """The campaign as it was submitted."""
    return dict(service_of(request).store.document("campaign", id))


@router.get("/{id}/summary", responses=documented(404))
def read_summary(request: Request, id: str, rank_by: RankBy = None, pareto: Pareto = None) -> Summary:
    """The jobs with their parameters and metrics, ranked, and the Pareto front of two metrics."""
    store = service_of(request).store
    return summarise(store.members(id), rank_by, pareto, store.campaign(id).rank_by)


@router.get(
    "/{id}/summary.csv",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}, **documented(404)},
)
def download_summary(request: Request, id: str, rank_by: RankBy = None, pareto: Pareto = None) -> Response:
    """The summary as a table."""
    table = as_csv(read_summary(request, id, rank_by, pareto), with_pareto=bool(pareto))
    return Response(
        table, media_type="text/csv", headers={"Content-Disposition": 'attachment; filename="summary.csv"'}
    )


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
