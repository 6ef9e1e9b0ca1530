"""The status of jobs for many clients that poll at once."""

import asyncio
from concurrent import futures

from spinsmith_service.records import Job
from spinsmith_service.store import Store, missing

_BRIEF_S = 0.01


class Statuses:
    """Reads that arrive together go to Redis as one pipeline, and share what they get.

    Nothing is cached: each answer is read after its request came.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._threads = futures.ThreadPoolExecutor(16, "statuses")
        self._asking: dict[asyncio.Future[dict[str, Job]], str] = {}

    async def job(self, job_id: str) -> Job:
        loop = asyncio.get_running_loop()
        if not self._asking:
            loop.call_soon(self._read)
        answer: asyncio.Future[dict[str, Job]] = loop.create_future()
        self._asking[answer] = job_id
        if not (job := (await answer).get(job_id)):
            raise missing("job", job_id)
        return job

    def close(self) -> None:
        self._threads.shutdown(wait=False)

    def _read(self) -> None:
        asking, self._asking = self._asking, {}
        ids = list(set(asking.values()))
        reading = self._threads.submit(lambda: {job.id: job for job in self._store.find(ids)})
        # Redis answers sooner than a busy event loop comes round again, so the loop waits for it, briefly.
        if futures.wait([reading], _BRIEF_S).done:
            _answer(asking, reading)
        else:
            asyncio.wrap_future(reading).add_done_callback(lambda done: _answer(asking, done))


def _answer(
    asking: dict[asyncio.Future[dict[str, Job]], str],
    reading: futures.Future[dict[str, Job]] | asyncio.Future[dict[str, Job]],
) -> None:
    error = reading.exception()
    for answer in asking:
        if answer.done():  # Its request was cancelled.
            continue
        if error:
            answer.set_exception(error)
        else:
            answer.set_result(reading.result())
