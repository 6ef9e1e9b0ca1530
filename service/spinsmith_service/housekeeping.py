"""Keeps the stored files in step with the jobs."""

import contextlib
import threading

import redis

from spinsmith_service.database import Database, key
from spinsmith_service.errors import StartError
from spinsmith_service.files import Files
from spinsmith_service.folder import Draft, StateFolder

DAY_S = 86_400
_EVERY_S = 2
_PATIENCE_S = 4 * _EVERY_S
_SWEEP_EVERY = 300


class Housekeeper:
    """Removes the files of deleted jobs and unused uploads, also those that a killed service left."""

    def __init__(self, database: Database, folder: StateFolder, files: Files, shared: bool) -> None:
        """`shared` says that other services may use the same Redis."""
        self._database, self._folder, self._files = database, folder, files
        self._shares_folder = shared and files is folder
        self._closing = threading.Event()
        if self._shares_folder:
            self._check_folder()
        folder.remove_drafts(DAY_S if shared else 0)
        self._thread = threading.Thread(target=self._work, name="housekeeper", daemon=True)
        self._thread.start()

    def keep_upload(self, draft: Draft) -> None:
        """Store an upload, and give it a day in which to be used."""
        self._database.change("keep_upload", draft.digest, DAY_S * 1000)
        self._files.keep_upload(draft.digest, draft.stream)

    def sweep(self) -> None:
        client = self._database.client
        if trash := client.smembers(key("trash")):
            for job_id in trash:
                self._files.remove_artifacts(job_id.decode())
            client.srem(key("trash"), *trash)
        for digest in self._database.change("expire_uploads"):
            self._files.remove_upload(digest.decode())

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
                    self.sweep()
                    self._folder.remove_drafts(DAY_S)
                turn += 1
