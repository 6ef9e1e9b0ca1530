"""A campaign's subjects, found in a folder. The service opens no paths, so the client does this for it."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from os import PathLike, fspath
from pathlib import Path, PurePosixPath
from typing import Any

from spinsmith.errors import InputError, field_error
from spinsmith.results_folder import holds_campaign

FIELD = "subjects_from"
Parts = dict[str, str]
Listing = Callable[[str], list[str] | None]
"""The names in a folder, whose path is empty or ends in a slash; None if it is no folder."""

_PART = re.compile(r"\{([A-Za-z]\w*)\}")
_NO_PARTS = "file", "job", "kind", "name", "seed"
"""These mean something else wherever they stand in a campaign."""
_MOST_NAMED = 20
"""Scans in one message."""


class LackingFilesError(InputError):
    """Some scans lack a file. `lacking` says what is wrong with each."""

    def __init__(self, faults: Mapping[str, list[str]], excluded: list[str]) -> None:
        self.lacking = {entry: ", and ".join(dict.fromkeys(told)) for entry, told in faults.items()}
        listed = ", ".join(f'"{entry}"' for entry in [*excluded, *faults])
        mend = f"nothing was started; mend the files, or leave those scans out with exclude: [{listed}]"
        lines = [*(f"{entry} {fault}" for entry, fault in self.lacking.items()), mend]
        super().__init__(mend, [{"field": FIELD, "message": line} for line in lines])


def with_subjects(document: Mapping[str, Any], files: Path | Iterable[str]) -> dict[str, Any]:
    """A campaign with `subjects` and `parts` in place of its `subjects_from`, or an `InputError`.

    `files` is the folder that its paths start from, or the paths of all the files there.
    """
    campaign = dict(document)
    if (source := campaign.pop(FIELD, None)) is None:
        return campaign
    listing = _on_disk(files) if isinstance(files, Path) else _listed(files)
    pattern, excluded = _read(source, listing)
    names = _part_names(pattern)
    templates = _take_templates(campaign, names)
    scans, lacking = _scans(pattern, templates, listing)
    if not scans and not lacking:
        start = f"; paths start from {files.resolve()}" if isinstance(files, Path) else ""
        raise field_error(FIELD, f"nothing matches {pattern!r:.200}{start}")
    own = _own_fields(campaign, scans)
    _check_names("exclude", excluded, [*scans, *lacking])
    subjects = {}
    for entry, parts in scans.items():
        stated = {path: value for key in own if _is_within(entry, key) for path, value in own[key].items()}
        wanted = {path: value for path, value in templates.items() if path not in stated}
        subjects[entry] = _filled(wanted, parts, listing, lacking[entry].append) | stated
    kept = [
        entry for entry in sorted(lacking, key=_natural) if not any(_is_within(entry, e) for e in excluded)
    ]
    if faults := {entry: lacking[entry] for entry in kept if lacking[entry]}:
        raise LackingFilesError(faults, excluded)
    if not kept:
        raise field_error(f"{FIELD}.exclude", "leaves no subject; take one off the list")
    return campaign | {"subjects": {e: subjects[e] for e in kept}, "parts": {e: scans[e] for e in kept}}


def _read(source: object, listing: Listing) -> tuple[str, list[str]]:
    """The pattern, and what is excluded."""
    if not isinstance(source, Mapping) or source.keys() - {"exclude"} not in ({"pattern"}, {"bids"}):
        forms = '{pattern: "raw/{subject}/{session}/scan.dat"} or {bids: FOLDER}'
        raise field_error(FIELD, f"should be {forms}, with any exclude: [SUBJECT, SUBJECT/SESSION]")
    key = "pattern" if "pattern" in source else "bids"
    if not isinstance(source[key], str | PathLike):
        raise field_error(f"{FIELD}.{key}", "should be a path, in quotes if it has braces")
    if not isinstance(excluded := source.get("exclude", []), list):
        raise field_error(f"{FIELD}.exclude", 'should be a list, such as ["03", "07/rescan"]')
    pattern = _tidy(source[key])
    if key == "bids":
        pattern = _tidy(f"{pattern}/sub-{{subject}}")
        if any(_matches(f"{pattern}/ses-{{session}}", {}, listing)):
            pattern += "/ses-{session}"
    return pattern, [str(entry) for entry in excluded]


def _part_names(pattern: str) -> list[str]:
    names = sorted(dict.fromkeys(_PART.findall(pattern)), key=lambda n: (n != "subject", n != "session"))
    if "subject" not in names:
        raise field_error(f"{FIELD}.pattern", "has no {subject}; put that where the subjects' paths differ")
    if taken := set(names).intersection(_NO_PARTS):
        raise field_error(f"{FIELD}.pattern", f"cannot have a part {{{taken.pop()}}}; choose another word")
    return names


def _take_templates(campaign: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """Remove the fields that differ between subjects from the base and the steps, and give them by their paths."""
    templates = {}

    def rest(spec: Any, prefix: str) -> Any:
        if not isinstance(spec, Mapping):
            return spec
        for field, value in spec.items():
            for text, is_path in _texts(value):
                used = set(_PART.findall(text))
                if is_path and (unknown := used - set(names)):
                    mend = f"use {', '.join(f'{{{name}}}' for name in names)}, or add it to {FIELD}.pattern"
                    raise field_error(
                        f"{prefix or 'base.'}{field}", f"has no part {{{min(unknown)}}}; {mend}"
                    )
                if used & set(names):
                    templates[f"{prefix}{field}"] = value
        return {field: value for field, value in spec.items() if f"{prefix}{field}" not in templates}

    campaign["base"] = rest(campaign.get("base"), "")
    in_base = {name for text, _ in _texts(templates) for name in _PART.findall(text)}
    if unused := [name for name in names if name not in in_base]:
        mend = f'put it in the path of their data, as in {{file: "raw/{{{unused[0]}}}/scan.dat"}}'
        raise field_error(
            "base", f"has no {{{unused[0]}}}, so several scans would get the same result; {mend}"
        )
    if isinstance(steps := campaign.get("then"), Mapping):
        campaign["then"] = {step: rest(spec, f"then.{step}.") for step, spec in steps.items()}
    return templates


def _texts(node: Any, is_path: bool = False) -> Iterator[tuple[str, bool]]:
    """Each text in a value, and whether it is the path of a file."""
    if isinstance(node, str | PathLike):
        yield str(fspath(node)), is_path or not isinstance(node, str)
    elif isinstance(node, Mapping):
        for key, value in node.items():
            yield from _texts(value, key == "file" and "job" not in node)
    elif isinstance(node, list):
        for value in node:
            yield from _texts(value)


def _scans(
    pattern: str, templates: Mapping[str, Any], listing: Listing
) -> tuple[dict[str, Parts], defaultdict[str, list[str]]]:
    """The scans by name, and what is missing for those of which only a folder or another file was found."""
    names = _part_names(pattern)

    def entry_of(parts: Parts) -> str:
        return "/".join(parts[name] for name in names if name in parts)

    scans = {entry_of(parts): {n: parts[n] for n in names} for _, parts in _matches(pattern, {}, listing)}
    folders = [f"{folder}/" for folder in PurePosixPath(pattern).parents]
    others = [_tidy(text) for text, is_path in _texts(templates) if is_path]
    lacking, seen = defaultdict[str, list[str]](list), list(scans.values())
    for trace in (each for each in [*folders, *others] if "{subject}" in each):
        for _, parts in _matches(trace, {}, listing, strictly=trace in others):
            if not any(parts.items() <= scan.items() for scan in seen):
                seen.append(parts)
                lacking[entry_of(parts)].append(f"lacks {_put(parts, pattern)}")
    return scans, lacking


def _own_fields(campaign: Mapping[str, Any], scans: Iterable[str]) -> dict[str, Mapping[str, Any]]:
    """What the campaign's `subjects` set for single subjects or scans, the former first."""
    stated = campaign.get("subjects") or {}
    if not isinstance(stated, Mapping) or not all(isinstance(each, Mapping) for each in stated.values()):
        raise field_error("subjects", "should map a subject's name to the fields that it sets")
    _check_names("subjects", map(str, stated), list(scans))
    return {str(key): stated[key] for key in sorted(stated, key=lambda key: len(str(key)))}


