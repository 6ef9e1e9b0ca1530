"""Tables that users open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable

from pydantic_core import to_json


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """A CSV file with a byte-order mark, by which spreadsheets know UTF-8. None is a blank cell."""
    stream = io.StringIO()
    csv.writer(stream).writerows(map(_cell, row) for row in rows)
    return "\ufeff" + stream.getvalue()


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else to_json(value).decode()
    # A spreadsheet would run text that starts like a formula.
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value
