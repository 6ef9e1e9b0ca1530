"""What `spinsmith run` does and leaves out before its job begins."""

import json
import os
import subprocess
import sys

import pytest

from spinsmith.cli import private_run
from spinsmith.serving import server

SHIM = {"kind": "shim-design", "simulated_head": {"size": 16}, "starts": 2}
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
        for each in (options, [])
    )
    assert first.stderr.count("Compiling the kernels") == 1
    assert "Compiling" not in second.stderr
    needless = {"scipy.optimize", "scipy.linalg", "numba.np.arrayobj", "pypulseq", "spinsmith.dashboard"}
    assert not needless & set(second.stdout.split())


@pytest.mark.parametrize(
    ("document", "stated", "used"),
    [
        (SHIM, None, 1),
        (SHIM, 2, 2),
        (SHIM | {"simulated_head": {"size": 64}, "starts": 100_000}, None, None),
        ({"base": SHIM, "seeds": [0, 1]}, None, None),
    ],
)
def test_ray_is_started_only_if_it_is_asked_for_or_may_pay(tmp_path, monkeypatch, document, stated, used):
    def embedded(state, workers, with_dashboard, shelf):
        raise LookupError(workers)

    monkeypatch.setattr(server, "embedded", embedded)
    monkeypatch.setattr(private_run, "available_cores", lambda: 4)
    with pytest.raises(LookupError) as asked:
        private_run.run_privately(document, tmp_path, tmp_path / "out", stated, False)
    assert asked.value.args == (used,)