def _check_names(field: str, given: Iterable[str], entries: list[str]) -> None:
    for name in given:
        if not any(_is_within(entry, name) for entry in entries):
            found = ", ".join(f'"{entry}"' for entry in sorted(entries, key=_natural)[:_MOST_NAMED])
            place = f"{FIELD}.{field}" if field == "exclude" else field
            raise field_error(place, f"{name!r:.80} is none of the scans; write one in quotes, as in {found}")


def _filled(
    node: Any, parts: Parts, listing: Listing, lacks: Callable[[str], None], is_path: bool = False
) -> Any:
    """A value for one scan. A path of its own must match exactly one file."""
    if isinstance(node, Mapping):
        return {
            k: _filled(v, parts, listing, lacks, k == "file" and "job" not in node) for k, v in node.items()
        }
    if isinstance(node, list):
        return [_filled(value, parts, listing, lacks) for value in node]
    if isinstance(node, PathLike) and not is_path:
        return {"file": _filled(node, parts, listing, lacks, is_path=True)}
    if not isinstance(node, str | PathLike) or not _PART.search(text := str(fspath(node))):
        return node
    if not is_path:
        return _put(parts, text)
    found = [path for path, _ in _matches(_tidy(text), parts, listing)]
    if len(found) != 1:
        several = ", ".join(path.rpartition("/")[2] for path in found[:3])
        lacks(f"has several of {_put(parts, text)}: {several}" if found else f"lacks {_put(parts, text)}")
    return found[0] if found else text


