"""Fair sharing, with a pool whose tasks end when the test says so."""

from collections import Counter

import pytest

from spinsmith_service import dispatcher as module
from spinsmith_service.dispatcher import Dispatcher, StoppedError
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.pool.interface import Fault, Node, Parcel
from tests.service.harness import until


class HandPool:
    cpu = None

    def __init__(self, workers):
        self.workers, self.running, self.now = workers, [], 0.0
        self.dispatcher = Dispatcher(self, None, lambda: None)
        self.dispatcher.resize()

    def nodes(self):
        return [Node("node", "127.0.0.1", True, self.workers, 0, self.cpu)]

    def submit(self, parcel, step, on_reply):
        self.running.append((step, on_reply))

    def forget(self, parcel):
        pass

    def begin(self, name, count, share=None):
        seat = self.dispatcher.join(name, share or name, Parcel(0, b"", [], 0, ""))
        self.dispatcher.begin(seat, [b"%s %d" % (name.encode(), i) for i in range(count)])
        return seat

    def end(self, index=0, reply=None):
        step, on_reply = self.running.pop(index)
        on_reply(reply or step)

    def owners(self):
        return Counter(step.split()[0].decode() for step, _ in self.running)


def test_replies_come_in_task_order_whichever_ends_first():
    pool = HandPool(3)
    seat = pool.begin("a", 3)
    for index in 2, 0, 0:
        pool.end(index)
    assert pool.dispatcher.wait(seat) == [b"a 0", b"a 1", b"a 2"]


def test_a_campaign_of_many_jobs_gets_the_share_of_one():
    pool = HandPool(4)
    for _ in range(10):
        pool.begin("member", 50, share="campaign")
    pool.begin("lone", 50)
    pool.end()
    assert pool.owners() == {"member": 3, "lone": 1}
    for _ in range(20):
        pool.end()
    assert pool.owners() == {"member": 2, "lone": 2}


def test_short_rounds_do_not_each_wait_for_a_long_task(monkeypatch):
    pool, clock = HandPool(1), [module.time.monotonic() + 100]
    monkeypatch.setattr(module.time, "monotonic", lambda: clock[0])
    pool.begin("long", 100)
    short = pool.begin("short", 1)
    turns = []
    for _ in range(42):
        turns += pool.owners()
        clock[0] += 2 if turns[-1] == "long" else 0.1
        pool.end()
        if turns[-1] == "short":
            pool.dispatcher.begin(short, [b"short 0"])
    # Tasks of 2 s and 0.1 s share the time equally at about 1 to 20.
    assert 2 <= turns.count("long") <= 3


def test_workers_that_join_get_tasks_at_once():
    pool = HandPool(0)
    pool.begin("a", 5)
    assert not pool.running
    pool.workers = 3
    pool.dispatcher.resize()
    assert len(pool.running) == 3


def test_a_task_whose_worker_dies_is_tried_again_but_not_for_ever():
    pool = HandPool(1)
    seat = pool.begin("a", 2)
    pool.end(reply=Fault("died", "lost"))
    assert pool.running[0][0] == b"a 0"
    pool.end()
    for _ in range(6):
        pool.end(reply=Fault("died", "segmentation fault"))
    with pytest.raises(JobError, match="6 times: segmentation fault"):
        pool.dispatcher.wait(seat)
    assert (pool.running, pool.dispatcher.busy) == ([], 0)


def test_a_job_that_leaves_frees_its_workers_and_its_waiting_tasks():
    pool = HandPool(2)
    seat, between_rounds = pool.begin("a", 9), pool.begin("b", 1)
    pool.dispatcher.leave(seat)
    while pool.running:
        pool.end()
    pool.dispatcher.leave(between_rounds)
    assert (pool.dispatcher.busy, pool.dispatcher.totals["done"]) == (0, 1)
    with pytest.raises(StoppedError):
        pool.dispatcher.wait(seat)


def test_a_task_waits_for_memory_without_end_and_no_other_takes_its_place(monkeypatch):
    monkeypatch.setattr(module, "LONGEST_PAUSE_S", 0.001)
    pool = HandPool(1)
    seat = pool.begin("a", 2)
    for _ in range(20):
        pool.end(reply=Fault("evicted", "others hold it"))
        assert until(lambda: pool.running, every_s=0.001)[0][0] == b"a 0"
    monkeypatch.setattr(module, "LONGEST_PAUSE_S", 1000)
    pool.end(reply=Fault("evicted", "others hold it"))
    assert (pool.running, pool.dispatcher.busy, seat.error) == ([], 1, None)
    pool.dispatcher.leave(seat)
    assert pool.dispatcher.busy == 0


def test_a_pool_of_mixed_processors_is_told_once(caplog):
    pool = HandPool(1)
    assert module.mixed_pool_warning(pool.begin("a", 1).cpus) is None
    pool.cpu, pool.workers = "another", 2
    pool.dispatcher.resize()
    pool.dispatcher.resize()
    assert caplog.text.count("mixes types of processor") == 1
    assert "another" in module.mixed_pool_warning(pool.begin("b", 1).cpus)


@pytest.fixture
def late_round(monkeypatch):
    """Eleven tasks have ended after a second, and the first is still running."""
    pool, clock = HandPool(12), [module.time.monotonic() + 100]
    monkeypatch.setattr(module.time, "monotonic", lambda: clock[0])
    seat = pool.begin("a", 12)
    clock[0] += 1
    for _ in range(11):
        pool.end(1)
    pool.dispatcher.overtake(seat)
    assert len(pool.running) == 1
    clock[0] += 1
    for _ in range(2):
        pool.dispatcher.overtake(seat)
    assert [step for step, _ in pool.running] == [b"a 0", b"a 0"]
    return pool, seat


def test_a_late_task_is_run_again_and_its_first_run_cannot_spoil_the_next_round(late_round):
    pool, seat = late_round
    pool.end(1)
    assert pool.dispatcher.wait(seat) == [b"a %d" % index for index in range(12)]
    pool.dispatcher.begin(seat, [b"next"])
    pool.end(0)
    assert not seat.ready.is_set()
    pool.end(0)
    assert pool.dispatcher.wait(seat) == [b"next"]
    pool.dispatcher.leave(seat)
    assert pool.dispatcher.busy == 0


def test_a_task_is_tried_anew_only_when_both_its_runs_have_failed(late_round):
    pool, seat = late_round
    pool.end(reply=Fault("died", "lost"))
    assert len(pool.running) == 1
    pool.end(reply=Fault("died", "lost"))
    pool.end()
    assert pool.dispatcher.wait(seat)[0] == b"a 0"
