"""The status of jobs for many clients that poll at once."""

import asyncio

from spinsmith_service.records import Job
from spinsmith_service.store import Store, missing


class Statuses:
    """Reads that arrive together go to Redis as one pipeline, in a thread, and share what they get.

    Nothing is cached: each answer is read after its request came.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._ids: set[str] = set()
        self._batch: asyncio.Task[dict[str, Job]] | None = None

    async def job(self, job_id: str) -> Job:
        self._ids.add(job_id)
        self._batch = self._batch or asyncio.create_task(self._read())
        if not (job := (await asyncio.shield(self._batch)).get(job_id)):
            raise missing("job", job_id)
        return job

    async def _read(self) -> dict[str, Job]:
        ids, self._ids, self._batch = list(self._ids), set(), None
        return {job.id: job for job in await asyncio.to_thread(self._store.find, ids)}
