"""The routes of uploads. A file streams to disk, so its size costs no memory."""

import re
from collections.abc import AsyncIterator
from typing import Annotated, BinaryIO

from fastapi import APIRouter, Path, Query, Request
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header
from starlette.concurrency import run_in_threadpool

from spinsmith.http.errors import documented
from spinsmith.http.inputs import LARGEST_COUNT, service_of
from spinsmith_service.records import Record
from spinsmith_service.service import Service
from spinsmith_service.upload_parts import KEY_PATTERN
from spinsmith_workers.formats.anonymous import neutral_name
from spinsmith_workers.framework.spec import Problem, SpecError

_BINARY = {"type": "string", "format": "binary"}
_BODY = {
    "application/octet-stream": {"schema": _BINARY},
    "multipart/form-data": {
        "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
    },
}
_WRITE_BYTES = 2**20

Name = Annotated[str | None, Query(description="The file's own name.")]
Key = Annotated[
    str,
    Path(pattern=KEY_PATTERN, description="Hexadecimal digits of your choice, such as the file's SHA-256."),
]

router = APIRouter(tags=["files"])


class Upload(Record):
    """A stored file."""

    file: str
    """What an array's `file` should say: the SHA-256 of the bytes, a slash, and the file's name.
    Siemens raw data and DICOM get a neutral name, since their own may hold the patient's."""
    size_bytes: int


class Received(Record):
    """The bytes that have arrived, from the start of the file on."""

    size_bytes: int


@router.post(
    "/v1/files",
    status_code=201,
    responses=documented(413, 422, 503, 507),
    openapi_extra={"requestBody": {"required": True, "content": _BODY}},
)
async def upload_file(request: Request, name: Name = None) -> Upload:
    """Store a file for specs to use. It goes with the last job that uses it, or after a day if none does."""
    service = service_of(request)
    media_type, options = parse_options_header(request.headers.get("content-type"))
    form = _Form(options.get(b"boundary", b"")) if media_type == b"multipart/form-data" else None
    with service.folder.new_upload() as draft:
        pending = bytearray()
        async for chunk in form.file(request.stream()) if form else request.stream():
            pending += chunk
            if len(pending) >= _WRITE_BYTES:
                await run_in_threadpool(draft.write, bytes(pending))
                pending.clear()
        draft.write(bytes(pending))
        if not draft.size_bytes:
            raise SpecError(Problem("file", "is empty; send the bytes as the body, or as a form's one file"))
        name = name or (form.name if form else None)
        file = await run_in_threadpool(_keep, service, draft.stream, draft.digest, name)
    return Upload(file=file, size_bytes=draft.size_bytes)


@router.get("/v1/uploads/{key}", responses=documented(422))
def read_upload(request: Request, key: Key) -> Received:
    """How much of an upload in parts has arrived; none of one that has not begun."""
    return Received(size_bytes=service_of(request).upload_parts.received(key))


@router.put(
    "/v1/uploads/{key}",
    responses=documented(409, 413, 422, 507),
    openapi_extra={
        "requestBody": {"required": True, "content": {"application/octet-stream": {"schema": _BINARY}}}
    },
)
async def add_to_upload(
    request: Request,
    key: Key,
    offset: Annotated[int, Query(ge=0, le=LARGEST_COUNT, description="Of the part in the file.")],
) -> Received:
    """Send a part of a large file, of up to 16 MB. An upload that gets no part for a day is dropped."""
    parts = service_of(request).upload_parts
    return Received(size_bytes=await run_in_threadpool(parts.add, key, offset, await request.body()))


@router.post("/v1/uploads/{key}", status_code=201, responses=documented(409, 422, 503, 507))
def finish_upload(
    request: Request,
    key: Key,
    size_bytes: Annotated[int, Query(ge=1, le=LARGEST_COUNT, description="Of the whole file.")],
    name: Name = None,
) -> Upload:
    """Store the file whose parts have all arrived, as `POST /v1/files` does.

    If the key is the SHA-256 of a file that is stored already, no part need be sent.
    """
    service = service_of(request)
    stored = None if service.upload_parts.received(key) else service.housekeeper.renew_upload(key)
    if stored and stored.size_bytes == size_bytes:
        return Upload(file=f"{key}/{neutral_name(_plain_name(name), stored.stream())}", size_bytes=size_bytes)
    with service.upload_parts.finished(key, size_bytes) as (stream, digest):
        return Upload(file=_keep(service, stream, digest, name), size_bytes=size_bytes)


def _keep(service: Service, stream: BinaryIO, digest: str, name: str | None) -> str:
    name = neutral_name(_plain_name(name), stream)
    service.housekeeper.keep_upload(digest, stream)
    return f"{digest}/{name}"


def _plain_name(name: str | None) -> str:
    """The name only labels the file and tells its format. It is never part of a path."""
    last = re.split(r"[/\\]", name or "")[-1]
    return "".join(character for character in last if character.isprintable())[-200:] or "upload"


class _Form:
    """The one file of a multipart form, as a stream. Starlette's own reader would copy it to /tmp first."""

    def __init__(self, boundary: bytes) -> None:
        self.name: str | None = None
        self._boundary = boundary
        self._header = bytearray()
        self._chunks: list[bytes] = []
        self._parts = 0
        self._in_file = self._ended = False

    async def file(self, body: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        try:
            parser = MultipartParser(
                self._boundary,
                {
                    "on_part_begin": self._on_part,
                    "on_header_value": lambda data, start, end: self._header.extend(data[start:end]),
                    "on_header_end": self._on_header,
                    "on_part_data": self._on_data,
                    "on_end": lambda: setattr(self, "_ended", True),
                },
            )
            async for chunk in body:
                parser.write(chunk)
                yield b"".join(self._chunks)
                self._chunks.clear()
            if not self._ended:
                raise FormParserError("it is cut short")
        except FormParserError as error:
            raise SpecError(Problem("file", f"the form cannot be read: {error}")) from None

    def _on_part(self) -> None:
        self._in_file = False
        self._parts += 1
        if self._parts > 16:
            raise FormParserError("it has too many fields; send only the file")

    def _on_header(self) -> None:
        kind, options = parse_options_header(bytes(self._header))
        self._header.clear()
        if kind == b"form-data" and (b"filename" in options or options.get(b"name") == b"file"):
            if self.name is not None:
                raise FormParserError("it holds several files; send one at a time")
            self.name, self._in_file = options.get(b"filename", b"").decode(errors="replace"), True

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self._in_file:
            self._chunks.append(data[start:end])
