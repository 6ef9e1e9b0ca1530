"""Cached properties that do not make one job wait for another."""

import contextlib
import functools


def unlock_cached_properties(owner: type) -> None:
    """Let threads compute a class's cached properties at once, as they do from Python 3.12 on.

    In 3.11 all instances share one lock, so checking a small spec would wait while a large one is checked.
    """
    for member in vars(owner).values():
        if isinstance(member, functools.cached_property) and "lock" in vars(member):
            vars(member)["lock"] = contextlib.nullcontext()
