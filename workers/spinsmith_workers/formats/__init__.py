"""Files as people save them. A file's format is told by its content, whatever its name."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats import bart, matlab, nifti, numpy_files, xlsx
from spinsmith_workers.formats.catalog import NOT_NUMBERS, Entry, bounded, named, pick, wanted_entry
from spinsmith_workers.formats.column_names import Wanted
from spinsmith_workers.formats.delimited import read_rows
from spinsmith_workers.formats.dicom_files import holds_dicom
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.formats.large_file import Content, LargeFile, stream_of, whole
from spinsmith_workers.formats.layout import ArrayLayout
from spinsmith_workers.formats.limits import FileError, reserve
from spinsmith_workers.formats.literals import literal_entries
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.formats.tables import StoredTable
from spinsmith_workers.formats.text import decode
from spinsmith_workers.formats.twix_header import is_twix

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\3\4", b"PK\5\6"
_NPY = b"\x93NUMPY"
_HEAD_BYTES = 1024
"""They tell a NIfTI or MAT file."""
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class _Contents:
    """A file whose format is known, and whose arrays are not yet unpacked."""

    read: Callable[[], NDArray[Any]]
    keys: Callable[[], list[str | None]]


def read_array(
    name: str,
    data: Content,
    key: str | None,
    hint: str | None = None,
    *,
    whole_table: bool = True,
    converted: bool = False,
    header: bytes | None = None,
) -> NDArray[Any]:
    """The numeric array `key` in the file `name`, or a `ValueError` that says why not.

    With no key, that is the one named as the spec's field, `hint`, or else the file's only array. The named
    columns of a table count as one array only if the `whole_table` will do. Values in another unit than the
    field's are refused unless they will be `converted`. A `header` is the `.hdr` of BART's `.cfl`.
    """
    wanted = Wanted(key, hint, whole_table, converted)
    with _blaming(name):
        if header is not None:
            return _nameless(partial(bart.read_cfl, data, header), wanted).read()
        return _open(data, wanted).read()


def array_layout(
    name: str, data: Content, key: str | None, hint: str | None = None, header: bytes | None = None
) -> ArrayLayout | None:
    """The header of the array that `read_array` would give; None if its format has none that can be read alone."""
    with _blaming(name):
        if header is not None:
            return None if key else bart.cfl_layout(data, header)
        if data[:6] == _NPY:
            return None if key else numpy_files.npy_layout(stream_of(data)).within(len(data))
        if not (_is_hdf5(data) or _is_npz(data)):
            return None
        layout = wanted_entry(_entries(data) or [], Wanted(key, hint, converted=True)).layout
        return layout().within(len(data)) if layout else None


def array_keys(name: str, data: Content) -> list[str | None]:
    """The keys that `read_array` takes for a file, None among them if it can be read whole; or a `ValueError`."""
    with _blaming(name):
        return [None] if name.lower().endswith(".cfl") else _open(data, Wanted()).keys()


def read_raw_scan(
    name: str,
    data: Content,
    key: str | None,
    frames: tuple[int, ...],
    lengths: NDArray[np.int64] | None = None,
    *,
    is_volume: bool = False,
) -> RawScan | None:
    """The scan of an ISMRMRD or Siemens file, sorted into one of so many `frames`; None if `key` names anything else.

    `lengths` are the samples of each readout that its Pulseq file plays. If that `is_volume`, the readouts stay in
    the order of time. The samples of a `LargeFile` stay unread, unless they are a stack that must be made slices.
    """
    if is_twix(data[:24]) and key in (None, "kspace"):
        from spinsmith_workers.formats.twix import read_twix

        with _blaming(name):
            return read_twix(data, frames, lengths)
    if not _is_hdf5(data):
        return None
    from spinsmith_workers.formats.ismrmrd import ScanPart

    with _blaming(name):
        entry = named(bounded(_entries(data) or []), key or "kspace")
        part = entry.content if entry else None
        return (
            part.scan(frames, data if isinstance(data, LargeFile) else None, is_volume)
            if isinstance(part, ScanPart) and part.part == "kspace"
            else None
        )


def read_placement(
    name: str, data: Content, key: str | None = None, hint: str | None = None
) -> list[tuple[NDArray[np.float64], nifti.Space]]:
    """The matrices from the voxel indices of an image to mm that its file states, the scanner's first."""
    with _blaming(name):
        if holds_dicom(stream_of(data)):
            from spinsmith_workers.formats.dicom import Series, chosen, dicom_entries

            entry = named(entries := dicom_entries(whole(data)), chosen(entries, key, hint))
            affine = entry.content.affine if entry and isinstance(entry.content, Series) else None
            return [] if affine is None else [(affine, "scanner")]
        return nifti.read_affines(whole(data)) if _is_nifti(data) else []


