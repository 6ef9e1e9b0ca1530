"""A job's arrays go when it ends, without waiting for the garbage collector."""

import gc
import weakref

import pytest

from spinsmith_workers.framework.arrays import Holds
from tests.service.harness import until


@pytest.fixture
def arrays(monkeypatch):
    """Those of the specs that are still in memory."""
    found, convert = weakref.WeakValueDictionary(), Holds._convert

    def note(*arguments):
        values = convert(*arguments)
        found[id(values)] = values
        return values

    monkeypatch.setattr(Holds, "_convert", note)
    gc.disable()
    yield found
    gc.enable()


@pytest.mark.parametrize("fields", [{}, {"fault": "refuse"}, {"rounds": 10**6, "sleep_s": 0.01}])
def test_no_array_outlives_its_job(api, arrays, fields):
    job_id = api.submit(data=[1, 2, 3], **fields)
    if "rounds" in fields:
        api.wait_for_rounds(job_id)
        assert arrays
        api.post(f"/v1/jobs/{job_id}/cancel")
    api.wait(job_id)
    until(lambda: not arrays, 10)


@pytest.mark.parametrize("fields", [{"memory_mb": 10**6}, {"scanner": {"channel_order": [1, 1]}}])
def test_no_array_outlives_its_refusal(api, arrays, fields):
    spec = {"kind": "walk", "data": [1, 2]} | fields
    assert api.post("/v1/jobs", json=spec).status_code == 422
    assert api.post("/v1/campaigns", json={"base": spec, "seeds": [0, 1]}).status_code == 422
    until(lambda: not arrays, 10)


def test_nor_one_that_its_kind_refuses(api, arrays):
    assert api.post("/v1/jobs", json={"kind": "shim-design", "b1": [[0], [0]]}).status_code == 422
    until(lambda: not arrays, 10)
