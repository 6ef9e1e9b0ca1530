"""The names of an image's labels: BIDS's `dseg.tsv`, and the like tables of spreadsheets, FreeSurfer and ITK-SNAP."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath

from spinsmith_workers.formats.limits import FileError
from spinsmith_workers.formats.text import UNDECODED, decode

_INDEX_COLUMNS = "index", "id", "value", "labelid", "number", "label"
_NAME_COLUMNS = "name", "labelname", "region", "structure", "label"
"""The likelier first."""
_SNAP_ROW = re.compile(r'\s*(\d+)(?:\s+[\d.]+){6}\s+"(.*)"\s*')
_LONGEST_NAME = 100
_MOST_ENTITIES = 8
"""Each doubles the names that are tried, and no real file has more."""


def table_paths(image: str) -> Iterator[str]:
    """Where an image's table may lie, the most specific first.

    That is beside it under its own name. By BIDS's inheritance, the table of a `dseg` image may also have only some of
    its entities, and lie in any folder up to the one that holds the subjects.
    """
    path = PurePosixPath(image.replace("\\", "/"))
    stem = re.sub(r"\.\w+(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    if path.suffix.lower() != ".tsv":
        yield str(path.parent / f"{stem}.tsv")
    *entities, suffix = stem.split("_")
    if suffix != "dseg" or len(entities) > _MOST_ENTITIES or path.suffix.lower() == ".tsv":
        return
    folders = list(path.parents)
    above = next((at + 1 for at, each in enumerate(folders[:3]) if each.name.startswith("sub-")), 0)
    for folder, count in itertools.product(folders[: above + 1], range(len(entities), -1, -1)):
        for kept in itertools.combinations(entities, count):
            yield str(folder / "_".join([*kept, "dseg.tsv"]))


def read_label_table(data: bytes) -> dict[int, str]:
    """The names by their labels, in the file's order."""
    text = decode(data)
    if UNDECODED.search(text):
        text = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    lines = [line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        raise FileError("is empty; give it the columns index and name")
    if all(snap := [_SNAP_ROW.fullmatch(line) for line in lines]):
        return checked_names((row[1], row[2]) for row in snap if row)
    rows = _rows(lines)
    titles, index, name = [re.sub("[^a-z]", "", cell.lower()) for cell in rows[0]], 0, 1
    if _whole(rows[0][0]) is None:
        index = next((titles.index(title) for title in _INDEX_COLUMNS if title in titles), -1)
        name = next((titles.index(t) for t in _NAME_COLUMNS if t in titles and titles.index(t) != index), -1)
        if min(index, name) < 0:
            raise FileError(f"starts with {lines[0]!r:.80}; give it the columns index and name")
        rows = rows[1:]
    cells = ([*row, *[""] * len(titles), ""] for row in rows if any(row))
    return checked_names((row[index], row[name]) for row in cells if row[name] != "n/a")


def checked_names(pairs: Iterable[tuple[object, object]]) -> dict[int, str]:
    """Labels and their names, as numbers and texts."""
    names: dict[int, str] = {}
    for key, given in pairs:
        if (label := _whole(key)) is None:
            raise FileError(f"has {key!r:.60} as a label; give whole numbers, each followed by its name")
        name = str(given).strip() if type(given) in (str, int) else ""
        if not (0 < len(name) <= _LONGEST_NAME):
            raise FileError(
                f"has {given!r:.60} as the name of {label}; give 1 to {_LONGEST_NAME} letters of text"
            )
        if names.setdefault(label, name) != name:
            raise FileError(f"calls label {label} both {names[label]!r} and {name!r}; keep one of the two")
    if not any(names):
        raise FileError("names no label above 0; give each label of the image a name")
    return names


def _rows(lines: list[str]) -> list[list[str]]:
    """An editor may have put spaces for the tabs. Then, of two columns, the second is the rest of the line."""
    if delimiter := next((each for each in "\t;," if each in lines[0]), None):
        try:
            rows = [
                [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, strict=True)
            ]
        except csv.Error as error:
            raise FileError(f"is no table ({error}); give it the columns index and name") from None
        return [row if len(row) > 1 else row[0].split(maxsplit=1) or row for row in rows]
    first = lines[0].split()
    has_header = _whole(first[0]) is None
    if has_header and len(first) > 2:
        rows = [line.split() for line in lines]
        if odd := next((row for row in rows if len(row) > len(first)), None):
            raise FileError(
                f"has more words than columns in {' '.join(odd)!r:.80}; put tabs between the columns"
            )
        return rows
    # FreeSurfer follows each name with four numbers of its colour.
    bare = (re.sub(r"(\s+\d+){4}\s*$", "", line) for line in lines)
    return [[cell.strip().strip('"') for cell in line.split(maxsplit=1)] for line in bare]


def _whole(cell: object) -> int | None:
    match = re.fullmatch(r"([0-9]{1,15})(\.0*)?", str(cell).strip())
    return int(match[1]) if match else None
