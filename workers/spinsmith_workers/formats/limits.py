"""What a file may cost to read. Each limit is checked before the memory is spent."""

import io
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

DEFAULT_MAX_ARRAY_MB = 4000
MAX_ENTRIES = 10_000
"""Variables, fields and datasets in one file."""
MAX_TEXT_BYTES = 32 * 2**20
MAX_TEXT_VALUES = 2_000_000
"""Cells of a table, or values of a JSON document."""
MAX_TABLE_LINES = 250_000
MAX_YAML_CHARACTERS = 4_000_000
MAX_YAML_VALUES = 200_000
"""With aliases expanded. YAML takes twenty times as long to read as JSON."""
MAX_DEPTH = 32
TEXT_WEIGHT = 200
"""A byte of text takes about as long to read as so many bytes of an array."""
_BLOCK_BYTES = 2**22
"""A packed stream makes a copy of what it is asked for at once."""

_reserved: ContextVar[int | None] = ContextVar("reserved", default=None)
_allowance: ContextVar[int | None] = ContextVar("allowance", default=None)


class FileError(ValueError):
    """A file cannot be read as asked. The message follows the file's name, and says what to do."""


class HeavyWork(BaseException):
    """Reading has passed the bound of `light_work`. No reader may take this for a fault of the file."""


@contextmanager
def light_work(most_bytes: int) -> Iterator[None]:
    """Raise `HeavyWork` before files or arrays of over `most_bytes` in all are unpacked in this block."""
    token = _allowance.set(most_bytes)
    try:
        yield
    finally:
        _allowance.reset(token)


def spend(size_bytes: int) -> None:
    """Account for work that is about to be done, if it is in a block of `light_work`."""
    if (left := _allowance.get()) is not None:
        if size_bytes > left:
            raise HeavyWork
        _allowance.set(left - size_bytes)


@contextmanager
def one_spec() -> Iterator[None]:
    """Count the arrays read in this block together, so that naming a file many times gains nothing."""
    token = _reserved.set(0)
    try:
        yield
    finally:
        _reserved.reset(token)


def reserve(shape: Iterable[int]) -> None:
    """Account for an array before it is unpacked, at the 16 bytes a value that a job may make of it."""
    shape = tuple(map(int, shape))
    if any(length < 0 for length in shape):
        raise FileError("is damaged: an axis has a negative length; save it again")
    before = _reserved.get()
    total = (before or 0) + math.prod(shape)
    limit = max_array_bytes() // 16
    if total > limit:
        raise FileError(
            f"holds an array of shape {shape}, which takes the spec past its limit of "
            f"{limit:,} values; crop the data, or raise SPINSMITH_MAX_ARRAY_MB"
        )
    spend(16 * math.prod(shape))
    if before is not None:
        _reserved.set(total)


def read_values(
    stream: IO[bytes] | io.BufferedIOBase,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    order: Literal["C", "F"],
) -> NDArray[Any]:
    """The array that a header announces. It takes memory only as its bytes arrive, since they may never."""
    size, found = math.prod(shape) * dtype.itemsize, bytearray()
    while len(found) < size:
        if not (block := stream.read(min(size - len(found), _BLOCK_BYTES))):
            raise FileError(
                f"is cut short: it holds {len(found) // dtype.itemsize:,} values, but its header says "
                f"{shape}; copy it again"
            )
        found += block
    return np.frombuffer(found, dtype).reshape(shape, order=order)


def max_array_bytes() -> int:
    """The size of the largest array that a file may unpack to."""
    return int(os.environ.get("SPINSMITH_MAX_ARRAY_MB") or DEFAULT_MAX_ARRAY_MB) * 10**6
