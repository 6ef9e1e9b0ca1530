"""A job's tasks, recorded on one core, and a simulated cluster that replays their times under the real service."""

import heapq
import itertools
import pickle
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import reference
from spinsmith.packer import Packer
from spinsmith_kernels.mrf import standard_schedule
from spinsmith_kernels.mrf.design.sequence_search import Searched
from spinsmith_service.service import Service
from spinsmith_service.settings import load_settings
from spinsmith_workers.framework import artifacts, rounds
from spinsmith_workers.inline import local_job
from spinsmith_workers.pool.interface import MOST_RELAYS, TASKS_PER_PROCESS, Node, Parcel, Reply
from spinsmith_workers.pool.worker import import_for_reports

PROCESS_S, NODE_S = 1.7e-3, 0.7e-3
"""For each task: all the processor time of the process that submits it, and that of its Ray node (service.py)."""
FORK_S = 0.03
"""What a fork of a worker takes, with the pages that it then copies."""
MACHINE_CORES = 16


@dataclass(frozen=True)
class Done:
    task: Any
    seconds: float
    result: Any


@dataclass(frozen=True)
class Recording:
    """The tasks of each round, the report, and what a worker does once before its first task of the search."""

    rounds: list[list[Done]]
    report: Done
    pictures_s: list[float]
    """The part of the report's time that saving each picture takes."""
    set_up_s: float

    def report_on(self, cores: int) -> Done:
        """With the pictures shared among so many cores, as `in_forks` shares them."""
        shares = min(cores, len(self.pictures_s))
        longest = max(sum(self.pictures_s[share::shares]) for share in range(shares))
        saved = sum(self.pictures_s) - longest - FORK_S * (shares - 1)
        return replace(self.report, seconds=self.report.seconds - saved)


def _timed(task: Any, work: Callable[[], Any]) -> Done:
    started, result = time.process_time(), work()
    return Done(task, time.process_time() - started, result)


def set_up_seconds(spec: dict[str, Any]) -> float:
    """A worker's first evaluation, for which it images the phantom."""
    problem = local_job(spec, reference.CASES).search
    return _timed(
        None, lambda: problem.objective.fast_cost(standard_schedule(problem.problem.pulses))
    ).seconds


