"""Tables in text: CSV, TSV and columns of numbers, with whatever people put around them."""

import csv
import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import find, folded, listed
from spinsmith_workers.formats.limits import MAX_TABLE_LINES, MAX_TEXT_VALUES, FileError, reserve
from spinsmith_workers.formats.numerals import decimal_marks, is_number, read_numbers
from spinsmith_workers.formats.text import UNDECODED

_SPACES = " "
_SAMPLE_LINES = 200
_MAX_LINE_LENGTH = 2**20
_COMMENT = re.compile(r'\s*"?(?:#(?![A-Z/0]+[!?]|N/A|##+$)|%|//)+')
_REMARK = re.compile(r'\s[#%] [^"\t,;|]*$')
_RULE = re.compile(r"[-=:+_]{3,}|")
_PADDING = " \t\xa0\u200b\u3000"
_SUMMARY = re.compile(r"(?:sub|grand )?(?:totals?|sum|summe|gesamt|mean|average|avg)\b", re.IGNORECASE)
_MISTYPED = re.compile(
    r"[-+.<>~]?\d[\d.,]*\s?\S{0,3}|\S+ \d+[.,]\d+|n/?a|null|none|-+|\?|#\S+", re.IGNORECASE
)


@dataclass(slots=True)
class _Row:
    line: int
    cells: list[str]
    comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def has_numbers(self) -> bool:
        return not self.comment and any(map(is_number, self.cells))


def read_table(text: str, key: str | None, hint: str | None, whole: bool) -> NDArray[Any]:
    """The column that `key` names or numbers from 1, or else the one named `hint`, or else the only one.

    Failing those it is all the columns, if they have no names or if the `whole` table will do.
    """
    lines = _lines(text)
    delimiter = _delimiter(lines, key)
    rows = _labels_to_top(_split(lines, delimiter))
    header, rows = _header_and_data(rows, key or hint or "")
    width = _width(header, rows, delimiter)
    names = [header.cell(column) for column in range(width)] if header else []
    filled = _numeric_columns(rows)
    if (place := find(names, key or hint or "")) is not None:
        filled = [place]
    elif key and key.isdecimal() and len(key) < 9 and 1 <= int(key) <= width:
        filled = [int(key) - 1]
    elif key:
        present = f"its columns are {listed(names)}" if names else f"it has no header, so use 1 to {width}"
        raise FileError(f"has no column {key!r:.60}; {present}")
    elif names:
        filled = [column for column in filled if names[column]] or filled  # less an index, as pandas writes
        if len(filled) > 1 and not whole:
            raise FileError(f'has several columns; add "key" with one of {listed(names[c] for c in filled)}')
    reserve((len(rows), len(filled)))
    marks = decimal_marks([cell for row in rows[:_SAMPLE_LINES] for cell in row.cells])
    if delimiter == ";" and not marks and any("," in cell for row in rows for cell in row.cells):
        marks = {","}
    numbers = [row.line for row in rows]
    columns = [read_numbers([row.cell(column) for row in rows], numbers, marks) for column in filled]
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def _numeric_columns(rows: list[_Row]) -> list[int]:
    found: set[int] = set()
    for row in rows:
        found.update([n for n, cell in enumerate(row.cells) if n not in found and is_number(cell)])
    return sorted(found)


def _lines(text: str) -> list[tuple[int, str]]:
    if text.count("\n") > MAX_TABLE_LINES or sum(map(text.count, "\t;|")) > MAX_TEXT_VALUES:
        raise _too_large()
    # Digits are the same in all code pages, and a name that is misread as Western is refused as unknown.
    text = UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    if any(len(line) > _MAX_LINE_LENGTH for _, line in lines):
        raise _too_large()
    return lines


def _too_large() -> FileError:
    return FileError(
        f"is past the limit of {MAX_TABLE_LINES:,} lines, {MAX_TEXT_VALUES:,} cells or 1 MiB a line; "
        "save it as a NumPy or MAT file"
    )


