"""HDF5 files, of which MAT v7.3 is one. Nothing that points outside the file is followed."""

import io
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import NOT_NUMBERS, Entry
from spinsmith_workers.formats.ismrmrd import is_ismrmrd, ismrmrd_entries
from spinsmith_workers.formats.limits import MAX_DEPTH, MAX_ENTRIES, FileError, max_array_bytes, reserve
from spinsmith_workers.formats.matlab import OPAQUE, SPARSE, TOO_MANY

_ELSEWHERE = "is a link, or is stored in another file; name the dataset itself, saved in this file"
_COMPLEX_FIELDS = ("real", "imag"), ("re", "im"), ("r", "i")
_MAX_ELEMENTS = MAX_ENTRIES // 10


def hdf5_entries(data: bytes) -> Iterator[Entry]:
    """The datasets of a file by their paths, or by their MATLAB names if MATLAB wrote it."""
    file = h5py.File(io.BytesIO(data), "r")
    return _walk(file, "", matlab=data.startswith(b"MATLAB"), parents=())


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
        yield from ismrmrd_entries(node, name)
    elif node.dtype.kind in "biufc" or _is_complex(node.dtype):
        # MATLAB stores its first axis fastest, so HDF5 sees the axes in reverse.
        yield Entry(name, partial(_values, node, reverse=matlab))
    else:
        yield Entry(name, NOT_NUMBERS)


def _is_complex(dtype: np.dtype[Any]) -> bool:
    return (
        dtype.names in _COMPLEX_FIELDS and dtype.itemsize <= 16 and {dtype[0].kind, dtype[1].kind} < {*"iuf"}
    )


def _values(node: h5py.Dataset, reverse: bool) -> NDArray[Any]:
    reserve(node.shape)
    values = np.asarray(node[()])
    if values.dtype.names:
        real, imaginary = (values[part] for part in values.dtype.names)
        values = real.astype(np.result_type(real.dtype, np.complex64))
        values.imag = imaginary
    return values.T if reverse else values
