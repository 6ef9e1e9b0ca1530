"""The service as a whole: its parts started and stopped in order, and what users can ask of it."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from spinsmith_service.database import Database
from spinsmith_service.errors import NotFoundError, StartError
from spinsmith_service.files import Download, Files, upload_digest
from spinsmith_service.folder import StateFolder
from spinsmith_service.housekeeping import Housekeeper
from spinsmith_service.leases import Leases
from spinsmith_service.loading import Loader
from spinsmith_service.records import About, Campaign, Job
from spinsmith_service.redis_files import RedisFiles
from spinsmith_service.scheduler import Scheduler
from spinsmith_service.settings import Settings
from spinsmith_service.statuses import Statuses
from spinsmith_service.store import Store, Submission, What, new_id
from spinsmith_service.sweep import Sweep, member_spec
from spinsmith_service.valkey import EmbeddedValkey
from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.framework.spec import Problem, SpecError, validate
from spinsmith_workers.pool.in_process import InProcessPool
from spinsmith_workers.pool.interface import Pool
from spinsmith_workers.pool.node import available_cores
from spinsmith_workers.pool.on_ray import RayPool
from spinsmith_workers.pool.threads import one_thread
from spinsmith_workers.pool.worker import import_kinds

_MEMBERS_TRIED = 8
_REDIS_PATIENCE_S = 15
log = logging.getLogger(__name__)


class Service:
    """Starts when it is made, and stops with `close`. Its methods may be called from any thread."""

    def __init__(self, settings: Settings, on_failure: Callable[[str], None]) -> None:
        """The pool starts in the background, and `on_failure` is told why if it cannot."""
        self.settings = settings
        with contextlib.ExitStack() as parts:
            parts.enter_context(one_thread())
            self.folder = StateFolder(settings.state)
            self.database = self._open_database(parts)
            self.store = Store(self.database, settings.max_queued_jobs)
            self.statuses = Statuses(self.store)
            parts.callback(self.statuses.close)
            self._files = self._choose_files()
            self.loader = Loader(self.store, self._files, settings.max_job_memory_mb)
            self.housekeeper = Housekeeper(
                self.database, self.folder, self._files, shared=settings.redis is not None
            )
            parts.callback(self.housekeeper.close)
            leases = Leases(self.database, settings.lease_s)
            if settings.redis is None:
                leases.reap(everything=True)  # The folder is locked, so their owner is dead.
            self.pool = self._choose_pool(on_failure)
            self.scheduler = Scheduler(
                self.store, leases, self.folder, self._files, self.loader, self.pool, settings.workers
            )
            self.pool.start(self.scheduler.dispatcher.resize)
            parts.callback(self.pool.close)
            self.scheduler.start()
            parts.callback(self.scheduler.close)
            self._parts = parts.pop_all()

    def close(self) -> None:
        """Stop all that was started. Running jobs go back to the queue with their checkpoints."""
        self._parts.close()

    def _open_database(self, parts: contextlib.ExitStack) -> Database:
        if self.settings.redis:
            database = Database(self.settings.redis.get_secret_value())
            parts.callback(database.close)
            database.open(_REDIS_PATIENCE_S)
            database.warn_unless_durable()
            return database
        try:
            valkey = EmbeddedValkey(self.folder.path / "valkey")
        except OSError as error:
            raise StartError(f"the embedded Valkey did not start: {error}") from None
        parts.callback(valkey.close)
        database = Database(valkey.url)
        parts.callback(database.close)
        try:
            database.open(patience_s=1)
        except StartError as error:
            raise StartError(f"{error} ({valkey.last_words()})") from None
        return database

    def _choose_files(self) -> Files:
        """The first service of an external Redis decides, for as long as that holds its data."""
        if self.settings.redis is None:
            return self.folder
        place = self.database.setdefault("files_in", self.settings.files or "redis")
        if self.settings.files not in (None, place):
            raise StartError(f"the jobs of this Redis were made with SPINSMITH_FILES={place}; keep to that")
        return self.folder if place == "folder" else RedisFiles(self.database)

    def _choose_pool(self, on_failure: Callable[[str], None]) -> Pool:
        workers = self.settings.workers or available_cores()
        if self.settings.ray is None and workers == 1:
            return InProcessPool()
        return RayPool(self.settings.ray, workers, on_failure)

    def warm_up(self) -> None:
        """Import the kinds of job, here and in the workers, unless jobs are doing so already."""
        if not self.scheduler.dispatcher.busy:
            self.pool.warm_up()
            if not isinstance(self.pool, InProcessPool):
                import_kinds()

    def submit_job(self, document: object, idempotency_key: str | None = None) -> Job:
        """Check a spec and queue its job. When this returns, the job is on disk."""
        submission = Submission("job", document, idempotency_key)
        if not (job_id := self.store.earlier(submission)):
            self.folder.require_room()
            job = self.loader.load(document)
            self.scheduler.offer(job_id := new_id(), job)
            about = About(kind=job.spec.kind, name=job.spec.name, spec_version=job.spec_version)
            job_id = self.store.add_job(job_id, submission, set(_uploads(document)), about)
        record = self.store.job(job_id)
        self.scheduler.wake()
        log.info("job submitted", extra={"job": job_id})
        return record

    def submit_campaign(self, document: Any, idempotency_key: str | None = None) -> Campaign:
        """Queue a sweep's jobs. A bad one fails when its turn comes, unless all seem to be bad."""
        submission = Submission("campaign", document, idempotency_key)
        if not (campaign_id := self.store.earlier(submission)):
            self.folder.require_room()
            sweep = validate(Sweep, document, self.loader.read_upload)
            if (size := sweep.size()) > (most := self.settings.max_campaign_jobs):
                count = f"{size} jobs" if size < 10**12 else "too many jobs"
                raise SpecError(Problem("", f"the sweep has {count}, over the limit of {most}; split it"))
            members = list(sweep.members())
            some = self._sound_member(document, members)
            sweep.check_rank_by(some.guide.metrics)
            abouts = [
                About(kind=some.spec.kind, name=name, parameters=parameters, spec_version=some.spec_version)
                for name, parameters in members
            ]
            campaign_id = self.store.add_campaign(
                submission, set(_uploads(document)), abouts, name=sweep.name, rank_by=sweep.rank_by
            )
        record = self.store.campaign(campaign_id)
        self.scheduler.wake()
        log.info("campaign submitted", extra={"campaign": campaign_id})
        return record

    def _sound_member(self, document: Any, members: list[tuple[str | None, dict[str, Any]]]) -> AnyJob:
        """Find a sound member among a few, spread over the sweep, or raise the first one's problems."""
        errors = []
        # The steps of the golden ratio fall in with no period of a grid.
        spread = (int(step * 0.618034 % 1 * len(members)) for step in range(4 * _MEMBERS_TRIED))
        for index in list(dict.fromkeys(spread))[:_MEMBERS_TRIED]:
            name, parameters = members[index]
            try:
                return self.loader.load(member_spec(document, parameters, name))
            except SpecError as error:
                errors.append(error)
        raise SpecError(*(Problem(f"base.{p.field}".rstrip("."), p.message) for p in errors[0].problems))

    def cancel(self, what: What, some_id: str) -> None:
        self.store.cancel(what, some_id)
        self.scheduler.check_leases()
        log.info("%s cancelled", what, extra={what: some_id})

    def retry(self, what: What, some_id: str) -> None:
        self.store.retry(what, some_id)
        self.scheduler.wake()
        log.info("%s retried", what, extra={what: some_id})

    def delete(self, what: What, some_id: str) -> None:
        self.store.delete(what, some_id)
        self.housekeeper.sweep()
        log.info("%s deleted", what, extra={what: some_id})

    def artifact(self, job_id: str, name: str) -> Download:
        """One of a job's files."""
        names = self.store.job(job_id).artifacts
        if name not in names:
            has = f"it has {', '.join(names)}" if names else "it has no files"
            raise NotFoundError(f"the job has no file {name!r:.60}; {has}")
        if not (download := self._files.artifact(job_id, self.store.finisher(job_id), name)):
            raise NotFoundError(f"{name} is gone from the service's state folder; submit the job again")
        return download


def _uploads(node: object) -> Iterator[str]:
    """The digests of the uploads that a document names anywhere."""
    if digest := upload_digest(node):
        yield digest
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            if not isinstance(child, int | float):
                yield from _uploads(child)
