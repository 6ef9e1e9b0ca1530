"""Another job's file in a spec: `{"job": ID, "file": NAME}`.

A kind sees one text, `job:ID/NAME`, in `file`, and reads it like any other. So no kind knows of chains.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from spinsmith_workers.framework.spec import Problem, SpecError

_ID = "[0-9a-f]{16}"
_JOINED = re.compile(f"job:({_ID})/(.+)")


def job_and_file(reference: object) -> tuple[str, str] | None:
    """The parts of `job:ID/NAME`; None for anything else."""
    match = _JOINED.fullmatch(reference) if isinstance(reference, str) else None
    return (match[1], match[2]) if match else None


def join(node: Any, field: str = "") -> Any:
    """A document as a kind reads it, or a `SpecError`."""
    if isinstance(node, dict) and "job" in node and isinstance(node.get("file"), str):
        rest = {key: value for key, value in node.items() if key != "job"}
        return rest | {"file": f"job:{checked_id(node['job'], f'{field}.job')}/{node['file']}"}
    return _rebuilt(node, {key: join(child, _below(field, key)) for key, child in _children(node)})


def split(node: Any) -> Any:
    """A document as its user wrote it: the reverse of `join`."""
    if isinstance(node, dict) and (parts := job_and_file(node.get("file"))):
        return {"job": parts[0]} | node | {"file": parts[1]}
    return _rebuilt(node, {key: split(child) for key, child in _children(node)})


def parents(node: Any, field: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted field of a joined document that takes a job's file, and that job's id."""
    if isinstance(node, dict) and (parts := job_and_file(node.get("file"))):
        yield field, parts[0]
    for key, child in _children(node):
        yield from parents(child, _below(field, key))


def from_job(node: Any, job_id: str, files: Collection[str] | None) -> Any:
    """A spec in which the `files`, or all that it names, are those of a job."""
    if isinstance(node, list | tuple):
        return [from_job(item, job_id, files) for item in node]
    if not isinstance(node, dict):
        return node
    is_its = isinstance(node.get("file"), str) and (files is None or node["file"] in files)
    return ({"job": job_id} if is_its else {}) | {k: from_job(v, job_id, files) for k, v in node.items()}


def checked_id(value: object, field: str) -> str:
    """A job's id, or a `SpecError`."""
    if not (isinstance(value, str) and re.fullmatch(_ID, value)):
        raise SpecError(Problem(field, f"{value!r:.60} is no job's id; give its 16 characters, in quotes"))
    return value


def _children(node: Any) -> list[tuple[Any, Any]]:
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    return [(key, child) for key, child in items if isinstance(child, dict | list)]


def _rebuilt(node: Any, children: dict[Any, Any]) -> Any:
    if all(node[key] is child for key, child in children.items()):
        return node
    return node | children if isinstance(node, dict) else [children.get(n, old) for n, old in enumerate(node)]


def _below(field: str, key: object) -> str:
    return f"{field}.{key}" if field else str(key)
