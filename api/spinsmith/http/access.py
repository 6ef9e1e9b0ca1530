"""Who may ask: tokens, and the headers by which a browser tells that another site's page is asking."""

import hashlib
import hmac
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spinsmith.http.errors import documented, refusal
from spinsmith_service.errors import TooLargeError
from spinsmith_service.records import Record
from spinsmith_service.settings import MB, Settings
from spinsmith_workers.pool.ray_start import is_loopback

COOKIE = "spinsmith_session"
_HEALTH = "/healthz", "/readyz"
_SIGN_IN_BYTES = 10_000
_FORM_BYTES = 10_000
"""What a multipart form may add to the file in it."""


class Tokens:
    """The service's tokens, and the cookies that stand for them in a browser."""

    def __init__(self, settings: Settings) -> None:
        self._names = {self.cookie(token): name for token, name in settings.token_names.items()}
        self.required = bool(self._names)

    @staticmethod
    def cookie(token: str) -> str:
        """It is the same in all services that have the token, and does not give the token away."""
        return hmac.new(token.encode(errors="replace"), b"spinsmith session", hashlib.sha256).hexdigest()

    def knows(self, cookie: str) -> bool:
        return any(hmac.compare_digest(cookie.encode(), known.encode()) for known in self._names)

    def admit(self, request: HTTPConnection) -> bool:
        return not self.required or self.knows(self._presented(request))

    def name(self, request: HTTPConnection) -> str | None:
        """The name of an admitted request's token, if it has one."""
        return self._names.get(self._presented(request))

    def _presented(self, request: HTTPConnection) -> str:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        return self.cookie(token.strip()) if scheme.lower() == "bearer" else request.cookies.get(COOKIE, "")


class Gate:
    """Stands before all routes, so that a new one cannot forget its checks or its limit on size."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._settings, self._tokens = app, settings, Tokens(settings)
        self._allowed = {host.lower() for host in settings.allowed_hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request = HTTPConnection(scope)
        most, too_large = self._size_limit(scope["path"])
        declared = request.headers.get("content-length", "")
        response = self._refusal(request)
        if response is None and declared.isdecimal() and int(declared) > most:
            response = refusal(413, too_large)
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most:
                raise TooLargeError(too_large)
            return message

        await (response or self._app)(scope, counted, send)

    def _size_limit(self, path: str) -> tuple[int, str]:
        if path == "/v1/session":
            return _SIGN_IN_BYTES, "the token is too long"
        if path == "/v1/files":
            most = self._settings.max_upload_mb
            return (
                most * MB + _FORM_BYTES,
                f"the file is over {most} MB; crop it, or raise SPINSMITH_MAX_UPLOAD_MB",
            )
        most = self._settings.max_body_mb
        return most * MB, f"the body is over {most} MB; upload large arrays as files"

    def _refusal(self, request: HTTPConnection) -> Response | None:
        path, method = request.scope["path"], request.scope["method"]
        host, origin = request.headers.get("host", "").lower(), request.headers.get("origin")
        # A page elsewhere can point its own name at 127.0.0.1. Where there are tokens, they stop it.
        name = _host_name(f"//{host}")
        if not self._tokens.required and not is_loopback(name) and name not in self._allowed:
            return refusal(400, "the Host header names another machine; use localhost or 127.0.0.1")
        if origin is not None:
            is_own = origin.lower().partition("://")[2] == host
            if not is_own and _host_name(origin) not in self._allowed:
                mend = "behind a proxy, put its name in SPINSMITH_ALLOWED_HOSTS"
                return refusal(403, f"the request comes from another site's page; {mend}")
        is_sign_in = f"{path}/".startswith("/signin/") or (path, method) == ("/v1/session", "POST")
        if path in _HEALTH or is_sign_in or self._tokens.admit(request):
            return None
        if method == "GET" and "text/html" in request.headers.get("accept", ""):
            return Response(status_code=303, headers={"Location": "/signin"})
        return _unauthorised('a token is needed: set SPINSMITH_TOKEN, or send "Authorization: Bearer TOKEN"')


def _host_name(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _unauthorised(detail: str) -> Response:
    return refusal(401, detail, headers={"WWW-Authenticate": "Bearer"})


class SignIn(BaseModel):
    """One of the service's tokens."""

    token: Annotated[str, Field(max_length=1000)]


class Session(Record):
    """Whether this service asks for tokens at all."""

    tokens_required: bool


router = APIRouter(prefix="/v1/session", tags=["access"])


@router.post("", status_code=204, responses=documented(413, 422))
async def sign_in(request: Request, given: SignIn) -> Response:
    """Trade a token for a cookie, so that a browser's links and images work."""
    tokens: Tokens = request.app.state.tokens
    cookie = tokens.cookie(given.token.strip())
    if tokens.required and not tokens.knows(cookie):
        return _unauthorised("that is not one of this service's tokens")
    response = Response(status_code=204)
    secure = request.headers.get("origin", "").startswith("https:")
    response.set_cookie(COOKIE, cookie, max_age=30 * 86_400, httponly=True, samesite="strict", secure=secure)
    return response


@router.get("")
async def read_session(request: Request) -> Session:
    """Succeeds if the caller is signed in, or need not be."""
    return Session(tokens_required=request.app.state.tokens.required)


@router.delete("", status_code=204)
async def sign_out() -> Response:
    """Drop the browser's cookie."""
    response = Response(status_code=204)
    response.delete_cookie(COOKIE, httponly=True, samesite="strict")
    return response
