"""Excel workbooks. Each sheet is read as a table, with the values that its formulas had when it was saved."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import find, listed
from spinsmith_workers.formats.column_names import Wanted
from spinsmith_workers.formats.delimited import TextRow, is_comment, too_large
from spinsmith_workers.formats.limits import (
    MAX_TABLE_LINES,
    MAX_TEXT_BYTES,
    MAX_TEXT_VALUES,
    TEXT_WEIGHT,
    FileError,
    spend,
)
from spinsmith_workers.formats.tables import StoredTable

_NO_DELIMITER = ""


def is_xlsx(stream: IO[bytes]) -> bool:
    """Whether a zip archive is a workbook."""
    return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()


def read_xlsx(data: bytes, wanted: Wanted) -> NDArray[Any]:
    """The column `SHEET!COLUMN`, or `COLUMN` of the only sheet that has it, or the table of a `SHEET`."""
    sheets = _sheets(data)
    titles, key = list(sheets), wanted.key or ""
    title, mark, column = key.rpartition("!")
    if mark and (place := find(titles, title)) is not None:
        titles, wanted = [titles[place]], replace(wanted, key=column or None)
    tables, faults = {}, []
    for title in titles:
        try:
            tables[title] = StoredTable.among(sheets[title], _NO_DELIMITER, wanted)
        except FileError as error:
            faults.append((title, error))
    holding = [title for title, table in tables.items() if table.place(wanted) is not None]
    if not holding and key and (place := find(titles, key)) is not None:
        titles, wanted = [titles[place]], replace(wanted, key=None)
    for title, fault in faults:
        # A sheet that cannot be read may be the one that is meant, unless it lacks the column's name.
        names = (cell for row in sheets[title] for cell in row.cells)
        if titles == [title] or any(wanted.is_named(name) or name == key for name in names if name):
            raise FileError(f"{fault} (on the sheet {title!r})")
    if len(choices := holding or titles) > 1:
        raise FileError(
            f'has numbers on the sheets {listed(choices)}; add "key" as SHEET!COLUMN, or as SHEET alone'
        )
    return tables[choices[0]].read(wanted)


def xlsx_keys(data: bytes) -> list[str | None]:
    """The keys that `read_xlsx` takes."""
    sheets = _sheets(data)
    if len(sheets) == 1:
        return StoredTable.among(next(iter(sheets.values())), _NO_DELIMITER, Wanted()).choices()
    keys: list[str | None] = []
    for title, rows in sheets.items():
        with contextlib.suppress(FileError):
            keys += [
                f"{title}!{key or ''}" for key in StoredTable.among(rows, _NO_DELIMITER, Wanted()).choices()
            ]
    return keys


def _sheets(data: bytes) -> dict[str, list[TextRow]]:
    """The rows of each sheet that holds numbers."""
    import openpyxl

    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise FileError("is packed by a method that Excel does not use; save it again")
    if (size := sum(member.file_size for member in members)) > MAX_TEXT_BYTES:
        raise FileError(f"unpacks to over {MAX_TEXT_BYTES >> 20} MiB; save the sheet alone, or as a MAT file")
    spend(TEXT_WEIGHT * size)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", module="openpyxl"
        )  # It tells of the styles and charts that it skips.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached, keep_links=False)
            for cached in (True, False)
        )
        cells = itertools.count()
        sheets = {
            sheet.title: list(_rows(sheet, formulas[sheet.title], cells)) for sheet in values.worksheets
        }
    if not (filled := {title: rows for title, rows in sheets.items() if any(r.has_numbers for r in rows)}):
        raise FileError("holds no numbers; if it has formulas, open it in a spreadsheet and save it again")
    for rows in filled.values():
        margin = min(next(n for n, cell in enumerate(row.cells) if cell) for row in rows if row.has_numbers)
        for row in rows:
            row.cells = row.cells[margin:] if not any(row.cells[:margin]) else row.cells
    return filled


def _rows(values: Any, formulas: Any, counter: Iterator[int]) -> Iterator[TextRow]:
    for sheet in values, formulas:
        sheet.reset_dimensions()  # Some programs write wrong ones.
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for line, (cells, typed) in enumerate(pairs, start=1):
        count = next(itertools.islice(counter, len(cells), None))
        if count > MAX_TEXT_VALUES:
            raise too_large()
        texts = [_text(cell, formula) for cell, formula in zip(cells, typed, strict=True)]
        while texts and not texts[-1]:
            texts.pop()
        if texts and line > MAX_TABLE_LINES:
            raise too_large()
        if texts:
            comment = is_comment(texts[0])
            yield TextRow(line, [texts[0].lstrip("#%/ "), *texts[1:]] if comment else texts, comment)


def _text(cell: Any, formula: Any) -> str:
    if cell.value is None:
        # A formula that gave empty text has the type `str`. One that was never calculated has none.
        return "#UNCALCULATED!" if formula is not None and cell.data_type == "n" else ""
    if isinstance(cell.value, bool):
        return str(int(cell.value))
    if isinstance(cell.value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(cell.value)):
        return f"{cell.value}0"  # As text, 1.255 might be over a thousand.
    # A number that the spreadsheet has taken for a date stays a date here, and is refused.
    return " ".join(str(cell.value).split())