def read_catalog(name: str, data: Content) -> dict[str, Callable[[], NDArray[Any]]]:
    """The arrays of an NPZ, HDF5 or MAT file by their names, each read when it is called; none for other files."""
    with _blaming(name):
        entries = bounded(_entries(data) or [])
        return {entry.name: _blaming(name)(entry.content) for entry in entries if callable(entry.content)}


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except FileError as error:
        raise ValueError(f"{name} {error}") from None
    except (ImportError, MemoryError):  # Sizes are checked first, so neither is the file's doing.
        raise
    except Exception as error:
        # A damaged file can make a library raise anything.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"{name} is damaged or cut short ({cause:.100}); save it again") from error


def _is_hdf5(data: Content) -> bool:
    return _HDF5 in (data[:8], data[512:520])


def _is_npz(data: Content) -> bool:
    return data[:4] in _ZIP and not holds_dicom(stream_of(data)) and not xlsx.is_xlsx(stream_of(data))


def _is_nifti(data: Content) -> bool:
    return data[:2] == nifti.GZIP or nifti.is_nifti(data[:_HEAD_BYTES])


def _open(data: Content, wanted: Wanted) -> _Contents:
    if data[:6] == _NPY:
        return _nameless(partial(numpy_files.read_npy, stream_of(data)), wanted)
    if is_twix(data[:24]):
        from spinsmith_workers.formats.twix import read_twix

        return _named([Entry("kspace", lambda: read_twix(whole(data)).kspace[0])], wanted)
    if not (_is_hdf5(data) or _is_npz(data)):
        return _open_whole(whole(data), wanted)
    return _named(_entries(data) or [], wanted)


def _open_whole(data: bytes, wanted: Wanted) -> _Contents:
    if holds_dicom(stream_of(data)):
        from spinsmith_workers.formats.dicom import chosen, dicom_entries

        series = dicom_entries(data)
        return _Contents(
            lambda: pick(series, replace(wanted, key=chosen(series, wanted.key, wanted.field))),
            _named(series, wanted).keys,
        )
    if data.startswith(_ZIP):
        return _Contents(partial(xlsx.read_xlsx, data, wanted), partial(xlsx.xlsx_keys, data))
    if binary := _entries(data):
        return _named(binary, wanted)
    if _is_nifti(data):
        return _nameless(partial(nifti.read_nifti, data), wanted)
    if data.startswith(_OLD_OFFICE):
        raise FileError(numpy_files.OTHER_SPREADSHEET)
    if re.match(b"\x80[\2-\5]", data):
        raise FileError("is a Python pickle, which is never read; save the array with numpy.save")
    text = decode(data)
    if entries := literal_entries(text):
        return _named(entries, wanted)
    if re.match(r'\s*(?:\{\s*"|\[[\s\[]*[-\d])', text):
        return _named(_json_entries(read_document(data), ""), wanted)
    table = StoredTable.among(*read_rows(text, by_number=(wanted.key or "").isdecimal()), wanted)
    return _Contents(partial(table.read, wanted), table.choices)


def _entries(data: Content) -> Iterator[Entry] | None:
    """The contents of a binary file that names its arrays."""
    if data[:4] in _ZIP:
        return numpy_files.npz_entries(data)
    if _is_hdf5(data):
        from spinsmith_workers.formats.hdf5 import hdf5_entries

        return hdf5_entries(data)
    return matlab.mat_entries(whole(data)) if matlab.is_mat(data[:_HEAD_BYTES]) else None


def _nameless(read: Callable[[], NDArray[Any]], wanted: Wanted) -> _Contents:
    if wanted.key:
        raise FileError(f'holds one array, which has no name; leave out "key": {wanted.key!r:.60}')
    return _Contents(read, lambda: [None])


def _named(entries: Iterable[Entry], wanted: Wanted) -> _Contents:
    return _Contents(
        partial(pick, entries, wanted),
        lambda: [e.name or None for e in bounded(entries) if callable(e.content)],
    )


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
