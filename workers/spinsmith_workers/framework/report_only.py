"""A kind of job that only writes a file, such as an export."""

from dataclasses import dataclass

import numpy as np

from spinsmith_workers.framework.job import Job, Progress, SpecT


@dataclass(frozen=True)
class Unstarted:
    """The only state of a job that has nothing to search for."""


class ReportOnlyJob(Job[SpecT, Unstarted, None, None]):
    """A job with no rounds: all its work is in its report."""

    state_type = Unstarted

    def start(self) -> Unstarted:
        return Unstarted()

    def tasks(self, state: Unstarted) -> list[None]:
        return []

    def run(self, task: None, rng: np.random.Generator) -> None:
        """There are no tasks."""

    def advance(self, state: Unstarted, results: list[None], rng: np.random.Generator) -> Unstarted:
        return state

    def progress(self, state: Unstarted) -> Progress:
        return Progress(1, 1)
