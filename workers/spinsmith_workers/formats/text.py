"""Bytes as text, whichever editor or spreadsheet saved them."""

import codecs
import re

from spinsmith_workers.formats.limits import MAX_TEXT_BYTES, TEXT_WEIGHT, FileError, spend

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
UNDECODED = re.compile("[\udc80-\udcff]")
"""A byte of a legacy code page, as `decode` leaves it."""


def decode(data: bytes) -> str:
    """The text of a file, with `\\n` for its line ends. Bytes that are not UTF-8 are left as surrogates."""
    if len(data) > MAX_TEXT_BYTES:
        raise FileError(
            f"is over {MAX_TEXT_BYTES >> 20} MiB of text; save large arrays as NumPy or MAT files"
        )
    spend(TEXT_WEIGHT * len(data))
    try:
        text = data.decode(_encoding(data), errors="surrogateescape")
    except UnicodeDecodeError:
        text = "\1"
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if _CONTROL.search(text):
        raise FileError(
            "is neither text nor a NumPy, MAT (v5 to v7.3), HDF5, NIfTI or .xlsx file; save it as one"
        )
    return re.sub("\r\r\n|\r\n?", "\n", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit.
    start = data[:4096].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
