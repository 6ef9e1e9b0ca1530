"""Text as rows of cells: CSV, TSV and columns of numbers."""

import csv
import re
from dataclasses import dataclass

from spinsmith_workers.formats.column_names import split_unit, unit_of
from spinsmith_workers.formats.limits import MAX_TABLE_LINES, MAX_TEXT_VALUES, FileError
from spinsmith_workers.formats.numerals import is_number
from spinsmith_workers.formats.text import UNDECODED

SPACES = " "
SAMPLE_LINES = 200
"""So many lines show a table's dialect. All of them are then held to it."""
_MAX_LINE_LENGTH = 2**20
_MAX_QUOTED_LENGTH = 10_000
"""A quote that is open for longer has swallowed rows."""
_COMMENT = re.compile(r'\s*"?(?:#(?![A-Z/0]+[!?]|N/A|##+$)|%|//)+')
"""Not a spreadsheet's error value, such as `#DIV/0!`."""
_REMARK = re.compile(r'\s[#%] [^"\t,;|]*$')
_PULSE_HEADER = re.compile(r"^[ \t]*(?:PULSENAME|REFGRAD|AMPINT)[ \t]*:", re.IGNORECASE | re.MULTILINE)
_NOT_SAMPLES = re.compile(r"^[ \t]*[A-Za-z_]\w*[ \t]*:.*|;.*", re.MULTILINE)
"""In a Siemens pulse file (.pta): a line of the header, and a comment."""
_ROW_NUMBER = re.compile(r";[ \t]*\( *\d+ *\)[ \t]*$", re.MULTILINE)
"""Such a file numbers its rows in comments, `; (0)`, which stay when the header is cut off."""
_RULE = re.compile(r"[-=:+_]{3,}|")
_PADDING = " \t\xa0\u200b\u3000"
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d+(?:[.'\xa0\u202f]\d{3})*,\d+(?:e[-+]?\d+)?", re.IGNORECASE)

_Lines = list[tuple[int, str]]


@dataclass(slots=True)
class TextRow:
    """The cells of one line, less the empty ones at its end."""

    line: int
    cells: list[str]
    comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def has_numbers(self) -> bool:
        return not self.comment and any(map(is_value, self.cells))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, with or without its unit."""
    return is_number(split_unit(cell)[0])


def is_comment(cell: str) -> bool:
    """Whether a line that begins so is a comment."""
    return bool(_COMMENT.match(cell))


def read_rows(text: str, by_number: bool) -> tuple[list[TextRow], str]:
    """The rows that hold anything, and their delimiter. `by_number` says that a column's number is asked for."""
    if text.count("\n") > MAX_TABLE_LINES or sum(map(text.count, "\t;|")) > MAX_TEXT_VALUES:
        raise too_large()
    # Digits are the same in all code pages, and a name that is misread as Western is refused as unknown.
    text = UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    if _PULSE_HEADER.search(text) or _numbers_its_rows(text):
        text = _NOT_SAMPLES.sub("", text).replace("\t", " ")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    if any(len(line) > _MAX_LINE_LENGTH for _, line in lines):
        raise too_large()
    if lines and (declared := re.fullmatch(r'"?sep=([\t;|,])"?', lines[0][1].strip(" "), re.IGNORECASE)):
        return _split(lines[1:], declared[1]), declared[1]
    delimiter = _delimiter([(number, line[:2000]) for number, line in lines[:SAMPLE_LINES]], by_number)
    return _split(lines, delimiter), delimiter


def _numbers_its_rows(text: str) -> bool:
    """Whether all that follows a semicolon is a row's number."""
    return text.count(";") == len(_ROW_NUMBER.findall(text)) > 0


def too_large() -> FileError:
    """The error for a table that is past the limits."""
    return FileError(
        f"is past the limit of {MAX_TABLE_LINES:,} lines, {MAX_TEXT_VALUES:,} cells or 1 MiB a line; "
        "save it as a NumPy or MAT file"
    )


def _delimiter(lines: _Lines, by_number: bool) -> str:
    """The first of tab, semicolon, bar, comma and spaces that parts the lines of numbers; `;` for one column."""
    plain = [(n, _REMARK.sub("", line).strip(" ")) for n, line in lines if not _COMMENT.match(line)]
    numeric = [(n, line) for n, line in plain if re.search(r"(?<![^\W\d])\d", line)]
    # Titles and notes begin with a word. So do rows with a label, if there are no others.
    data = [(n, line) for n, line in numeric if not re.match(r'"?[^\W\d]', line)] or numeric
    if not data:
        return ","

    def parts(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, re.sub('"[^"]*"', "x", line))) for _, line in data) >= len(
            data
        )

    for delimiter, pattern in ("\t", r"[^,;|\s] *\t+\S"), (";", ";."), ("|", r"\|"):
        if parts(pattern):
            return delimiter
    if parts(",") and not _commas_are_decimal(
        [line for line in lines if line[0] < data[0][0]], data, by_number
    ):
        return ","
    if any(len(row.cells) > 1 for row in _split(data, SPACES) if row.has_numbers):
        return SPACES
    # Only one column is filled, but its header may name more.
    header = "".join(line for number, line in plain if number < data[0][0])
    return next((d for d in "\t|," if d in header and not any("," in line for _, line in data)), ";")


