"""One design on a running service with one worker and with two, and the fixed costs of `spinsmith run`.

usage: python benchmarks/sequence_workers.py     (four minutes; needs two idle cores)
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from spinsmith import Client
from timing import print_table, reference_dir

EVALUATIONS = 15_000


def on_service(workers: int) -> tuple[float, bytes, float]:
    """Seconds from submission to the finished report, the schedule, and the largest process's memory in MB."""
    folder = reference_dir() / "cases"
    spec = json.loads((folder / "sequence_design.json").read_text())
    with Client.local(workers) as client:
        for evaluations in 300, EVALUATIONS:  # The first job loads the kernels into every worker.
            spec["search"]["evaluations"] = evaluations
            started = time.perf_counter()
            job = client.submit(spec, folder=folder).wait(progress=False)
        seconds, family = (
            time.perf_counter() - started,
            [psutil.Process(), *psutil.Process().children(recursive=True)],
        )
        return (
            seconds,
            job.read("schedule.csv"),
            max(each.memory_info().rss for each in family[workers > 1 :]) / 2**20,
        )


def least_run(workers: int) -> float:
    """Seconds of a design with almost no search: imports, Valkey, Ray, responses, exact scores and the report."""
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder) / "spec.json"
        spec.write_text('{"kind": "sequence-design", "search": {"evaluations": 100}}')
        command = [Path(sys.executable).with_name("spinsmith"), "run", spec, "--out", f"{folder}/out"]
        started = time.perf_counter()
        subprocess.run([*command, "--workers", str(workers)], check=True, capture_output=True)
        return time.perf_counter() - started


def main() -> None:
    runs = {workers: on_service(workers) for workers in (1, 2)}
    rows = [
        [
            workers,
            seconds,
            runs[1][0] / seconds,
            "yes" if schedule == runs[1][1] else "NO",
            round(memory),
            least_run(workers),
        ]
        for workers, (seconds, schedule, memory) in runs.items()
    ]
    header = (
        "Workers",
        f"{EVALUATIONS} evaluations (s)",
        "Speed-up",
        "Same file",
        "Worker (MB)",
        "Least `run` (s)",
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
