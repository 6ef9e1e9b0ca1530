import dataclasses
import weakref

import numpy as np

from spinsmith_workers.framework import rounds
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.inline import local_job
from spinsmith_workers.pool import worker
from spinsmith_workers.pool.worker import SelfClearingWorker, Worker, pack_job, pack_step, unpack_value
from tests.service.harness import until

TASK = pack_step(rounds.run_task, 0, 0, 0)


def parcels(diary, names, **fields):
    return [pack_job(local_job({"kind": "walk", "name": n, "diary": str(diary), **fields})) for n in names]


def builds(diary):
    return "".join(line.split()[1] for line in diary.read_text().splitlines() if line.startswith("build"))


def test_a_worker_builds_a_job_once_until_it_has_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "MEMORY_BYTES", 10**12)
    (a, b), one = parcels(tmp_path / "diary", "ab"), Worker()
    for parcel in a, b, a, b:
        one.execute(parcel, TASK)
    one.keep_only([b.key])
    for parcel in a, b:
        one.execute(parcel, TASK)
    assert builds(tmp_path / "diary") == "aba"


def test_the_job_that_was_used_longest_ago_goes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "MEMORY_BYTES", 10**12)
    monkeypatch.setattr(worker, "MOST_JOBS", 2)
    (a, b, c), one = parcels(tmp_path / "diary", "abc"), Worker()
    for parcel in a, b, a, c, a, b:
        one.execute(parcel, TASK)
    assert builds(tmp_path / "diary") == "abcb"


def test_a_large_job_clears_the_others_out(tmp_path):
    (a, b), one = parcels(tmp_path / "diary", "ab", memory_mb=900), Worker()
    for parcel in a, a, b, b, a:
        one.execute(parcel, TASK)
    assert builds(tmp_path / "diary") == "aba"


def address_and_flag(job):
    return job.spec.data.values.ctypes.data, job.spec.data.values.flags.writeable


def test_a_large_array_is_shared_read_only_and_a_small_one_is_copied():
    for size, shared in (worker.SHARED_BYTES // 8 + 1, True), (10, False):
        job, values = local_job({"kind": "walk"}), np.zeros(size)
        job.spec = job.spec.model_copy(update={"data": Array(values, None)})
        address, writeable = unpack_value(Worker().execute(pack_job(job), pack_step(address_and_flag)))
        assert (address == values.ctypes.data, writeable) == (shared, not shared)


def test_an_idle_worker_lets_go_of_shared_arrays(monkeypatch):
    monkeypatch.setattr(worker, "IDLE_WITH_SHARED_S", 0.05)
    monkeypatch.setattr(worker, "IDLE_S", 1000)
    job, values = local_job({"kind": "walk"}), np.zeros(worker.SHARED_BYTES // 8 + 1)
    job.spec = job.spec.model_copy(update={"data": Array(values, None)})
    parcel, held = pack_job(job), weakref.ref(values)
    SelfClearingWorker().execute(parcel, TASK, {parcel.key})
    del job, values, parcel
    until(lambda: held() is None)


def test_a_worker_of_another_release_refuses_the_job():
    parcel = dataclasses.replace(pack_job(local_job({"kind": "walk"})), release="0.0.1")
    fault = Worker().execute(parcel, TASK)
    assert fault.cause == "refused"
    assert "the service 0.0.1" in fault.message
