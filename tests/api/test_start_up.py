"""What `spinsmith run` does and leaves out before its job begins."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from spinsmith.cli import pool_choice, private_run
from spinsmith.serving import server
from spinsmith_workers.pool import processes

SHIM = {"kind": "shim-design", "simulated_head": {"size": 16}, "starts": 2}
LONG_SHIM = SHIM | {"simulated_head": {"size": 64}, "starts": 100_000}
LISTING = (
    "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from spinsmith.cli import main; main()"
)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--workers", "2"]])
def test_only_the_first_run_compiles_and_says_so(tmp_path, options):
    (tmp_path / "shim.json").write_text(json.dumps(SHIM))
    command, variables = (
        [sys.executable, "-c", LISTING, "run", "shim.json"],
        os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
    )
    first, second = (
        subprocess.run(
            command + each, cwd=tmp_path, env=variables, capture_output=True, text=True, check=True
        )
        for each in (options, ["--workers", "1"])  # The second lists its worker's imports too.
    )
    assert first.stderr.count("Compiling the kernels") == 1
    assert "Compiling" not in second.stderr
    needless = {
        "scipy.optimize",
        "scipy.linalg",
        "scipy.sparse",
        "numba.np.arrayobj",
        "pypulseq",
        "spinsmith.dashboard",
    }
    assert not needless & set(second.stdout.split())


@pytest.mark.parametrize(
    ("document", "stated", "can_fork", "used"),
    [
        (SHIM, None, True, (4, "processes")),
        (SHIM, None, False, (1, None)),
        (SHIM, 1, True, (1, None)),
        (SHIM, 2, True, (2, None)),
        (LONG_SHIM, None, True, (None, None)),
        ({"base": SHIM, "seeds": [0, 1]}, None, True, (4, "processes")),
        ({"base": SHIM, "seeds": list(range(1000))}, None, True, (None, None)),
        ({"base": SHIM, "seeds": "none"}, None, True, (None, None)),
    ],
)
def test_ray_is_started_only_if_it_is_asked_for_or_the_work_is_long(
    tmp_path, monkeypatch, document, stated, can_fork, used
):
    def embedded(state, workers, with_dashboard, saved, pool):
        raise LookupError(workers, pool and pool.name)

    monkeypatch.setattr(server, "embedded", embedded)
    monkeypatch.setattr(pool_choice, "available_cores", lambda: 4)
    monkeypatch.setattr(pool_choice, "memory_bytes", lambda: 16 * 10**9)
    monkeypatch.setattr(processes, "can_fork", lambda: can_fork)
    monkeypatch.setattr(processes, "ProcessPool", lambda _: SimpleNamespace(name="processes", close=list))
    with pytest.raises(LookupError) as asked:
        private_run.run_privately(document, tmp_path, tmp_path / "out", stated, False)
    assert asked.value.args == used


def test_no_more_processes_run_than_fit_into_the_memory(monkeypatch):
    monkeypatch.setattr(pool_choice, "available_cores", lambda: 64)
    monkeypatch.setattr(pool_choice, "memory_bytes", lambda: 16 * 10**9)
    monkeypatch.setattr(processes, "can_fork", lambda: True)
    monkeypatch.setattr(processes, "ProcessPool", lambda _: SimpleNamespace(close=list))
    with pool_choice.chosen_pool(None, pool_choice.Workload(10, 2 * 10**9)) as (workers, _):
        assert workers == 3
