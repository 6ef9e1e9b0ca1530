"""The steps of a job, with their randomness. The service spreads and stores them; it adds nothing else."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.base.randomness import stream
from spinsmith_workers.framework.artifacts import Outcome, render
from spinsmith_workers.framework.job import AnyJob, JobError


def run_task(job: AnyJob, task: object, round_index: int, task_index: int) -> Any:
    """Do one task, with a random stream that its place in the job alone decides."""
    with _refusals():
        return job.run(task, stream(job.spec.seed, round_index, task_index))


def advance(job: AnyJob, state: object, results: list[Any], round_index: int) -> Any:
    """The state after a round."""
    return job.advance(state, results, stream(job.spec.seed, round_index))


def finish(job: AnyJob, state: object, warnings: Sequence[str] = ()) -> Outcome:
    """The metrics and files of a job that has no tasks left, with any `warnings` about how it was run."""
    with _refusals():
        report = job.report(state)
    return render(job.spec, replace(report, warnings=[*report.warnings, *warnings]), job.guide)


@contextlib.contextmanager
def _refusals() -> Iterator[None]:
    """What a kernel refuses only once it computes ends the job, and is not tried again."""
    try:
        yield
    except FieldError as error:
        raise JobError(f"{error.field}: {error}") from None
