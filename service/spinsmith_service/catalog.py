"""Finding jobs and campaigns. Each has a line of text in one sorted set, which Redis scans.

A line is the time of submission in 13 digits, `j` or `c`, the id, a space, the id of a job's campaign, and
the `terms`. All of it follows from the records, so the lines can be made again at any time.
"""

import logging
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib import resources
from typing import Literal

from pydantic_core import from_json

from spinsmith_service.database import Database, key
from spinsmith_service.records import State

What = Literal["job", "campaign"]
CATALOG = key("catalog", "1")
"""Another layout of the lines takes another number."""
_SCRIPT = (resources.files(__package__) / "search.lua").read_text("utf-8")
_LINES_PER_CALL = 20_000
"""Redis serves nobody else during a call, and scans this many in about 20 ms."""
_BATCH = 2000
_BETWEEN_TERMS, _BEFORE_NAME = "\x1f", "\x1e"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Search:
    """What to find. A match passes all that is given, and case does not count in any text."""

    q: str | None = None
    """A part of the name."""
    kind: str | None = None
    tags: Sequence[str] = ()
    submitter: str | None = None
    since: datetime | None = None
    before: datetime | None = None
    state: State | None = None
    campaign: str | None = None
    gives: Literal["jobs", "campaigns", "both"] = "jobs"
    """With `both`, a campaign stands for its jobs. It matches if it or any of them does."""


def terms(kind: str, name: str | None, tags: Sequence[str], submitter: str | None) -> str:
    """What a search looks at."""
    return "".join(_exact_terms(kind, tags, submitter)) + _BEFORE_NAME + _folded(name or "")


def _exact_terms(kind: str | None, tags: Sequence[str], submitter: str | None) -> list[str]:
    marked = [("k", kind), ("s", submitter), *(("t", tag) for tag in tags)]
    return [f"{_BETWEEN_TERMS}{mark}{_folded(text)}{_BETWEEN_TERMS}" for mark, text in marked if text]


def _folded(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).casefold()
    return plain.replace(_BETWEEN_TERMS, " ").replace(_BEFORE_NAME, " ")


class Catalog:
    """`store.lua` adds and removes the lines, together with the records."""

    def __init__(self, database: Database) -> None:
        self._database, self._redis = database, database.client
        self._scan = self._redis.register_script(_SCRIPT)

    def find(
        self, search: Search, limit: int, below: int | None
    ) -> tuple[list[tuple[What, str]], int | None]:
        """A page of matches, newest first, and the next page's `below`."""
        named = ("state", search.state), ("members", search.campaign)
        indexes = [key(index, value) for index, value in named if value]
        times = (max(round(t.timestamp() * 1000), 0) if t else "" for t in (search.since, search.before))
        conditions = [search.gives, search.state or "", *times, _folded(search.q or "")]
        conditions += _exact_terms(search.kind, search.tags, search.submitter)
        found: list[tuple[bytes, bytes, bytes]] = []
        while below != 0 and len(found) <= limit:
            stretch = "+inf" if below is None else f"({below}", limit + 1 - len(found), _LINES_PER_CALL
            following, *parts = self._scan([CATALOG, *indexes], [*stretch, *conditions])
            found += zip(parts[::3], parts[1::3], parts[2::3], strict=True)
            below = int(following)
        page: list[tuple[What, str]] = [
            ("job" if role == b"j" else "campaign", some_id.decode()) for role, some_id, _ in found[:limit]
        ]
        return page, int(found[limit - 1][2]) if len(found) > limit else None

    def complete(self) -> None:
        """Make all lines anew if a release without a catalog has stored or deleted anything."""
        pipeline = self._redis.pipeline()
        for index in CATALOG, key("jobs"), key("campaigns"):
            pipeline.zcard(index).zrange(index, -1, -1, withscores=True)
        replies = pipeline.execute()
        lines, jobs, campaigns = replies[::2]
        newest_line, *newest = (last[0][1] if last else 0 for last in replies[1::2])
        if lines == jobs + campaigns and newest_line == max(newest):
            return
        self._redis.unlink(CATALOG)
        log.info("indexing %d jobs for the search", jobs)
        for what in "campaign", "job":
            above = "-inf"
            while batch := self._redis.zrangebyscore(
                key(f"{what}s"), above, "+inf", 0, _BATCH, withscores=True
            ):
                self._add(what, [some_id.decode() for some_id, _ in batch])
                above = f"({batch[-1][1]:.0f}"

    def _add(self, what: str, ids: list[str]) -> None:
        pipeline = self._redis.pipeline(transaction=False)
        for some_id in ids:
            pipeline.hget(key(what, some_id), "about")
        pairs = []
        for some_id, stored in zip(ids, pipeline.execute(), strict=True):
            if about := stored and from_json(stored):
                pairs += [
                    some_id,
                    terms(about["kind"], about["name"], about.get("tags", ()), about.get("submitter")),
                ]
        self._database.change("catalog", what, *pairs)
