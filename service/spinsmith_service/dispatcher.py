"""Shares the pool's workers among the running jobs, one task at a time, and retries what fails."""

import copy
import logging
import math
import statistics
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from spinsmith_workers.framework.job import JobError
from spinsmith_workers.framework.loan import CoreLoan
from spinsmith_workers.framework.processor import cpu_type
from spinsmith_workers.pool.interface import Fault, Parcel, Pool, Reply

ATTEMPTS = {"refused": 1, "raised": 3, "died": 6, "too_large": 4, "evicted": math.inf}
"""How often a task is tried, by the cause of its fault. A death is mostly not the task's doing."""
FIRST_PAUSE_S, LONGEST_PAUSE_S = 1.0, 30.0
"""After a shortage of memory a task waits, twice as long each time. Each try costs a new worker."""
_STRAGGLER_FACTOR, _STRAGGLER_S = 1.5, 0.25
"""A task is late when it has run so many times as long as the median of its round, and this much more."""
_WIDE = 8
"""Tasks done in a round, and workers. With fewer, a median says little, and no worker can be spared."""

log = logging.getLogger(__name__)
memory_log = log.getChild("memory")
"""Tells that a job waits for memory, which `spinsmith run` shows too."""


class StoppedError(Exception):
    """The job was cancelled, taken over or handed back, so this service does no more for it."""


@dataclass(eq=False)
class _Share:
    """A claim to an equal part of the pool: one campaign's, or one lone job's."""

    waiting: deque["Task"] = field(default_factory=deque)
    running: int = 0
    seats: int = 0
    due: float = field(default_factory=time.monotonic)
    """A job that has just used a worker for 5 s has a lower priority for the next 5 s."""


@dataclass(eq=False)
class Seat:
    """A running job's place at the dispatcher."""

    job_id: str
    share_name: str
    parcel: Parcel
    replies: list[bytes] = field(default_factory=list)
    missing: int = 0
    error: Exception | None = None
    holds_worker: bool = False
    pausing: dict["Task", threading.Timer] = field(default_factory=dict)
    """Tasks that wait for memory. Each keeps its worker from other tasks, so that fewer run at once."""
    running: dict["Task", float] = field(default_factory=dict)
    """When each task began that is being run once."""
    seconds: list[float] = field(default_factory=list)
    """What this round's tasks took."""
    cpus: set[str] = field(default_factory=set)
    """The types of processor that may have worked on the job."""
    ready: threading.Event = field(default_factory=threading.Event)

    def raise_error(self) -> None:
        """Raise a copy. The seat's own would get a traceback, and with it keep the job's arrays in a cycle."""
        if self.error:
            raise copy.copy(self.error)


@dataclass(eq=False)
class Task:
    """A step, for as long as it is tried."""

    seat: Seat
    share: _Share
    index: int | None
    """Its place in the job's round; None while it runs ahead of its round."""
    step: bytes
    faults: Counter[str] = field(default_factory=Counter)
    runs: int = 0
    reply: bytes | None = None
    seconds: float = 0.0


def mixed_pool_warning(cpus: set[str]) -> str | None:
    """What to say if there are several types of processor."""
    if len(cpus) < 2:
        return None
    return (
        f"The pool mixes types of processor ({', '.join(sorted(cpus))}). They round differently, so the same "
        "spec and seed may give another design next time. For repeatable results, use machines of one type."
    )


