"""Where uploads and artifacts are kept, and how a spec names an upload."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol

from spinsmith_service.errors import UnknownNameError
from spinsmith_workers.formats.large_file import LargeFile, stream_of

CHUNK_BYTES = 4 * 2**20
DELETED = "the file was deleted while it was being read"
_REFERENCE = re.compile(r"([0-9a-f]{64})/.+")


@dataclass(frozen=True)
class Download:
    """A stored file, which is read as it is used."""

    size_bytes: int
    read: Callable[[int, int], bytes]
    """Takes an offset and a size."""

    @property
    def chunks(self) -> Iterator[bytes]:
        return (
            self.read(at, min(CHUNK_BYTES, self.size_bytes - at))
            for at in range(0, self.size_bytes, CHUNK_BYTES)
        )

    def stream(self) -> BinaryIO:
        return stream_of(LargeFile("", self.size_bytes, self.read))


@dataclass(frozen=True)
class OnDisk:
    """The `read` of a file on this machine."""

    path: Path

    def __call__(self, offset: int, size: int) -> bytes:
        try:
            with self.path.open("rb") as stream:
                stream.seek(offset)
                return stream.read(size)
        except FileNotFoundError:
            raise UnknownNameError(DELETED) from None


class Files(Protocol):
    """A file is there whole or not at all. No name comes from a request.

    Each lease writes artifacts under its own token, so one that was lost cannot overwrite its successor's.
    """

    def keep_upload(self, digest: str, draft: BinaryIO) -> None:
        """Take over a draft of the state folder."""

    def upload(self, digest: str) -> Download | None: ...

    def remove_upload(self, digest: str) -> None: ...

    def write_artifacts(self, job_id: str, token: str, files: Mapping[str, bytes | Path | Download]) -> None:
        """A path is that of a file in the state folder, which stays where it is."""

    def artifact(self, job_id: str, token: str, name: str) -> Download | None: ...

    def attempts(self, job_id: str) -> set[str]:
        """The tokens under which a job has artifacts."""

    def remove_artifacts(self, job_id: str, token: str = "") -> None:
        """Those of one lease, or all."""


def upload_digest(reference: object) -> str | None:
    """The digest in the `file` text of an uploaded array; None for any other text."""
    match = _REFERENCE.fullmatch(reference) if isinstance(reference, str) else None
    return match[1] if match else None


def uploads_in(node: object) -> Iterator[str]:
    """The digests of the uploads that a document names anywhere."""
    if digest := upload_digest(node):
        yield digest
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            if not isinstance(child, int | float):
                yield from uploads_in(child)


def stored_upload(files: Files, reference: str) -> Download:
    """The file behind an array's `file`, or a `ValueError` that says what to do."""
    if not (digest := upload_digest(reference)):
        raise ValueError(
            f"{reference!r:.80} is not an upload, and the service opens no paths; "
            'send the file to POST /v1/files and use the "file" that it returns, or use `spinsmith submit`'
        )
    if (found := files.upload(digest)) is None:
        raise ValueError(f"the upload of {reference[65:]!r:.80} is not here any more; upload it again")
    return found
