"""A job's state as bytes: MessagePack, with arrays in NumPy's own format. No pickles."""

import dataclasses
import functools
import io
import typing
from typing import Any

import msgpack
import numpy as np

from spinsmith_workers.framework.job import AnyJob, JobError

FORMAT_VERSION = 1
_TYPE = "__type__"
_ARRAY, _TUPLE = 1, 2


def encode(job: AnyJob, state: object) -> bytes:
    """Store a state with the versions that `decode` needs."""
    return _pack({"format_version": FORMAT_VERSION, "state_version": job.state_version, "state": state})


def decode(job: AnyJob, data: bytes) -> Any:
    """Open a state of this or an earlier release. Only classes that `job.state_type` names are built."""
    stored = _unpack(data)
    if stored["format_version"] > FORMAT_VERSION or stored["state_version"] > job.state_version:
        raise JobError("the checkpoint was written by a newer Spinsmith; upgrade to resume the job")
    state = stored["state"]
    for version in range(stored["state_version"], job.state_version):
        state = job.migrate(state, version)
    return _build(state, _classes_in(job.state_type))


def _pack(value: object) -> bytes:
    return bytes(msgpack.packb(value, default=_plain, strict_types=True))


def _unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_extension, strict_map_key=False)


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        stream = io.BytesIO()
        np.save(stream, value, allow_pickle=False)
        return msgpack.ExtType(_ARRAY, stream.getvalue())
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, _pack(list(value)))
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {_TYPE: type(value).__name__, **fields}
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _extension(code: int, data: bytes) -> object:
    return np.load(io.BytesIO(data), allow_pickle=False) if code == _ARRAY else tuple(_unpack(data))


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
