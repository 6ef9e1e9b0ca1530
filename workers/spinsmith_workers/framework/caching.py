"""What specs make on first use, when several threads check them at once."""

import contextlib
import functools
import threading

from pydantic import BaseModel

_BUILDING = threading.RLock()


def build_once(model: type[BaseModel]) -> None:
    """Make a model's validator. If two threads do so, pydantic 2.12 may lend one of them that of the base class."""
    if not model.__pydantic_complete__:
        with _BUILDING:
            model.model_rebuild()


def unlock_cached_properties(owner: type) -> None:
    """Let threads compute a class's cached properties at once, as they do from Python 3.12 on.

    In 3.11 all instances share one lock, so checking a small spec would wait while a large one is checked.
    """
    for member in vars(owner).values():
        if isinstance(member, functools.cached_property) and "lock" in vars(member):
            vars(member)["lock"] = contextlib.nullcontext()
