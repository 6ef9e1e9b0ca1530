"""If the list of kernels is out of date, `python -m tests.workers.pool.kernel_samples` writes it anew."""

import contextlib
import importlib
import inspect
import json
import os
import pkgutil
import socket
import sys
import time

import psutil
import pytest

import spinsmith_kernels
from spinsmith_kernels.base.ahead import call_of, kernel_of
from spinsmith_kernels.base.jit import Kernel
from spinsmith_workers.pool import compiling

LISTED = json.loads(compiling.CALLS.read_text())
CALLS = [call for calls in LISTED.values() for call in calls]
LIBRARY_ONLY = [["pulse.bloch.panels:_multiply_adjoint"]]


def test_each_listed_call_fits_its_kernel():
    for call in CALLS:
        kernel, signature = kernel_of(call)
        inspect.signature(kernel.py_func).bind(*signature)
        assert call_of(kernel, signature) == call


def reached_from(function):
    """The compiled function, and all that it calls."""
    names, known = function.py_func.__code__.co_names, function.py_func.__globals__
    named = [known[name] for name in names if name in known]
    named += [
        getattr(each, name, None)
        for each in named
        if inspect.ismodule(each)
        for name in names
        if name in vars(each)
    ]
    return {function}.union(*(reached_from(each) for each in named if hasattr(each, "py_func")))


def test_every_kernel_is_listed_or_is_called_by_one_that_is():
    found = pkgutil.walk_packages(spinsmith_kernels.__path__, "spinsmith_kernels.")
    modules = [importlib.import_module(each.name) for each in found]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Kernel)}
    reached = set().union(*(reached_from(kernel_of(call)[0]) for call in [*CALLS, *LIBRARY_ONLY]))
    assert not {call_of(each, ())[0] for each in kernels - reached}


@pytest.mark.slow
def test_the_list_has_the_calls_that_jobs_make(tmp_path):
    from tests.workers.pool.kernel_samples import calls_by_kind

    made = [(kind, call) for kind, calls in calls_by_kind(tmp_path).items() for call in calls]
    assert len(made) > len(CALLS) / 2
    assert not [(kind, call) for kind, call in made if call not in LISTED.get(kind, [])]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def compilers(parent):
    found = []
    for child in parent.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] if compiling._BACKGROUND in child.cmdline() else []
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(("command", "end"), [("serve", "terminate"), ("node", "kill")])
def test_a_service_and_a_node_compile_at_the_lowest_priority_until_they_end(tmp_path, command, end):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "RAY_AUTH_TOKEN": "a secret"}
    del variables[compiling._NOT_AHEAD]
    with socket.socket() as no_head:
        no_head.bind(("127.0.0.1", 0))
        options, count = {
            "serve": (["--port", "0", "--state", tmp_path / "state", "--workers", "1"], 1),
            "node": (["--ray", f"127.0.0.1:{no_head.getsockname()[1]}", "--workers", "2"], 2),
        }[command]
        with psutil.Popen([sys.executable, "-m", "spinsmith", command, *options], env=variables) as parent:
            try:
                wait_until(lambda: any((tmp_path / "cache").rglob("*.nbc")))
                helpers = compilers(parent)
                assert [each.nice() for each in helpers] == [19] * count
            finally:
                getattr(parent, end)()
    wait_until(lambda: all(map(has_ended, helpers)))
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) < len(LISTED["sequence-design"])


def test_a_run_starts_helpers_only_once_a_worker_compiles(tmp_path, monkeypatch):
    events = []

    @contextlib.contextmanager
    def ahead(*arguments):
        events.append(arguments)
        yield
        events.append("stopped")

    monkeypatch.setattr(compiling, "compiling_ahead", ahead)
    with compiling.on_compiling(tmp_path, lambda: events.append("told"), "shim-design", 3):
        time.sleep(3 * compiling._POLL_S)
        assert not events
        (tmp_path / "compiling").touch()
        wait_until(lambda: len(events) == 2)
    assert events == ["told", (3, ["shim-design"]), "stopped"]
