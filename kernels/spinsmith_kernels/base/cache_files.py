"""The files of the kernels' cache, which any number of processes may fill at once, and be killed at any time.

Each entry is one file that begins with a digest of the rest, so one that is empty, cut short or stale counts as
missing. The file is also its own lock, which the system frees when its holder ends. So there is nothing to clear up.
Numba's own files share an index, in which two processes can give one number to the code of two signatures.
"""

import contextlib
import fcntl
import hashlib
import pickle
import time
from collections.abc import Iterator
from typing import IO, Any

from numba.core.serialize import dumps

_DIGEST_BYTES = hashlib.sha256().digest_size
_POLL_S = 0.02


class CacheFiles:
    """Values by their keys, in files whose paths begin with `prefix`. Those of another `stamp` are overwritten."""

    def __init__(self, prefix: str, stamp: object) -> None:
        self._prefix, self._stamp = prefix, stamp

    def holds(self, key: object) -> bool:
        """Whether `load` would find a value."""
        return self._read(key) is not None

    def load(self, key: object) -> Any:
        """The value, or None."""
        return None if (body := self._read(key)) is None else pickle.loads(body)

    def save(self, key: object, value: object) -> None:
        """Write in place, since a new file would not be the one that others wait for."""
        body = dumps(value)
        with self._open(key, "wb") as file:
            file.write(self._digest(key, body) + body)

    @contextlib.contextmanager
    def claimed(self, key: object, patience_s: float) -> Iterator[bool]:
        """Keep other processes from claiming the key. Gives False if another still has it after `patience_s`."""
        with contextlib.ExitStack() as stack:
            try:
                is_ours = _lock(stack.enter_context(self._open(key, "ab")), patience_s)
            except OSError:  # Where nothing can be locked, each process works for itself.
                is_ours = True
            yield is_ours

    def _open(self, key: object, mode: str) -> IO[bytes]:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return open(f"{self._prefix}.{name}.nbc", mode)  # noqa: PTH123

    def _digest(self, key: object, body: bytes) -> bytes:
        return hashlib.sha256(repr((self._stamp, key)).encode() + body).digest()

    def _read(self, key: object) -> bytes | None:
        try:
            with self._open(key, "rb") as file:
                digest, body = file.read(_DIGEST_BYTES), file.read()
        except OSError:
            return None
        return body if digest == self._digest(key, body) else None


def _lock(file: IO[bytes], patience_s: float) -> bool:
    deadline = time.monotonic() + patience_s
    while True:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(_POLL_S)
