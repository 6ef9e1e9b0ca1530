"""What compiling adds to the first shim, reconstruction and design after an installation.

usage: python benchmarks/compiling.py     (six minutes; needs an idle machine)
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from spinsmith_workers.registry import example
from timing import print_table

SPECS = {
    "A shim": json.dumps({"kind": "shim-design", "simulated_head": {"size": 64}}),
    "A reconstruction": example("mrf-reconstruction"),
    "A design of 100 evaluations": json.dumps({"kind": "sequence-design", "search": {"evaluations": 100}}),
}


def first_and_later(*arguments: object) -> tuple[float, float]:
    """The wall times of a command of Python's with an empty cache, and with the one that this leaves."""
    times = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            started = time.perf_counter()
            command, variables = [sys.executable, *map(str, arguments)], {"NUMBA_CACHE_DIR": cache}
            subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
            times.append(time.perf_counter() - started)
    return times[0], times[1]


def cells(first: float, later: float) -> list[str]:
    return [f"{first:.1f}", f"{later:.1f}", f"{first - later:.1f}"]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, text in SPECS.items():
            (spec := Path(folder, "spec.yaml")).write_text(text)
            run = "-m", "spinsmith", "run", spec, "--out", Path(folder, "out")
            alone = cells(*first_and_later(*run, "--workers", 1))[-1]
            rows.append([name, *cells(*first_and_later(*run)), alone])
    rows.append(["All kernels", *cells(*first_and_later("-m", "spinsmith_workers.pool.compiling")), ""])
    print_table(
        ["Command", "First run (s)", "Later runs (s)", "Compiling adds (s)", "With `--workers 1` (s)"], rows
    )


if __name__ == "__main__":
    main()
