"""What went into a job, as the rows of its report."""

import re
from collections.abc import Iterator
from typing import Any

from pydantic_core import to_json

_LONGEST_LIST = 12
"""A longer one is told by its length and range. `result.json` has all of it."""
_DIGEST_SHOWN = 12
"""Of an upload's SHA-256: enough to tell it from any other file that the user has."""


def leaves(node: Any, field: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of a spec's JSON, by its dotted field. A file's reference and a plain list count as one."""
    if isinstance(node, dict) and node and not _is_file(node):
        children = list(node.items())
    elif isinstance(node, list) and node and isinstance(node[0], dict):
        children = list(enumerate(node))
    else:
        yield field, node
        return
    for key, child in children:
        yield from leaves(child, f"{field}.{key}" if field else str(key))


def file_rows(document: Any) -> list[tuple[str, str, str]]:
    """For each file of a spec: its field, its name with the part that is read, and where it came from."""
    return [(field, *_file_and_origin(value)) for field, value in leaves(document) if _is_file(value)]


def setting_rows(document: Any) -> list[tuple[str, str]]:
    """The fields of a spec that shape its result and are no files, with their values."""
    settings = {key: value for key, value in document.items() if key not in ("kind", "name", "tags")}
    return [
        (f, value_text(value)) for f, value in leaves(settings) if value is not None and not _is_file(value)
    ]


def value_text(value: Any) -> str:
    """One of `leaves` in a line."""
    if _is_file(value):
        name, origin = _file_and_origin(value)
        return f"{name} ({origin})" if origin else name
    if isinstance(value, list) and len(flat := list(_flattened(value))) > _LONGEST_LIST:
        is_numeric = all(isinstance(item, int | float) for item in flat)
        return f"{len(flat)} values" + (f", from {min(flat):.4g} to {max(flat):.4g}" if is_numeric else "")
    return value if isinstance(value, str) else to_json(value).decode().replace(",", ", ")


def _is_file(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("file"), str)


def _file_and_origin(reference: dict[str, Any]) -> tuple[str, str]:
    upload = re.fullmatch("([0-9a-f]{64})/(.+)", reference["file"])
    details = [
        f"{k} {value_text(v)}" for k, v in reference.items() if k not in ("file", "job") and v is not None
    ]
    name = ", ".join([upload[2] if upload else reference["file"], *details])
    if "job" in reference:
        return name, f"job {reference['job']}"
    return name, f"SHA-256 {upload[1][:_DIGEST_SHOWN]}" if upload else ""


def _flattened(items: list[Any]) -> Iterator[Any]:
    for item in items:
        yield from _flattened(item) if isinstance(item, list) else [item]
