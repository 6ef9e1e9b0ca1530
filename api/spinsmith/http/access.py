"""Who may ask: tokens, and the headers by which a browser tells that another site's page is asking."""

import hashlib
import hmac
import secrets
from typing import Annotated
from urllib.parse import urlsplit

import redis
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spinsmith.http.errors import documented, refusal
from spinsmith_service.errors import TooLargeError
from spinsmith_service.records import Record
from spinsmith_service.sessions import LIFETIME_S, Sessions
from spinsmith_service.settings import MB, Settings
from spinsmith_workers.pool.ray_start import is_loopback

COOKIE = "spinsmith_session"
_HEALTH = "/healthz", "/readyz"
_PART_MB = 16
_SIGN_IN_BYTES = 10_000
_FORM_BYTES = 10_000
"""What a multipart form may add to the file in it."""


class Tokens:
    """The service's tokens, and the cookies that stand for them in a browser."""

    def __init__(self, settings: Settings) -> None:
        self._names = settings.token_names
        self.required = bool(self._names)

    @staticmethod
    def cookie(token: str, session: str) -> str:
        """A session's name, signed with its token. It does not give the token away, and ends with it."""
        key, message = token.encode(errors="replace"), session.encode(errors="replace")
        return f"{session}.{hmac.new(key, message, hashlib.sha256).hexdigest()}"

    def knows(self, token: str) -> bool:
        return self._signer(self.cookie(token, "")) is not None

    async def admit(self, request: HTTPConnection) -> bool:
        """It may raise `redis.RedisError`, but only for a cookie that was once given out."""
        if not self.required:
            return True
        if (token := _bearer(request)) is not None:
            return self.knows(token)
        cookie = request.cookies.get(COOKIE, "")
        is_ours = self._signer(cookie) is not None
        return is_ours and await run_in_threadpool(_sessions(request).is_open, cookie)

    def name(self, request: HTTPConnection) -> str | None:
        """The name of an admitted request's token, if it has one."""
        return self._names.get(_bearer(request) or self._signer(request.cookies.get(COOKIE, "")) or "")

    def _signer(self, cookie: str) -> str | None:
        session, given = cookie.partition(".")[0], cookie.encode(errors="replace")
        signed = ((token, self.cookie(token, session).encode(errors="replace")) for token in self._names)
        return next((token for token, right in signed if hmac.compare_digest(given, right)), None)


def _bearer(request: HTTPConnection) -> str | None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def _sessions(request: HTTPConnection) -> Sessions:
    return Sessions(request.app.state.service.database)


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
        response = await self._refusal(request)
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
        if path.startswith("/v1/uploads/"):
            return _PART_MB * MB, f"the part is over {_PART_MB} MB; send smaller ones"
        most = self._settings.max_body_mb
        return most * MB, f"the body is over {most} MB; upload large arrays as files"

    async def _refusal(self, request: HTTPConnection) -> Response | None:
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
        try:
            if path in _HEALTH or is_sign_in or await self._tokens.admit(request):
                return None
        except redis.RedisError:
            return refusal(503, "Redis is away; no job is lost, so try again shortly")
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


@router.post("", status_code=204, responses=documented(413, 422, 503))
def sign_in(request: Request, given: SignIn) -> Response:
    """Trade a token for a cookie, so that a browser's links and images work."""
    tokens: Tokens = request.app.state.tokens
    token = given.token.strip()
    cookie = tokens.cookie(token, secrets.token_hex(16))
    if tokens.required:
        if not tokens.knows(token):
            return _unauthorised("that is not one of this service's tokens")
        _end_session(request)
        _sessions(request).begin(cookie)
    response = Response(status_code=204)
    secure = request.headers.get("origin", "").startswith("https:")
    response.set_cookie(COOKIE, cookie, max_age=LIFETIME_S, httponly=True, samesite="strict", secure=secure)
    return response


@router.get("")
async def read_session(request: Request) -> Session:
    """Succeeds if the caller is signed in, or need not be."""
    return Session(tokens_required=request.app.state.tokens.required)


@router.delete("", status_code=204, responses=documented(503))
def sign_out(request: Request) -> Response:
    """End the browser's session, so that no copy of its cookie works any more."""
    _end_session(request)
    response = Response(status_code=204)
    response.delete_cookie(COOKIE, httponly=True, samesite="strict")
    return response


def _end_session(request: Request) -> None:
    if cookie := request.cookies.get(COOKIE):
        _sessions(request).end(cookie)
