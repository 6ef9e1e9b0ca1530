"""NumPy's `.npy` and `.npz` files."""

import io
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import Entry
from spinsmith_workers.formats.limits import FileError, read_values, reserve

OTHER_SPREADSHEET = "is a spreadsheet of another format, or has a password; save it as plain .xlsx or as CSV"
_MAX_HEADER_BYTES = 10_000
"""NumPy's own limit."""


def read_npy(stream: IO[bytes]) -> NDArray[Any]:
    """The array of an `.npy` stream, which must be able to seek."""
    start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    read_header = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    shape, by_columns, dtype = read_header(start)
    if dtype.hasobject:
        raise FileError("holds pickled Python objects, which are never read; save a plain numeric array")
    if dtype.kind not in "biufc":
        raise FileError(f"holds values of type {dtype!s:.60}; save a plain numeric array")
    reserve(shape)
    stream.seek(start.tell())
    return read_values(stream, shape, dtype, "F" if by_columns else "C")


def npz_entries(data: bytes) -> Iterator[Entry]:
    """The arrays of an `.npz` file."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
        raise FileError(OTHER_SPREADSHEET)
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            yield Entry(member.filename.removesuffix(".npy"), partial(_read_member, archive, member))


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    # `zipfile` unpacks the other methods without a bound on one read.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FileError("is packed by a method that NumPy does not use; save it with numpy.savez_compressed")
    with archive.open(member) as stream:
        return read_npy(stream)
