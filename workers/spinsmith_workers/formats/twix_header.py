"""The headers of Siemens raw data: where they lie, the few values that are read of them, and how the rest is blanked.

A file of software VB is one measurement. A later one opens with a table of several, of which the scan is the last.
"""

import io
import re
import struct
from dataclasses import dataclass
from typing import BinaryIO

from spinsmith_workers.formats.limits import FileError

_TABLE_BYTES, _MOST_MEASUREMENTS = 10240, 64
_ENTRY = struct.Struct("<IIQQ128x")
"""Two numbers, the measurement's place and length, and the names of the patient and the protocol."""
_FIRST_PART = b"Config\0"
_MOST_HEADER_BYTES = 2**26
_KEPT = {
    "signature": rb'<ParamString\."tSequenceVariant">\s*\{\s*"([0-9a-f]{32})"\s*\}',
    "position": rb'<ParamString\."tPatientPosition">\s*\{\s*"([HF]F(?:S|P|DL|DR))"\s*\}',
    "field": rb"sProtConsistencyInfo\.flNominalB0\s*=\s*(\d{1,2}(?:\.\d{1,12})?)",
}
"""All that is read of a header, and so all that a blanked one keeps."""
CUT_SHORT = "is cut short; copy it from the scanner again"


@dataclass(frozen=True)
class Measurement:
    """Its header begins at `start`, and its readouts lie from `data` to `end`."""

    start: int
    data: int
    end: int
    kept: dict[str, re.Match[bytes]]

    def value(self, name: str) -> str | None:
        """The signature, the patient's position or the field in tesla, if the header has it."""
        return self.kept[name][1].decode() if name in self.kept else None


def is_twix(start: bytes) -> bool:
    """Whether a file begins as Siemens raw data do."""
    return start[8:15] == _FIRST_PART or has_table(start)


def has_table(start: bytes) -> bool:
    """Whether it is of software VD or later."""
    if len(start) < 24:
        return False
    size, count, place = struct.unpack_from("<II8xQ", start)
    return bool(size < 10_000 and 1 <= count <= _MOST_MEASUREMENTS and place == _TABLE_BYTES)


def measurements(stream: BinaryIO) -> list[Measurement]:
    """Those of a file, or a `FileError` if it does not hold them whole."""
    size = stream.seek(0, io.SEEK_END)
    table, spans = _read(stream, 0, min(size, _TABLE_BYTES)), [(0, size)]
    if has_table(table):
        if size < _TABLE_BYTES:
            raise FileError(CUT_SHORT)
        entries = (_ENTRY.unpack_from(table, 8 + at * _ENTRY.size) for at in range(table[4]))
        spans = [(start, start + length if length else size) for _, _, start, length in entries]
    found = []
    for start, end in spans:
        if end > size:
            raise FileError(f"is cut short: it has {size:,} of its {max(spans)[1]:,} bytes; copy it again")
        (length,) = struct.unpack("<I", _read(stream, start, 4))
        if not 8 < length <= min(end - start, _MOST_HEADER_BYTES):
            raise FileError(CUT_SHORT)
        header = _read(stream, start, length)
        kept = {name: match for name, pattern in _KEPT.items() if (match := re.search(pattern, header))}
        found.append(Measurement(start, start + length, end, kept))
    return found


def blanks(stream: BinaryIO) -> dict[int, bytes]:
    """What to put at which places, for the file to keep its readouts and nothing that could name a patient."""
    found, patches = measurements(stream), {}
    if has_table(table := _read(stream, 0, 24)):
        entries = b"".join(_ENTRY.pack(0, 0, each.start, each.end - each.start) for each in found)
        patches[0] = (table[:8] + entries).ljust(_TABLE_BYTES, b"\0")
    for each in found:
        length, text = each.data - each.start, b"".join(match[0] + b"\n" for match in each.kept.values())
        opening = struct.pack("<II", length, 1) + _FIRST_PART + struct.pack("<I", len(text))
        patches[each.start] = (opening + text).ljust(length, b"\0")[:length]
    return patches


def _read(stream: BinaryIO, place: int, count: int) -> bytes:
    stream.seek(place)
    if len(found := stream.read(count)) < count:
        raise FileError(CUT_SHORT)
    return found
