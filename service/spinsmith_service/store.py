"""Jobs and campaigns in Redis, as their users submit, read and change them."""

import hashlib
import json
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic_core import from_json, to_json

from spinsmith_service.database import Database, key
from spinsmith_service.errors import NotFoundError, QueueFullError, WrongStateError
from spinsmith_service.records import STATES, About, Campaign, Job, Point, Preview, State
from spinsmith_workers.framework.spec import Problem, SpecError

What = Literal["job", "campaign"]
_SCAN = 1000


def new_id() -> str:
    """A name that nobody has used or can guess."""
    return secrets.token_hex(8)


@dataclass(frozen=True)
class Submission:
    """A job's or a campaign's document, and the idempotency key that came with it."""

    what: What
    document: Any
    idempotency_key: str | None = None

    @property
    def once(self) -> str:
        given = self.idempotency_key
        return hashlib.sha256(f"{self.what} {given}".encode()).hexdigest() if given else ""

    @property
    def digest(self) -> str:
        """The same for documents that differ only in the order of their keys."""
        return (
            hashlib.sha256(json.dumps(self.document, sort_keys=True).encode()).hexdigest()
            if self.once
            else ""
        )


class Store:
    """Each method is one atomic change, or a read."""

    def __init__(self, database: Database, max_queued: int) -> None:
        self._database, self._redis, self._max_queued = database, database.client, max_queued

    def earlier(self, submission: Submission) -> str | None:
        """The id that this submission's idempotency key already stands for."""
        if not submission.once:
            return None
        found, digest = self._redis.hmget(key("once", submission.once), "id", "digest")
        if found and digest.decode() != submission.digest:
            self._check(b"reused", submission.what, found.decode())
        return found.decode() if found else None

    def add_job(self, job_id: str, submission: Submission, uploads: Collection[str], about: About) -> str:
        """Queue a job. The id returned is another if the idempotency key was used meanwhile."""
        return self._add(job_id, submission, uploads, about.kind, about.model_dump_json())

    def add_campaign(
        self, submission: Submission, uploads: Collection[str], members: Sequence[About], **about: str | None
    ) -> str:
        """Queue all the jobs of a campaign, or none."""
        kind = members[0].kind
        pairs = (part for member in members for part in (new_id(), member.model_dump_json()))
        return self._add(new_id(), submission, uploads, kind, to_json(about | {"kind": kind}), *pairs)

    def _add(self, new: str, submission: Submission, uploads: Collection[str], *rest: str | bytes) -> str:
        common = submission.once, submission.digest, to_json(submission.document), " ".join(uploads)
        operation = f"submit_{submission.what}"
        verdict, found = self._database.change(operation, new, self._max_queued, *common, *rest)
        self._check(verdict, submission.what, found.decode())
        return str(found.decode())

    def cancel(self, what: What, some_id: str) -> None:
        self._check(self._database.change("cancel", what, some_id), what, some_id)

    def retry(self, what: What, some_id: str) -> None:
        verdict = self._database.change("retry", what, some_id, self._max_queued, new_id())
        self._check(verdict, what, some_id, "only a failed or cancelled job can be retried")

    def delete(self, what: What, some_id: str) -> None:
        verdict = self._database.change("delete", what, some_id)
        self._check(verdict, what, some_id, f"the {what} has not finished; cancel it first")

    def _check(self, verdict: bytes, what: What, some_id: str, if_wrong: str = "") -> None:
        if verdict == b"missing":
            raise missing(what, some_id)
        if verdict == b"wrong":
            raise WrongStateError(if_wrong)
        if verdict == b"full":
            raise QueueFullError(f"the queue holds at most {self._max_queued} jobs; try again later")
        if verdict == b"reused":
            message = f"was used for {what} {some_id}, which has another spec; use a new key"
            raise SpecError(Problem("Idempotency-Key", message))

    def job(self, job_id: str) -> Job:
        if not (fields := self._redis.hgetall(key("job", job_id))):
            raise missing("job", job_id)
        return Job.from_fields(job_id, fields)

    def find(self, ids: list[str]) -> list[Job]:
        """Those of the jobs that exist."""
        return [Job.from_fields(*found) for found in self._fields("job", ids)]

    def campaign(self, campaign_id: str) -> Campaign:
        if not (fields := self._redis.hgetall(key("campaign", campaign_id))):
            raise missing("campaign", campaign_id)
        return Campaign.from_fields(campaign_id, fields)

    def document(self, what: What, some_id: str) -> Any:
        """The JSON that was submitted."""
        stored = self._part(what, some_id, "GET", key("spec", some_id))
        if stored is None:
            raise missing(what, some_id)
        return from_json(stored)

    def history(self, job_id: str, after: int, limit: int) -> list[Point]:
        stored = self._part("job", job_id, "LRANGE", key("history", job_id), after, after + limit - 1)
        return [Point.model_validate_json(point) for point in stored]

    def preview(self, job_id: str) -> Preview:
        return Preview.model_validate_json(self._part("job", job_id, "GET", key("preview", job_id)) or b"{}")

    def _part(self, what: What, some_id: str, *command: str | int) -> Any:
        exists, part = self._redis.pipeline().exists(key(what, some_id)).execute_command(*command).execute()
        if not exists:
            raise missing(what, some_id)
        return part

    def finisher(self, job_id: str) -> str:
        """The token of the lease that finished a job, which names the folder of its artifacts."""
        return str((self._redis.hget(key("job", job_id), "finisher") or b"").decode())

    def jobs(
        self, limit: int, before: int | None = None, **filters: str | None
    ) -> tuple[list[Job], int | None]:
        """A page of jobs, newest first, and the next page's `before`. Filters: campaign, state and kind."""
        names = {"campaign": "members", "state": "state", "kind": "kind"}
        indexes = [key(index, value) for name, index in names.items() if (value := filters.get(name))]
        ids, following = self._page(indexes or [key("jobs")], limit, before)
        return self.find(ids), following

    def members(self, campaign_id: str) -> list[Job]:
        """All the jobs of a campaign, in the order of its sweep."""
        ids = self._part("campaign", campaign_id, "ZRANGE", key("members", campaign_id), 0, -1)
        return self.find([job_id.decode() for job_id in ids])

    def campaigns(self, limit: int, before: int | None) -> tuple[list[Campaign], int | None]:
        ids, following = self._page([key("campaigns")], limit, before)
        return [Campaign.from_fields(*found) for found in self._fields("campaign", ids)], following

    def _page(self, indexes: list[str], limit: int, before: int | None) -> tuple[list[str], int | None]:
        found: list[tuple[bytes, float]] = []
        count = _SCAN if indexes[1:] else limit + 1
        while len(found) <= limit:
            top = "+inf" if before is None else f"({before}"
            scanned = self._redis.zrevrangebyscore(indexes[0], top, "-inf", 0, count, withscores=True)
            matching = scanned
            for index in indexes[1:]:
                scores = self._redis.zmscore(index, [entry[0] for entry in matching]) if matching else []
                matching = [entry for entry, score in zip(matching, scores, strict=True) if score is not None]
            found += matching
            if len(scanned) < count:
                break
            before = int(scanned[-1][1])
        following = int(found[limit - 1][1]) if len(found) > limit else None
        return [name.decode() for name, _ in found[:limit]], following

    def _fields(self, what: What, ids: list[str]) -> list[tuple[str, dict[bytes, bytes]]]:
        pipeline = self._redis.pipeline(transaction=False)
        for some_id in ids:
            pipeline.hgetall(key(what, some_id))
        return [(some_id, fields) for some_id, fields in zip(ids, pipeline.execute(), strict=True) if fields]

    def revision(self) -> int:
        """The number of the latest change to any job."""
        return int(self._redis.get(key("revision")) or 0)

    def changes(self, after: int, limit: int) -> tuple[list[Job], list[str], int]:
        """The jobs changed and the ids deleted since a revision, and the revision that they reach."""
        entries = self._redis.zrangebyscore(key("changes"), f"({after}", "+inf", 0, limit, withscores=True)
        ids = [name.decode() for name, _ in entries]
        found = dict(self._fields("job", ids))
        jobs = [Job.from_fields(*item) for item in found.items()]
        return jobs, [i for i in ids if i not in found], int(entries[-1][1]) if entries else after

    def counts(self) -> dict[State, int]:
        pipeline = self._redis.pipeline()
        for state in STATES:
            pipeline.zcard(key("state", state))
        return dict(zip(STATES, pipeline.execute(), strict=True))


def missing(what: What, some_id: str) -> NotFoundError:
    """The error for an unknown id."""
    return NotFoundError(f"there is no {what} {some_id!r:.60}")
