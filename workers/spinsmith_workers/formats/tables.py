"""A table among what people put around it, from text or from a spreadsheet.

A cell with a digit is left out only where it is plainly words: in a title, a label or a note.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import find, folded, listed
from spinsmith_workers.formats.column_names import Wanted, split_unit, unit_of
from spinsmith_workers.formats.delimited import SAMPLE_LINES, SPACES, TextRow, is_value
from spinsmith_workers.formats.limits import FileError, reserve
from spinsmith_workers.formats.numerals import decimal_marks, is_number, read_numbers

_SUMMARY = re.compile(r"(?:sub|grand )?(?:totals?|sum|summe|gesamt|mean|average|avg)\b", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|null|none|-+|\?|#\S+|\"\"", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2,}")
_HEADER_ROWS = 3
"""Names, units and one more, such as types or a remark."""
_FEWEST_SUMMED = 3
"""Among fewer rows, one is often the count or the sum of the others by chance."""
_SUM_TOLERANCE = 1e-3
"""A total that was rounded to four digits still shows."""


@dataclass(frozen=True)
class StoredTable:
    """Rows of values, with the names and units of their columns where the file gives them."""

    names: list[str]
    units: list[str | None]
    rows: list[TextRow]
    width: int
    delimiter: str

    @classmethod
    def among(cls, rows: list[TextRow], delimiter: str, wanted: Wanted) -> "StoredTable":
        """The one table in some rows."""
        rows = _labels_to_top(rows)
        first = _first_data_row(rows)
        above, body = rows[:first][-SAMPLE_LINES:], rows[first:]
        while body[-1].comment or not (_is_data(body[-1]) or _is_garbled(body[-1])):
            body.pop()
        width = max(len(row.cells) for row in body[:SAMPLE_LINES] if not row.comment)
        header, units = _header(above, width, wanted)
        if header and _is_garbled(above[-1]) and above[-1] not in (header, units):
            body.insert(0, above[-1])
        _refuse_second_table(above, body, header, units)
        repeats = [row.cells for row in (header, units) if row]
        data = [row for row in body if not row.comment and row.cells not in repeats]
        model = header or max(data[:2], key=lambda row: len(row.cells))
        _refuse_labelled_summary(data)
        _refuse_slipped_cells(model, data, delimiter)
        width = len(model.cells)
        unit_names = [unit_of(units.cell(column)) if units else None for column in range(width)]
        return cls(header.cells if header else [], unit_names, data, width, delimiter)

    @cached_property
    def numeric_columns(self) -> list[int]:
        if len(self.rows) == 1 and not self.names:  # With no other row to compare, no digit is a label.
            return [
                column
                for column, cell in enumerate(self.rows[0].cells)
                if re.search(r"\d|nan|inf", cell.lower())
            ]
        return [c for c in range(self.width) if any(_is_meant_as_value(row.cell(c)) for row in self.rows)]

    def choices(self) -> list[str | None]:
        """What can be asked for: each column of numbers, and with None all of them."""
        names = self.names or [""] * self.width
        columns = [names[column] or str(column + 1) for column in self.numeric_columns]
        return [None] if not self.names and 1 in (len(columns), len(self.rows)) else [*columns, None]

    def place(self, wanted: Wanted) -> int | None:
        """The column that the key names or numbers from 1, or with no key the one that is named as the field."""
        key = wanted.key
        if (place := find(self.names, key or wanted.field or "")) is not None:
            return place
        if key:
            return int(key) - 1 if key.isdecimal() and len(key) < 9 and 1 <= int(key) <= self.width else None
        alike = [place for place, name in enumerate(self.names) if wanted.is_named(name)]
        return alike[0] if len(alike) == 1 else None

    def read(self, wanted: Wanted) -> NDArray[Any]:
        """The wanted column, or else the only one, or else all, if they have no names or will do as a whole."""
        names, place = self.names, self.place(wanted)
        if place is None and wanted.key:
            present = (
                f"its columns are {listed(names)}" if names else f"with no header, use 1 to {self.width}"
            )
            raise FileError(f"has no column {wanted.key!r:.60}; {present}")
        columns = self.numeric_columns if place is None else [place]
        if names and place is None:
            columns = [column for column in columns if names[column]] or columns  # less pandas' index
            if len(columns) > 1 and not wanted.whole_table:
                raise FileError(
                    f'has several columns; add "key" with one of {listed(names[c] for c in columns)}'
                )
        reserve((len(self.rows), len(columns)))
        self._refuse_count()
        values = np.stack([self._column(column, wanted, len(columns) == 1) for column in columns], axis=1)
        self._refuse_total(values)
        return values[:, 0] if len(columns) == 1 else values

    @cached_property
    def _marks(self) -> set[str]:
        cells = [split_unit(cell)[0] for row in self.rows[:SAMPLE_LINES] for cell in row.cells]
        european = self.delimiter == ";" and self.width > 1 and any("," in cell for cell in cells)
        return decimal_marks(cells) or ({","} if european else {"."} if self.delimiter == "," else set())

    def _column(self, column: int, wanted: Wanted, alone: bool) -> NDArray[Any]:
        cells, units = zip(*(split_unit(row.cell(column)) for row in self.rows), strict=True)
        name = self.names[column] if self.names else ""
        stated = {unit for unit in (*units, self.units[column]) if unit}
        if len(stated) > 1:
            raise FileError(f"has {' and '.join(sorted(stated))} in column {column + 1}; use one unit")
        if alone or stated:
            wanted.check(name if alone else "", *stated)
        return read_numbers(cells, [row.line for row in self.rows], self._marks)

    def _refuse_count(self) -> None:
        first, count = self.rows[0], len(self.rows) - 1
        sizes = [[str(count)], [str(count), str(self.width)]]
        stands_out = len(first.cells) < self.width or not all(row.cell(0).isdecimal() for row in self.rows)
        if count == 0 and not self.names:
            count, sizes = self.width - 1, [[str(self.width - 1), *first.cells[1:]]]
        if first.cells in sizes and count >= _FEWEST_SUMMED and (stands_out or not self.names):
            raise FileError(
                f"begins with {count} on line {first.line}, and then has {count} more; "
                f"remove it if it is their count, or else write it as {count}.0"
            )

    def _refuse_total(self, values: NDArray[Any]) -> None:
        if len(values) <= _FEWEST_SUMMED:
            return
        before, last, line = values[:-1], values[-1], self.rows[-1].line
        is_sum = np.isclose(last, before.sum(axis=0), _SUM_TOLERANCE, 0).all()
        is_mean = np.isclose(last, before.mean(axis=0), _SUM_TOLERANCE, 0).all() and (before != last).any()
        # A ramp or a wave may end on its mean, so that is queried only where it stands apart.
        apart = line - self.rows[-2].line > self.rows[1].line - self.rows[0].line
        if (is_sum and (np.abs(last) > 1.01 * np.abs(before).max(axis=0)).any()) or (is_mean and apart):
            raise FileError(
                f"ends on line {line} with the {'sum' if is_sum else 'mean'} of the rows above; "
                "remove that row, or if it is data, save the table as a NumPy or MAT file"
            )


def _is_meant_as_value(cell: str) -> bool:
    """Whether a cell is a number, even a mistyped one, and not words such as `run 1 of 2` or `pulse_7`."""
    if is_value(cell):
        return True
    if not any(map(str.isdigit, cell)) or re.fullmatch(r"[^\W\d]+[ _-]?\d+", cell):
        return False
    if re.search(r"(?:[\[{(=] *-?\d+|\s-?\d+\.\d+)$", cell[-30:]):  # as where `float fa[] = {5` opens a list
        return True
    words = [word for word in _WORD.findall(cell[:200]) if not unit_of(word)]
    return len(words) < (1 if re.search(r"\d[-/:]\d+[-/:]\d", cell) else 2)


def _is_data(row: TextRow) -> bool:
    cells = [cell for cell in row.cells if cell]
    missing = all(map(_MISSING.fullmatch, cells)) and set(cells) != {"-"}
    return not row.comment and (missing or any(map(_is_meant_as_value, cells)))


def _is_garbled(row: TextRow) -> bool:
    """Whether a row next to the data holds nothing but cells such as `l5`."""
    return not row.comment and all(re.fullmatch(r"(?:\S?\d\S*)?", cell) for cell in row.cells)


def _labels_to_top(rows: list[TextRow]) -> list[TextRow]:
    """Turn a table in which each row is a name and then its values."""
    plain = [row for row in rows if not row.comment]
    if not plain or not all(
        len(row.cells) == len(plain[0].cells) > len(plain)
        and row.cells[0]
        and not _is_meant_as_value(row.cells[0])
        and not (len(plain) == 1 and re.search(r"\s-?\d+$", row.cells[0][-30:]))
        and all(map(is_value, row.cells[1:]))
        for row in plain
    ):
        return rows
    return [TextRow(plain[0].line, list(cells)) for cells in zip(*(row.cells for row in plain), strict=True)]


def _first_data_row(rows: list[TextRow]) -> int:
    """The row after the header; with no header, the first that does not begin with words."""
    numeric = [place for place, row in enumerate(rows) if row.has_numbers]
    if not numeric:
        raise FileError("holds no numbers; check that it is the right file")
    first = numeric[len(numeric) // 2]
    typical = rows[first]
    columns = [column for column, cell in enumerate(typical.cells) if is_value(cell)][:SAMPLE_LINES]
    for place in range(first - 1, -1, -1):
        row = rows[place]
        values = sum(
            _is_meant_as_value(row.cell(c)) or bool(_MISSING.fullmatch(row.cell(c))) for c in columns
        )
        words = sum(bool(row.cell(column)) for column in columns) - values
        if row.comment:
            continue
        # A row of the table's own width with some numbers is more likely data with a mistake than a title.
        mistaken = len(row.cells) == len(typical.cells) and values >= words and rows[place + 1].has_numbers
        if _is_data(row) and values and (not words or mistaken) and not _is_preamble(rows, place, first):
            first = place
    return first


def _is_preamble(rows: list[TextRow], place: int, first: int) -> bool:
    """Whether a row such as `Version,2` stands above a header, and not in a block of values."""
    between = (row for row in rows[place + 1 : first] if not row.comment and not _is_data(row))
    return not is_value(rows[place].cells[0]) and any(
        len(row.cells) >= len(rows[first].cells) for row in between
    )


def _header(above: list[TextRow], width: int, wanted: Wanted) -> tuple[TextRow | None, TextRow | None]:
    """The row of names and the row of units, either of which may be a comment."""
    above, name = above[::-1], folded(wanted.key or wanted.field or "")
    units = next((row for row in above[:_HEADER_ROWS] if _holds_units(row, above, name)), None)
    above = [row for row in above if row is not units]
    named = [r for r in above if name and any(folded(c) == name or wanted.is_named(c) for c in r.cells)]
    fitting = [r for r in above if len(r.cells) == width or (len(r.cells) > width and not r.comment)]
    choices = [row for row in named if row in fitting] or [row for row in named if not row.comment]
    # Of two full rows the lower is likely to hold units, unless those are known.
    choices = choices or [row for row in fitting if not row.comment][: 1 if units or width == 1 else 2][::-1]
    return next(iter(choices or fitting), None), units


def _holds_units(row: TextRow, above: list[TextRow], name: str) -> bool:
    """Whether a row has units alone, or some of them right below a row of names."""
    known = [bool(unit_of(cell)) for cell in row.cells if cell]
    below_names = any(
        other.line < row.line and len(other.cells) >= len(row.cells) for other in above[:_HEADER_ROWS]
    )
    return any(known) and (all(known) or below_names) and not (name and name in map(folded, row.cells))


def _refuse_second_table(
    above: list[TextRow], body: list[TextRow], header: TextRow | None, units: TextRow | None
) -> None:
    """A header may be repeated, as on each page. After a gap, or with a like title, it is another table."""
    titles = {
        row.cells[0].split(" ")[0] for row in above if row is not units and (row.comment or row is not header)
    }
    for before, row in pairwise(body):
        gap = row.line > before.line + 1
        if header and row.cells == header.cells:
            begins = gap or not before.has_numbers
        else:
            is_title = row.cells[0].split(" ")[0] in titles or (gap and (not header or header.comment))
            begins = row.comment and is_title
        if begins:
            raise FileError(f"has a second table from line {row.line}; keep one table in a file")


def _refuse_labelled_summary(data: list[TextRow]) -> None:
    numbered = is_number(data[0].cell(0))
    for row in data[1:]:
        label = next(filter(None, row.cells))
        labelled = _SUMMARY.match(label) or (numbered and row.cells[0][:1].isalpha())
        if labelled and row.has_numbers and not is_number(label):
            raise FileError(f"has {label!r:.60} on line {row.line}, which is no row of data; remove it")


def _refuse_slipped_cells(model: TextRow, rows: list[TextRow], delimiter: str) -> None:
    width = len(model.cells)
    for row in rows:
        extra = any(map(_is_meant_as_value, row.cells[width:]))
        if extra or (delimiter == SPACES and row.has_numbers and len(row.cells) < width):
            mend = "make them equal"
            if extra and delimiter == ",":
                mend += "; with decimal commas, separate the columns by semicolons"
            elif delimiter == SPACES:
                mend += "; if a name has spaces, separate the columns by commas"
            raise FileError(
                f"has {len(row.cells)} cells on line {row.line} but {width} on line {model.line}; {mend}"
            )
