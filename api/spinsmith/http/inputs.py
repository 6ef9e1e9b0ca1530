"""What the routes of jobs and campaigns read from a request in the same way."""

import difflib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Header, Query, Request
from starlette.concurrency import run_in_threadpool

from spinsmith_service.service import Service
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.spec import Problem, SpecError

T = TypeVar("T")
LARGEST_COUNT = 2**53

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[
    str | None, Query(pattern=r"^[0-9]{0,15}$", description="The `next_cursor` of the page before.")
]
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
    """Read a JSON or YAML body and use it, in a thread. Few run at once, which bounds their memory."""

    def read_and_use(body: bytes) -> T:
        try:
            document = read_document(body)
        except ValueError as error:
            raise SpecError(Problem("", f"the body cannot be used: {error}")) from None
        return use(document)

    body = await request.body()
    async with request.app.state.submissions:
        return await run_in_threadpool(read_and_use, body)
