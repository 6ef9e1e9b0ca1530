"""Designs of the reference cases, judged by the referee on its own grid and on its finer one.

By default each case gets one start and no generations, and the table takes about a minute. `--full` runs
the product's defaults, and `--paper` the paper's solver from the paper's starts.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from spinsmith_workers.inline import run_inline
from timing import print_table, reference_dir

PAPER = {"sup_mb3": "slr", "root_flipped_mb6": "root-flipped", "pins_mb10": "pins"}
QUICK = ["sup_mb3", "root_flipped_mb6", "mb5", "challenge_diffusion_mb3_2mm"]
FULL = [*PAPER, "mb5", "challenge_tse_mb12_1mm", "challenge_diffusion_mb3_2mm"]


def row(name: str, fields: dict[str, Any]) -> list[object]:
    """Design one case on one thread, report included."""
    case = reference_dir() / "cases" / f"pulse_{name}.json"
    started = time.process_time()
    outcome = run_inline(json.loads(case.read_text()) | fields)
    seconds = time.process_time() - started
    with tempfile.TemporaryDirectory() as folder:
        pulse = Path(folder) / "pulse.npz"
        pulse.write_bytes(outcome.files["pulse.npz"])
        command = [sys.executable, reference_dir() / "referee" / "check_pulse.py", case, pulse]
        lines = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()
    finer = max(float(line.split()[0]) for line in lines if "finer grid" in line)
    metrics = outcome.metrics
    return [name, metrics["power_100ut2_ms"], metrics["duration_ms"], lines[-1], finer, round(seconds)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--full", action="store_true")
    mode.add_argument("--paper", action="store_true")
    parser.add_argument("cases", nargs="*", help="only these")
    arguments = parser.parse_args()
    runs: dict[str, dict[str, Any]] = {name: {"starts": 1, "generations": 0} for name in QUICK}
    if arguments.full:
        runs = {name: {} for name in FULL}
    elif arguments.paper:
        runs = {name: {"solver": "lp-quasi-newton", "start": start} for name, start in PAPER.items()}
    rows = [row(name, fields) for name, fields in runs.items() if name in (arguments.cases or runs)]
    print_table(["Case", "Power S", "Duration (ms)", "Referee", "Worst ratio, finer grid", "CPU (s)"], rows)


if __name__ == "__main__":
    main()
