"""YAML as plain JSON values, built straight from the parser's events. No tag builds a class."""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from spinsmith_workers.formats.limits import MAX_DEPTH, MAX_YAML_CHARACTERS, MAX_YAML_VALUES, FileError

STRING = r'"(?:[^"\\\n]|\\.)*+"?'
TAG = "tag:yaml.org,2002:"
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
"""libyaml, which PyYAML's wheels hold, is twenty times as fast as the parser in Python."""
_PLAIN_TAGS = {None, "!", *(TAG + name for name in ("str", "seq", "map", "int", "float", "bool", "null"))}
_ODD_SPACES = re.compile(
    rf"({STRING}|'[^'\n]*+')|^[ \xa0]++|(?<=[:,-])[ \t\xa0]++|(?<=\S)[ \t]++", re.MULTILINE
)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NUMBER = re.compile(
    r"[-+]?(?:(0|[1-9]\d*+|[1-9]\d{0,2}(?:_\d{3})+)|(?:\d++\.\d*+|\.\d++)(?:[eE][-+]?\d+)?|\d++[eE][-+]?\d+)",
    re.ASCII,
)
_TEXT_KEYS = "name", "file"
"""Their values stay as they are typed, so that the name 1.10 does not become 1.1."""
_MAX_PLACED_FIELDS = 2000
_MAX_PLACED_ITEMS = 100
"""Lines serve to point at a fault in an editor, which so many fields and items of a list cover."""
_CHARACTERS_PER_VALUE = 100
"""A long text counts as many values, since an alias repeats it."""


@dataclass
class YamlDocument:
    """A document, with the line of each dotted field and the doubts that it raises."""

    document: Any = None
    lines: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def read_yaml(text: str) -> YamlDocument:
    """The one document of a text, or a `FileError` that gives the line and the mend."""
    if len(text) > MAX_YAML_CHARACTERS:
        raise FileError(f"is over {MAX_YAML_CHARACTERS:,} characters of YAML; put large arrays in files")
    if "\t" in text or "\xa0" in text:
        text = _with_plain_spaces(text)
    try:
        return _Builder(text).read()
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):
            raise too_deep() from None
        mark = error.problem_mark or error.context_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        mend = "mend the YAML there"
        if mark and re.match(r" *\t", [*text.split("\n"), ""][mark.line]):
            mend = "indent with spaces, not tabs"
        elif re.search("escape|hexa?decimal", str(error.problem)):
            mend = "write paths with / and not \\"
        elif "mapping values" in str(error.problem):
            mend = "check the indentation, and put text with a colon in quotes"
        raise FileError(f"{place}{error.problem}; {mend}") from None
    except (yaml.YAMLError, OverflowError, UnicodeError) as error:
        raise FileError(f"is not YAML: {str(error).splitlines()[0]}") from None


def scalar(text: str) -> Any:
    """The value of unquoted text, by YAML 1.2."""
    if number := _NUMBER.fullmatch(text):
        return integer(text) if number[1] else float(text)
    return _WORDS.get(text.lower(), text)


def integer(text: str) -> int:
    """A whole number, unless it is so long that converting it would take seconds."""
    if len(text) > 100:
        raise FileError("holds a number of over 100 digits; mend it")
    return int(text)


def too_deep() -> FileError:
    """The error for a document that is nested past the limit."""
    return FileError(f"is nested more than {MAX_DEPTH} deep, or refers to itself; flatten it")


def too_many(limit: int) -> FileError:
    """The error for a document of too many values."""
    return FileError(f"holds over {limit:,} values, aliases counted in full; put large arrays in files")


def _with_plain_spaces(text: str) -> str:
    # YAML forbids tabs in indentation. Where a file uses nothing else, they can mean only one thing.
    if not re.search(r"^ +\S", text, re.MULTILINE):
        text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    # Nor does it take tabs between words, or the no-break spaces of text from a web page.
    text = _ODD_SPACES.sub(lambda match: match[1] or " " * len(match[0]), text)
    return re.sub(r"^[\t ]++(?=#|$)", "", text, flags=re.MULTILINE)


