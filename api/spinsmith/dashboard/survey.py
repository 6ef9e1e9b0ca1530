"""What a campaign's form shows of a folder before anything is uploaded: its subjects, and the files of each."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import PurePosixPath
from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel

from spinsmith.errors import InputError
from spinsmith.subjects import FIELD, LackingFilesError, with_subjects

_MOST_SUGGESTED = 50
_BIDS_KEYS = {"subject": "sub-", "session": "ses-", "run": "run-"}

router = APIRouter()


class Folder(BaseModel):
    """A campaign, the paths of its user's files, and those paths with parts in them that the page lists."""

    campaign: dict[str, Any]
    paths: list[str]
    templates: list[str] = []


@router.post("/subjects")
def survey(folder: Folder) -> dict[str, Any]:
    """The scans that are `found` and those `lacking` a file, one file for each template, and what else to try."""
    paths = [path for path in folder.paths if not any(name.startswith(".") for name in path.split("/"))]
    source = folder.campaign.get(FIELD)
    pattern = str(source.get("pattern", "")) if isinstance(source, dict) else ""
    answer: dict[str, Any] = {"found": [], "lacking": {}, "samples": {}, "others": [], "patterns": []}
    try:
        if source is not None:
            campaign, answer["lacking"] = _complete(folder.campaign, pattern, paths)
            answer["found"] = list(campaign.get("parts", ()))
    except InputError as error:
        answer["fault"] = "; ".join(problem["message"] for problem in error.problems)
    if not answer["found"]:
        return answer | {"patterns": _commonest(map(_guessed_pattern, paths), but=[pattern])}
    for template in dict.fromkeys(filter(None, [pattern, *folder.templates])):
        with contextlib.suppress(InputError):
            probe, _ = _complete({FIELD: source, "base": {"data": {"file": template}}}, pattern, paths)
            first: dict[str, Any] = next(iter(probe.get("subjects", {}).values()), {})
            if (sample := first.get("data", {}).get("file", template)) in paths:
                answer["samples"][template] = sample
    others = _with_parts(paths, pattern, list(campaign["parts"].values()))
    return answer | {"others": _commonest(others, but=answer["samples"])}


def _complete(
    campaign: dict[str, Any], pattern: str, paths: list[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The campaign over the scans that have all their files, and what each of the others lacks."""
    # A base must use each part, but the subjects are shown before any field has been given their files.
    base = campaign.get("base")
    campaign = campaign | {
        "base": (base if isinstance(base, dict) else {}) | {"": "{subject}{session}" + pattern}
    }
    try:
        return with_subjects(campaign, paths), {}
    except LackingFilesError as error:
        lacking = error.lacking
    source = campaign[FIELD] | {"exclude": [*campaign[FIELD].get("exclude", ()), *lacking]}
    with contextlib.suppress(InputError):  # None is complete.
        return with_subjects(campaign | {FIELD: source}, paths), lacking
    return {}, lacking


def _guessed_pattern(path: str) -> str:
    """By the names of BIDS; or else with a folder for each subject, or a file."""
    pattern = path
    for name, key in _BIDS_KEYS.items():
        pattern = re.sub(rf"(?<![^/_]){key}[^/_.]+", f"{key}{{{name}}}", pattern)
    if "{subject}" in pattern:
        return pattern
    _, slash, rest = path.partition("/")
    return f"{{subject}}/{rest}" if slash else "{subject}" + "".join(PurePosixPath(path).suffixes)


def _with_parts(paths: list[str], pattern: str, scans: list[Mapping[str, str]]) -> list[str]:
    """The paths, with a part's name where one of its values stands after the same word as in the pattern."""
    for name in scans[0]:
        before = re.search(rf"([A-Za-z0-9]*-?)\{{{name}\}}", pattern)
        key = before[1] if before else _BIDS_KEYS.get(name, "")
        values = "|".join(map(re.escape, sorted({scan[name] for scan in scans}, key=len, reverse=True)))
        value = re.compile(rf"(?<![A-Za-z0-9{{]){key}(?:{values})(?![A-Za-z0-9])")
        paths = [value.sub(f"{key}{{{name}}}", path) for path in paths]
    return paths


def _commonest(texts: Iterable[str], but: Iterable[str]) -> list[str]:
    counts = Counter(sorted(texts))
    for text in but:
        del counts[text]
    return [text for text, _ in counts.most_common(_MOST_SUGGESTED)]