def _commas_are_decimal(above: _Lines, data: _Lines, by_number: bool) -> bool:
    """Whether lines such as `5,94` hold one number, and not two. The header decides, if there is one."""
    rows = _split(data, SPACES)
    cells = [split_unit(cell)[0].rstrip(";") for row in rows for cell in row.cells]
    # Beside a point, as in `10.125,12`, a comma is a decimal mark only if others are beyond doubt.
    if not all(_DECIMAL_COMMA.fullmatch(cell) for cell in cells if "," in cell) or all(
        "." in cell for cell in cells if "," in cell
    ):
        return False
    by_comma, header = _split(data, ","), _split(above[-1:], ",")
    if header and len(header[0].cells) == max(len(row.cells) for row in by_comma):
        return False
    if len(rows[0].cells) > 1 or any(len(r.cells) == 1 or re.match(r"0\d", r.cells[1]) for r in by_comma):
        return True
    if by_number:
        return False
    if header and not header[0].comment:
        return len(header[0].cells) == 1
    raise FileError(
        f"has {data[0][1]!r:.60} on line {data[0][0]}, which may be two columns or a decimal comma; "
        "add a first line that names each column"
    )


def _split(lines: _Lines, delimiter: str) -> list[TextRow]:
    rows, count = [], 0
    remaining, opened = iter(lines), re.compile(rf'(?:^|[{delimiter}]) *"(?:[^"]|"")*+$')
    for number, line in remaining:
        comment = _COMMENT.match(line)
        if comment:
            line = line[comment.end() :]
        elif "#" in line or "%" in line:
            line = line[:-200] + _REMARK.sub("", line[-200:])
        if delimiter == SPACES:
            line = " ".join(filter(None, re.split("[ \t]", line))).rstrip(";")
        elif not comment:
            while line.count('"') % 2 and opened.search(line) and (following := next(remaining, None)):
                line += " " + following[1]  # a quoted cell with a line break
                if len(line) > _MAX_QUOTED_LENGTH:
                    raise FileError(f"has a quote on line {number} that is never closed; remove it")
        cells = line.split(delimiter)
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [re.sub(r'^="(.*)"$', r"\1", c) if "=" in c else c.strip(_PADDING) for c in cells]
        if (count := count + len(cells)) > MAX_TEXT_VALUES:
            raise too_large()
        if delimiter == SPACES:
            cells = _with_units(cells)
        while cells and not cells[-1]:
            cells.pop()
        if line.strip() == '""':  # how a writer of CSV marks the empty cell of an only column
            rows.append(TextRow(number, ['""']))
        elif cells and not all(map(_RULE.fullmatch, cells)):
            rows.append(TextRow(number, cells, bool(comment)))
    plain = (row for row in rows if not row.comment)
    if delimiter == "\t" and len({sum(map(bool, row.cells)) for row in plain}) == 1:
        return [
            TextRow(row.line, list(filter(None, row.cells)), row.comment) for row in rows
        ]  # aligned by tabs
    return rows


def _with_units(words: list[str]) -> list[str]:
    """Join each unit to the number or the name before it: `12 ms`, `TR (ms)`."""
    cells: list[str] = []
    for word in words:
        follows = cells and not word[-1:].isdigit() and unit_of(word) and not unit_of(cells[-1])
        if follows and (word[0] in "([" or is_number(cells[-1])):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells
