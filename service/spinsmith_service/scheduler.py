"""Decides which queued jobs run here, keeps their leases, and takes over those of dead services."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable

import redis

from spinsmith_service.dispatcher import Dispatcher
from spinsmith_service.files import Files
from spinsmith_service.folder import StateFolder
from spinsmith_service.leases import Lease, Leases
from spinsmith_service.loading import Loader
from spinsmith_service.reuse import Reuse
from spinsmith_service.runner import Facilities, Runner
from spinsmith_service.store import Store
from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.pool.interface import Pool

_LOADED_BYTES = 3 * 10**9
"""No job starts while the arrays of the running ones take more than this."""
_SPARE_JOBS = 2
"""A lane runs so many more jobs than there are workers, to fill the gaps between their rounds."""
_MOST_LANES = 64
"""It bounds the threads, of which each running job has one."""
_WITHOUT_WORKERS_S = 60
"""A service whose pool is away for so long hands its jobs back, for other services to take."""

log = logging.getLogger(__name__)


class Scheduler:
    """Jobs wait in lanes: one for each campaign, and one for the lone jobs of each kind.

    Lanes take turns, and each runs only about as many jobs as can keep the pool busy. So no lane blocks
    another, and a worker's memory can hold the jobs whose tasks it gets.
    """

    def __init__(
        self,
        store: Store,
        leases: Leases,
        folder: StateFolder,
        files: Files,
        loader: Loader,
        reuse: Reuse,
        pool: Pool,
        workers: int | None,
    ) -> None:
        self._leases = leases
        self._room, self._news, self._closing = threading.Event(), threading.Event(), threading.Event()
        self.dispatcher = Dispatcher(pool, workers, self._room.set)
        self._facilities = Facilities(store, leases, folder, files, loader, self.dispatcher, reuse)
        self._runners: dict[Runner, threading.Thread] = {}
        self._offered: dict[str, AnyJob] = {}
        self._had_workers = self._steady_since = time.monotonic()
        self._threads = [
            threading.Thread(target=self._repeat, args=duty, name="scheduler", daemon=True)
            for duty in [(self._admit, self._room), (self._heartbeat, self._news)]
        ]

    def start(self) -> None:
        self.dispatcher.resize()
        for thread in self._threads:
            thread.start()

    def offer(self, job_id: str, job: AnyJob) -> None:
        """Keep the job that is being submitted for a moment, so that it need not be read twice."""
        self._offered = {job_id: job}

    def withdraw(self, job_id: str) -> None:
        """Drop an offered job that will not run."""
        self._offered.pop(job_id, None)

    def wake(self) -> None:
        """Look at once for jobs to start. Those submitted to other services are found within a second."""
        self._room.set()

    def check_leases(self) -> None:
        """Look at once for jobs that were cancelled."""
        self._news.set()

    def close(self) -> None:
        """Hand the running jobs back to the queue."""
        self._closing.set()
        self._room.set()
        self._news.set()
        deadline = time.monotonic() + 5
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        runners = self._runners.copy()
        for runner in runners:
            runner.stop()
        for thread in runners.values():
            thread.join(max(deadline - time.monotonic(), 0))

    def _repeat(self, duty: Callable[[], None], signal: threading.Event) -> None:
        away = False
        while not self._closing.is_set():
            try:
                duty()
                away = False
            except redis.RedisError as error:
                self._steady_since = time.monotonic()
                if not away:
                    log.warning("Redis is away or refuses, and jobs wait for it: %s", error)
                away = True
            except Exception:
                log.exception("the scheduler met a fault, and goes on")
            signal.wait(min(1, self._leases.lease_s / 4))
            signal.clear()

    def _admit(self) -> None:
        runners, workers = list(self._runners.copy()), self.dispatcher.workers
        # Jobs load one at a time, which bounds the memory that loading takes.
        if not workers or any(runner.loading for runner in runners):
            return
        lease = None
        if len(runners) < _MOST_LANES + 2 * workers and sum(r.size_bytes for r in runners) < _LOADED_BYTES:
            lanes = Counter(runner.lease.lane for runner in runners)
            full = [
                lane
                for lane, count in lanes.items()
                if count >= workers + _SPARE_JOBS or self.dispatcher.has_backlog(lane)
            ]
            lease = self._leases.claim(full, take_suspect=not any(runner.suspect for runner in runners))
        if lease:
            self._launch(lease)
        else:
            self._offered = {}

    def _launch(self, lease: Lease) -> None:
        def run() -> None:
            try:
                runner.run()
            finally:
                del self._runners[runner]
                self._room.set()

        runner = Runner(lease, self._facilities, self._offered.pop(lease.job_id, None), self._room.set)
        self._runners[runner] = thread = threading.Thread(target=run, name=lease.job_id, daemon=True)
        thread.start()

    def _heartbeat(self) -> None:
        runners, now = list(self._runners.copy()), time.monotonic()
        if self.dispatcher.workers:
            self._had_workers = now
        lost = self._leases.renew([runner.lease for runner in runners])
        for runner in runners:
            if runner.lease.token in lost or now - self._had_workers > _WITHOUT_WORKERS_S:
                runner.stop()
        # After an absence of Redis every lease has run out, so their owners first get time to renew them.
        if now - self._steady_since > self._leases.lease_s / 4:
            for job_id in self._leases.reap():
                log.warning("job queued again, since its service has gone silent", extra={"job": job_id})
                self._room.set()
