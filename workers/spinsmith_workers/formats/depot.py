"""The folder in which a job keeps its large files, as its tasks reach it. A file is written once, and never changed."""

import contextlib
import errno
import mmap
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol

_RESERVE_BYTES = 64 * 10**6
"""Kept free, so that the service can still record that a job failed for lack of room."""


class DepotFullError(Exception):
    """The disk has no room for a file."""


class Depot(Protocol):
    """A missing file is a `FileNotFoundError`."""

    def read(self, name: str, offset: int, size: int) -> bytes:
        """Some bytes of a file; fewer at its end."""

    def mapped(self, name: str, offset: int, size: int) -> memoryview:
        """The same in memory that the processes of a machine share. What is written to it stays in this one."""

    def draft(self) -> AbstractContextManager[BinaryIO]:
        """A file to write, which is removed unless it is kept."""

    def keep(self, draft: BinaryIO, name: str) -> None:
        """Give a finished draft its name."""


@dataclass(frozen=True)
class FolderDepot:
    """The folder itself, on a machine that has it."""

    path: Path

    def read(self, name: str, offset: int, size: int) -> bytes:
        with (self.path / name).open("rb") as stream:
            stream.seek(offset)
            return stream.read(size)

    def mapped(self, name: str, offset: int, size: int) -> memoryview:
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        with (self.path / name).open("rb") as stream:
            memory = mmap.mmap(
                stream.fileno(), skipped + size, access=mmap.ACCESS_COPY, offset=offset - skipped
            )
        return memoryview(memory)[skipped:]

    @contextlib.contextmanager
    def draft(self) -> Iterator[BinaryIO]:
        path = self.path / f"{writer.get()}-{secrets.token_hex(8)}.draft"
        try:
            with _minding_room(), path.open("x+b") as stream:
                yield stream
        finally:
            path.unlink(missing_ok=True)

    def keep(self, draft: BinaryIO, name: str) -> None:
        draft.flush()
        if shutil.disk_usage(self.path).free < _RESERVE_BYTES:
            raise DepotFullError
        os.rename(draft.name, self.path / name)  # noqa: PTH104

    def write_piece(self, name: str, piece: bytes, offset: int, is_last: bool) -> None:
        """Write a file that comes in pieces, from the first to the last."""
        with _minding_room(), (self.path / f"{name}.draft").open("r+b" if offset else "wb") as draft:
            draft.seek(offset)
            draft.write(piece)
            if is_last:
                self.keep(draft, name)


def is_disk_full(error: OSError) -> bool:
    """Whether a write failed for lack of room on the disk, or under a quota."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def _minding_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise DepotFullError from error
        raise


current: ContextVar[Depot | None] = ContextVar("depot", default=None)
"""That of the job which this thread works on. Outside a service there is none, and all stays in memory."""
writer: ContextVar[int] = ContextVar("round", default=0)
"""The round that is at work. The name of each file that it writes begins with this number and a hyphen."""


@contextlib.contextmanager
def using(depot: Depot | None, round_index: int = 0) -> Iterator[None]:
    """Work on a job's files."""
    tokens = current.set(depot), writer.set(round_index)
    try:
        yield
    finally:
        current.reset(tokens[0])
        writer.reset(tokens[1])


def current_depot() -> Depot:
    """The one that a reference to a file implies."""
    depot = current.get()
    assert depot is not None, "a stored array was used outside its job"
    return depot
