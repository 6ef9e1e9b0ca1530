"""The steps of a job, with their randomness. The service spreads and stores them; it adds nothing else."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from spinsmith_kernels.base.cores import using_cores
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.base.randomness import stream
from spinsmith_workers.formats import depot
from spinsmith_workers.framework.artifacts import Outcome, render
from spinsmith_workers.framework.job import AnyJob, JobError
from spinsmith_workers.framework.loan import NO_LOAN, CoreLoan
from spinsmith_workers.framework.stored import fetched, put_away

NO_ROOM = (
    "the service's disk has no room for the job's arrays; free some, or delete finished jobs, then retry"
)


def run_task(job: AnyJob, task: object, round_index: int, task_index: int, loan: CoreLoan = NO_LOAN) -> Any:
    """Do one task, with a random stream that its place in the job alone decides. The `loan` changes only its time."""
    rng, known = stream(job.spec.seed, round_index, task_index), dict[int, Any]()
    with _refusals(), depot.using(depot.current.get(), round_index), using_cores(loan.cores_now):
        return put_away(job.run(fetched(task, known), rng), known) if job.by_reference else job.run(task, rng)


def advance(job: AnyJob, state: object, results: list[Any], round_index: int) -> Any:
    """The state after a round."""
    return job.advance(state, results, stream(job.spec.seed, round_index))


def finish(
    job: AnyJob, state: object, warnings: Sequence[str] = (), round_index: int = 0, loan: CoreLoan = NO_LOAN
) -> Outcome:
    """The metrics and files of a job that has no tasks left, with any `warnings` about how it was run."""
    with _refusals(), depot.using(depot.current.get(), round_index), using_cores(loan.cores_now):
        report = job.report(state)
        return render(job.spec, replace(report, warnings=[*report.warnings, *warnings]), job.guide)


@contextlib.contextmanager
def _refusals() -> Iterator[None]:
    """What a kernel refuses only once it computes ends the job, and is not tried again."""
    try:
        yield
    except FieldError as error:
        raise JobError(f"{error.field}: {error}") from None
    except depot.DepotFullError:
        raise JobError(NO_ROOM) from None
