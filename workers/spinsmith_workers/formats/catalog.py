"""The named contents of a file, and which of them a spec means."""

import itertools
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from spinsmith_workers.formats.column_names import Wanted
from spinsmith_workers.formats.layout import ArrayLayout
from spinsmith_workers.formats.limits import MAX_ENTRIES, FileError

NOT_NUMBERS = "holds no numbers; name a numeric array"


@dataclass(frozen=True)
class Entry:
    """One item of a file, not yet unpacked: a function that gives its values, or the reason why none can."""

    name: str
    content: Callable[[], NDArray[Any]] | str
    layout: Callable[[], ArrayLayout] | None = None
    """If its header can be read alone."""


def folded(name: str) -> str:
    """A name without its case, spaces and punctuation, so that `TR (ms)` is `tr_ms`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name[:200]).casefold()))


def find(names: Sequence[str], key: str) -> int | None:
    """The place of the one name that `key` means: as it is spelled, or else folded."""
    plain = folded(key)
    spellings: list[Callable[[str], bool]] = [
        lambda name: name == key,
        lambda name: bool(plain) and folded(name) == plain,
    ]
    for matches in spellings:
        places = [place for place, name in enumerate(names) if matches(name)]
        if len(places) > 1:
            raise FileError(f"has {listed(names[p] for p in places)}, which all match {key!r}; rename one")
        if places:
            return places[0]
    return None


def listed(names: Iterable[str]) -> str:
    """Names for a message."""
    shown = [f"{name!r:.60}" for name in itertools.islice(names, 31)]
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")


def pick(entries: Iterable[Entry], wanted: Wanted) -> NDArray[Any]:
    """The values of the `wanted_entry`."""
    content = wanted_entry(entries, wanted).content
    assert callable(content)
    return content()


def wanted_entry(entries: Iterable[Entry], wanted: Wanted) -> Entry:
    """The array that the key names. With none, the one named as the field, or the only one."""
    found, key = bounded(entries), wanted.key
    arrays = [entry for entry in found if callable(entry.content)]
    entry = named(found, key or wanted.field or "")
    if entry is None and not key and len(alike := [e for e in arrays if wanted.is_named(e.name)]) == 1:
        (entry,) = alike
    if entry is None and not key and (len(arrays) == 1 or len(found) == 1):
        (entry,) = arrays or found
    if entry is None:
        if not arrays:
            raise FileError("holds no numeric array; check that it is the right file")
        present = listed(entry.name for entry in arrays)
        if key:
            raise FileError(f"has no key {key!r:.60}; its keys are {present}")
        raise FileError(f'holds several arrays; add "key" with one of {present}')
    if isinstance(entry.content, str):
        raise FileError(f"has {entry.name!r:.60}, but that {entry.content}")
    wanted.check(entry.name.replace("/", ".").rpartition(".")[2])
    return entry


def bounded(entries: Iterable[Entry]) -> list[Entry]:
    """All the entries of a file, unless they are too many."""
    found = list(itertools.islice(entries, MAX_ENTRIES + 1))
    if len(found) > MAX_ENTRIES:
        raise FileError(f"has over {MAX_ENTRIES:,} items; save the array in a file of its own")
    return found


def named(entries: list[Entry], key: str) -> Entry | None:
    """The one entry that `key` means."""
    place = find([entry.name for entry in entries], key)
    if place is not None:
        return entries[place]
    # A field of a struct, or a dataset in a group, may go by its own name if no other has it.
    inner = [e for e in entries if key and folded(e.name.replace("/", ".").split(".")[-1]) == folded(key)]
    return inner[0] if len(inner) == 1 else None
