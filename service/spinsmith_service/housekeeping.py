"""Keeps the stored files in step with the jobs, and lets old jobs expire."""

import contextlib
import logging
import shutil
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import BinaryIO

import redis

from spinsmith_service.catalog import CatalogQuery, What
from spinsmith_service.database import Database, key
from spinsmith_service.errors import RefusalError, StartError
from spinsmith_service.files import Download, Files
from spinsmith_service.folder import StateFolder
from spinsmith_service.records import Job
from spinsmith_service.store import Store
from spinsmith_service.upload_parts import UploadParts

DAY_S = 86_400
_EVERY_S = 2
"""How often a service tells the others which state folder it has."""
_PATIENCE_S = 4 * _EVERY_S
"""Longer than such an announcement lasts."""
_SWEEP_EVERY = 300
"""Announcements from one sweep to the next, which makes ten minutes."""
_PAGE = 500

log = logging.getLogger(__name__)


class Housekeeper:
    """Removes the files of deleted jobs and unused uploads, also those that a killed service left."""

    def __init__(
        self,
        database: Database,
        folder: StateFolder,
        files: Files,
        shared: bool,
        store: Store,
        parts: UploadParts,
        chore: Callable[[], None] = lambda: None,
    ) -> None:
        """`shared` says that other services may use the same Redis. `chore` precedes each periodic sweep."""
        self._chore, self._store, self._parts = chore, store, parts
        self._database, self._folder, self._files = database, folder, files
        self._shares_folder = shared and files is folder
        self._closing = threading.Event()
        if self._shares_folder:
            self._check_folder()
        folder.remove_drafts(DAY_S if shared else 0)
        self._thread = threading.Thread(target=self._work, name="housekeeper", daemon=True)
        self._thread.start()

    def keep_upload(self, digest: str, draft: BinaryIO) -> None:
        """Store an upload, and give it a day in which to be used."""
        self._database.change("keep_upload", digest, DAY_S * 1000)
        self._files.keep_upload(digest, draft)

    def renew_upload(self, digest: str) -> Download | None:
        """An upload that is stored already, which gets another day."""
        if self._files.upload(digest):
            self._database.change("keep_upload", digest, DAY_S * 1000)
        return self._files.upload(digest)

    def sweep(self) -> None:
        client = self._database.client
        if trash := client.smembers(key("trash")):
            for job_id in trash:
                self._files.remove_artifacts(job_id.decode())
            client.srem(key("trash"), *trash)
        for digest in self._database.change("expire_uploads"):
            self._files.remove_upload(digest.decode())
        working = self._folder.jobs_with_work()
        for job_id in set(working) - {
            job.id for job in self._store.find(working) if job.state != "succeeded"
        }:
            shutil.rmtree(self._folder.work_folder(job_id), ignore_errors=True)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=1)

    def _check_folder(self) -> None:
        """Services that keep files in the state folder serve each other's, so they need the same one."""
        for _ in range(2 * _PATIENCE_S + 1):
            if self._database.client.get(key("folder")) in (None, self._folder.id.encode()):
                self._announce_folder()
                return
            self._closing.wait(0.5)  # The announcement of a service that has just ended soon expires.
        raise StartError(
            "another service uses this Redis with another state folder; give all of them the same --state, "
            "on a shared volume if they run on several machines"
        )

    def _announce_folder(self) -> None:
        with contextlib.suppress(redis.OutOfMemoryError):  # The service must run for jobs to be deleted.
            self._database.client.set(key("folder"), self._folder.id, ex=3 * _EVERY_S)

    def _work(self) -> None:
        turn = 0
        while not self._closing.wait(_EVERY_S):
            with contextlib.suppress(redis.RedisError, OSError):
                if self._shares_folder:
                    self._announce_folder()
                if turn % _SWEEP_EVERY == 0:
                    with contextlib.suppress(redis.OutOfMemoryError):
                        self._chore()
                    self.sweep()
                    self._folder.remove_drafts(DAY_S)
                    self._parts.remove_abandoned(DAY_S)
                turn += 1


def expire(store: Store, age: timedelta) -> None:
    """Delete the jobs that finished longer ago than `age`. A campaign goes as a whole, with its last job."""
    cutoff = datetime.now(UTC) - age
    below = None
    while True:
        items, below = store.search(CatalogQuery(before=cutoff, gives="both"), _PAGE, below)
        for item in (item for item in items if item.state not in ("queued", "running")):
            with contextlib.suppress(RefusalError):  # It was retried or deleted meanwhile.
                jobs = [item] if isinstance(item, Job) else store.members(item.id)
                if all(job.finished_at and job.finished_at < cutoff for job in jobs):
                    what: What = "job" if isinstance(item, Job) else "campaign"
                    store.delete(what, item.id)
                    log.info("%s expired", what, extra={what: item.id})
        if below is None:
            return
