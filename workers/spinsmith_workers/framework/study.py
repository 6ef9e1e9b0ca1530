"""A campaign over subjects, as a kind sees it when it reports on all of them together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

SUBJECT, SESSION, RUN = "subject", "session", "run"


@dataclass(frozen=True)
class StudyScan:
    """One job of a study."""

    name: str
    parts: Mapping[str, str]
    """What tells the scan from the others: its `subject`, then any `session`, then any others, such as `run`."""
    swept: Mapping[str, Any]
    """Its values of the swept fields. Scans that differ in these are never pooled."""
    metrics: Mapping[str, Any]
    warnings: Sequence[str]
    error: str | None
    """Why it has no result: it failed, was cancelled, or has not finished."""
    open: Callable[[str], BinaryIO]
    """Gives one of its files as a stream that can seek, or raises `FileNotFoundError`."""


@dataclass(frozen=True)
class Study:
    """The jobs of a campaign that has subjects, in the order of its sweep."""

    name: str | None
    scans: Sequence[StudyScan]
