"""What the routes of jobs and campaigns read from a request in the same way."""

import contextlib
import difflib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Header, Query, Request
from starlette.concurrency import run_in_threadpool

from spinsmith.specs import is_campaign
from spinsmith_service.intake import CheckedSubmission
from spinsmith_service.service import Service
from spinsmith_service.store import Submission
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.formats.limits import HeavyWork, light_work
from spinsmith_workers.framework.spec import Problem, SpecError

T = TypeVar("T")
LARGEST_COUNT = 2**53
_LIGHT_BYTES = 64 * 10**6
"""Four million values, or 320 kB of text: about a third of a second of reading."""

Limit = Annotated[int, Query(ge=1, le=1000)]
IdempotencyKey = Annotated[
    str | None,
    Header(max_length=255, description="Sending the same key and body again returns what they first made."),
]


def service_of(request: Request) -> Service:
    """The service behind the app."""
    service: Service = request.app.state.service
    return service


def submitter_of(request: Request) -> str | None:
    """The name of the request's token."""
    name: str | None = request.app.state.tokens.name(request)
    return name


def checked(request: Request, document: object) -> CheckedSubmission:
    """Check a spec or a campaign as its submission would, and store nothing."""
    intake = service_of(request).intake
    if isinstance(document, dict) and is_campaign(document):
        return intake.campaign(Submission("campaign", document), None)
    return intake.job(Submission("job", document), None)


def only_parameters(*known: str, repeatable: str = "") -> list[Any]:
    """A route's dependencies that refuse any other query: a misspelt filter would seem to match everything."""

    async def check(request: Request) -> None:
        for name in request.query_params:
            if name not in known and name != "_":  # With `_`, scripts defeat caches.
                close = difflib.get_close_matches(name[:100], known, n=1)
                mend = f"did you mean {close[0]!r}?" if close else f"the parameters are {', '.join(known)}"
                raise SpecError(Problem(name[:100], f"unknown parameter; {mend}"))
            if name != repeatable and len(set(request.query_params.getlist(name))) > 1:
                raise SpecError(Problem(name, "is given twice; keep one"))

    return [Depends(check)]


async def with_document(request: Request, use: Callable[[Any], T]) -> T:
    """Read a JSON or YAML body and use it, as `in_turn` does. What it warns of is in `request.state.warnings`."""

    def read_and_use() -> T:
        request.state.warnings = []
        try:
            document = read_document(body, request.state.warnings.append)
        except ValueError as error:
            raise SpecError(Problem("", f"the body cannot be used: {error}")) from None
        return use(document)

    body = await request.body()
    return await in_turn(request, read_and_use)


async def in_turn(request: Request, read: Callable[[], T]) -> T:
    """Do work that reads users' files, in a thread. It may be begun twice, so it stores nothing until they are read.

    Work that turns out to be heavy starts again in a queue of its own, one at a time. That bounds the memory,
    and light requests never wait behind it.
    """

    def if_light() -> list[T]:
        with contextlib.suppress(HeavyWork), light_work(_LIGHT_BYTES):
            return [read()]
        return []

    async with request.app.state.submissions:
        if done := await run_in_threadpool(if_light):
            return done[0]
    async with request.app.state.heavy_submissions:
        return await run_in_threadpool(read)
