"""One job under one lease: from its checkpoint, round by round, to its artifacts."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import redis

from spinsmith_service.dispatcher import Dispatcher, Seat, StoppedError, mixed_pool_warning
from spinsmith_service.errors import DiskFullError, OwnFaultError, UnknownNameError
from spinsmith_service.files import Files
from spinsmith_service.folder import StateFolder
from spinsmith_service.foresight import Foresight
from spinsmith_service.leases import Lease, Leases
from spinsmith_service.loading import Loader
from spinsmith_service.pace import Pace
from spinsmith_service.records import Curve, Ending, Job, Preview, Progress, Standing
from spinsmith_service.reuse import Reuse
from spinsmith_service.store import Store
from spinsmith_service.work_folder import WorkFolder
from spinsmith_workers.formats.depot import DepotFullError, using
from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.artifacts import Outcome
from spinsmith_workers.framework.job import AnyJob, JobError
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.framework.stored import StoredFile
from spinsmith_workers.pool.threads import use_one_thread
from spinsmith_workers.pool.worker import pack_job, pack_step, unpack_value

MOST_STRIKES = 8
"""A job fails once so many services have died in one of its rounds, since it may be what kills them."""
_PREVIEW_EVERY_S = _TICK_S = 1.0
_LOOK_S = 0.05
"""How often idle workers are given late tasks, or those of later rounds. That is a small part of a task."""
_LARGEST_CHECKPOINT = 500 * 10**6
"""Redis takes no value of over 512 MB."""
T = TypeVar("T")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Facilities:
    """What all the runners of a service share."""

    store: Store
    leases: Leases
    folder: StateFolder
    files: Files
    loader: Loader
    dispatcher: Dispatcher
    reuse: Reuse


class Runner:
    """Runs in a thread of its own, which mostly waits for the workers."""

    def __init__(
        self, lease: Lease, using: Facilities, job: AnyJob | None, on_start: Callable[[], None]
    ) -> None:
        """`job` saves reading the spec again. `on_start` is called once the first tasks are queued."""
        self.lease, self._using, self._job, self._on_start = lease, using, job, on_start
        self.loading = True
        self.suspect = lease.is_suspect
        self.size_bytes = 0
        self._log = logging.LoggerAdapter(log, {"job": lease.job_id})
        self._stopped = threading.Event()
        self._seat: Seat | None = None
        self._work: WorkFolder | None = None
        self._files: set[str] | None = None
        """Those that the stored checkpoint refers to."""
        self._pace = Pace(Standing())
        self._previewed = -_PREVIEW_EVERY_S
        self._recipe = ""
        self._reused: Job | None = None

    def stop(self) -> None:
        """Make `run` return soon, from any thread. The checkpoint stays."""
        self._stopped.set()
        if self._seat:
            self._using.dispatcher.leave(self._seat)

    def run(self) -> None:
        try:
            self._finish(self._ending())
        except (StoppedError, UnknownNameError):
            self._log.info("job stopped")
            with contextlib.suppress(redis.RedisError):
                self._using.leases.release(self.lease)

    def _ending(self) -> Ending:
        lease = self.lease
        try:
            record = self._patiently(lambda: self._using.store.job(lease.job_id))
            self._pace = Pace(_standing_of(record))
            if lease.strikes >= MOST_STRIKES:
                raise JobError(
                    f"the service died {lease.strikes} times during one round of this job, which may be the cause"
                )
            if earlier := self._patiently(lambda: self._take_earlier(record)):
                return Ending(**earlier.model_dump(include=set(Ending.model_fields)))
            outcome = self._outcome(record)
            folder = self._using.folder.work_folder(lease.job_id)
            made = {
                name: folder / each.name if isinstance(each, StoredFile) else each
                for name, each in outcome.files.items()
            }
            self._patiently(lambda: self._using.files.write_artifacts(lease.job_id, lease.token, made))
        except (StoppedError, UnknownNameError):
            raise
        except (JobError, SpecError, DiskFullError, OwnFaultError) as error:
            return Ending(error=str(error))
        except DepotFullError:
            return Ending(error=rounds.NO_ROOM)
        except Exception as error:
            self._log.exception("job crashed")
            return Ending(error=f"{type(error).__name__}: {error}")
        return Ending(
            metrics=outcome.metrics,
            warnings=outcome.warnings,
            error=outcome.failure,
            artifacts=list(outcome.files),
        )

    def _take_earlier(self, record: Job) -> Job | None:
        """Make an earlier result's files this job's, if there is such a result."""
        reuse, lease = self._using.reuse, self.lease
        self._recipe = reuse.recipe(record)
        if earlier := self._recipe and reuse.find(record, self._recipe):
            self._has_loaded()
            try:
                self._using.files.write_artifacts(lease.job_id, lease.token, earlier.files)
                self._reused = earlier.job
                self._log.info("job reuses the result of %s", earlier.job.id)
            except (FileNotFoundError, UnknownNameError):  # It was deleted meanwhile.
                self._using.files.remove_artifacts(lease.job_id, lease.token)
        return self._reused

    def _outcome(self, record: Job) -> Outcome:
        use_one_thread()
        shared, lease = self._using, self.lease
        job = self._job or self._patiently(lambda: shared.loader.load_stored(record))
        self._work = work = WorkFolder(shared.folder.work_folder(lease.job_id))
        parcel = self._patiently(lambda: pack_job(job, work.path, work.take_in))
        self.size_bytes = parcel.size_bytes
        share = lease.lane if lease.in_campaign else lease.job_id
        self._seat = shared.dispatcher.join(lease.job_id, share, parcel)
        try:
            if self._stopped.is_set():
                raise StoppedError
            return self._run_rounds(job, self._seat, work)
        finally:
            shared.dispatcher.leave(self._seat)

    def _run_rounds(self, job: AnyJob, seat: Seat, work: WorkFolder) -> Outcome:
        dispatcher, (index, stored, files) = self._using.dispatcher, self._resumed(job, work)
        foresight = Foresight(job, dispatcher, seat)
        while True:
            with using(work.depot, index):
                # Each round starts from the stored form, so a resumed job cannot differ from an undisturbed one.
                state = checkpoint.decode(job, stored)
                steps = foresight.steps(job.tasks(state), index)
                dispatcher.begin(seat, steps or [self._report_step(seat, state, index)])
                self._has_loaded()
                self._save(job, state, index, stored, len(steps))  # While the workers are busy.
                if files or self._files:
                    work.keep_only(files, before_round=index)
                self._files = files
                self._tick_until_ready(seat, partial(foresight.look_ahead, state, index) if steps else None)
                values = [unpack_value(reply) for reply in dispatcher.wait(seat)]
                if not steps:
                    outcome: Outcome = values[0]
                    return outcome
                stored = checkpoint.encode(job, rounds.advance(job, state, values, index), files := set())
            index += 1
            self.suspect = False

    def _report_step(self, seat: Seat, state: object, index: int) -> bytes:
        mixed, loan = mixed_pool_warning(seat.cpus), self._using.dispatcher.loan_for(seat, 1)
        return pack_step(rounds.finish, state, [mixed] if mixed else [], index, loan)

    def _has_loaded(self) -> None:
        """Lets the next job start."""
        if self.loading:
            self.loading = False
            self._on_start()

    def _resumed(self, job: AnyJob, work: WorkFolder) -> tuple[int, bytes, set[str]]:
        """The rounds that are done, the checkpoint after them, and the files that it refers to."""
        if found := self._patiently(lambda: self._using.leases.checkpoint(self.lease)):
            if work.has(files := checkpoint.files_of(found[1])):
                self._log.info("job %s", f"resumed after round {found[0]}" if found[0] else "started")
                self._files = files
                return *found, files
            self._log.warning(
                "job starts again, since the arrays of its checkpoint are not in this state folder"
            )
            work.keep_only((), before_round=math.inf)
        else:
            self._log.info("job started")
        with using(work.depot):
            return 0, checkpoint.encode(job, job.start(), files := set()), files

    def _save(self, job: AnyJob, state: object, index: int, stored: bytes, tasks: int) -> None:
        if len(stored) > _LARGEST_CHECKPOINT:
            raise JobError(f"the job's state takes {len(stored) // 10**6} MB, more than Redis can store")
        self._using.folder.require_room(len(stored))
        now, standing = time.monotonic(), self._pace.begin_round(job.progress(state), tasks)
        preview = None
        if index and (not tasks or now - self._previewed >= _PREVIEW_EVERY_S):
            self._previewed, preview = now, _preview(job, state)
        if not self._patiently(
            lambda: self._using.leases.save(self.lease, index, stored, standing, preview, self._recipe)
        ):
            raise StoppedError

    def _tick_until_ready(self, seat: Seat, look_ahead: Callable[[], None] | None) -> None:
        ticked = time.monotonic()
        while not seat.ready.wait(_LOOK_S):
            self._using.dispatcher.overtake(seat)
            if look_ahead:
                look_ahead()
            if time.monotonic() - ticked < _TICK_S:
                continue
            ticked = time.monotonic()
            standing = self._pace.standing(1 - seat.missing / len(seat.replies))
            with contextlib.suppress(redis.RedisError):  # The round's end waits for Redis.
                self._using.leases.tick(self.lease, standing)

    def _finish(self, ending: Ending) -> None:
        lease, files = self.lease, self._using.files
        standing = _standing_of(self._reused) if self._reused else self._pace.standing()
        if ending.error is None:  # A search may converge before its budget is spent.
            total = standing.progress.total
            standing = standing.model_copy(update={"progress": Progress(done=total, total=total)})
        earlier = self._patiently(lambda: files.attempts(lease.job_id)) - {lease.token}
        finished = self._patiently(lambda: self._using.leases.finish(lease, ending, standing, self._reused))
        unwanted = earlier if finished else set()
        if not finished or not ending.artifacts:
            unwanted.add(lease.token)
        with contextlib.suppress(redis.RedisError):  # What stays goes when the job is deleted.
            for token in unwanted:
                files.remove_artifacts(lease.job_id, token)
        if not finished:
            raise StoppedError
        if self._work and (ending.error is None or not self._files):
            self._work.remove()
        if ending.error is None:
            self._log.info("job succeeded")
        else:
            self._log.warning("job failed: %s", ending.error)

    def _patiently(self, call: Callable[[], T]) -> T:
        """Outlast an absence of Redis."""
        while True:
            try:
                return call()
            except redis.OutOfMemoryError:
                raise JobError(
                    "Redis is out of memory; delete finished jobs or give it more, then retry"
                ) from None
            except redis.RedisError:
                if self._stopped.wait(0.25):
                    raise StoppedError from None


def _standing_of(record: Job) -> Standing:
    return Standing(**{name: getattr(record, name) for name in Standing.model_fields})


def _preview(job: AnyJob, state: object) -> Preview:
    return Preview(
        curves=[
            Curve(x_label=c.x_label, y_label=c.y_label, x=np.ravel(c.x).tolist(), y=np.ravel(c.y).tolist())
            for c in job.preview(state)
        ]
    )
