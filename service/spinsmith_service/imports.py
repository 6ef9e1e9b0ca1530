"""Lets one thread at a time import, so that the kinds of job and their libraries can be loaded on first use.

Python locks each module apart. Two threads that enter one package by different modules then wait for each other,
and one gets a `_DeadlockError` or a module that is half made. Any library and any plug-in is open to that.
"""

import functools
import importlib
import threading
from collections.abc import Callable
from typing import Any

_STALLED_S = 10.0
"""An import that begins no other for so long may be waiting for our thread, which then goes on without its turn."""


class _Turns:
    def __init__(self, load: Callable[..., Any]) -> None:
        self._load, self._lock, self._thread, self._begun = load, threading.Lock(), threading.local(), 0

    def __call__(self, *arguments: Any) -> Any:
        if getattr(self._thread, "is_importing", False):
            self._begun += 1
            return self._load(*arguments)
        has_turn = self._wait()
        try:
            self._thread.is_importing = True
            return self._load(*arguments)
        finally:
            self._thread.is_importing = False
            if has_turn:
                self._lock.release()

    def _wait(self) -> bool:
        seen = None
        while seen != self._begun:
            seen = self._begun
            if self._lock.acquire(timeout=_STALLED_S):
                return True
        return False


@functools.cache
def import_in_turn() -> None:
    """From now on, in this process. Statements that name a module which is already there never wait."""
    # No public hook sees both `import` and `importlib.import_module` before they take a module's lock.
    machinery = vars(importlib)["_bootstrap"]
    machinery._find_and_load = _Turns(machinery._find_and_load)
