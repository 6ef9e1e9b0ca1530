"""Lets a caller keep the results of slow, pure functions, such as the dictionary of a sequence, for later calls."""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class Shelf(Protocol):
    """Arrays by their keys. It may drop any of them at any time."""

    def get(self, key: str) -> NDArray[Any] | None:
        """A copy of what was put there."""

    def put(self, key: str, array: NDArray[Any]) -> None:
        """Keep a copy."""


_shelf = contextvars.ContextVar[Shelf | None]("shelf", default=None)


@contextlib.contextmanager
def using_shelf(shelf: Shelf) -> Iterator[None]:
    """Within this block, `kept` uses this shelf. Elsewhere it keeps nothing."""
    token = _shelf.set(shelf)
    try:
        yield
    finally:
        _shelf.reset(token)


def kept(function: Callable[..., NDArray[Any]], *arguments: object) -> NDArray[Any]:
    """`function(*arguments)`, from the shelf if it is there. The function must depend on its arguments alone.

    The key has everything that the arguments hold, however deep, so a new attribute needs no change here.
    """
    if (shelf := _shelf.get()) is None:
        return np.ascontiguousarray(function(*arguments))
    digest = hashlib.sha256()
    for part in _parts((function.__module__, function.__qualname__, arguments)):
        digest.update(part)
    if (found := shelf.get(key := digest.hexdigest())) is None:
        shelf.put(key, found := np.ascontiguousarray(function(*arguments)))
    return found


def _parts(value: object) -> Iterator[bytes]:
    """Bytes that no other value has."""
    kind = type(value)
    yield f"<{kind.__module__}.{kind.__qualname__}>".encode()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype.str} {value.shape}".encode()
        yield value.tobytes()
    elif value is None or isinstance(value, str | int | float | complex | np.generic):
        yield repr(value).encode()
    elif isinstance(value, tuple | list | dict):
        yield b"%d" % len(value)
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts(item)
    elif hasattr(value, "__dict__") and not callable(value):
        derived = {
            name for name in vars(value) if isinstance(getattr(kind, name, None), functools.cached_property)
        }
        yield from _parts({name: item for name, item in vars(value).items() if name not in derived})
    else:
        raise TypeError(f"a {kind.__name__} cannot be part of a key")
