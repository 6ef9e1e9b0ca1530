"""Writes MAT files of version 5, with the same bytes as `scipy.io.savemat` after the header's text.

Plain numbers are written here, since importing SciPy's writer takes a twentieth of a short job's whole time.
"""

import struct
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.matlab import COMPLEX, LOGICAL, NUMERIC, STORED

_HEADER = b"MATLAB 5.0 MAT-file, written by Spinsmith".ljust(116) + struct.pack("=8xHH", 0x100, 0x4D49)
"""It holds no time, so that the same job gives the same bytes."""
_CLASSES, _CODES = ({np.dtype(name): code for code, name in table.items()} for table in (NUMERIC, STORED))
_MATRIX = 14
_LARGEST_BYTES = 2**31
"""Near the format's limit, SciPy decides what fits."""


def write_mat(arrays: Mapping[str, NDArray[Any]], stream: BinaryIO) -> None:
    """Each array as a variable. One of a single dimension becomes a column."""
    stream.write(_HEADER)
    for name, values in arrays.items():
        array = np.asarray(values)
        is_plain = array.real.dtype in _CLASSES or array.dtype == bool
        if is_plain and 0 < array.nbytes < _LARGEST_BYTES and name[:1].isalpha():
            _write_numbers(name, array, stream)
        else:
            import scipy.io

            scipy.io.savemat(stream, {name: values}, oned_as="column")  # type: ignore[arg-type]


def _write_numbers(name: str, array: NDArray[Any], stream: BinaryIO) -> None:
    if array.dtype == bool:
        flags, parts = LOGICAL, [array.view(np.uint8)]
    else:
        flags, parts = (COMPLEX, [array.real, array.imag]) if array.dtype.kind == "c" else (0, [array])
    elements: list[NDArray[Any]] = [
        np.array([flags | _CLASSES[parts[0].dtype], 0], np.uint32),
        np.array([*array.shape, 1, 1][: max(array.ndim, 2)], np.int32),
        np.frombuffer(name.encode("latin-1"), np.int8),
        *parts,
    ]
    stream.write(struct.pack("=II", _MATRIX, sum(map(_element_bytes, elements))))
    for element in elements:
        code, size = _CODES[element.dtype], element.nbytes
        tag = struct.pack("=I", size << 16 | code) if size <= 4 else struct.pack("=II", code, size)
        stream.writelines([tag, element.tobytes("F"), bytes(_element_bytes(element) - len(tag) - size)])


def _element_bytes(element: NDArray[Any]) -> int:
    """With its tag and padding. Up to four bytes lie within the tag."""
    return 8 if element.nbytes <= 4 else 8 + element.nbytes + -element.nbytes % 8