class Dispatcher:
    """A free worker goes to the share that has the fewest, so a new job waits for one task at most."""

    def __init__(self, pool: Pool, most_workers: int | None, on_room: Callable[[], None]) -> None:
        """`on_room` is called when it may be worth starting another job."""
        self._pool, self._most_workers, self._on_room = pool, most_workers, on_room
        self._lock = threading.Lock()
        self._shares: dict[str, _Share] = {}
        self._cpus: set[str] = set()
        self._machines: list[int] = []
        """The workers of each."""
        self.workers = self.busy = 0
        self.totals: Counter[str] = Counter()
        self.task_seconds = 0.0

    def resize(self) -> None:
        """Take note of nodes that have joined or left."""
        with self._lock:
            nodes = [node for node in self._pool.nodes() if node.alive and node.workers]
            # The service counts too, since it does a job's arithmetic between the rounds.
            cpus = {cpu_type(), *(node.cpu for node in nodes if node.cpu)}
            if cpus != self._cpus and (warning := mixed_pool_warning(cpus)):
                log.warning("%s", warning)
            self._cpus = cpus
            workers = sum(node.workers for node in nodes)
            workers = min(workers, self._most_workers or workers)
            if workers != self.workers:
                log.info("the pool has %d workers", workers)
            self.workers, self._machines = workers, [node.workers for node in nodes]
            self._dispatch()
        self._on_room()

    def join(self, job_id: str, share_name: str, parcel: Parcel) -> Seat:
        with self._lock:
            self._shares.setdefault(share_name, _Share()).seats += 1
        return Seat(job_id, share_name, parcel)

    def has_backlog(self, share_name: str) -> bool:
        share = self._shares.get(share_name)
        return bool(share and share.waiting)

    def loan_for(self, seat: Seat, tasks: int) -> CoreLoan:
        """For each of so many tasks of a job, supposing that each machine has its part of the idle workers."""
        with self._lock:
            idle = self.workers - self.busy + seat.holds_worker
            most = min([self.workers, *self._machines])
            return CoreLoan(max(1, min(idle // max(tasks, len(self._machines), 1), most)), most)

    def begin_early(self, seat: Seat, step: bytes) -> Task | None:
        """Run a step of a later round, if a worker has nothing else to do. A fault counts only in its own round."""
        with self._lock:
            if seat.error or self.busy >= self.workers:
                return None
            task = Task(seat, self._shares[seat.share_name], None, step)
            seat.running[task] = time.monotonic()
            self._submit(task)
            return task

    def begin(self, seat: Seat, steps: Sequence[bytes | Task]) -> None:
        """Queue a round's steps, or take over those that began early."""
        with self._lock:
            seat.raise_error()
            share = self._shares[seat.share_name]
            seat.replies, seat.missing, seat.seconds = [b""] * len(steps), len(steps), []
            seat.ready.clear()
            for index, step in enumerate(steps):
                task = step if isinstance(step, Task) else Task(seat, share, index, step)
                task.index = index
                if task.reply is not None:
                    self._hand_in(task)
                elif not task.runs:
                    share.waiting.append(task)
            self._let_go(seat, share)
            self._dispatch()

    def overtake(self, seat: Seat) -> None:
        """Run a round's late tasks a second time, on workers that have nothing else to do. The first reply counts.

        A task's result does not depend on where it runs, so a slow or hung node holds up no round.
        """
        with self._lock:
            if seat.error or min(len(seat.seconds), self.workers) < _WIDE or self.busy >= self.workers:
                return
            due = time.monotonic() - _STRAGGLER_FACTOR * statistics.median(seat.seconds) - _STRAGGLER_S
            late = [task for task, began in seat.running.items() if began < due and task.index is not None]
            for task in late[: self.workers - self.busy]:
                del seat.running[task]
                self.totals["overtaken"] += 1
                self._submit(task)

    def wait(self, seat: Seat) -> list[bytes]:
        """The round's replies in order, or a `JobError` or `StoppedError`."""
        seat.ready.wait()
        seat.raise_error()
        return seat.replies

    def leave(self, seat: Seat) -> None:
        """Drop a job's tasks, from any thread."""
        with self._lock:
            self._end(seat, StoppedError())
            self._dispatch()

    def _end(self, seat: Seat, error: Exception) -> None:
        if seat.error:
            return
        seat.error = error
        share = self._shares[seat.share_name]
        share.waiting = deque(task for task in share.waiting if task.seat is not seat)
        self._let_go(seat, share)
        while seat.pausing:
            seat.pausing.popitem()[1].cancel()
            self._free_worker(share)
        share.seats -= 1
        if not share.seats:
            del self._shares[seat.share_name]
        self._pool.forget(seat.parcel)
        seat.ready.set()

    def _let_go(self, seat: Seat, share: _Share) -> None:
        if seat.holds_worker:
            seat.holds_worker = False
            self._free_worker(share)

    def _free_worker(self, share: _Share) -> None:
        share.running -= 1
        self.busy -= 1

    def _dispatch(self) -> None:
        while self.busy < self.workers:
            wanting = (share for share in self._shares.values() if share.waiting)
            if not (share := min(wanting, key=lambda s: (s.running, s.due), default=None)):
                return
            task = share.waiting.popleft()
            task.seat.running[task] = time.monotonic()
            self._submit(task)
            if not share.waiting and task.seat.share_name != task.seat.job_id:
                self._on_room()

    def _submit(self, task: Task) -> None:
        task.share.running += 1
        self.busy += 1
        task.runs += 1
        task.seat.cpus |= self._cpus
        self._pool.submit(task.seat.parcel, task.step, partial(self._on_reply, task, time.monotonic()))

    def _on_reply(self, task: Task, started: float, reply: Reply) -> None:
        seat, share, now = task.seat, task.share, time.monotonic()
        with self._lock:
            share.due = now + (now - started)
            self.task_seconds += now - started
            task.runs -= 1
            seat.running.pop(task, None)
            counts = not seat.error and task.reply is None
            if counts and isinstance(reply, Fault) and not task.runs and task.index is not None:
                self._on_fault(task, reply)
                if task in seat.pausing:
                    return
            elif counts and isinstance(reply, bytes):
                task.reply, task.seconds = reply, now - started
                self.totals["done"] += 1
                if self._hand_in(task):
                    # The job keeps this worker for the moment it takes to plan its next round. Otherwise a
                    # job of many short rounds would wait behind another's long task in each of them.
                    seat.holds_worker = True
                    return
            self._free_worker(share)
            self._dispatch()

    def _hand_in(self, task: Task) -> bool:
        """Count a reply for its round, if that has begun. Says whether it was the last."""
        if task.index is None or task.reply is None:
            return False
        seat = task.seat
        seat.seconds.append(task.seconds)
        seat.replies[task.index] = task.reply
        seat.missing -= 1
        if not seat.missing:
            seat.ready.set()
        return not seat.missing

    def _on_fault(self, task: Task, fault: Fault) -> None:
        self.totals[fault.cause] += 1
        task.faults[fault.cause] += 1
        attempts = task.faults[fault.cause]
        if fault.cause == "refused":
            self._end(task.seat, JobError(fault.message))
            return
        if fault.cause in ("evicted", "too_large"):
            self._on_shortage(task, fault)
            return
        details = {"job": task.seat.job_id, "traceback": fault.traceback}
        log.warning("a task failed, attempt %d: %s", attempts, fault.message, extra=details)
        if attempts < ATTEMPTS[fault.cause]:
            task.share.waiting.appendleft(task)
        elif fault.cause == "raised":
            self._end(task.seat, JobError(f"a task failed {attempts} times with {fault.message}"))
        else:
            message = f"a task's worker crashed or ran out of memory {attempts} times: {fault.message}"
            self._end(task.seat, JobError(message))

    def _on_shortage(self, task: Task, fault: Fault) -> None:
        if task.faults[fault.cause] >= ATTEMPTS[fault.cause]:
            message = f"the job is too large: {fault.message}; make it smaller, or retry it with more memory"
            self._end(task.seat, JobError(message))
            return
        doublings = min(task.faults["evicted"] + task.faults["too_large"] - 1, 20)
        pause_s = min(FIRST_PAUSE_S * 2**doublings, LONGEST_PAUSE_S)
        details = {"job": task.seat.job_id}
        memory_log.warning("a task waits %g s for memory: %s", pause_s, fault.message, extra=details)
        task.seat.pausing[task] = timer = threading.Timer(pause_s, self._resume, [task])
        timer.daemon = True
        timer.start()

    def _resume(self, task: Task) -> None:
        with self._lock:
            if task.seat.pausing.pop(task, None):
                task.share.waiting.appendleft(task)
                self._free_worker(task.share)
                self._dispatch()
