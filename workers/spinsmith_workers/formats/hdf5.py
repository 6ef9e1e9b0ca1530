"""HDF5 files, of which MAT v7.3 is one. Nothing that points outside the file is followed."""

import math
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import NOT_NUMBERS, Entry
from spinsmith_workers.formats.ismrmrd import is_ismrmrd, ismrmrd_entries
from spinsmith_workers.formats.large_file import Content, stream_of
from spinsmith_workers.formats.layout import ArrayLayout
from spinsmith_workers.formats.limits import (
    MAX_DEPTH,
    MAX_ENTRIES,
    FileError,
    max_array_bytes,
    reserve,
    spend,
)
from spinsmith_workers.formats.matlab import OPAQUE, SPARSE, TOO_MANY

_ELSEWHERE = "is a link, or is stored in another file; name the dataset itself, saved in this file"
_COMPLEX_FIELDS = ("real", "imag"), ("re", "im"), ("r", "i")
_MAX_ELEMENTS = MAX_ENTRIES // 10
_CHUNKS_AT_ONCE = 1024
"""HDF5 takes 4 kB for each chunk of one read, however small the chunks are."""
_CHUNK_WEIGHT = 1000
"""A chunk takes about as long to find as so many bytes take to read."""
_SPARE_BYTES = 2**27
"""What a dataset may cost that its values, or its file's size, do not account for."""
_BEST_PACKING = 1032
"""The most bytes that deflate makes of one."""


def hdf5_entries(data: Content) -> Iterator[Entry]:
    """The datasets of a file by their paths, or by their MATLAB names if MATLAB wrote it."""
    file = h5py.File(stream_of(data), "r")
    return _walk(file, "", matlab=data[:6] == b"MATLAB", parents=())


def is_self_contained(dataset: h5py.Dataset) -> bool:
    """Whether a dataset can be read without opening another file, and with bounded memory for a chunk."""
    if dataset.is_virtual or dataset.external:
        return False
    if dataset.chunks and math.prod(dataset.chunks) * dataset.dtype.itemsize > max_array_bytes():
        raise FileError("has chunks too large to unpack; save it with smaller ones")
    return True


def _walk(node: Any, name: str, matlab: bool, parents: tuple[Any, ...]) -> Iterator[Entry]:
    if len(parents) > MAX_DEPTH or node in parents:
        yield Entry(name, "is nested too deeply; save the array at the top of the file")
    elif isinstance(node, h5py.Dataset):
        yield from _dataset(node, name, matlab, parents)
    elif not isinstance(node, h5py.Group) or not len(node):
        yield Entry(name, NOT_NUMBERS)
    elif "MATLAB_sparse" in node.attrs:
        yield Entry(name, SPARSE)
    else:
        for child in node:
            path = f"{name}{'.' if matlab else '/'}{child}" if name else child
            if not isinstance(node.get(child, getlink=True), h5py.HardLink):
                yield Entry(path, _ELSEWHERE)
            elif matlab and child.startswith("#"):
                yield Entry(path, NOT_NUMBERS)
            else:
                yield from _walk(node[child], path, matlab, (*parents, node))


def _dataset(node: h5py.Dataset, name: str, matlab: bool, parents: tuple[Any, ...]) -> Iterator[Entry]:
    kind = node.attrs.get("MATLAB_class", b"") if matlab else b""
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if not is_self_contained(node):
        yield Entry(name, _ELSEWHERE)
    elif node.shape is None or kind == "char" or "MATLAB_empty" in node.attrs:
        yield Entry(name, NOT_NUMBERS)
    elif "MATLAB_object_decode" in node.attrs:
        yield Entry(name, OPAQUE)
    elif matlab and h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        if not 0 < node.size <= _MAX_ELEMENTS:
            yield Entry(name, TOO_MANY)
            return
        owner, _, field = name.rpartition(".")
        for number, reference in enumerate(np.ravel(node[()]), start=1):
            path = f"{name}{{{number}}}" if kind == "cell" else f"{owner}({number}).{field}"
            yield from _walk(node.file[reference], path, matlab, (*parents, node))
    elif is_ismrmrd(node):
        _check_storage(node)
        yield from ismrmrd_entries(node, name)
    elif node.dtype.kind in "biufc" or _is_complex(node.dtype):
        # MATLAB stores its first axis fastest, so HDF5 sees the axes in reverse.
        yield Entry(name, partial(_values, node, reverse=matlab), partial(_layout, node, reverse=matlab))
    else:
        yield Entry(name, NOT_NUMBERS)


