"""Gives idle workers the tasks of a job's later rounds, so that they need not wait for this round's slowest.

A task's result depends only on the task and on its place in the job. So a result that was made early is used if that
very task turns up in that place, and is dropped otherwise. A wrong guess costs time, and never changes a result.
"""

from typing import Any

from spinsmith_service.dispatcher import Dispatcher, Seat, Task
from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.job import AnyJob, Place
from spinsmith_workers.pool.worker import pack_step, unpack_value


class Foresight:
    """Of one job. Its places count rounds from the job's first."""

    def __init__(self, job: AnyJob, dispatcher: Dispatcher, seat: Seat) -> None:
        self._job, self._dispatcher, self._seat = job, dispatcher, seat
        self._early: dict[Place, tuple[object, Task]] = {}
        self._results: dict[Place, Any] = {}
        self._seen: tuple[int, int] | None = None
        """The round and the number of results with which all that could begin did so."""

    def steps(self, tasks: list[Any], index: int) -> list[bytes | Task]:
        """Those of a round, with any that have begun in their places."""
        loan, steps = self._dispatcher.loan_for(self._seat, len(tasks)), list[bytes | Task]()
        for number, task in enumerate(tasks):
            early = self._early.get((index, number))
            if early and checkpoint.are_equal(early[0], task):
                steps.append(early[1])
            else:
                self._results.pop((index, number), None)
                steps.append(pack_step(rounds.run_task, task, index, number, loan))
        self._early = {place: each for place, each in self._early.items() if place[0] > index}
        self._results = {place: each for place, each in self._results.items() if place[0] >= index}
        return steps

    def look_ahead(self, state: object, index: int) -> None:
        """Begin what the job foresees from the results so far, while workers are idle."""
        if self._dispatcher.busy >= self._dispatcher.workers:
            return
        replies = {(index, number): reply for number, reply in enumerate(self._seat.replies)}
        replies |= {place: each.reply or b"" for place, (_, each) in self._early.items()}
        for place, reply in replies.items():
            if reply and place not in self._results:
                self._results[place] = unpack_value(reply)
        if self._seen == (seen := (index, len(self._results))):
            return
        known = {(at - index, number): result for (at, number), result in self._results.items()}
        foreseen = {(index + ahead, n): task for (ahead, n), task in self._job.foresee(state, known).items()}
        fresh = {place: task for place, task in foreseen.items() if place not in self._early}
        loan = self._dispatcher.loan_for(self._seat, len(fresh))
        for place, task in fresh.items():
            begun = self._dispatcher.begin_early(self._seat, pack_step(rounds.run_task, task, *place, loan))
            if begun is None:
                return
            self._early[place] = task, begun
        self._seen = seen
