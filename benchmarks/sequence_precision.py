"""Designs for the least Cramer-Rao bound, scored by the referee.

usage: python benchmarks/sequence_precision.py [--seeds N]
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import reference
from spinsmith_workers.inline import run_inline
from timing import print_table

PACKAGED = {"kind": "sequence-design", "preset": "paper", "objective": "precision", "max_flip_step_deg": 1}


def row(name: str, unknowns: list[str], seed: int) -> list[object]:
    spec, started = reference.case(name, PACKAGED | {"unknowns": unknowns}), time.process_time()
    outcome = run_inline(spec | {"seed": seed})
    seconds, precision = time.process_time() - started, outcome.metrics["precision"]
    if reference.FOLDER:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "schedule.csv")).write_bytes(outcome.files["schedule.csv"])
            precision = json.loads(
                reference.referee("check_precision.py", reference.CASES / f"{name}.json", path)
            )["precision"]
    return [
        "M0 and B1" if unknowns else "M0",
        seed,
        precision,
        outcome.metrics["standard_precision"],
        round(seconds),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    cases, seeds = (
        {"sequence_precision": [], "sequence_precision_b1": ["b1"]},
        range(parser.parse_args().seeds),
    )
    rows = [row(name, unknowns, seed) for name, unknowns in cases.items() for seed in seeds]
    print_table(["Also unknown", "Seed", "Design", "Standard schedule", "CPU s"], rows)
