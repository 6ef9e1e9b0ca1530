"""Uploads that come in parts, so that one which was cut off can go on where it stopped."""

import contextlib
import fcntl
import hashlib
import os
import time
from collections.abc import Iterator
from typing import BinaryIO

from spinsmith_service.errors import DiskFullError, TooLargeError, WrongStateError
from spinsmith_service.folder import StateFolder
from spinsmith_service.settings import MB
from spinsmith_workers.formats.depot import is_disk_full

KEY_PATTERN = "^[0-9a-f]{32,64}$"
"""A sender chooses the key of its upload. Nothing else of a request becomes part of a path."""


class UploadParts:
    """Each is a file in the state folder, which outlasts a restart."""

    def __init__(self, folder: StateFolder, most_mb: int) -> None:
        self._folder, self._path, self._most_mb = folder, folder.path / "parts", most_mb

    def received(self, key: str) -> int:
        """The bytes that have arrived."""
        with contextlib.suppress(FileNotFoundError):
            return (self._path / key).stat().st_size
        return 0

    def add(self, key: str, offset: int, part: bytes) -> int:
        """Write a part at its place, and give what has arrived then. A part may be sent twice."""
        if offset + len(part) > self._most_mb * MB:
            raise TooLargeError(
                f"the file is over {self._most_mb} MB; crop it, or raise SPINSMITH_MAX_UPLOAD_MB"
            )
        self._folder.require_room(len(part))
        with self._opened(key, at_least=offset) as stream:
            stream.seek(offset)
            stream.write(part)
            return stream.seek(0, os.SEEK_END)

    @contextlib.contextmanager
    def finished(self, key: str, size_bytes: int) -> Iterator[tuple[BinaryIO, str]]:
        """The whole file with its digest, to be kept. It is removed afterwards."""
        with self._opened(key, at_least=size_bytes) as stream:
            stream.truncate(size_bytes)
            yield stream, hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]
            (self._path / key).unlink(missing_ok=True)

    def remove_abandoned(self, older_than_s: float) -> None:
        for path in self._path.glob("[0-9a-f]" * 32 + "*"):
            with contextlib.suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime >= older_than_s:
                    path.unlink()

    @contextlib.contextmanager
    def _opened(self, key: str, at_least: int) -> Iterator[BinaryIO]:
        """Locked, since two people may send the same file at once. One that was finished meanwhile is another file."""
        path = self._path / key
        try:
            if not at_least:
                path.touch()
            with path.open("r+b") as stream:
                fcntl.flock(stream, fcntl.LOCK_EX)
                if (
                    os.path.samestat(found := os.fstat(stream.fileno()), path.stat())
                    and found.st_size >= at_least
                ):
                    yield stream
                    return
        except FileNotFoundError:
            pass
        except OSError as error:
            raise (DiskFullError if is_disk_full(error) else error) from None
        raise WrongStateError(
            f"only {self.received(key)} bytes of this upload have arrived; go on from there"
        )
