"""Jobs and campaigns in Redis, as their users submit, read and change them."""

import hashlib
import json
import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import from_json, to_json

from spinsmith_service.catalog import Catalog, CatalogQuery, What, terms
from spinsmith_service.database import Database, key
from spinsmith_service.errors import QueueFullError, UnknownNameError, WrongStateError
from spinsmith_service.records import STATES, About, Campaign, Job, Point, Preview, Source, State
from spinsmith_workers.framework.spec import Problem, SpecError


def new_id() -> str:
    """A name that nobody has used or can guess. It starts with a letter, so YAML takes it for no number."""
    return secrets.choice("abcdef") + secrets.token_hex(8)[1:]


@dataclass(frozen=True)
class Submission:
    """A job's or a campaign's document, and the idempotency key that came with it."""

    what: What
    document: Any
    idempotency_key: str | None = None
    parents: Sequence[str] = ()
    """The jobs whose files it takes."""
    scanners: Mapping[str, Any] = field(default_factory=dict)
    """The saved scanners that it names, as they are at this moment."""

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
        self.catalog = Catalog(database)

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
        return self._add(job_id, submission, uploads, about.kind, about.model_dump_json(), _terms(about))

    def add_campaign(
        self, submission: Submission, uploads: Collection[str], members: Mapping[str, About], **about: Any
    ) -> str:
        """Queue all the jobs of a campaign, by their ids, or none. It has the first one's kind, tags and submitter."""
        own = next(iter(members.values())).model_copy(update={"name": about["name"]})
        stored = to_json(about | own.model_dump(include={"kind", "tags", "submitter"}))
        parts = (
            part
            for job_id, member in members.items()
            for part in (job_id, member.model_dump_json(), _terms(member), " ".join(member.parents))
        )
        return self._add(new_id(), submission, uploads, own.kind, stored, _terms(own), *parts)

    def _add(self, new: str, submission: Submission, uploads: Collection[str], *rest: str | bytes) -> str:
        common = submission.once, submission.digest, to_json(submission.document), " ".join(uploads)
        sources = " ".join(submission.parents), to_json(submission.scanners)
        operation = f"submit_{submission.what}"
        self._database.check_writable()  # Redis 6.2 lets a script write while it lacks its replicas.
        verdict, found = self._database.change(operation, new, self._max_queued, *common, *sources, *rest)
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
        if verdict == b"orphan":
            raise SpecError(Problem("", f"job {some_id}, whose file it takes, has just been deleted"))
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
        # No id comes back once it is deleted, so if it is there afterwards, the part was read before that.
        pipeline = self._redis.pipeline(transaction=False)
        part, exists = pipeline.execute_command(*command).exists(key(what, some_id)).execute()
        if not exists:
            raise missing(what, some_id)
        return part

    def scanners(self, what: What, some_id: str) -> dict[str, Any]:
        """The saved scanners that a submission names, as they were at that time."""
        return dict(from_json(self._part(what, some_id, "HGET", key(what, some_id), "scanners") or b"{}"))

    def scanners_of(self, job: Job) -> dict[str, Any]:
        """The same for a job, which in a campaign are the campaign's."""
        return self.scanners("campaign" if job.campaign else "job", job.campaign or job.id)

    def source(self, job_id: str) -> Source:
        """Where a job's files are, also if it was deleted while other jobs use them."""
        reads = (("HMGET", key(record, job_id), "state", "ending", "finisher") for record in ("job", "kept"))
        for state, ending, finisher in self._database.read(*reads):
            if state:
                artifacts = from_json(ending)["artifacts"] if ending else []
                return Source(state=state.decode(), artifacts=artifacts, finisher=finisher or "")
        raise missing("job", job_id)

    def with_recipe(self, recipe: str) -> list[Job]:
        """The latest few jobs that have a result of this recipe, newest first."""
        return self.find([job_id.decode() for job_id in self._redis.zrevrange(key("results", recipe), 0, 2)])

    def has_failed(self, job_id: str) -> bool:
        """Whether a job was ever retried after it had failed."""
        return bool(self._redis.hexists(key("job", job_id), "has_failed"))

    def children(self, job_id: str, most: int) -> list[str]:
        """The ids of some of the jobs and campaigns that take a job's files."""
        return [child.decode() for child in self._redis.srandmember(key("children", job_id), most)]

    def search(
        self, search: CatalogQuery, limit: int, below: int | None = None
    ) -> tuple[list[Job | Campaign], int | None]:
        """A page of matches, newest first, and the next page's `below`."""
        page, following = self.catalog.find(search, limit, below)
        found: dict[str, Job | Campaign] = {
            job.id: job for job in self.find([i for w, i in page if w == "job"])
        }
        for campaign_id, fields in self._fields("campaign", [i for what, i in page if what == "campaign"]):
            found[campaign_id] = Campaign.from_fields(campaign_id, fields)
        return [found[some_id] for _, some_id in page if some_id in found], following

    def members(self, campaign_id: str) -> list[Job]:
        """All the jobs of a campaign, in the order of its sweep."""
        ids = self._part("campaign", campaign_id, "ZRANGE", key("members", campaign_id), 0, -1)
        return self.find([job_id.decode() for job_id in ids])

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
        sizes = self._database.read(*(("ZCARD", key("state", state)) for state in STATES))
        return dict(zip(STATES, sizes, strict=True))


def _terms(about: About) -> str:
    return terms(about.kind, about.name, about.tags, about.submitter)


def missing(what: What, some_id: str) -> UnknownNameError:
    """The error for an unknown id."""
    return UnknownNameError(f"there is no {what} {some_id!r:.60}")
