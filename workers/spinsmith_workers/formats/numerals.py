"""Numbers as they are written in the cells of a table, in any country."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.limits import FileError

_REAL = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"
_COMMON = re.compile(r"-?\d++(?:\.\d*+)?(?:[eE][-+]?\d++)?", re.ASCII)
_PLAIN = re.compile(rf"[-+]?{_REAL}", re.IGNORECASE | re.ASCII)
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_REAL} ?(?=[-+]))?(?:[-+] ?)?{_REAL}[ij]\)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}([.,'\u2019\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_TO_ASCII = {0x2212: ord("-")} | {0xFEE0 + code: code for code in b"0123456789+-."}  # the full-width forms
_MAX_LENGTH = 100
"""No number is longer, and the patterns stay quick on any cell."""


def is_number(cell: str) -> bool:
    """Whether a cell is a number by some convention."""
    if len(cell) > _MAX_LENGTH:
        return False
    if _COMMON.fullmatch(cell):
        return True
    cell = _tidy(cell)
    if cell.endswith(","):
        return False
    return bool(_PLAIN.fullmatch(cell) or _COMPLEX.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some cells use for a fraction beyond doubt, as `1,5` does and `1,500` does not."""
    marks = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark not in marks and cell.count(mark) == 1 and is_number(cell) and not _EITHER.fullmatch(cell):
            marks.add(mark)
    return marks


def has_mixed_commas(items: str) -> bool:
    """Whether a list such as `0,1, 0,5` seems to use commas both as decimal marks and between its items."""
    if not (re.search(r"\d,\d", items) and re.fullmatch(r"[-\d, ]+", items)):
        return False
    groups = re.split(r",? +", items.strip())
    pairs = [group for group in groups if "," in group]
    if not all(re.fullmatch(r"-?\d+(?:,\d+)?", group) for group in groups):
        return False
    return len(pairs) > 1 or bool(re.search(r",0\d", items)) or (len(groups) > 1 and pairs[0][:2] == "0,")


def read_numbers(cells: Sequence[str], lines: Sequence[int], marks: set[str]) -> NDArray[Any]:
    """The values of cells, which stand on `lines` of a table that is known to use the decimal `marks`."""
    marks = decimal_marks(cells) or marks
    if not marks and any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells):
        marks = {""}  # Among whole numbers, and nothing else, `1.250` is likely to be one too.
    if marks <= {"."} and all(map(_COMMON.fullmatch, cells)):
        return np.fromiter(map(float, cells), float)
    groups = {
        match[1] for cell in cells if (match := _GROUPED.fullmatch(cell)) and not _PLAIN.fullmatch(cell)
    }
    return np.array([_value(cell, line, marks, groups) for cell, line in zip(cells, lines, strict=True)])


def _value(cell: str, line: int, marks: set[str], groups: set[str]) -> float | complex:
    text = _tidy(cell)
    if not is_number(text):
        # Spaces group digits only here, where the cell is already known to be one value.
        text = text.replace(" ", "\xa0")
        if not is_number(text):
            found = f"{cell!r:.60}" if cell else "an empty cell"
            raise FileError(f"has {found} on line {line}, where a number should be; write the number alone")
    if either := _EITHER.fullmatch(text):
        mark = either[1]
        if mark in groups:
            return float(text.replace(mark, ""))
        if mark not in (marks or "."):
            raise FileError(
                f"has {cell!r} on line {line}, where {mark!r} may mark a fraction or thousands; "
                "write no thousands separators, and a fraction with a point and a fourth decimal"
            )
    elif not _PLAIN.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
        text = text.replace(grouped[1], "")
    text = text.lower().replace(",", ".").replace("d", "e")
    return complex(re.sub(r"i(?=\)?$)", "j", text.replace(" ", ""))) if text[-1] in "ij)" else float(text)


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).removeprefix("'")
