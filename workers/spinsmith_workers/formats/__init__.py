"""Files as people save them. A file's format is told by its content, whatever its name."""

import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats import matlab, nifti, numpy_files
from spinsmith_workers.formats.catalog import NOT_NUMBERS, Entry, pick
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.formats.limits import MAX_ENTRIES, FileError, reserve
from spinsmith_workers.formats.tables import read_table
from spinsmith_workers.formats.text import decode

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_array(
    name: str, data: bytes, key: str | None, hint: str | None = None, *, whole_table: bool = True
) -> NDArray[Any]:
    """The numeric array `key` in the file `name`, or a `ValueError` that says why not.

    With no key, that is the file's only array, or else the one named as the spec's field, `hint`. The
    named columns of a table count as one array only if the `whole_table` will do.
    """
    with _blaming(name):
        return _read(data, key, hint, whole_table)


def read_placement(name: str, data: bytes) -> NDArray[np.float64] | None:
    """The matrix from the voxel indices of an image to mm, if its file states one."""
    with _blaming(name):
        return nifti.read_affine(data) if data.startswith(nifti.GZIP) or nifti.is_nifti(data) else None


def read_catalog(name: str, data: bytes) -> dict[str, Callable[[], NDArray[Any]]]:
    """The arrays of an NPZ, HDF5 or MAT file by their names, each read when it is called; none for other files."""
    with _blaming(name):
        entries = itertools.islice(_entries(data) or [], MAX_ENTRIES)
        return {entry.name: _blaming(name)(entry.content) for entry in entries if callable(entry.content)}


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except FileError as error:
        raise ValueError(f"{name} {error}") from None
    except Exception as error:
        # A damaged file can make a library raise anything.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"{name} is damaged or cut short ({cause:.100}); save it again") from error


def _read(data: bytes, key: str | None, hint: str | None, whole_table: bool) -> NDArray[Any]:
    if data.startswith(b"\x93NUMPY"):
        return _only(numpy_files.read_npy(io.BytesIO(data)), key)
    if entries := _entries(data):
        return pick(entries, key, hint)
    if data.startswith(nifti.GZIP) or nifti.is_nifti(data):
        return _only(nifti.read_nifti(data), key)
    if re.match(b"\x80[\2-\5]", data):
        raise FileError("is a Python pickle, which is never read; save the array with numpy.save")
    text = decode(data)
    if re.match(r'\s*(?:\{\s*"|\[[\s\[]*[-\d])', text):
        return pick(_json_entries(read_document(data), ""), key, hint)
    return read_table(text, key, hint, whole_table)


def _entries(data: bytes) -> Iterator[Entry] | None:
    """The contents of a binary file that names its arrays."""
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        return numpy_files.npz_entries(data)
    if _HDF5 in (data[:8], data[512:520]):
        from spinsmith_workers.formats.hdf5 import hdf5_entries

        return hdf5_entries(data)
    return matlab.mat_entries(data) if matlab.is_mat(data) else None


def _only(values: NDArray[Any], key: str | None) -> NDArray[Any]:
    if key:
        raise FileError(f'holds one array, which has no name; leave out "key": {key!r:.60}')
    return values


def _json_entries(value: Any, name: str) -> Iterator[Entry]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _json_entries(item, f"{name}.{key}" if name else key)
    else:
        yield Entry(
            name, partial(_json_array, value) if isinstance(value, list | int | float) else NOT_NUMBERS
        )


def _json_array(value: Any) -> NDArray[Any]:
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise FileError("holds a list that is not numbers in rows of equal length; mend it") from None
    reserve(values.shape)
    return values
