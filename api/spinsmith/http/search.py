"""The routes that list and search jobs and campaigns."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, Field

from spinsmith.http.errors import documented
from spinsmith.http.inputs import only_parameters, service_of
from spinsmith_service.catalog import CatalogQuery
from spinsmith_service.records import Campaign, Job, Record, State
from spinsmith_workers.framework.spec import Problem, SpecError

_TIME = "as 2026-03-31 or 2026-03-31T14:00+02:00, and in UTC if no zone is given"
_Text = Annotated[str, Field(max_length=200)]

router = APIRouter(prefix="/v1", responses=documented(422, 503))


class FilterQuery(BaseModel):
    """A match passes all that are given. Case does not count."""

    q: _Text | None = Field(
        default=None, description="A part of the name, or at least the first six characters of the id."
    )
    kind: str | None = None
    state: State | None = None
    tag: list[_Text] = Field(default=[], max_length=20, description="Repeat it to ask for several at once.")
    submitter: _Text | None = Field(default=None, description="The name of a token.")
    since: _Text | None = Field(default=None, description=f"The earliest submission, {_TIME}.")
    until: _Text | None = Field(default=None, description="The latest. A day counts whole.")
    limit: int = Field(default=50, ge=1, le=1000)
    cursor: str | None = Field(
        default=None, pattern=r"^[0-9]{0,15}$", description="The `next_cursor` of the page before."
    )


class JobFilters(FilterQuery):
    """The same, for jobs."""

    campaign: str | None = None


class Page(Record):
    """Newest first."""

    next_cursor: str | None
    revision: int
    """Where to start asking for changes."""


class JobPage(Page):
    """Jobs, newest first."""

    jobs: list[Job]


class CampaignPage(Page):
    """Campaigns, newest first."""

    campaigns: list[Campaign]


class MixedPage(Page):
    """Campaigns and the jobs that are in none, newest first. A campaign has `counts`."""

    items: list[Job | Campaign]


def _only(filters: type[FilterQuery]) -> list[Any]:
    return only_parameters(*filters.model_fields, repeatable="tag")


@router.get("/jobs", tags=["jobs"], dependencies=_only(JobFilters))
def list_jobs(request: Request, filters: Annotated[JobFilters, Query()]) -> JobPage:
    """The jobs that pass all the filters given."""
    found, page = _find(request, filters, "jobs", filters.campaign)
    return JobPage(jobs=found, **page)


@router.get("/campaigns", tags=["campaigns"], dependencies=_only(FilterQuery))
def list_campaigns(request: Request, filters: Annotated[FilterQuery, Query()]) -> CampaignPage:
    """The campaigns that pass all the filters given, or have a job that does."""
    found, page = _find(request, filters, "campaigns")
    return CampaignPage(campaigns=found, **page)


@router.get("/search", tags=["jobs"], dependencies=_only(FilterQuery))
def search(request: Request, filters: Annotated[FilterQuery, Query()]) -> MixedPage:
    """Jobs and campaigns in one list, in which a campaign stands for all its jobs."""
    found, page = _find(request, filters, "both")
    return MixedPage(items=found, **page)


def _find(
    request: Request,
    filters: FilterQuery,
    gives: Literal["jobs", "campaigns", "both"],
    campaign: str | None = None,
) -> tuple[list[Any], dict[str, Any]]:
    wanted = CatalogQuery(
        q=filters.q,
        kind=filters.kind,
        tags=filters.tag,
        submitter=filters.submitter,
        since=_moment("since", filters.since),
        before=_moment("until", filters.until),
        state=filters.state,
        campaign=campaign,
        gives=gives,
    )
    store = service_of(request).store
    revision = store.revision()
    found, below = store.search(wanted, filters.limit, int(filters.cursor) if filters.cursor else None)
    return found, {"next_cursor": str(below) if below else None, "revision": revision}


def _moment(field: str, text: str | None) -> datetime | None:
    """For `until`, the first moment that is too late."""
    if not text:
        return None
    try:
        # A plus sign that was not escaped arrives as a space.
        moment = datetime.fromisoformat(re.sub(r"(?<=:\d\d) (?=\d\d:?\d\d$)", "+", text))
        if field == "until":
            moment += timedelta(milliseconds=1) if re.search("[T :]", text) else timedelta(days=1)
    except (ValueError, OverflowError):
        raise SpecError(Problem(field, f"{text!r:.60} is no time; write it {_TIME}")) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
