"""Arrays as they are typed in MATLAB or Python: `fa = [5.5, 9.5];`. Nothing is evaluated."""

import re
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import Entry
from spinsmith_workers.formats.limits import MAX_TEXT_VALUES, FileError, reserve
from spinsmith_workers.formats.numerals import has_mixed_commas, read_numbers

_LITERAL = re.compile(
    r"\s*+(?:([A-Za-z][\w.]*+) *= *)?(?:(?:np\.|numpy\.)?array\()?\[([^\[\]]*+)\]\)?(?:\.?')?[ \t]*+[;,]?"
)


def literal_entries(text: str) -> list[Entry]:
    """The arrays of a text that holds nothing but such literals and comments; none for any other text."""
    if "[" not in text:
        return []
    text, entries, at, line = re.sub("[%#].*", "", text).rstrip(), [], 0, 1
    while match := _LITERAL.match(text, at):
        first_line = line + text.count("\n", at, match.start(2))
        entries.append(Entry(match[1] or "", partial(_values, match[2], first_line)))
        at, line = match.end(), line + match[0].count("\n")
    return entries if at == len(text) else []


def _values(body: str, line: int) -> NDArray[Any]:
    if has_mixed_commas(body):
        raise FileError(f"has commas on line {line} that may be decimal marks; write decimal points")
    joined = re.sub(r"(?:\.\.\.|,)[ \t]*+\n", " ", body)
    rows = [cells for row in re.split("[;\n]", joined) if (cells := row.replace(",", " ").split())]
    if len({len(row) for row in rows}) != 1:
        raise FileError(f"has an array on line {line} that is empty, or whose rows differ in length; mend it")
    if len(rows) * len(rows[0]) > MAX_TEXT_VALUES:
        raise FileError(f"holds over {MAX_TEXT_VALUES:,} values; save it as a NumPy or MAT file")
    reserve((len(rows), len(rows[0])))
    cells = [cell for row in rows for cell in row]
    values = read_numbers(cells, [line] * len(cells), {"."})
    return values if 1 in (len(rows), len(rows[0])) else np.reshape(values, (len(rows), -1))
