"""How the server reads what is submitted."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from spinsmith.http import inputs
from spinsmith_workers.framework import arrays


def test_light_requests_do_not_wait_for_heavy_ones_which_take_turns(api, monkeypatch):
    monkeypatch.setattr(inputs, "_LIGHT_BYTES", 10**5)
    np.save(stream := io.BytesIO(), np.ones(10**4))
    heavy = {"kind": "walk", "data": {"file": api.upload("data.npy", stream.getvalue())}}
    read_array, reading, go_on = arrays.read_array, threading.Semaphore(0), threading.Event()

    def read_slowly(*arguments, **options):
        values = read_array(*arguments, **options)
        reading.release()
        go_on.wait(120)
        return values

    monkeypatch.setattr(arrays, "read_array", read_slowly)
    with ThreadPoolExecutor(6) as threads:
        submitted = [threads.submit(api.submit, heavy) for _ in range(6)]
        try:
            assert reading.acquire(timeout=120)
            assert api.wait(api.submit())["state"] == "succeeded"
            assert not reading.acquire(blocking=False)
        finally:
            go_on.set()
    assert [api.wait(job.result())["metrics"]["sum"] for job in submitted] == [10**4] * 6


def test_a_name_may_be_a_number_and_one_cut_by_a_comment_warns(api):
    assert api.job(api.submit(name=20261214))["name"] == "20261214"
    job = api.post("/v1/jobs", content="kind: walk\nname: Volunteer #12\n").json()
    assert job["name"] == "Volunteer"
    assert "'#12'" in job["warnings"][0]
