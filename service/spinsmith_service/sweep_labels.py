"""Short names for the values of a sweep, and for the folders of its jobs."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic_core import to_json

from spinsmith_service.files import upload_digest

_LONGEST_FOLDER_BYTES = 100
"""Windows ends a whole path at 260 characters."""


def value_labels(path: str, values: Sequence[Any]) -> list[str]:
    """A text for each value that a field takes. Of mappings, it shows the entries that differ."""
    entries = [dict(_leaves(path, value)) for value in values]
    paths = dict.fromkeys(place for each in entries for place in each)
    differing = [p for p in paths if any(each.get(p, ...) != entries[0].get(p, ...) for each in entries)]
    shown = [{p: each[p] for p in differing or paths if p in each} or {path: {}} for each in entries]
    for digits in 4, 8, 17:
        labels = [", ".join(_label(*entry, digits) for entry in each.items()) for each in shown]
        if len(set(labels)) == len({to_json(each) for each in shown}):
            return labels
    return [f"{label} ({number})" for number, label in enumerate(labels, 1)]  # Files of one name.


def _leaves(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from _leaves(path if key == "file" else f"{path}.{key}", inner)
    else:
        yield path, value


def _label(path: str, value: object, digits: int) -> str:
    if isinstance(value, str):
        text = value.partition("/")[2] if upload_digest(value) else value
    else:
        text = f"{value:.{digits}g}" if isinstance(value, float) else to_json(value).decode()
    return text if path == "name" else f"{path}={text}"


def folder_names(names: Sequence[str | None]) -> list[str]:
    """For each job's name, that of a folder which any file system takes and tells from the others."""
    folders: list[str] = []
    counts: dict[str, int] = {}
    for name in names:
        words = re.sub(r"[^\w=.+-]+", "_", unicodedata.normalize("NFC", name or ""))
        folder = stem = words.encode()[:_LONGEST_FOLDER_BYTES].decode(errors="ignore").strip("._") or "job"
        while folder.casefold() in counts:
            counts[stem.casefold()] += 1
            folder = f"{stem}_{counts[stem.casefold()]}"
        counts[folder.casefold()] = 1
        folders.append(folder)
    return folders
