"""The dashboard: static pages that use the HTTP API, and the routes that only they need."""

from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, HTTPException
from fastapi.responses import FileResponse

from spinsmith.dashboard import drafts, editor, results, survey

_HERE = Path(__file__).parent
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
    "X-Content-Type-Options": "nosniff",
}
# Stated here, since a system's own table of types can be wrong, and a browser then runs no module.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_pages = APIRouter()


def mount(app: FastAPI) -> None:
    """Add the dashboard to the API. What lies under `/signin` holds no data and needs no token."""
    for routes in drafts, editor, results, survey:
        app.include_router(routes.router, prefix="/dashboard", include_in_schema=False)
    app.include_router(_pages, include_in_schema=False)


@_pages.get("/")
def _index() -> Any:
    return _asset("static", "index.html")


@_pages.get("/dashboard/{name}")
def _script(name: str) -> Any:
    return _asset("static", name)


@_pages.get("/signin")
def _sign_in() -> Any:
    return _asset("public", "signin.html")


@_pages.get("/signin/{name}")
def _public(name: str) -> Any:
    return _asset("public", name)


def _asset(folder: str, name: str) -> FileResponse:
    for path in (_HERE / folder).iterdir():
        if path.name == name and path.suffix in _TYPES:
            return FileResponse(path, media_type=_TYPES[path.suffix], headers=_HEADERS)
    raise HTTPException(404, "the dashboard has no such file")
