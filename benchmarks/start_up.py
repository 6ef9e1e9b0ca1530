"""What a user waits for: the whole of `spinsmith run`, on one worker and by default.

usage: python benchmarks/start_up.py whole | examples [--scans FOLDER]     (3 and 12 minutes; needs an idle machine)

`whole` times a shim, a slice and a short design. `examples` times every example. `--scans` keeps the played scan.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import reference
from reconstruction_noise import NOISE_SD, played, with_noise
from spinsmith.examples import examples
from timing import print_table

IMPORTS = [sys.executable, "-c", "import numba, scipy.optimize, matplotlib.figure, fastapi"]
SHORT_DESIGN = {"kind": "sequence-design", "search": {"evaluations": 100}}
ONE_WORKER = "--workers", "1"
TURNS_S, MOST_TURNS = 8, 9
"""Short commands vary most, and are repeated for about so long."""


def seconds(command: list[object]) -> tuple[float, float]:
    """The wall time, and the processor time of the command and of the processes that it has waited for."""
    started, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    return time.perf_counter() - started, used


def medians(*commands: list[object]) -> np.ndarray:
    """The commands take turns, since a shared machine changes its pace."""
    turns, end = [], time.monotonic() + TURNS_S * len(commands)
    while not turns or (len(turns) < MOST_TURNS and time.monotonic() < end):
        turns.append([seconds(command) for command in commands])
    return np.median(turns, axis=0)


def run(spec: Path, out: Path, *options: str) -> list[object]:
    return [Path(sys.executable).with_name("spinsmith"), "run", spec, "--out", out, "--force", *options]


def written(path: Path, document: object) -> Path:
    path.write_text(json.dumps(document))
    return path


def whole(folder: Path, scans: Path) -> None:
    np.save(folder / "kspace.npy", with_noise(played(scans)["kspace"], NOISE_SD))
    files = {"pulseq": {"file": str(scans / "brain_std.seq")}, "kspace": {"file": "kspace.npy"}}
    shim = written(folder / "shim.json", {"kind": "shim-design", "simulated_head": {"size": 64}})
    specs = {
        "A shim": reference.CASES / "shim_brain.json" if reference.FOLDER else shim,
        "A noisy slice with one pool": written(folder / "slice.json", {"kind": "mrf-reconstruction"} | files),
        "A design of 100 evaluations": written(folder / "design.json", SHORT_DESIGN),
    }
    rows = []
    for name, spec in specs.items():
        seconds(by_default := run(spec, folder / "out"))  # It may compile.
        (one, used), (default, _), (imports, _) = medians([*by_default, *ONE_WORKER], by_default, IMPORTS)
        rows.append(
            [name, *(f"{x:.2f}" for x in (used, one, default, imports, one / imports, default / imports))]
        )
    header = "CPU s, one worker", "Wall, one worker (s)", "Wall, by default (s)", "The imports (s)"
    print_table(
        ["`spinsmith run`", *header, "One worker over the imports", "By default over the imports"], rows
    )


def every_example(folder: Path) -> None:
    rows = []
    for name, text in examples().items():
        (spec := folder / f"{name}.yaml").write_text(text)
        by_default = run(spec, folder / name)
        (one, _), (default, _) = medians([*by_default, *ONE_WORKER], by_default)
        rows.append([f"`{name}`", f"{one:.2f}", f"{default:.2f}", f"{default / one:.2f}"])
    print_table(["Example", "One worker (s)", "By default (s)", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["whole", "examples"])
    parser.add_argument("--scans", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.table == "whole":
            whole(Path(name), (options.scans or Path(name)).resolve())
        else:
            every_example(Path(name))


if __name__ == "__main__":
    main()
