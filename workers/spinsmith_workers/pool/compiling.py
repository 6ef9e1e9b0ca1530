"""Lets a command tell that its workers are compiling kernels, in its own process or on its private Ray."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_VARIABLE = "_SPINSMITH_COMPILING"
_POLL_S = 0.25


@contextlib.contextmanager
def on_compiling(folder: Path, tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once if a worker that starts within the block compiles. It leaves a sign in the folder."""
    sign, done = folder.resolve() / "compiling", threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_S):
            if sign.exists():
                return tell()
        return None

    sign.unlink(missing_ok=True)
    os.environ[_VARIABLE] = str(sign)
    threading.Thread(target=watch, name="compiling", daemon=True).start()
    try:
        yield
    finally:
        done.set()
        del os.environ[_VARIABLE]


def report_compiling() -> None:
    """The worker's side. Call it once the job's kind is imported."""
    if _VARIABLE in os.environ and "numba" in sys.modules:
        _listen()


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            with contextlib.suppress(OSError, KeyError):
                Path(os.environ[_VARIABLE]).touch()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())
