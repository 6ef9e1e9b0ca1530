"""Tasks that begin before their round, on a pool whose tasks end when the test says so."""

import pickle

import pytest

from spinsmith_service.foresight import Foresight
from spinsmith_workers.inline import local_job
from spinsmith_workers.pool.interface import Fault, Parcel
from tests.service.test_dispatcher import HandPool


class Chains:
    """In each round, a member's task is its result of the round before. A result is its task and a plus sign."""

    def __init__(self, workers, members, guess=lambda result: result):
        self.pool, self.members = HandPool(workers), members
        self.seat = self.pool.dispatcher.join("job", "job", Parcel(0, b"", [], 0, ""))
        job = local_job({"kind": "walk"})
        job.foresee = lambda _, known: {(at + 1, n): guess(each) for (at, n), each in sorted(known.items())}
        self.foresight, self.index = Foresight(job, self.pool.dispatcher, self.seat), -1
        self.begin()

    def begin(self):
        self.index += 1
        self.pool.dispatcher.begin(self.seat, self.foresight.steps(self.members, self.index))

    def running(self):
        """Each task with its round, its number and its share of cores."""
        return [
            (*each[:3], each[3].share) for each in (pickle.loads(step)[1] for step, _ in self.pool.running)
        ]

    def end(self, task, fault=None):
        self.pool.end([each[0] for each in self.running()].index(task), fault or pickle.dumps(f"{task}+"))
        if not self.seat.ready.is_set():
            self.foresight.look_ahead(None, self.index)

    def advance(self):
        assert self.seat.ready.is_set()
        self.members = [pickle.loads(reply) for reply in self.pool.dispatcher.wait(self.seat)]
        self.begin()


def test_a_quick_member_goes_on_while_a_slow_one_holds_the_round_and_nothing_runs_twice():
    chains = Chains(2, ["a", "b"])
    chains.end("a")
    chains.end("a+")
    assert chains.running() == [("b", 0, 1, 1), ("a++", 2, 0, 1)]
    chains.end("b")
    chains.advance()
    chains.end("b+")
    chains.advance()
    assert chains.members == ["a++", "b++"]
    assert chains.running() == [("a++", 2, 0, 1), ("b++", 2, 1, 1)]
    assert chains.pool.dispatcher.totals["done"] == 4


def test_a_wrong_guess_changes_no_result():
    chains = Chains(2, ["a", "b"], guess=str.upper)
    for task in "a", "A+", "b":
        chains.end(task)
    chains.advance()
    for task in "A++", "a+", "b+":
        chains.end(task)
    chains.advance()
    assert chains.members == ["a++", "b++"]


@pytest.mark.parametrize("cause", ["refused", "raised", "died", "too_large"])
def test_an_early_tasks_fault_does_not_count_and_the_task_runs_in_its_round(cause):
    chains = Chains(2, ["a", "b"])
    chains.end("a")
    chains.end("a+", Fault(cause, "too soon"))
    chains.end("b")
    chains.advance()
    assert [each[0] for each in chains.running()] == ["a+", "b+"]


def test_nothing_begins_early_while_another_job_has_work():
    chains = Chains(2, ["a", "b"])
    chains.pool.begin("other", 1)
    chains.end("a")
    assert [step for step, _ in chains.pool.running][1:] == [b"other 0"]


@pytest.mark.parametrize(("members", "cores"), [("a", 6), ("ab", 3), ("abcd", 1), ("abcdefg", 1)])
def test_a_narrow_rounds_tasks_share_the_idle_cores(members, cores):
    assert {each[3] for each in Chains(6, list(members)).running()} == {cores}
