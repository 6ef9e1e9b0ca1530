"""Lets one thread at a time import, so that the kinds of job and their libraries can be loaded on first use.

Python locks each module apart. Two threads that enter one package by different modules then wait for each other,
and one gets a `_DeadlockError` or a module that is half made. Any library and any plug-in is open to that.
"""

import contextlib
import functools
import importlib
import logging
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict

_STALLED_S = 10.0
"""An import that begins no other for so long may be waiting for our thread, which then goes on without its turn."""

log = logging.getLogger(__name__)


class _Turns:
    def __init__(self) -> None:
        self._lock, self._thread, self._begun = threading.Lock(), threading.local(), 0

    @contextlib.contextmanager
    def taken(self) -> Iterator[None]:
        if getattr(self._thread, "is_inside", False):
            self._begun += 1
            yield
            return
        has_turn = self._wait()
        try:
            self._thread.is_inside = True
            self._begun += 1
            if not has_turn:
                log.warning("an import has stalled, so another goes on beside it")
            yield
        finally:
            self._thread.is_inside = False
            if has_turn:
                self._lock.release()

    def _wait(self) -> bool:
        seen = None
        while seen != self._begun:
            seen = self._begun
            if self._lock.acquire(timeout=_STALLED_S):
                return True
        return False


_turns = _Turns()


@functools.cache
def import_in_turn() -> None:
    """From now on, in this process. A module that is already there is never waited for."""
    # No public hook sees both `import` and `importlib.import_module` before they take a module's lock.
    machinery = vars(importlib)["_bootstrap"]
    load = machinery._find_and_load

    def load_in_turn(name: str, *arguments: Any, **options: Any) -> Any:
        spec = getattr(sys.modules.get(name), "__spec__", None)
        is_there = spec is not None and not getattr(spec, "_initializing", False)
        with contextlib.nullcontext() if is_there else _turns.taken():
            return load(name, *arguments, **options)

    machinery._find_and_load = load_in_turn


class LateModel(BaseModel):
    """A model whose validator is built on first use, in the same turns as imports.

    Building imports, and importing builds, so a lock for each would leave two threads waiting for each other.
    """

    model_config = ConfigDict(defer_build=True)

    @classmethod
    def model_rebuild(
        cls,
        *,
        force: bool = False,
        raise_errors: bool = True,
        _parent_namespace_depth: int = 2,
        _types_namespace: Mapping[str, Any] | None = None,
    ) -> bool | None:
        with _turns.taken():
            return super().model_rebuild(
                force=force,
                raise_errors=raise_errors,
                _parent_namespace_depth=_parent_namespace_depth and _parent_namespace_depth + 1,
                _types_namespace=_types_namespace,
            )
