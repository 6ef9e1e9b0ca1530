"""The routes of saved scanners."""

from typing import Any

from fastapi import APIRouter, Request
from starlette.convertors import PathConvertor, register_url_convertor

from spinsmith.http.errors import documented
from spinsmith.http.inputs import service_of, with_document
from spinsmith.specs import DOCUMENT_SUFFIXES
from spinsmith_service.files import uploads_in
from spinsmith_service.records import Record
from spinsmith_workers.framework.spec import Problem, SpecError, validate
from spinsmith_workers.sections.scanner import Scanner

_LONGEST_NAME = 60
_BODY = {"required": True, "content": {"application/json": {"schema": {"type": "object"}}}}


class _Name(PathConvertor):
    """A name may hold slashes. One at the end of an address is dropped, as on every route."""

    regex = r"[\s\S]*[^/]"


register_url_convertor("scanner", _Name())
router = APIRouter(prefix="/v1/scanners", tags=["scanners"], responses=documented(422, 503))


class SavedScanners(Record):
    """The scanners that a spec can name."""

    scanners: dict[str, dict[str, Any]]


@router.get("")
def list_scanners(request: Request) -> SavedScanners:
    """Each saved scanner's description, by its name."""
    return SavedScanners(scanners=service_of(request).scanners.all())


@router.get("/{name:scanner}", responses=documented(404))
def read_scanner(request: Request, name: str) -> dict[str, Any]:
    """A scanner's description, as it was saved."""
    return service_of(request).scanners.read(name)


@router.put("/{name:scanner}", responses=documented(413, 507), openapi_extra={"requestBody": _BODY})
async def save_scanner(request: Request, name: str) -> dict[str, Any]:
    """Save what a spec's `scanner` holds, in JSON or YAML. Jobs already submitted keep the one they had."""
    is_plain = name.isprintable() and name == name.strip() and name.strip(".") and len(name) <= _LONGEST_NAME
    if not is_plain or name.lower().endswith(DOCUMENT_SUFFIXES):
        mend = f"use up to {_LONGEST_NAME} characters, with no space at either end and no file's ending"
        raise SpecError(Problem("name", f"{name!r:.80} cannot name a scanner; {mend}"))
    service = service_of(request)

    def save(description: Any) -> dict[str, Any]:
        validate(Scanner, description, service.loader.read_upload)
        service.scanners.save(name, description, set(uploads_in(description)))
        return dict(description)

    return await with_document(request, save)


@router.delete("/{name:scanner}", status_code=204, responses=documented(404))
def delete_scanner(request: Request, name: str) -> None:
    """Forget a scanner. Its jobs keep their copies."""
    service_of(request).scanners.delete(name)