def _matches(
    pattern: str, parts: Parts, listing: Listing, strictly: bool = False, folder: str = ""
) -> Iterator[tuple[str, Parts]]:
    """Each path that fits, with its parts. `strictly`, no part holds an underscore, which may begin another."""
    if not pattern:  # It ended in a slash, and so asks for a folder.
        yield from [] if listing(folder) is None else [(folder, parts)]
        return
    step, slash, rest = pattern.partition("/")
    if slash and "*" not in step and not _PART.search(step):
        yield from _matches(rest, parts, listing, strictly, f"{folder}{step}/")
        return
    expression, opened = "", set()
    for number, piece in enumerate(_PART.split(step)):
        if number % 2 == 0:
            expression += ".*".join(map(re.escape, piece.split("*")))
        elif piece in parts or piece in opened:
            expression += re.escape(parts[piece]) if piece in parts else f"(?P={piece})"
        else:
            expression += f"(?P<{piece}>{'[^_]' if strictly else '.'}+?)"
            opened.add(piece)
    for name in listing(folder) or ():
        if not (match := re.fullmatch(expression, name)):
            continue
        if slash:
            yield from _matches(rest, parts | match.groupdict(), listing, strictly, f"{folder}{name}/")
        else:
            yield folder + name, parts | match.groupdict()


def _on_disk(start: Path) -> Listing:
    known: dict[str, list[str] | None] = {}

    def names(folder: str) -> list[str] | None:
        if folder not in known:
            known[folder] = None
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                found = (start / Path(folder).expanduser()).iterdir()
                known[folder] = sorted(
                    p.name for p in found if not p.name.startswith(".") and not holds_campaign(p)
                )
        return known[folder]

    return names


def _listed(paths: Iterable[str]) -> Listing:
    inside = defaultdict[str, set[str]](set)
    for path in paths:
        folder = ""
        for name in _tidy(path).split("/"):
            inside[folder] |= set() if name.startswith(".") else {name}
            folder += f"{name}/"
    return lambda folder: sorted(inside[folder]) if folder in inside else None


def _put(parts: Parts, text: str) -> str:
    return _PART.sub(lambda match: parts.get(match[1], match[0]), text)


def _tidy(path: str | PathLike[str]) -> str:
    return PurePosixPath(fspath(path).replace("\\", "/")).as_posix()


def _is_within(entry: str, name: str) -> bool:
    """Whether a scan is the one of that name, or belongs to that subject."""
    return f"{entry}/".startswith(f"{name}/")


def _natural(name: str) -> list[tuple[int, str]]:
    """Sorts 2 before 10."""
    return [(int(piece) if piece.isdecimal() else -1, piece) for piece in re.split(r"(\d+)", name)]
