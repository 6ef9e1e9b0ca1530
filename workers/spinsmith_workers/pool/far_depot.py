"""A job's depot, for a worker on a machine that does not have the service's folder.

A porter on the service's machine reads and writes for it. What was fetched or written stays on the worker's machine,
for all its workers, until the service no longer has it. So a job's constants cross the network once for each machine.
"""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from spinsmith_workers.formats.depot import Depot, DepotFullError, FolderDepot

PIECE_BYTES = 16 * 2**20
"""What crosses at once. It bounds the porter's memory."""
_OWN = ".own"
"""Ends the name of a whole file that this machine wrote. A part that it fetched ends with its offset and size."""


class Porter:
    """It runs beside the service. It makes no folder, so nothing is left of a job that was deleted."""

    def read(self, folder: str, name: str, offset: int, size: int) -> bytes:
        return FolderDepot(Path(folder)).read(name, offset, size)

    def write(self, folder: str, name: str, piece: bytes, offset: int, is_last: bool) -> bool:
        """False if the disk is full."""
        with contextlib.suppress(DepotFullError):
            FolderDepot(Path(folder)).write_piece(name, piece, offset, is_last)
            return True
        return False

    def names(self, folder: str) -> set[str] | None:
        """None once the job has no folder."""
        with contextlib.suppress(FileNotFoundError):
            return set(os.listdir(folder))  # noqa: PTH208
        return None


@dataclass(frozen=True)
class FarDepots:
    """Those of all jobs. `ask` calls a method of the `Porter` by its name, and `copies` is this machine's folder."""

    ask: Callable[..., Any]
    copies: Path

    def depot_of(self, folder: Path) -> Depot:
        """The folder itself, if this machine has it."""
        if os.access(folder, os.R_OK | os.W_OK):
            return FolderDepot(folder)
        (own := self.copies / folder.name).mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (own / "origin").is_symlink():
            with contextlib.suppress(FileExistsError):
                (own / "origin").symlink_to(folder)
        return _FarDepot(self.ask, str(folder), FolderDepot(own))

    def tidy(self) -> None:
        """Remove the copies of what the service no longer has."""
        for origin in (own / "origin" for own in self.copies.glob("*")):
            with contextlib.suppress(Exception):  # The next step tries again.
                copies = [
                    path for path in origin.parent.iterdir() if path != origin and path.suffix != ".draft"
                ]
                kept = self.ask("names", str(origin.readlink()))
                for path in copies:
                    if path.stem not in (kept or ()):
                        path.unlink(missing_ok=True)
                if kept is None:
                    shutil.rmtree(origin.parent)


@dataclass(frozen=True)
class _FarDepot:
    ask: Callable[..., Any]
    folder: str
    own: FolderDepot

    def read(self, name: str, offset: int, size: int) -> bytes:
        return b"".join(self._pieces(name, offset, size))

    def mapped(self, name: str, offset: int, size: int) -> memoryview:
        with contextlib.suppress(FileNotFoundError):
            return self.own.mapped(name + _OWN, offset, size)
        part = f"{name}.{offset}-{size}"
        # All workers of a machine want the same images at the same moment, and one fetches them.
        with (self.own.path / f"{part}-lock").open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (self.own.path / part).exists():
                with self.own.draft() as draft:
                    draft.writelines(self._pieces(name, offset, size))
                    self.own.keep(draft, part)
            return self.own.mapped(part, 0, size)

    def draft(self) -> AbstractContextManager[BinaryIO]:
        return self.own.draft()

    def keep(self, draft: BinaryIO, name: str) -> None:
        size = draft.seek(0, os.SEEK_END)
        draft.seek(0)
        for offset in range(0, size, PIECE_BYTES):
            if not self.ask(
                "write", self.folder, name, draft.read(PIECE_BYTES), offset, offset + PIECE_BYTES >= size
            ):
                raise DepotFullError
        self.own.keep(draft, name + _OWN)

    def _pieces(self, name: str, offset: int, size: int) -> Iterator[bytes]:
        for start in range(offset, offset + size, PIECE_BYTES):
            yield self.ask("read", self.folder, name, start, min(PIECE_BYTES, offset + size - start))
