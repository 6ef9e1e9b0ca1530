"""The steps of a job, with their randomness. The service spreads and stores them; it adds nothing else."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_workers.framework.artifacts import Outcome, render
from spinsmith_workers.framework.job import AnyJob


def run_task(job: AnyJob, task: object, round_index: int, task_index: int) -> Any:
    """Do one task, with a random stream that its place in the job alone decides."""
    return job.run(task, _generator(job, round_index, task_index))


def advance(job: AnyJob, state: object, results: list[Any], round_index: int) -> Any:
    """The state after a round."""
    return job.advance(state, results, _generator(job, round_index))


def finish(job: AnyJob, state: object, warnings: Sequence[str] = ()) -> Outcome:
    """The metrics and files of a job that has no tasks left, with any `warnings` about how it was run."""
    report = job.report(state)
    return render(job.spec, replace(report, warnings=[*report.warnings, *warnings]), job.guide)


def _generator(job: AnyJob, *place: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(job.spec.seed, spawn_key=place))