def _delimiter(lines: list[tuple[int, str]], key: str | None) -> str:
    """The delimiter that leaves the most digits inside numbers."""
    if lines and (declared := re.fullmatch(r'"?sep=([\t;|,])"?', lines[0][1].strip(" "), re.IGNORECASE)):
        return declared[1]
    sample = list(islice(((n, line[:2000]) for n, line in lines if not _COMMENT.match(line)), _SAMPLE_LINES))

    def digits(delimiter: str) -> int:
        rows = [row for line in sample for row in _split([line], delimiter)]
        return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row.cells if is_number(cell))

    numeric = [line for _, line in sample if re.search(r"\d", line)]
    common = [d for d in "\t;|," if 2 * sum(d in line for line in numeric) >= max(len(numeric), 1)]
    scores: dict[str, float] = {delimiter: digits(delimiter) for delimiter in common}
    # Spaces also find the numbers in remarks, so they must win clearly over a tab, semicolon or bar.
    scores[_SPACES] = digits(_SPACES) * (0.6 if set(common) - {","} else 1)
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best == "," and _commas_are_decimal(lines[:_SAMPLE_LINES], key):
        return ";"
    if best == _SPACES and all(len(row.cells) == 1 for row in _split(sample, best) if is_number(row.cell(0))):
        has_one_column = any(is_number(line.strip(_PADDING + '"')) for line in numeric)
        return "\t" if has_one_column else best  # so that its name may have spaces
    return best


def _commas_are_decimal(lines: list[tuple[int, str]], key: str | None) -> bool:
    """Whether lines such as `5,94` are one column, and not two of whole numbers."""
    rows = _split(lines, ",")
    data = [row for row in rows if row.has_numbers and is_number(row.cells[0])]
    pattern = r"[-+\u2212]?\d+(,\d+(e[-+]?\d+)?)?"
    texts = dict(lines)
    if not data or not all(re.fullmatch(pattern, texts[r.line].strip(), re.IGNORECASE) for r in data):
        return False
    above = [row for row in rows if row.line < data[0].line]
    if above and (len(above[-1].cells) == 2 or not above[-1].comment):
        return len(above[-1].cells) == 1
    if any(len(row.cells) == 1 or re.match(r"0\d", row.cells[1]) for row in data):
        return True
    if key:
        return False
    raise FileError(
        f"has {texts[data[0].line].strip()!r:.60} on line {data[0].line}, which may be two columns or "
        "a decimal comma; add a first line that names each column"
    )


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[_Row]:
    """The rows that hold anything, less the empty cells at their ends."""
    rows, count = [], 0
    remaining, opened = iter(lines), re.compile(rf'(?:^|[{delimiter}]) *"(?:[^"]|"")*+$')
    for number, line in remaining:
        comment = _COMMENT.match(line)
        if comment:
            line = line[comment.end() :]
        elif "#" in line or "%" in line:
            line = line[:-200] + _REMARK.sub("", line[-200:])
        if delimiter == _SPACES:
            line = " ".join(filter(None, re.split("[ \t]", line))).rstrip(";")
        elif not comment:
            while line.count('"') % 2 and opened.search(line) and (following := next(remaining, None)):
                line += " " + following[1]  # a quoted cell with a line break
                if len(line) > 10_000:
                    raise FileError(f"has a quote on line {number} that is never closed; remove it")
        cells = line.split(delimiter)
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [re.sub(r'^="(.*)"$', r"\1", c) if "=" in c else c.strip(_PADDING) for c in cells]
        if (count := count + len(cells)) > MAX_TEXT_VALUES:
            raise _too_large()
        while cells and not cells[-1]:
            cells.pop()
        if cells and not all(map(_RULE.fullmatch, cells)):
            rows.append(_Row(number, cells, bool(comment)))
    if delimiter == "\t" and len({sum(map(bool, row.cells)) for row in rows if not row.comment}) == 1:
        return [_Row(row.line, list(filter(None, row.cells)), row.comment) for row in rows]  # aligned by tabs
    return rows


