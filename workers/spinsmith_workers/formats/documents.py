"""Specs and campaigns in JSON or YAML."""

import json
import math
import re
from typing import Any, ClassVar

import yaml

from spinsmith_workers.formats.limits import (
    MAX_DEPTH,
    MAX_TEXT_VALUES,
    MAX_YAML_CHARACTERS,
    MAX_YAML_VALUES,
    FileError,
)
from spinsmith_workers.formats.text import UNDECODED, decode

_TAG = "tag:yaml.org,2002:"
_MAX_PLACED_FIELDS = 2000
_UNDECODED = "\U0010fffd"
_SURROGATE = re.compile("[\ud800-\udfff]")
_STRING = r'"(?:[^"\\\n]|\\.)*+"?'
_ODD_SPACES = re.compile(
    rf"({_STRING}|'[^'\n]*+')|^[ \xa0]++|(?<=[:,-])[ \t\xa0]++|(?<=\S)[ \t]++", re.MULTILINE
)
_COMMENTS = re.compile(rf"({_STRING})|(?://|#)[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_TRAILING_COMMAS = re.compile(rf"({_STRING})|,(?=\s*+[\]}}])")


def read_document(data: bytes) -> Any:
    """The plain JSON values of a file, or a `ValueError` that gives the line and the mend.

    YAML's scalars are those of version 1.2: `1e-8` is a number, and `20:5:50`, `no` and dates are text.
    """
    text = UNDECODED.sub(_UNDECODED, decode(data))
    if not text.strip():
        raise FileError('is empty; a spec needs at least its kind, as in {"kind": "sequence-design"}')
    try:
        document = _parse(text)
    except RecursionError:
        raise _too_deep() from None
    _check(document, "", 0)
    return document


def field_lines(data: bytes) -> dict[str, int]:
    """The line of each dotted field of a document that `read_document` accepts, as far as it is YAML."""
    if len(data) > MAX_YAML_VALUES:
        return {}
    try:
        pending = [("", yaml.compose(decode(data).replace("\t", " "), _Composer))]
    except (yaml.YAMLError, ValueError):
        return {}
    lines: dict[str, int] = {}
    while pending and len(lines) < _MAX_PLACED_FIELDS:
        path, node = pending.pop(0)
        children = []
        if isinstance(node, yaml.MappingNode):
            children = [(str(key.value), key, value) for key, value in node.value]
        elif isinstance(node, yaml.SequenceNode):
            children = [(str(n), item, item) for n, item in enumerate(node.value[:100])]
        for name, start, value in children:
            lines[field := f"{path}.{name:.200}".lstrip(".")] = start.start_mark.line + 1
            pending.append((field, value))
    return lines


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
        quoted = tag == f"{_TAG}str" and (
            len(value) > 100 or _scalar(value) != value or not value.isprintable()
        )
        return super().represent_scalar(tag, value, '"' if quoted else style)


def _parse(text: str) -> Any:
    if not re.match(r"\s*(?:[{\[]|/[/*])", text):
        return _yaml(text)
    if text.count(",") + text.count("[") + text.count("{") > MAX_TEXT_VALUES:
        raise _too_many(MAX_TEXT_VALUES)
    try:
        return _json(text)
    except json.JSONDecodeError:
        pass
    try:
        return _json(_blanked(_blanked(text, _COMMENTS), _TRAILING_COMMAS))
    except json.JSONDecodeError as error:
        if re.match(r'\s*\{\s*[^\s"}\u201c\u201e]', text):
            return _yaml(text)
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


def _json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=_mapping, parse_int=_integer)


def _integer(text: str) -> int:
    if len(text) > 100:
        raise FileError("holds a number of over 100 digits; mend it")
    return int(text)


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise FileError(f"has the key {key!r:.60} twice in one mapping; keep one")
        mapping[key] = value
    return mapping


