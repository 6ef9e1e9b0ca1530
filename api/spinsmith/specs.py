"""Reads a user's spec, campaign or scanner from its file."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spinsmith.errors import InputError
from spinsmith.subjects import with_subjects

PathLike = str | os.PathLike[str]
SpecLike = Mapping[str, Any] | PathLike
DOCUMENT_SUFFIXES = ".yaml", ".yml", ".json"


def load(spec: SpecLike) -> tuple[dict[str, Any], Path]:
    """A spec, and the folder that its paths start from."""
    if isinstance(spec, Mapping):
        return dict(spec), Path()
    path = Path(spec).expanduser()
    document = read(path, "give a JSON or YAML file, such as `spinsmith example KIND` prints")
    try:
        return spec_of(document), path.parent
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def read(path: Path, mend: str) -> Any:
    """The values in a JSON or YAML file. `mend` says what to do if there is no such file."""
    from spinsmith_workers.formats.documents import read_document
    from spinsmith_workers.formats.limits import MAX_TEXT_BYTES

    try:
        with path.open("rb") as stream:
            return read_document(
                stream.read(MAX_TEXT_BYTES + 1), lambda doubt: warnings.warn(doubt, stacklevel=1)
            )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; {mend}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def export(result: Any, settings: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The spec that exports a result, with `settings` at their dotted fields, and the result's files in it."""
    from spinsmith_workers.registry import export_spec

    try:
        return export_spec(result, settings)
    except ValueError as error:
        raise InputError(str(error)) from None


def read_scanner(path: Path) -> Any:
    """The description in a scanner's file, which may be a whole spec."""
    stated = read(path, "give a file with keys such as max_slew_t_per_m_per_s")
    stated = stated.get("scanner", stated) if isinstance(stated, dict) else stated
    if not isinstance(stated, dict):
        raise InputError(f"{path}: should be a mapping with keys such as max_slew_t_per_m_per_s")
    return stated


def spec_of(document: object) -> dict[str, Any]:
    """The spec in a document, or a `ValueError`. A job's `result.json` stands for its spec."""
    if isinstance(document, dict) and "format_version" in document:
        document = document.get("spec")
    if not isinstance(document, dict):
        raise ValueError('should be a mapping of keys to values, such as {"kind": "shim-design"}')
    return document


def is_campaign(document: Mapping[str, Any]) -> bool:
    """Whether a document describes many jobs."""
    return "base" in document and "kind" not in document


def complete(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A spec as it is, or a campaign with the subjects that it finds in its folder."""
    return with_subjects(document, folder) if is_campaign(document) else document
