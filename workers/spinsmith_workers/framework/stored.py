"""Large arrays by reference. Each is one `.npy` file in its job's depot, which the workers map into their memory.

A large array is kept as a list of such chunks, each written by one task. A reference can be cut along the first axis
without reading it, so a task gets just the part that it needs.
"""

import dataclasses
import io
import math
import secrets
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats import depot
from spinsmith_workers.formats.depot import Depot, current_depot

T = TypeVar("T")
_LEAST_BYTES = 16_384
"""A smaller array costs less to send and to checkpoint than its file costs to make."""
_LEAST_FILE_BYTES = 256 * 1024
"""A smaller file of a report travels as it is."""
_PIECE_BYTES = 2**22


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """The values from `offset` on in the file `name`. It has an array's sizes, and `numpy.asarray` reads it."""

    name: str
    offset: int
    shape: tuple[int, ...]
    dtype: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * np.dtype(self.dtype).itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> "StoredArray":
        start, stop, step = rows.indices(len(self))
        assert step == 1, "only a run of rows can stay stored"
        skipped = start * self.nbytes // max(len(self), 1)
        return StoredArray(
            self.name, self.offset + skipped, (max(stop - start, 0), *self.shape[1:]), self.dtype
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        memory = current_depot().mapped(self.name, self.offset, self.nbytes) if self.size else bytearray()
        return np.array(np.frombuffer(memory, self.dtype).reshape(self.shape), dtype, copy=copy)


@dataclasses.dataclass(frozen=True)
class StoredFile:
    """A file of a report, by its name in the depot."""

    name: str


def put_away(value: T, known: dict[int, tuple[Any, StoredArray]] | None = None) -> T:
    """A task's result or a state, with references for its large arrays. The `known` ones are not written again."""
    if (store := depot.current.get()) is None:
        return value
    found = {} if known is None else known

    def stored(each: Any) -> Any:
        if not isinstance(each, np.ndarray) or each.nbytes < _LEAST_BYTES or each.dtype.kind not in "biufc":
            return each
        if each.flags.fnc:  # In another order it would be summed in another, and round differently.
            return each
        if id(each) not in found:
            found[id(each)] = each, _written(store, np.ascontiguousarray(each))
        return found[id(each)][1]

    return cast(T, _with_leaves(value, stored))


def fetched(value: T, known: dict[int, tuple[Any, StoredArray]] | None = None) -> T:
    """The inverse of `put_away`. It notes in `known` where each array came from."""

    def read(each: Any) -> Any:
        if not isinstance(each, StoredArray):
            return each
        array = np.asarray(each)
        if known is not None:
            known[id(array)] = array, each
        return array

    return value if depot.current.get() is None else cast(T, _with_leaves(value, read))


def produced(write: Callable[[BinaryIO], object]) -> bytes | StoredFile:
    """The file that a function writes. A large one stays in the depot, and is never in memory whole."""
    if (store := depot.current.get()) is None:
        write(stream := io.BytesIO())
        return stream.getvalue()
    with store.draft() as draft:
        write(draft)
        if draft.seek(0, io.SEEK_END) < _LEAST_FILE_BYTES:
            draft.seek(0)
            return draft.read()
        store.keep(draft, name := _new_name(""))
        return StoredFile(name)


def is_whole(store: Depot, name: str) -> bool:
    """Whether an array's file is as it was written. Files are not flushed, so a loss of power may have spoilt it."""
    total = offset = 0
    try:
        while piece := store.read(name, offset, _PIECE_BYTES):
            total, offset = total + _checksum(np.frombuffer(piece, np.uint8)), offset + len(piece)
    except FileNotFoundError:
        return False
    return name.endswith(_ending(total, offset))


def _written(store: Depot, array: NDArray[Any]) -> StoredArray:
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), np.lib.format.header_data_from_array_1_0(array)
    )
    parts = np.frombuffer(header.getvalue(), np.uint8), array.reshape(-1).view(np.uint8)
    name = _new_name(_ending(sum(map(_checksum, parts)), sum(map(len, parts))))
    with store.draft() as draft:
        draft.writelines(part.data for part in parts)
        store.keep(draft, name)
    return StoredArray(name, len(parts[0]), array.shape, array.dtype.str)


def _checksum(data: NDArray[np.uint8]) -> int:
    """It is a plain sum, since it need only notice blocks that never reached the disk, and must cost no time."""
    words = len(data) // 8 * 8
    return int(data[:words].view("<u8").sum()) + int(data[words:].sum())


def _ending(total: int, size: int) -> str:
    return f"-{(total + size) % 2**64:016x}.npy"


def _new_name(ending: str) -> str:
    return f"{depot.writer.get()}-{secrets.token_hex(8)}{ending}"


def _with_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_with_leaves(item, change) for item in value)
    if type(value) is dict:
        return {key: _with_leaves(item, change) for key, item in value.items()}
    if not dataclasses.is_dataclass(value) or isinstance(value, type | StoredArray):
        return change(value)
    own = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return type(value)(**_with_leaves(own, change))