class _Composer(yaml.SafeLoader):
    """Reads YAML's structure within the limits, and leaves its scalars as text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]
    remaining = MAX_YAML_VALUES
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.remaining -= 1
        if self.remaining < 0:
            raise _too_many(MAX_YAML_VALUES)
        if self.depth > MAX_DEPTH:
            raise _too_deep()
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def fetch_flow_collection_start(self, token: Any) -> None:
        if self.flow_level > MAX_DEPTH:
            raise _too_deep()
        super().fetch_flow_collection_start(token)


def _yaml(text: str) -> Any:
    if len(text) > MAX_YAML_CHARACTERS:
        raise FileError(f"is over {MAX_YAML_CHARACTERS:,} characters of YAML; put large arrays in files")
    # YAML forbids tabs in indentation. Where a file uses nothing else, they can mean only one thing.
    if not re.search(r"^ +\S", text, re.MULTILINE):
        text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    # Nor does it take tabs between words, or the no-break spaces of text from a web page.
    text = _ODD_SPACES.sub(lambda match: match[1] or " " * len(match[0]), text)
    text = re.sub(r"^[\t ]++(?=#|$)", "", text, flags=re.MULTILINE)
    try:
        roots = [root for root in yaml.compose_all(text, _Composer) if root.value != ""]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        mend = "mend the YAML there"
        if "'\\t'" in str(error.problem):
            mend = "indent with spaces, not tabs"
        elif "escape" in str(error.problem) or "hexadecimal" in str(error.problem):
            mend = "write paths with / and not \\"
        elif "mapping values" in str(error.problem):
            mend = "check the indentation, and put text with a colon in quotes"
        raise FileError(f"{place}{error.problem}; {mend}") from None
    except (yaml.YAMLError, OverflowError) as error:
        raise FileError(f"is not YAML: {str(error).splitlines()[0]}") from None
    if len(roots) != 1:
        raise FileError(f"holds {len(roots)} documents; give one")
    return _build(roots[0], 0, [MAX_YAML_VALUES])


def _build(node: yaml.Node, depth: int, budget: list[int]) -> Any:
    """Plain values from YAML's nodes. An alias is counted each time it is used, and no tag builds a class."""
    line = node.start_mark.line + 1
    budget[0] -= 1 + (len(node.value) // 100 if isinstance(node, yaml.ScalarNode) else 0)
    if budget[0] < 0:
        raise _too_many(MAX_YAML_VALUES)
    if depth > MAX_DEPTH:
        raise _too_deep()
    if node.tag.removeprefix(_TAG) not in ("str", "seq", "map", "int", "float", "bool", "null"):
        raise FileError(f"line {line}: the tag {node.tag!r:.60} is not read; write plain numbers and text")
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else _scalar(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, depth + 1, budget) for item in node.value]
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key, item in node.value:
        value = _build(item, depth + 1, budget)
        if not isinstance(key, yaml.ScalarNode) or key.value in own:
            fault = f"{key.value!r:.60} stands twice" if isinstance(key, yaml.ScalarNode) else "is not text"
            raise FileError(f"line {key.start_mark.line + 1}: the key {fault}; keep one plain key")
        sources = value if isinstance(value, list) else [value]
        if key.value == "<<" and all(isinstance(source, dict) for source in sources):
            merged = {name: v for source in reversed(sources) for name, v in source.items()} | merged
        else:
            own[key.value] = value
    return merged | own


def _scalar(text: str) -> Any:
    if text.lower() in ("", "~", "null"):
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?(?:0|[1-9]\d*|[1-9]\d{0,2}(?:_\d{3})+)", text, re.ASCII):
        return _integer(text)
    if re.fullmatch(r"[-+]?(?:(?:\d++\.\d*+|\.\d++)(?:[eE][-+]?\d+)?|\d++[eE][-+]?\d+)", text, re.ASCII):
        return float(text)
    return text


def _check(value: Any, path: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep()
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


def _too_deep() -> FileError:
    return FileError(f"is nested more than {MAX_DEPTH} deep, or refers to itself; flatten it")


def _too_many(limit: int) -> FileError:
    return FileError(f"holds over {limit:,} values, aliases counted in full; put large arrays in files")
