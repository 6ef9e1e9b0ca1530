"""Requests that arrive while the kinds of job are still being imported, and faults that are not the spec's."""

import contextlib
import importlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import nibabel
import numpy as np
import pytest

from spinsmith_workers import registry
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework import imports
from spinsmith_workers.framework.spec import Section
from tests.service.harness import until

MEETING = "import threading\nentered = threading.Barrier(2)\n"
MEET = """import contextlib, threading, meeting
with contextlib.suppress(threading.BrokenBarrierError):
    meeting.entered.wait(0.3)
"""


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Writes modules that can be imported until the test ends."""
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda **texts: [(tmp_path / f"{name}.py").write_text(text) for name, text in texts.items()]
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def test_threads_may_enter_a_library_by_different_modules(api, modules):
    modules(meeting=MEETING, front=f"{MEET}import back\nvalue = 1\n", back=f"{MEET}import front\nvalue = 2\n")
    with ThreadPoolExecutor(2) as threads:
        assert [each.value for each in threads.map(importlib.import_module, ["front", "back"])] == [1, 2]
    assert sys.modules["meeting"].entered.broken, "both threads were importing at once"


def test_an_import_may_wait_for_a_thread_that_imports(api, modules, monkeypatch):
    monkeypatch.setattr(imports, "_STALLED_S", 0.05)
    modules(
        inner="value = 3",
        outer="from concurrent.futures import ThreadPoolExecutor\n"
        "value = ThreadPoolExecutor().submit(__import__, 'inner').result(60).value",
    )
    assert importlib.import_module("outer").value == 3


def test_a_thread_may_build_a_spec_while_another_imports_one(api, modules, caplog, monkeypatch):
    monkeypatch.setattr(imports, "_STALLED_S", 2)
    head = "from spinsmith_workers.framework.spec import Section\n"
    modules(meeting=MEETING, late="", kind=f"{head}{MEET}class Part(Section): pass\nPart()\n")
    meeting = importlib.import_module("meeting")

    class Importing:
        def __get_pydantic_core_schema__(self, source, handler):
            with contextlib.suppress(threading.BrokenBarrierError):
                meeting.entered.wait(0.3)
            importlib.import_module("late")
            return handler(source)

    class Spec(Section):
        size: Annotated[int, Importing()] = 0

    with ThreadPoolExecutor(2) as threads:
        for work in [threads.submit(Spec), threads.submit(importlib.import_module, "kind")]:
            work.result()
    assert meeting.entered.broken
    assert "stalled" not in caplog.text


@pytest.mark.parametrize("fault", ["import", "assert"])
def test_a_fault_of_ours_is_not_blamed_on_the_spec(api, fault):
    spec = {"kind": "walk", "fault": fault}
    for path, body in ("jobs", spec), ("campaigns", {"base": spec, "grid": {"rounds": [-1, 1]}}):
        response = api.post(f"/v1/{path}", json=body)
        assert response.status_code == 500
        assert "a fault of its own" in response.json()["detail"]
    assert api.post("/v1/jobs", json=spec | {"rounds": -1}).status_code == 422


def test_a_library_that_cannot_be_imported_is_not_blamed_on_the_file(api, monkeypatch):
    data = {"file": api.upload("a.nii", nibabel.Nifti1Image(np.ones(3), None).to_bytes())}
    monkeypatch.setitem(sys.modules, "nibabel.nifti2", None)
    assert api.post("/v1/jobs", json={"kind": "walk", "data": data}).status_code == 500


def test_a_stored_job_that_meets_a_fault_of_ours_says_so(api, tmp_path):
    job_id = api.submit(fault="import", fault_while=str(tmp_path / "broken"), rounds=10**6, sleep_s=0.01)
    api.post(f"/v1/jobs/{job_id}/cancel")
    (tmp_path / "broken").touch()
    api.wait(api.submit())
    api.post(f"/v1/jobs/{job_id}/retry")
    assert "a fault of its own" in api.wait(job_id)["error"]


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 5])
def test_a_fresh_service_accepts_eight_kinds_at_once(processes, tmp_path, first):
    kinds = [kind for kind in registry.KINDS if kind != "walk"][first : first + 8]
    specs = [read_document(registry.example(kind).encode()) for kind in kinds]
    service, api = processes.serve("--workers", 1, "--state", tmp_path / "state")
    together = threading.Barrier(len(specs))

    def submit(spec):
        together.wait()
        return api.post("/v1/jobs", json=spec)

    with api, ThreadPoolExecutor(len(specs)) as threads:
        until(lambda: api.get("/readyz").is_success)
        assert [answer.text for answer in threads.map(submit, specs) if answer.status_code != 202] == []
    assert "stalled" not in service.log.read_text()