class _Builder:
    def __init__(self, text: str) -> None:
        self._text, self._next = text, _PARSER(text).get_event
        self._reading, self._count = YamlDocument(), 0
        self._anchors: dict[str, tuple[Any, int] | None] = {}
        """Each one's value and its count of values; None while it is being read."""

    def read(self) -> YamlDocument:
        roots = []
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            self._count += 1
            if isinstance(event, yaml.NodeEvent) and getattr(event, "value", None) != "":
                roots.append(self._value(event, "", 0))
        if len(roots) != 1:
            raise FileError(f"holds {len(roots)} documents; give one")
        self._reading.document = roots[0]
        return self._reading

    def _value(self, event: Any, path: str, depth: int) -> Any:
        kind, before = type(event), self._count
        self._spend(1)
        if kind is yaml.AliasEvent:
            return self._alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise _at(event, f"the tag {event.tag!r:.60} is not read; write plain numbers and text")
        if depth > MAX_DEPTH:
            raise too_deep()
        if event.anchor:
            self._anchors[event.anchor] = None
        if kind is yaml.ScalarEvent:
            self._count += len(event.value) // _CHARACTERS_PER_VALUE
            value = event.value if event.style else scalar(event.value)
        else:
            value = (self._list if kind is yaml.SequenceStartEvent else self._mapping)(path, depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before
        return value

    def _spend(self, count: int) -> None:
        self._count += count
        if self._count > MAX_YAML_VALUES:
            raise too_many(MAX_YAML_VALUES)

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _at(
                event, f"the alias {event.anchor!r:.60} has no anchor before it; put text with * in quotes"
            )
        if not (found := self._anchors[event.anchor]):
            raise too_deep()
        self._spend(found[1])
        return _copy(found[0])

    def _list(self, path: str, depth: int) -> list[Any]:
        items: list[Any] = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            inner = self._place(path, str(len(items)), event) if len(items) < _MAX_PLACED_ITEMS else path
            value = self._value(event, inner, depth)
            is_tag = path.rpartition(".")[2] == "tags" and type(event) is yaml.ScalarEvent
            items.append(event.value if is_tag else value)  # The tag 1.10 is not 1.1.
        return items

    def _mapping(self, path: str, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        while type(key := self._next()) is not yaml.MappingEndEvent:
            if type(key) is not yaml.ScalarEvent or key.value in own:
                fault = f"{key.value!r:.60} stands twice" if type(key) is yaml.ScalarEvent else "is not text"
                raise _at(key, f"the key {fault}; keep one plain key")
            self._spend(1)
            event, inner = self._next(), self._place(path, key.value, key)
            value = self._value(event, inner, depth)
            if key.value in _TEXT_KEYS and value is not None and type(event) is yaml.ScalarEvent:
                value = event.value
                self._query_comment(event, inner)
            sources = value if isinstance(value, list) else [value]
            if key.value == "<<" and all(isinstance(source, dict) for source in sources):
                merged = {name: v for source in reversed(sources) for name, v in source.items()} | merged
            else:
                own[key.value] = value
        return merged | own

    def _place(self, path: str, name: str, event: Any) -> str:
        inner = f"{path}.{name:.200}" if path else f"{name:.200}"
        if len(self._reading.lines) < _MAX_PLACED_FIELDS:
            self._reading.lines.setdefault(inner, event.start_mark.line + 1)
        return inner

    def _query_comment(self, event: Any, path: str) -> None:
        """Warn of `Volunteer #12`, whose number YAML takes for a comment."""
        end = event.end_mark.index
        if not event.style and (lost := re.match(r" #(?:[^\s#]| ?\d).*", self._text[end : end + 60])):
            self._reading.warnings.append(
                f"{path}: is {event.value!r:.60}, since YAML takes {lost[0].strip()!r} on line "
                f"{event.end_mark.line + 1} for a comment; if it is part of the text, put the text in quotes"
            )


def _at(event: Any, message: str) -> FileError:
    return FileError(f"line {event.start_mark.line + 1}: {message}")


def _copy(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return [_copy(item) for item in value] if isinstance(value, list) else value