@threadpool_limits.wrap(1)
def record(spec: dict[str, Any]) -> Recording:
    """Run a sequence design. After the search, each task is timed as on a worker that has kept nothing."""
    job = local_job(spec, reference.CASES)
    state, found = job.start(), []
    first = job.tasks(state)[0]
    rounds.run_task(job, first, 0, 0)  # It loads the kernels.
    while tasks := job.tasks(state):
        done = []
        for place, task in enumerate(tasks):
            own = job if type(task) is type(first) else type(job)(job.spec)
            done.append(_timed(task, lambda o=own, t=task, p=place: rounds.run_task(o, t, len(found), p)))
        state = rounds.advance(job, state, [each.result for each in done], len(found))
        found.append(done)
    pictures_s = []

    def in_turn(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        done = [_timed(None, partial(function, item)) for item in items]
        pictures_s.extend(each.seconds for each in done)
        return [each.result for each in done]

    import_for_reports()  # A service's workers do so before the first job.
    with mock.patch.object(artifacts, "in_forks", in_turn):
        report = _timed(None, lambda: rounds.finish(job, state))
    return Recording(found, report, pictures_s, set_up_seconds(spec))


Answer = Callable[[Any, int, int], Done]


def as_recorded(recording: Recording) -> Answer:
    """For the recorded spec itself."""
    return lambda task, index, place: recording.rounds[index][place]


def resampled(recording: Recording, spec: dict[str, Any]) -> Answer:
    """For a wider or longer spec. Each task takes the time of a recorded one of its rung, in proportion to its size.

    The results stand in for the right ones, so the costs mean nothing.
    """
    by_rung: dict[Any, list[Done]] = {}
    for done in itertools.chain(*recording.rounds):
        by_rung.setdefault(getattr(done.task, "rung", None), []).append(done)
    rng, rungs = np.random.default_rng(0), local_job(spec, reference.CASES).search._optimiser[0]._rungs

    def answer(task: Any, index: int, place: int) -> Done:
        if not hasattr(task, "rung"):
            return _rescored(task, next(done for done in by_rung[None] if done.task.case == task.case))
        done = by_rung[task.rung][rng.integers(len(by_rung[task.rung]))]
        trial = type(task)(task.rung, task.index, done.result.task.point)
        quota = rungs[task.rung].quota
        return Done(
            task, done.seconds * quota / done.result.spent, Searched(trial, quota * 0.999, done.result.best)
        )

    return answer


def _rescored(task: Any, done: Done) -> Done:
    return Done(task, done.seconds, [replace(done.result[0], name=name) for name in task.schedules])


class SimulatedPool:
    """Each task waits its turn at a submitting process and at the service's node, and then sleeps for its time."""

    name = "simulated"

    def __init__(self, workers: int, recording: Recording, answer: Answer, slow: int) -> None:
        """`slow` workers take five times as long. `work_s` adds up the tasks, each once and without set-up."""
        self._workers, self._recording, self._answer, self._slow = workers, recording, answer, slow
        self._idle, self._warm, self._free_at = list(range(workers)), set[int](), [0.0] * (1 + MOST_RELAYS)
        self._node_free_at, self._numbers = 0.0, itertools.count()
        self._due: list[tuple[float, int, int, bytes, Callable[[Reply], None]]] = []
        self._changed = threading.Condition()
        self.work_s = 0.0
        self._counted: set[tuple[int, ...]] = set()

    def start(self, on_change: Callable[[], None]) -> None:
        threading.Thread(target=self._reply, daemon=True).start()

    def nodes(self) -> list[Node]:
        firsts = range(0, self._workers, MACHINE_CORES)
        return [Node(str(first), "", True, min(self._workers - first, MACHINE_CORES), 0) for first in firsts]

    def submit(self, parcel: Parcel, step: bytes, on_reply: Callable[[Reply], None]) -> None:
        function, (*arguments, loan) = pickle.loads(step)
        done = (
            self._recording.report_on(loan.share) if function is rounds.finish else self._answer(*arguments)
        )
        with self._changed:
            worker, seconds = self._idle.pop(), done.seconds
            if (place := tuple(arguments[1:] if done.task else ())) not in self._counted:
                self._counted.add(place)
                self.work_s += seconds
            if isinstance(done.result, Searched) and worker not in self._warm:
                self._warm.add(worker)
                seconds += self._recording.set_up_s
            process = int(np.argmin(self._free_at[: 1 + len(self._due) // TASKS_PER_PROCESS]))
            self._free_at[process] = max(self._free_at[process], time.monotonic()) + PROCESS_S
            self._node_free_at = max(self._node_free_at, time.monotonic()) + NODE_S
            end = max(self._free_at[process], self._node_free_at) + seconds * (
                5 if worker < self._slow else 1
            )
            heapq.heappush(self._due, (end, next(self._numbers), worker, pickle.dumps(done.result), on_reply))
            self._changed.notify()

    def _reply(self) -> None:
        while True:
            with self._changed:
                while not self._due or self._due[0][0] > time.monotonic():
                    self._changed.wait(self._due[0][0] - time.monotonic() if self._due else None)
                _, _, worker, reply, on_reply = heapq.heappop(self._due)
                self._idle.append(worker)
            on_reply(reply)

    def forget(self, parcel: Parcel) -> None: ...
    def warm_up(self) -> None: ...
    def close(self) -> None: ...


def _upload(service: Service, name: str, content: BinaryIO) -> str:
    with service.folder.new_upload() as draft:
        draft.write(content.read())
        service.housekeeper.keep_upload(draft.digest, draft.stream)
    return f"{draft.digest}/{name}"


def replay(spec: dict[str, Any], pool: SimulatedPool) -> tuple[float, np.ndarray]:
    """The job's wall time on a running service, and rows of the time and the best cost after each round."""
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Service(load_settings(state=Path(folder)), print, pool=pool)) as service,
    ):
        job_id = service.submit_job(Packer(reference.CASES, partial(_upload, service)).pack(spec)).id
        while (job := service.store.job(job_id)).state in ("queued", "running"):
            time.sleep(0.05)
        assert job.state == "succeeded", job.error
        return job.elapsed_s, np.array(
            [(p.elapsed_s, p.best) for p in service.store.history(job_id, 0, 10**6) if p.best]
        )
