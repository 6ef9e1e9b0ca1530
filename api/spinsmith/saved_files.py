"""Files that the client has saved, and how it tells later whether the user has changed them."""

import contextlib
import json
import os
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

from spinsmith.errors import InputError

RECORD = ".spinsmith.json"
"""What the client has saved in a campaign's folder, in that of a job of it, or where it has unpacked an archive."""
FORMAT_VERSION = 1
Writer = Callable[[BinaryIO], object]


class FileStamp(NamedTuple):
    """What a file held when it was saved."""

    size_bytes: int
    crc32: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status, checksum = path.stat(), 0
        with path.open("rb") as stream:
            while chunk := stream.read(2**22):
                checksum = zlib.crc32(chunk, checksum)
        return cls(status.st_size, checksum, status.st_mtime_ns)

    @property
    def content(self) -> tuple[int, int]:
        return self.size_bytes, self.crc32

    def fits(self, path: Path) -> bool:
        """Whether the file is there and unchanged. It is read only if its time differs, as in a copy."""
        try:
            status = path.stat()
            return status.st_size == self.size_bytes and (
                status.st_mtime_ns == self.modified_ns or self.of(path).content == self.content
            )
        except OSError:
            return False


def save(files: Iterable[tuple[str, Writer]], folder: Path) -> list[Path]:
    """Have functions write files into a folder, so that an interruption leaves none of them half written."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, write in files:
        path = folder / Path(name).name
        partial = path.with_name(f".{path.name}.part")
        with partial.open("wb") as stream:
            write(stream)
        paths.append(partial.replace(path))
    return paths


def is_inside(name: str) -> bool:
    """Whether a relative path stays within the folder that it starts from."""
    return bool(name) and not Path(name).anchor and os.pardir not in Path(name).parts


def read_record(folder: Path) -> tuple[dict[str, Any], dict[str, FileStamp]]:
    """A folder's record and the stamps of its files. One that is missing or damaged is empty."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads((folder / RECORD).read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer Spinsmith; upgrade, or choose another folder")
        return record, {name: FileStamp(*each) for name, each in record["files"].items() if is_inside(name)}
    return {}, {}


def write_record(folder: Path, files: dict[str, FileStamp], **rest: Any) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, "files": files} | rest)
    save([(RECORD, lambda stream: stream.write(text.encode()))], folder)
