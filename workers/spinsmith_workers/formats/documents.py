"""Specs and campaigns in JSON or YAML."""

import json
import math
import re
from collections.abc import Callable
from typing import Any

import yaml

from spinsmith_workers.formats.limits import MAX_DEPTH, MAX_TEXT_VALUES, MAX_YAML_VALUES, FileError
from spinsmith_workers.formats.numerals import has_mixed_commas
from spinsmith_workers.formats.text import UNDECODED, decode
from spinsmith_workers.formats.yaml_text import (
    STRING,
    TAG,
    YamlDocument,
    integer,
    read_yaml,
    scalar,
    too_deep,
    too_many,
)

_UNDECODED = "\U0010fffd"
_SURROGATE = re.compile("[\ud800-\udfff]")
_WHOLE_NUMBERS = re.compile(rf"{STRING}|'[^'\n]*+'|(?:#|//).*|\[([-\d, ]{{4,1000}}+)\]")
_COMMENTS = re.compile(rf"({STRING})|(?://|#)[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_TRAILING_COMMAS = re.compile(rf"({STRING})|,(?=\s*+[\]}}])")


def read_document(data: bytes, warn: Callable[[str], object] = lambda _: None) -> Any:
    """The plain JSON values of a file, or a `ValueError` that gives the line and the mend.

    YAML's scalars are those of version 1.2: `1e-8` is a number, and `20:5:50`, `no` and dates are text.
    `warn` is told of what is valid, but may not be meant.
    """
    text = UNDECODED.sub(_UNDECODED, decode(data))
    if not text.strip():
        raise FileError('is empty; a spec needs at least its kind, as in {"kind": "sequence-design"}')
    try:
        reading = _parse(text)
    except RecursionError:
        raise too_deep() from None
    _check(reading.document, "", 0)
    _refuse_decimal_commas(text)
    for warning in reading.warnings[:20]:
        warn(warning)
    return reading.document


def field_lines(data: bytes) -> dict[str, int]:
    """The line of each dotted field of a document that `read_document` accepts, as far as it is YAML."""
    if len(data) > MAX_YAML_VALUES:
        return {}
    try:
        return read_yaml(UNDECODED.sub(_UNDECODED, decode(data)).replace("\t", " ")).lines
    except ValueError:
        return {}


def write_yaml(document: Any) -> str:
    """YAML that `read_document` reads back as `document`."""
    return yaml.dump(document, Dumper=_Writer, sort_keys=False, allow_unicode=True, width=MAX_TEXT_VALUES)


class _Writer(yaml.SafeDumper):
    """Writes a list of numbers in one line, and quotes text that looks like a number."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(
            tag, sequence, not any(isinstance(i, dict | list) for i in sequence)
        )

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> Any:
        quoted = tag == f"{TAG}str" and (
            len(value) > 100 or scalar(value) != value or not value.isprintable()
        )
        return super().represent_scalar(tag, value, '"' if quoted else style)


def _parse(text: str) -> YamlDocument:
    if not re.match(r"\s*(?:[{\[]|/[/*])", text):
        return read_yaml(text)
    if text.count(",") + text.count("[") + text.count("{") > MAX_TEXT_VALUES:
        raise too_many(MAX_TEXT_VALUES)
    try:
        return _json(text)
    except json.JSONDecodeError:
        pass
    try:
        return _json(_blanked(_blanked(text, _COMMENTS), _TRAILING_COMMAS))
    except json.JSONDecodeError as error:
        if re.match(r'\s*\{\s*[^\s"}\u201c\u201e]', text):
            return read_yaml(text)
        mend = "mend the JSON there"
        if error.doc[error.pos : error.pos + 1] in tuple("\u201c\u201d\u201e\u2018\u2019"):
            mend = 'use straight quotes (")'
        elif _UNDECODED in text:
            mend = "save the file as UTF-8"
        elif "escape" in error.msg:
            mend = "write paths with / and not \\"
        raise FileError(f"line {error.lineno}, column {error.colno}: {error.msg}; {mend}") from None


def _blanked(text: str, extras: re.Pattern[str]) -> str:
    """JSON with spaces for the extras that people add, which keeps its lines and columns."""
    return extras.sub(lambda match: match[1] or re.sub(".", " ", match[0]), text)


def _json(text: str) -> YamlDocument:
    return YamlDocument(json.loads(text, object_pairs_hook=_mapping, parse_int=integer))


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise FileError(f"has the key {key!r:.60} twice in one mapping; keep one")
        mapping[key] = value
    return mapping


def _refuse_decimal_commas(text: str) -> None:
    if not re.search(r"\d, +-?\d+,\d|\d,\d+, |\d,0\d", text):
        return
    for match in _WHOLE_NUMBERS.finditer(text):
        if match[1] and has_mixed_commas(match[1]):
            line = text.count("\n", 0, match.start()) + 1
            raise FileError(
                f"line {line}: {match[0]:.60} seems to have decimal commas; "
                "write decimal points, or if these are whole numbers, put a space after every comma"
            )


def _check(value: Any, path: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep()
    if isinstance(value, dict):
        for key, item in value.items():
            _check(key, path, depth)
            _check(item, f"{path}.{key:.60}" if path else f"{key:.60}", depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check(item, path, depth + 1)
    elif isinstance(value, float) and not math.isfinite(value):
        raise FileError(f"{path}: is {value}; give a finite number")
    elif isinstance(value, str) and (_UNDECODED in value or _SURROGATE.search(value)):
        shown = _SURROGATE.sub("?", value[:60].replace(_UNDECODED, "?"))
        raise FileError(f"{path}: {shown!r} is in an encoding that the file does not name; save it as UTF-8")
