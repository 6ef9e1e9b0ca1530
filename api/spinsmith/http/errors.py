"""Every refusal has one shape: a sentence for people, and the fields at fault."""

from collections.abc import Iterable, Mapping
from typing import Any

import redis
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from spinsmith_service import errors
from spinsmith_service.database import lacks_replicas
from spinsmith_service.records import Record
from spinsmith_workers.framework.spec import Problem, SpecError

_STATUS: dict[type[Exception], int] = {
    errors.UnknownNameError: 404,
    errors.WrongStateError: 409,
    errors.TooLargeError: 413,
    errors.QueueFullError: 429,
    errors.OwnFaultError: 500,
    errors.DiskFullError: 507,
}
_MEANING = {
    400: "The request cannot be read, or its Host is foreign",
    401: "A token is needed",
    403: "The request comes from another site's page",
    404: "There is no such thing",
    409: "Its state does not allow this",
    413: "Over the size limit",
    422: "The input is at fault; `problems` names the fields",
    429: "The queue is full",
    503: "Redis is away; try again",
    507: "The disk is full",
}


class Error(Record):
    """Why a request was refused."""

    detail: str
    problems: list[Problem]


def refusal(
    status: int, detail: str, problems: Iterable[Problem] = (), headers: Mapping[str, str] | None = None
) -> Response:
    """The response for an error."""
    body = Error(detail=detail, problems=list(problems)).model_dump_json()
    retry = {"Retry-After": "2"} if status in (429, 503) else {}
    return Response(body, status, retry | dict(headers or {}), "application/json")


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Errors as the OpenAPI document lists them."""
    return {status: {"model": Error, "description": _MEANING[status]} for status in statuses}


def handle_errors(app: FastAPI) -> None:
    """Answer each foreseen exception with its status."""
    others = SpecError, RequestValidationError, HTTPException, ClientDisconnect, redis.RedisError
    for kind in *_STATUS, *others, Exception:
        app.add_exception_handler(kind, _respond)


async def _respond(request: Request, error: Exception) -> Response:
    if isinstance(error, SpecError):
        # Older Starlettes keep the error in a cycle, and its frames hold the spec's arrays.
        error.__traceback__ = error.__context__ = None
        return refusal(422, str(error), error.problems)
    if isinstance(error, RequestValidationError):
        problems = [
            Problem(".".join(map(str, fault["loc"][1:])), fault["msg"].removeprefix("Input "))
            for fault in error.errors()
        ]
        return refusal(422, "\n".join(map(str, problems)), problems)
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail, headers=error.headers)
    if isinstance(error, ClientDisconnect):
        return refusal(400, "the connection closed before the request was whole")
    if isinstance(error, redis.OutOfMemoryError):
        return refusal(507, "Redis is out of memory; delete finished jobs or give it more")
    if isinstance(error, redis.RedisError):
        try:
            request.app.state.service.folder.require_room()
        except errors.DiskFullError as full:
            return refusal(507, str(full))
        if isinstance(error, redis.ReadOnlyError):
            return refusal(
                503, "Redis is a read-only replica; no job is lost, so try again after its failover"
            )
        if lacks_replicas(error):
            return refusal(
                503, "Redis has too few replicas to take writes; no job is lost, so try again shortly"
            )
        return refusal(503, "Redis is away; no job is lost, so try again shortly")
    if type(error) in _STATUS:
        return refusal(_STATUS[type(error)], str(error))
    return refusal(500, "the service met a fault of its own; its log has the details")
