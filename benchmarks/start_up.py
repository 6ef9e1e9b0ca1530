"""The wall time of small runs, against that of importing the libraries that they cannot do without.

usage: python benchmarks/start_up.py     (two minutes; needs an idle machine)
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import reference
from timing import print_table

IMPORTS = [sys.executable, "-c", "import numba, scipy.optimize, matplotlib.figure, fastapi"]
LEAST_DESIGN = {"kind": "sequence-design", "preset": "paper", "search": {"evaluations": 100}}


def seconds(command: list[object]) -> float:
    started = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.perf_counter() - started


def row(name: str, spec: Path, out: Path, turns: int, *options: str) -> list[object]:
    """The two take turns, since a shared machine changes its pace. The first run, which may compile, is left out."""
    run = [Path(sys.executable).with_name("spinsmith"), "run", spec, "--out", out, *options]
    seconds(run)
    ours, imports = np.median([[seconds(run), seconds(IMPORTS)] for _ in range(turns)], axis=0)
    return [name, f"{ours:.2f}", f"{imports:.2f}", f"{ours / imports:.2f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        shim, design, out = (Path(name, file) for file in ("shim.json", "design.json", "out"))
        shim.write_text(json.dumps({"kind": "shim-design", "simulated_head": {"size": 64}}))
        design.write_text(json.dumps(LEAST_DESIGN))
        shim = reference.CASES / "shim_brain.json" if reference.FOLDER else shim
        rows = [
            row("A shim, on one worker", shim, out, 9, "--workers", "1"),
            row("A sequence design of 100 evaluations", design, out, 3),
            row("The same, on two Ray workers", design, out, 1, "--workers", "2"),
        ]
    print_table(["`spinsmith run`", "Wall (s)", "The imports (s)", "Ratio"], rows)


if __name__ == "__main__":
    main()
