"""A job's state as bytes: MessagePack, with arrays in NumPy's own format. No pickles."""

import dataclasses
import functools
import io
import itertools
import typing
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.framework.job import AnyJob, JobError
from spinsmith_workers.framework.stored import StoredArray, fetched, put_away

FORMAT_VERSION = 2
"""The second has references to arrays. A state without any is still written as the first."""
_TYPE = "__type__"
_ARRAY, _TUPLE, _STORED = 1, 2, 3
_VERSION_1 = np.lib.format.magic(1, 0)
_LARGEST_BYTES = 400 * 10**6
"""Redis takes no value of over 512 MB."""


def encode(job: AnyJob, state: object, files: set[str] | None = None) -> bytes:
    """Store a state with the versions that `decode` needs. The names of the `files` that it refers to are noted."""
    named = set() if files is None else files

    def packed(value: object) -> bytes:
        body = _pack(value, named)
        versions = {"format_version": FORMAT_VERSION if named else 1, "state_version": job.state_version}
        start = b"".join(map(msgpack.packb, [*itertools.chain(*versions.items()), "state"]))
        return bytes(msgpack.Packer().pack_map_header(len(versions) + 1)) + start + body

    data = packed(state)
    return data if len(data) <= _LARGEST_BYTES else packed(put_away(state))


def files_of(data: bytes) -> set[str]:
    """The names of the files that a checkpoint refers to."""
    names: set[str] = set()

    def note(code: int, part: bytes) -> None:
        if code == _STORED:
            names.add(msgpack.unpackb(part)[0])
        elif code == _TUPLE:
            names.update(files_of(part))

    msgpack.unpackb(data, ext_hook=note, strict_map_key=False)
    return names


def decode(job: AnyJob, data: bytes) -> Any:
    """Open a state of this or an earlier release. Only classes that `job.state_type` names are built."""
    stored = _unpack(data)
    if stored["format_version"] > FORMAT_VERSION or stored["state_version"] > job.state_version:
        raise JobError("the checkpoint was written by a newer Spinsmith; upgrade to resume the job")
    state = stored["state"]
    for version in range(stored["state_version"], job.state_version):
        state = job.migrate(state, version)
    state = _build(state, _classes_in(job.state_type))
    return state if stored["format_version"] == 1 or job.by_reference else fetched(state)


def are_equal(one: object, other: object) -> bool:
    """Whether two values of the sorts that a state can hold have the same types and the same bits."""
    return type(one) is type(other) and _pack(one, set()) == _pack(other, set())


def _pack(value: object, files: set[str]) -> bytes:
    return bytes(msgpack.packb(value, default=functools.partial(_plain, files), strict_types=True))


def _unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_extension, strict_map_key=False)


def _plain(files: set[str], value: object) -> object:
    if isinstance(value, StoredArray):
        files.add(value.name)
        return msgpack.ExtType(_STORED, msgpack.packb([value.name, value.offset, value.shape, value.dtype]))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, _saved(value))
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, _pack(list(value), files))
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {_TYPE: type(value).__name__, **fields}
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _saved(array: NDArray[Any]) -> bytes:
    """As `np.save`. A wide search has thousands of arrays of one shape, and the workers wait while they are stored."""
    if array.flags.c_contiguous and array.dtype.kind in "biufc":
        return _header(array.dtype.str, array.shape) + array.tobytes()
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


@functools.lru_cache(maxsize=256)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": dtype, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def _loaded(data: bytes) -> NDArray[Any]:
    if data.startswith(_VERSION_1):
        start = len(_VERSION_1) + 2 + int.from_bytes(data[len(_VERSION_1) : len(_VERSION_1) + 2], "little")
        shape, is_fortran, dtype = _layout(data[len(_VERSION_1) : start])
        if not is_fortran and dtype.kind in "biufc":
            return np.frombuffer(data, dtype, offset=start).reshape(shape).copy()
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


@functools.lru_cache(maxsize=256)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    return np.lib.format.read_array_header_1_0(io.BytesIO(header))


def _extension(code: int, data: bytes) -> object:
    if code == _STORED:
        return StoredArray(*msgpack.unpackb(data, use_list=False))
    return _loaded(data) if code == _ARRAY else tuple(_unpack(data))


def _build(value: Any, classes: dict[str, type]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_build(item, classes) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {key: _build(item, classes) for key, item in value.items() if key != _TYPE}
    return classes[value[_TYPE]](**fields) if _TYPE in value else fields


@functools.cache
def _classes_in(root: type) -> dict[str, type]:
    classes: dict[str, type] = {}
    pending: list[Any] = [root]
    while pending:
        hint = pending.pop()
        pending += typing.get_args(hint)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint) and hint not in classes.values():
            if classes.setdefault(hint.__name__, hint) is not hint:
                raise TypeError(f"{root.__name__} holds two classes named {hint.__name__}")
            pending += typing.get_type_hints(hint).values()
    return classes
