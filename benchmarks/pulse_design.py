"""Designs of the reference cases on a service with two workers, judged by the referee on both of its grids.

usage: python benchmarks/pulse_design.py [--paper] [CASE ...]

Each case runs with the defaults and no starting pulse. `--paper` takes the paper's solver and starts instead.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from spinsmith import Client
from timing import print_table, reference_dir

DIFFUSION = "challenge_diffusion_mb3_2mm"
PAPER_POWERS = {
    "sup_mb3": "0.767 / 0.744",
    "root_flipped_mb6": "2.199 / 1.041",
    "pins_mb10": "0.819 / 0.803",
    "mb5": "0.416 / 0.411",
}
PAPER_STARTS = {"sup_mb3": "slr", "root_flipped_mb6": "root-flipped", "pins_mb10": "pins"}


def case(name: str) -> dict[str, Any]:
    return json.loads((reference_dir() / "cases" / f"pulse_{name}.json").read_text())


def row(client: Client, name: str, spec: dict[str, Any]) -> list[object]:
    """The time runs from submission to the finished report."""
    started = time.perf_counter()
    job = client.submit(spec).wait(progress=False)
    seconds = time.perf_counter() - started
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder) / "case.json", Path(folder) / "pulse.npz"
        files[0].write_text(json.dumps(spec))
        files[1].write_bytes(job.read("pulse.npz"))
        command = [sys.executable, "-B", reference_dir() / "referee" / "check_pulse.py", *files]
        lines = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()
    finer = max(float(line.split()[0]) for line in lines if "finer grid" in line)
    power, duration = job.metrics["power_100ut2_ms"], job.metrics["duration_ms"]
    return [f"`{name}`", power, PAPER_POWERS.get(name, ""), duration, lines[-1], finer, round(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true")
    parser.add_argument("cases", nargs="*", help="only these")
    options = parser.parse_args()
    if options.paper:
        specs = {n: case(n) | {"solver": "lp-quasi-newton", "start": s} for n, s in PAPER_STARTS.items()}
    else:
        specs = {name: case(name) for name in (*PAPER_POWERS, "challenge_tse_mb12_1mm", DIFFUSION)}
        specs["uneven"] = case(DIFFUSION) | {"slice_centres_mm": [-31, 2, 47]}
    with Client.local(workers=2) as client:
        rows = [row(client, name, spec) for name, spec in specs.items() if name in (options.cases or specs)]
    header = "Case", "Power S", "The paper's S, standard / best", "Duration (ms)", "Referee"
    print_table([*header, "Error over limit, finer grid", "Wall (s)"], rows)


if __name__ == "__main__":
    main()
