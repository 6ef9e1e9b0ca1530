"""A job from start to end in this thread, with no service: for tests and benchmarks of a job kind."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.artifacts import Outcome
from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.registry import parse_job

_MOST_COPIED_BYTES = 64 * 10**6
"""The service would keep such arrays by reference. Copying them in every round takes longer than the job."""


def local_job(document: object, folder: Path = Path()) -> AnyJob:
    """The job of a spec whose files lie relative to `folder`."""
    return parse_job(document, lambda name: (folder / name).read_bytes())


def final_state(job: AnyJob, stored: bytes | None = None, round_index: int = 0) -> Any:
    """Run all rounds, or those after a checkpoint. A small state passes through its stored form, as in the service."""
    state, is_small = job.start() if stored is None else checkpoint.decode(job, stored), True
    with threadpool_limits(1):
        while True:
            if is_small:
                state = checkpoint.decode(job, stored := checkpoint.encode(job, state))
                is_small = not job.by_reference or len(stored) < _MOST_COPIED_BYTES
            if not (tasks := job.tasks(state)):
                return state
            results = [rounds.run_task(job, task, round_index, index) for index, task in enumerate(tasks)]
            state = rounds.advance(job, state, results, round_index)
            round_index += 1


def run_inline(document: object, folder: Path = Path()) -> Outcome:
    """The outcome of a spec."""
    job = local_job(document, folder)
    state = final_state(job)
    with threadpool_limits(1):
        return rounds.finish(job, state)
