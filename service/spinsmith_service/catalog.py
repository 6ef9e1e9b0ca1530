"""Finding jobs and campaigns. Each has a line of text in Redis, and a search reads the lines, newest first.

A line is the time of submission in 13 digits, `j` or `c`, the id, its number, the id of a job's campaign,
and the `terms`. All of it follows from the records, so the lines can be made again at any time. They are kept
in pages, as Redis hands out a few long strings many times faster than it scans many short ones.
"""

import itertools
import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from pydantic_core import from_json

from spinsmith_service.database import Database, key
from spinsmith_service.records import State

What = Literal["job", "campaign"]
CATALOG = key("catalog", "1")
"""Another layout of the lines takes another number."""
PAGE_LINES = 256
"""As in `store.lua`. Deleting a job rewrites its page, of about 30 kB."""
_MOST_PAGES_READ = 32
"""At once. A search starts with two, since most end there."""
_ROLE, _ID = 13, slice(14, 30)
_CAMPAIGN = ord("c")
_START_OF_ID = re.compile(rb"[0-9a-f]{6,16}")
"""A shorter text, such as `fa30`, is meant as a name, and would find jobs by chance."""
_BETWEEN_TERMS, _BEFORE_NAME = "\x1f", "\x1e"
_SEPARATORS = str.maketrans(dict.fromkeys(f"\n{_BETWEEN_TERMS}{_BEFORE_NAME}", " "))

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CatalogQuery:
    """What to find. A match passes all that is given, and case does not count in any text."""

    q: str | None = None
    """A part of the name, or at least the first six characters of the id."""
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
    return unicodedata.normalize("NFKC", text).casefold().translate(_SEPARATORS)


class Catalog:
    """`store.lua` adds and removes the lines, together with the records."""

    def __init__(self, database: Database) -> None:
        self._database, self._redis = database, database.client

    def find(
        self, search: CatalogQuery, limit: int, below: int | None
    ) -> tuple[list[tuple[What, str]], int | None]:
        """A page of matches, newest first, and the next page's `below`."""
        found = list(itertools.islice(self._matches(search, below), limit + 1))
        page = [(what, some_id.decode()) for what, some_id, _ in found[:limit]]
        return page, found[limit - 1][2] if found[limit:] else None

    def _matches(self, search: CatalogQuery, below: int | None) -> Iterator[tuple[What, bytes, int]]:
        """What each is, its id and its number."""
        end = int(self._redis.get(key("number")) or 0) + 1
        below = min(below or end, end)
        count, texts = 2, _texts(search)
        while below > 1:
            last = (below - 1) // PAGE_LINES
            first = max(last + 1 - count, 0)
            stored = self._redis.mget([f"{CATALOG}:{page}" for page in range(first, last + 1)])
            pages = [page for page in stored if page and all(text in page for text in texts)]
            ids = self._indexed(search, first * PAGE_LINES, below) if pages else set()
            lines = [] if ids == set() else _passing(search, pages, ids)
            for line in reversed(lines):
                _, number, campaign = line[: line.index(_BETWEEN_TERMS.encode())].split(b" ")
                if int(number) >= below:
                    continue
                if line[_ROLE] == _CAMPAIGN:
                    if search.gives != "jobs":
                        yield "campaign", line[_ID], int(number)
                elif not campaign or search.gives == "jobs":
                    if search.gives != "campaigns":
                        yield "job", line[_ID], int(number)
                elif its_number := self._redis.zscore(key("campaigns"), campaign):
                    below = int(its_number)  # The numbers of its other jobs lie just above it.
                    yield "campaign", campaign, below
            below, count = min(below, first * PAGE_LINES), min(2 * count, _MOST_PAGES_READ)

    def _indexed(self, search: CatalogQuery, low: int, high: int) -> set[bytes] | None:
        """The ids, numbered from `low` to `high`, of the wanted state and campaign; None if any will do."""
        named = ("members", search.campaign), ("state", search.state)
        found = [
            set(self._redis.zrangebyscore(key(index, value), low, high)) for index, value in named if value
        ]
        if search.state and search.gives != "jobs":
            found[-1] |= self._with_state(
                self._redis.zrangebyscore(key("campaigns"), low, high), search.state
            )
        return set.intersection(*found) if found else None

    def _with_state(self, campaigns: list[bytes], state: str) -> set[bytes]:
        pipeline = self._redis.pipeline(transaction=False)
        for campaign in campaigns:
            pipeline.hget(key("campaign", campaign.decode()), state)
        return {each for each, count in zip(campaigns, pipeline.execute(), strict=True) if int(count or 0)}

    def complete(self) -> None:
        """Make all lines anew if a release without a catalog has stored or deleted anything."""
        (lines, known), number, jobs, campaigns = self._database.read(
            ("HMGET", CATALOG, "lines", "number"),
            ("GET", key("number")),
            ("ZCARD", key("jobs")),
            ("ZCARD", key("campaigns")),
        )
        if int(lines or 0) == jobs + campaigns and (not lines or known == number):
            return
        log.info("indexing %d jobs for the search", jobs)
        for page in range(int(number) // PAGE_LINES + 1):
            self._database.change("write_catalog", page, *self._ids_and_terms(page))
        self._database.change("count_catalog")

    def _ids_and_terms(self, page: int) -> Iterator[str]:
        for what in "job", "campaign":
            numbers = page * PAGE_LINES, (page + 1) * PAGE_LINES - 1
            ids = [some_id.decode() for some_id in self._redis.zrangebyscore(key(f"{what}s"), *numbers)]
            pipeline = self._redis.pipeline(transaction=False)
            for some_id in ids:
                pipeline.hget(key(what, some_id), "about")
            for some_id, stored in zip(ids, pipeline.execute(), strict=True):
                if about := stored and from_json(stored):
                    yield some_id
                    yield terms(about["kind"], about["name"], about.get("tags", ()), about.get("submitter"))


def _texts(search: CatalogQuery) -> list[bytes]:
    """What a matching line holds: the part of the name or the id, and then each exact term."""
    exact = _exact_terms(search.kind, search.tags, search.submitter)
    return [text.encode() for text in (_folded(search.q or ""), *exact)]


def _passing(search: CatalogQuery, pages: list[bytes], ids: set[bytes] | None) -> list[bytes]:
    """The lines that pass. Each condition has a loop of its own, which Python runs fastest."""
    (name, *exact), mark = _texts(search), _BEFORE_NAME.encode()
    lines = b"".join(pages).split(b"\n")[:-1]
    if ids is not None:
        lines = [line for line in lines if line[_ID] in ids]
    if search.since:
        since = _stamp(search.since)
        lines = [line for line in lines if line >= since]
    if search.before:
        before = _stamp(search.before)
        lines = [line for line in lines if line < before]
    for term in exact:
        lines = [line for line in lines if line.find(term) >= 0]
    if _START_OF_ID.fullmatch(name):
        return [
            line for line in lines if line.startswith(name, _ID.start) or line.rfind(name) > line.rfind(mark)
        ]
    return [line for line in lines if line.rfind(name) > line.rfind(mark)] if name else lines


def _stamp(time: datetime) -> bytes:
    """A time as a line starts with it, so that the two compare as texts."""
    return b"%013d" % min(max(round(1000 * time.timestamp()), 0), 10**13 - 1)