def _is_complex(dtype: np.dtype[Any]) -> bool:
    return (
        dtype.names in _COMPLEX_FIELDS and dtype.itemsize <= 16 and {dtype[0].kind, dtype[1].kind} < {*"iuf"}
    )


def _layout(node: h5py.Dataset, reverse: bool) -> ArrayLayout:
    _check_storage(node)
    dtype, offset = node.dtype, node.id.get_offset()
    if dtype.names:
        plain = np.result_type(dtype[0], np.complex64)
        is_plain = dtype == np.dtype([(name, np.finfo(plain).dtype) for name in dtype.names])
        dtype, offset = plain, offset if is_plain else None
    return ArrayLayout(node.shape[::-1] if reverse else node.shape, dtype, offset, by_columns=reverse)


def _values(node: h5py.Dataset, reverse: bool) -> NDArray[Any]:
    reserve(node.shape)
    _check_storage(node)
    parts = node.dtype.names
    if node.chunks is None and not parts:
        return np.asarray(node[()]).T if reverse else np.asarray(node[()])
    dtype = np.result_type(node.dtype[0], np.complex64) if parts else node.dtype
    values = np.zeros(node.shape, dtype)

    def put(place: Any, stored: Any) -> None:
        if parts:
            values.real[place], values.imag[place] = stored[parts[0]], stored[parts[1]]
        else:
            values[place] = stored

    if node.chunks is None:
        put(..., node[()])
    else:
        if any((fill := np.asarray(node.fillvalue)).tobytes()):
            put(..., fill)
        for block in _written_blocks(node):
            put(block, node[block])
    return values.T if reverse else values


def _check_storage(node: h5py.Dataset) -> None:
    """HDF5 fills in what was never written, and unpacks a whole chunk for any part of it."""
    if node.nbytes > max(_SPARE_BYTES, _BEST_PACKING * node.file.id.get_filesize()):
        raise FileError(
            f"holds an array of shape {node.shape}, of which next to nothing was written; save it again"
        )
    is_packed = node.chunks and node.id.get_create_plist().get_nfilters()
    if is_packed and math.prod(node.chunks) * node.dtype.itemsize > max(_SPARE_BYTES, 2 * node.nbytes):
        raise FileError(
            f"has chunks of shape {node.chunks} for an array of {node.shape}; save it with smaller chunks"
        )


def _written_blocks(node: h5py.Dataset) -> Iterator[tuple[slice, ...]]:
    """Boxes of whole chunks, few enough for one read, that together hold all that was written."""
    room, sides = _CHUNKS_AT_ONCE, list[int]()
    for length, chunk in zip(node.shape[::-1], node.chunks[::-1], strict=True):
        count = max(min(-(-length // chunk), room), 1)
        room //= count
        sides.insert(0, count * chunk)
    spend(_CHUNK_WEIGHT * node.id.get_num_chunks())
    written: set[tuple[int, ...]] = set()
    node.id.chunk_iter(lambda chunk: written.add(tuple(map(operator.floordiv, chunk.chunk_offset, sides))))
    spend(_CHUNK_WEIGHT * (_CHUNKS_AT_ONCE // room) * len(written))
    for box in sorted(written):
        yield tuple(slice(at * side, (at + 1) * side) for at, side in zip(box, sides, strict=True))
