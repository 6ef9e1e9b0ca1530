"""NumPy's `.npy` and `.npz` files."""

import io
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import Entry
from spinsmith_workers.formats.large_file import Content, stream_of
from spinsmith_workers.formats.layout import ArrayLayout
from spinsmith_workers.formats.limits import FileError, read_values, reserve

OTHER_SPREADSHEET = "is a spreadsheet of another format, or has a password; save it as plain .xlsx or as CSV"
_MAX_HEADER_BYTES = 10_000
"""NumPy's own limit."""
_LOCAL_HEADER = struct.Struct("<26xHH")
"""Of a member of an archive. It ends with the lengths of the name and the extras, which the values follow."""


def read_npy(stream: IO[bytes]) -> NDArray[Any]:
    """The array of an `.npy` stream, which must be able to seek."""
    layout = npy_layout(stream)
    reserve(layout.shape)
    stream.seek(layout.offset or 0)
    return read_values(stream, layout.shape, layout.dtype, "F" if layout.by_columns else "C")


def npy_layout(stream: IO[bytes]) -> ArrayLayout:
    """What its header says."""
    start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    read_header = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    shape, by_columns, dtype = read_header(start)
    if dtype.hasobject:
        raise FileError("holds pickled Python objects, which are never read; save a plain numeric array")
    if dtype.kind not in "biufc":
        raise FileError(f"holds values of type {dtype!s:.60}; save a plain numeric array")
    return ArrayLayout(shape, dtype, start.tell(), by_columns)


def npz_entries(data: Content) -> Iterator[Entry]:
    """The arrays of an `.npz` file."""
    archive = zipfile.ZipFile(stream_of(data))
    if {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
        raise FileError(OTHER_SPREADSHEET)
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            yield Entry(
                member.filename.removesuffix(".npy"),
                partial(_read_member, archive, member),
                partial(_member_layout, data, archive, member),
            )


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with _opened(archive, member) as stream:
        return read_npy(stream)


def _member_layout(data: Content, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> ArrayLayout:
    with _opened(archive, member) as stream:
        layout = npy_layout(stream).within(member.file_size)
    if member.compress_type != zipfile.ZIP_STORED:
        return replace(layout, offset=None)
    after = member.header_offset + _LOCAL_HEADER.size
    start = after + sum(_LOCAL_HEADER.unpack(data[member.header_offset : after]))
    return replace(layout, offset=start + (layout.offset or 0))


def _opened(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    # `zipfile` unpacks the other methods without a bound on one read.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FileError("is packed by a method that NumPy does not use; save it with numpy.savez_compressed")
    return archive.open(member)