def _labels_to_top(rows: list[_Row]) -> list[_Row]:
    """Turn a table in which each row is a name and then its values."""
    plain = [row for row in rows if not row.comment]
    if not plain or not all(
        len(row.cells) == len(plain[0].cells) > len(plain)
        and not is_number(row.cells[0])
        and row.cells[0]
        and all(map(is_number, row.cells[1:]))
        for row in plain
    ):
        return rows
    return [_Row(plain[0].line, list(cells)) for cells in zip(*(row.cells for row in plain), strict=True)]


def _header_and_data(rows: list[_Row], wanted: str) -> tuple[_Row | None, list[_Row]]:
    numeric = [place for place, row in enumerate(rows) if row.has_numbers]
    if not numeric:
        raise FileError("holds no numbers; check that it is the right file")
    first = _first_data_row(rows, numeric)
    data = [row for row in rows[first:] if not row.comment]
    width = max(len(row.cells) for row in data[:_SAMPLE_LINES] if row.has_numbers)
    while not data[-1].has_numbers and not _is_mistyped(data[-1]):
        data.pop()  # a note below the table
    if first and not rows[first - 1].comment and _is_mistyped(rows[first - 1]):
        first -= 1
        data.insert(0, rows[first])
    above, name = rows[:first][::-1][:_SAMPLE_LINES], folded(wanted)
    named = [row for row in above if name and name in map(folded, row.cells)]
    fitting = [
        row for row in above if len(row.cells) == width or (len(row.cells) > width and not row.comment)
    ]
    choices = [row for row in named if row in fitting] or [row for row in named if not row.comment]
    # Of two full rows, the lower is likely to hold the units.
    choices = choices or [row for row in fitting if not row.comment][:2][::-1] or fitting
    header = choices[0] if choices else None
    data = [row for row in data if not header or row.cells != header.cells]
    _refuse_summary(data)
    return header, data


def _first_data_row(rows: list[_Row], numeric: list[int]) -> int:
    """Skip a title or lines such as `pulses,480`, which have text where the table has numbers."""
    typical = rows[numeric[len(numeric) // 2]]
    columns = [column for column, cell in enumerate(typical.cells) if is_number(cell)][:20]
    for place in numeric:
        cells = [rows[place].cell(column) for column in columns]
        words = [cell for cell in cells if cell and not is_number(cell) and not _MISTYPED.fullmatch(cell)]
        above_header = place + 1 < len(rows) and not rows[place + 1].has_numbers and not all(cells)
        if not (words or above_header):
            break
    # A skipped line of the table's own width, right above it, is more likely a row with a mistake.
    before = rows[place - 1]
    similar = 2 * sum(is_number(before.cell(column)) for column in columns) >= len(columns)
    return place - (place - 1 in numeric and similar and len(before.cells) == len(typical.cells))


def _is_mistyped(row: _Row) -> bool:
    return all(_MISTYPED.fullmatch(cell) for cell in row.cells if cell) and row.cells != ["-"] * len(
        row.cells
    )


def _refuse_summary(data: list[_Row]) -> None:
    numbered = is_number(data[0].cell(0))
    for row in data[1:]:
        label = next(filter(None, row.cells))
        labelled = _SUMMARY.match(label) or (numbered and row.cells[0][:1].isalpha())
        if labelled and row.has_numbers and not is_number(label):
            raise FileError(f"has {label!r:.60} on line {row.line}, which is no row of data; remove it")


def _width(header: _Row | None, rows: list[_Row], delimiter: str) -> int:
    """The number of columns, once it is sure that no row's cells have slipped sideways."""
    model = header or rows[0]
    width = len(model.cells)
    for row in rows:
        extra = any(map(is_number, row.cells[width:]))
        if extra or (delimiter == _SPACES and row.has_numbers and len(row.cells) < width):
            mend = "make them equal"
            if extra and delimiter == ",":
                mend += "; with decimal commas, separate the columns by semicolons"
            elif delimiter == _SPACES:
                mend += "; if a name has spaces, separate the columns by commas"
            raise FileError(
                f"has {len(row.cells)} cells on line {row.line} but {width} on line {model.line}; {mend}"
            )
    return width
