"""The routes of saved scanners."""

import re
from typing import Any

from fastapi import APIRouter, Request

from spinsmith.http.errors import documented
from spinsmith.http.inputs import service_of, with_document
from spinsmith.specs import DOCUMENT_SUFFIXES
from spinsmith_service.files import uploads_in
from spinsmith_service.records import Record
from spinsmith_workers.framework.spec import Problem, SpecError, validate
from spinsmith_workers.sections.scanner import Scanner

_NAME = re.compile(r"\w([\w .+()-]{0,58}[\w.+)])?")
_BODY = {"required": True, "content": {"application/json": {"schema": {"type": "object"}}}}

router = APIRouter(prefix="/v1/scanners", tags=["scanners"], responses=documented(422, 503))


class SavedScanners(Record):
    """The scanners that a spec can name."""

    scanners: dict[str, dict[str, Any]]


@router.get("")
def list_scanners(request: Request) -> SavedScanners:
    """Each saved scanner's description, by its name."""
    return SavedScanners(scanners=service_of(request).scanners.all())


@router.get("/{name}", responses=documented(404))
def read_scanner(request: Request, name: str) -> dict[str, Any]:
    """A scanner's description, as it was saved."""
    return service_of(request).scanners.read(name)


@router.put("/{name}", responses=documented(413, 507), openapi_extra={"requestBody": _BODY})
async def save_scanner(request: Request, name: str) -> dict[str, Any]:
    """Save what a spec's `scanner` holds, in JSON or YAML. Jobs already submitted keep the one they had."""
    if not _NAME.fullmatch(name) or name.lower().endswith(DOCUMENT_SUFFIXES):
        mend = "use up to 60 letters, digits, spaces and hyphens, and no file's ending"
        raise SpecError(Problem("name", f"{name!r:.80} cannot name a scanner; {mend}"))
    service = service_of(request)

    def save(description: Any) -> dict[str, Any]:
        validate(Scanner, description, service.loader.read_upload)
        service.scanners.save(name, description, set(uploads_in(description)))
        return dict(description)

    return await with_document(request, save)


@router.delete("/{name}", status_code=204, responses=documented(404))
def delete_scanner(request: Request, name: str) -> None:
    """Forget a scanner. Its jobs keep their copies."""
    service_of(request).scanners.delete(name)
