"""More tasks at once than one process submits, on a private Ray."""

import contextlib
import queue
from dataclasses import replace

import numpy as np
import psutil
import pytest

from spinsmith_workers.inline import local_job
from spinsmith_workers.pool.interface import Fault
from spinsmith_workers.pool.on_ray import RayPool
from spinsmith_workers.pool.worker import pack_job, pack_step, unpack_value
from tests.service.harness import kill, until

TASKS = 150


def relays():
    found = []
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [process] * " ".join(process.cmdline()).startswith("ray::relay")
    return found


@pytest.mark.slow
def test_each_task_gets_one_reply_through_relays_and_when_they_die():
    parcel = pack_job(local_job({"kind": "shim-design", "simulated_head": {"size": 8}}))
    with contextlib.closing(RayPool(None, 2, print)) as pool:
        pool.start(lambda: None)
        until(pool.nodes)

        def burst(then=lambda: None):
            replies = queue.SimpleQueue()
            for index in range(TASKS):
                pool.submit(
                    parcel,
                    pack_step(getattr, "missing", index),
                    lambda reply, i=index: replies.put((i, reply)),
                )
            then()
            found = dict(replies.get(timeout=120) for _ in range(TASKS))
            assert len(found) == TASKS
            assert all(unpack_value(reply) == i for i, reply in found.items() if not isinstance(reply, Fault))
            return [reply.message for reply in found.values() if isinstance(reply, Fault)]

        assert not burst()
        first = until(relays)
        assert not burst()

        def kill_once_fed():
            """No relay gets a large job. The reply to its task shows that the driver has handed out all before it."""
            large = replace(parcel, key=parcel.key + 1, buffers=[np.zeros(3 * 10**7, np.uint8)])
            pool.submit(large, pack_step(getattr, "missing", 0), (done := queue.SimpleQueue()).put)
            done.get(timeout=120)
            kill(*relays())

        for process in relays():
            process.suspend()
        assert set(burst(kill_once_fed)) == {"its relay was lost"}
        assert not burst()
        assert until(relays)[0] not in first
