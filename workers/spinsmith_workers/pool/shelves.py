"""Where workers keep what outlives a job, such as the dictionary of a sequence. See `base.shelf`.

Both shelves drop what has been unused for longest. Neither outlives its service or node, so neither has a format that
a later release must read.
"""

import contextlib
import os
import secrets
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

MEMORY_BYTES, FOLDER_BYTES = 64 * 10**6, 512 * 10**6
"""A dictionary takes about 5 MB, or 25 MB if it has a range of B1."""


class MemoryShelf:
    """That of one worker."""

    def __init__(self) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}
        self._lock = threading.Lock()

    def get(self, key: str) -> NDArray[Any] | None:
        with self._lock:
            if key not in self._arrays:
                return None
            self._arrays[key] = self._arrays.pop(key)  # The least recently used comes first.
            return self._arrays[key].copy()

    def put(self, key: str, array: NDArray[Any]) -> None:
        if array.nbytes > MEMORY_BYTES:
            return
        with self._lock:
            self._arrays[key] = array.copy()
            while sum(each.nbytes for each in self._arrays.values()) > MEMORY_BYTES:
                del self._arrays[next(iter(self._arrays))]


@dataclass(frozen=True)
class FolderShelf:
    """That of all workers of a machine. A file that is missing or damaged, or a full disk, only costs time."""

    folder: Path

    def get(self, key: str) -> NDArray[Any] | None:
        with contextlib.suppress(OSError, ValueError, EOFError):
            os.utime(self.folder / key)
            return np.asarray(np.load(self.folder / key, allow_pickle=False))
        return None

    def put(self, key: str, array: NDArray[Any]) -> None:
        if array.nbytes > FOLDER_BYTES:
            return
        draft = self.folder / f"{secrets.token_hex(8)}.draft"
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, exist_ok=True)
            try:
                with draft.open("wb") as stream:
                    np.save(stream, array, allow_pickle=False)
                draft.replace(self.folder / key)
            finally:
                draft.unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        files = []
        for path in self.folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # Another worker has just moved or dropped it.
                files.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > FOLDER_BYTES:
                path.unlink(missing_ok=True)
