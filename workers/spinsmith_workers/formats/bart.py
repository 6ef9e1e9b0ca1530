"""BART's pairs of files: the dimensions in a `.hdr`, and complex floats in column-major order in a `.cfl`."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.large_file import Content, whole
from spinsmith_workers.formats.layout import ArrayLayout
from spinsmith_workers.formats.limits import FileError, reserve

_MAX_HEADER_BYTES = 2**16
_DTYPE = np.dtype("<c8")


def read_cfl(data: Content, header: bytes) -> NDArray[Any]:
    """The array with BART's axes, less those of length one at the end."""
    reserve(shape := cfl_layout(data, header).shape)
    return np.frombuffer(whole(data), _DTYPE).reshape(shape, order="F")


def cfl_layout(data: Content, header: bytes) -> ArrayLayout:
    """What its header says."""
    found = re.search(rb"# *Dimensions\s+((?:\d{1,12}[ \t]*){1,32})", header[:_MAX_HEADER_BYTES])
    if not found:
        raise FileError(
            "has a header with no line '# Dimensions'; give the .hdr file that BART wrote with it"
        )
    shape = [int(length) for length in found[1].split()]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    if math.prod(shape) * _DTYPE.itemsize != len(data):
        raise FileError(
            f"holds {len(data) // _DTYPE.itemsize} values, but its header says {tuple(shape)}; copy both again"
        )
    return ArrayLayout(tuple(shape), _DTYPE, 0, by_columns=True)
