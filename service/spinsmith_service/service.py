"""The service as a whole: its parts started and stopped in order, and what users can ask of it."""

import contextlib
import logging
from collections.abc import Callable
from datetime import timedelta

import redis

from spinsmith_service.catalog import What
from spinsmith_service.database import Database
from spinsmith_service.errors import StartError, UnknownNameError
from spinsmith_service.files import Download, Files
from spinsmith_service.folder import StateFolder
from spinsmith_service.housekeeping import Housekeeper, expire
from spinsmith_service.intake import Intake
from spinsmith_service.leases import Leases
from spinsmith_service.loading import Loader
from spinsmith_service.records import Campaign, Job
from spinsmith_service.redis_files import RedisFiles
from spinsmith_service.reuse import Reuse, SavedResults
from spinsmith_service.scanners import Scanners
from spinsmith_service.scheduler import Scheduler
from spinsmith_service.settings import Settings
from spinsmith_service.statuses import Statuses
from spinsmith_service.store import Store, Submission, new_id
from spinsmith_service.studies import Studies
from spinsmith_service.upload_parts import UploadParts
from spinsmith_service.valkey import EmbeddedValkey
from spinsmith_workers.framework.imports import import_in_turn
from spinsmith_workers.pool.in_process import InProcessPool
from spinsmith_workers.pool.interface import Pool
from spinsmith_workers.pool.machine import available_cores, memory_bytes, return_free_memory
from spinsmith_workers.pool.on_ray import RayPool
from spinsmith_workers.pool.ray_start import require_token
from spinsmith_workers.pool.threads import one_thread
from spinsmith_workers.pool.worker import import_kinds

_REDIS_PATIENCE_S = 15
log = logging.getLogger(__name__)


class Service:
    """Starts when it is made, and stops with `close`. Its methods may be called from any thread."""

    def __init__(
        self,
        settings: Settings,
        on_failure: Callable[[str], None],
        saved: SavedResults | None = None,
        pool: Pool | None = None,
    ) -> None:
        """The pool starts in the background, and `on_failure` is told why if it cannot.

        Campaigns reuse the `saved` results, as well as the service's own. A given `pool` takes the place of
        the one that the settings describe.
        """
        self.settings = settings
        import_in_turn()
        with contextlib.ExitStack() as parts:
            parts.enter_context(one_thread())
            self.folder = StateFolder(settings.state)
            self.database = self._open_database(parts)
            self.store = Store(self.database, settings.max_queued_jobs)
            self.statuses = Statuses(self.store)
            parts.callback(self.statuses.close)
            self._files = self._choose_files()
            self.upload_parts = UploadParts(self.folder, settings.max_upload_mb)
            self.loader = Loader(self.store, self._files, settings, self._largest_node_bytes)
            self.scanners = Scanners(self.database)
            self.studies = Studies(self.store, self.loader)
            self.intake = Intake(settings, self.store, self.scanners, self.loader)
            with contextlib.suppress(redis.OutOfMemoryError):  # The housekeeper tries again.
                self.store.catalog.complete()
            self.housekeeper = Housekeeper(
                self.database,
                self.folder,
                self._files,
                shared=settings.redis is not None,
                store=self.store,
                parts=self.upload_parts,
                chore=self._tend_jobs,
            )
            parts.callback(self.housekeeper.close)
            leases = Leases(self.database, settings.lease_s)
            if settings.redis is None:
                leases.reap(everything=True)  # The folder is locked, so their owner is dead.
            self.pool = pool or self._choose_pool(on_failure)
            reuse = Reuse(self.store, self._files, self.loader, saved)
            self.scheduler = Scheduler(
                self.store, leases, self.folder, self._files, self.loader, reuse, self.pool, settings.workers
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
        if self.settings.ray:
            try:
                require_token()
            except ValueError as error:
                raise StartError(str(error)) from None
        return RayPool(self.settings.ray, workers, on_failure)

    def _largest_node_bytes(self) -> int | None:
        if self.settings.ray is None:
            return memory_bytes()
        return max(
            (node.memory_bytes for node in self.pool.nodes() if node.alive and node.workers), default=None
        )

    def _tend_jobs(self) -> None:
        if self.settings.keep_days:
            expire(self.store, timedelta(days=self.settings.keep_days))
        self.store.catalog.complete()

    def warm_up(self) -> None:
        """Import the kinds of job, here and in the workers, unless jobs are doing so already."""
        if not self.scheduler.dispatcher.busy:
            self.pool.warm_up()
            if not isinstance(self.pool, InProcessPool):
                import_kinds()

    def submit_job(
        self, document: object, idempotency_key: str | None = None, submitter: str | None = None
    ) -> Job:
        """Check a spec and queue its job. When this returns, the job is on disk."""
        submission = Submission("job", document, idempotency_key)
        if not (job_id := self.store.earlier(submission)):
            self.folder.require_room()
            plan, job_id = self.intake.job(submission, submitter), new_id()
            if plan.job:
                self.scheduler.offer(job_id, plan.job)
            job_id = self.store.add_job(job_id, plan.submission, plan.uploads, plan.about)
        record = self.store.job(job_id)
        self.scheduler.wake()
        log.info("job submitted", extra={"job": job_id})
        return record

    def submit_campaign(
        self, document: object, idempotency_key: str | None = None, submitter: str | None = None
    ) -> Campaign:
        """Check a sweep and queue its jobs."""
        submission = Submission("campaign", document, idempotency_key)
        if not (campaign_id := self.store.earlier(submission)):
            self.folder.require_room()
            plan = self.intake.campaign(submission, submitter)
            about = plan.about.model_dump(include={"name", "estimated_core_hours"})
            campaign_id = self.store.add_campaign(
                plan.submission, plan.uploads, plan.members, **plan.of_campaign, **about
            )
        record = self.store.campaign(campaign_id)
        self.scheduler.wake()
        log.info("campaign submitted", extra={"campaign": campaign_id})
        return record

    def cancel(self, what: What, some_id: str) -> None:
        self.store.cancel(what, some_id)
        self.scheduler.withdraw(some_id)
        self.scheduler.check_leases()
        self.scheduler.wake()  # For the jobs that were waiting for it.
        log.info("%s cancelled", what, extra={what: some_id})

    def retry(self, what: What, some_id: str) -> None:
        self.store.retry(what, some_id)
        self.scheduler.wake()
        log.info("%s retried", what, extra={what: some_id})

    def delete(self, what: What, some_id: str) -> None:
        self.store.delete(what, some_id)
        self.housekeeper.sweep()
        return_free_memory()
        log.info("%s deleted", what, extra={what: some_id})

    def artifact(self, job_id: str, name: str) -> Download:
        """One of a job's files."""
        names = self.store.job(job_id).artifacts
        if name not in names:
            has = f"it has {', '.join(names)}" if names else "it has no files"
            raise UnknownNameError(f"the job has no file {name!r:.60}; {has}")
        if not (download := self._files.artifact(job_id, self.store.source(job_id).finisher, name)):
            raise UnknownNameError(f"{name} is gone from the service's state folder; submit the job again")
        return download
