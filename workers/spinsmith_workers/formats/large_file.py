"""A file that stays where it is, and is read in parts."""

import hashlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

from spinsmith_workers.formats.depot import current_depot
from spinsmith_workers.formats.limits import spend

LARGE_BYTES = 64 * 10**6
"""A smaller file is read, and checked, whole. That takes about a tenth of a second."""
_BUFFER_BYTES = 2**16


@dataclass(frozen=True, eq=False)
class LargeFile:
    """The file that a spec names by `reference`. It is sliced as bytes are. A worker finds it in the job's depot."""

    reference: str
    size: int
    reader: Callable[[int, int], bytes] | None = None
    """Takes an offset and a size. It stays in the process that made it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return LargeFile, (self.reference, self.size)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(self.size)
        if stop <= start:
            return b""
        return (
            self.reader(start, stop - start)
            if self.reader
            else current_depot().read(self.name, start, stop - start)
        )

    @property
    def name(self) -> str:
        """In the depot."""
        return f"input{hashlib.sha256(self.reference.encode(errors='replace')).hexdigest()[:32]}"


Content = bytes | LargeFile


def stream_of(data: Content) -> BinaryIO:
    """For reading."""
    if not isinstance(data, LargeFile):
        return io.BytesIO(data)
    return cast(BinaryIO, io.BufferedReader(_Stream(data), _BUFFER_BYTES))


def whole(data: Content) -> bytes:
    """For a reader that needs all of it."""
    if isinstance(data, LargeFile):
        spend(len(data))
    return data[:]


@dataclass(frozen=True)
class Opener:
    """A `FileSource` that can also leave a large file where it is."""

    open: Callable[[str], LargeFile]

    def __call__(self, reference: str) -> bytes:
        return self.open(reference)[:]


def content_of(files: Callable[[str], bytes], reference: str) -> Content:
    """A file of a spec: its bytes, unless it is large and can be read in parts."""
    if not isinstance(files, Opener):
        return files(reference)
    file = files.open(reference)
    return file if len(file) >= LARGE_BYTES else file[:]


def large_file(files: Callable[[str], bytes], reference: str) -> LargeFile | None:
    """As `content_of`, but None for a small file, which is not read."""
    is_large = isinstance(files, Opener) and len(file := files.open(reference)) >= LARGE_BYTES
    return file if is_large else None


class _Stream(io.RawIOBase):
    def __init__(self, file: LargeFile) -> None:
        self._file, self._place = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (place := offset + (0, self._place, len(self._file))[whence]) < 0:
            raise OSError("a place before the start of the file")
        self._place = place
        return place

    def readinto(self, buffer: Any) -> int:
        found = self._file[self._place : self._place + len(buffer)]
        buffer[: len(found)] = found
        self._place += len(found)
        return len(found)
