"""What the sequence benchmarks share: the reference case, its referee, and a design without its pictures."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spinsmith_kernels.mrf import Schedule
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.kinds.mrf.assessment.scoring import columns
from spinsmith_workers.kinds.mrf.design.job import SequenceDesign
from timing import reference_dir

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
SEEN_DEG, UNSEEN_DEG = [0, 45, 90, 135], [22.5, 67.5, 112.5, 157.5]
"""Directions of the object's phase: those of a robust design, and those that it is scored at."""


@dataclass(frozen=True)
class Design:
    schedule: Schedule
    metrics: dict[str, Any]
    history: np.ndarray
    seconds: float


def case(search: dict[str, Any] | None = None, **fields: Any) -> SequenceDesign:
    """The job of `cases/sequence_design.json`, with some fields changed."""
    folder = reference_dir() / "cases"
    spec = json.loads((folder / "sequence_design.json").read_text()) | fields
    spec["search"] |= search or {}
    return local_job(spec, folder)


def design(job: SequenceDesign) -> Design:
    """Run a job on one thread."""
    started = time.process_time()
    state = final_state(job)
    seconds = time.process_time() - started
    report = job.report(state)
    flip, phase, tr, te = report.data["schedule.csv"].values()
    history = np.vstack([state.history, [state.spent, state.history[-1, 1]]])
    schedule = Schedule(np.deg2rad(flip), np.deg2rad(phase), tr / 1e3, te / 1e3)
    return Design(schedule, report.metrics, history, seconds)


def jiang_schedule(pulses: int) -> Schedule:
    """The measured schedule of Jiang et al., repeated if it is to be longer than its 1000 pulses."""
    flip, tr = (
        np.resize(np.loadtxt(reference_dir() / f"data/mrf/jiang_{n}.txt"), pulses) for n in ("fa", "tr")
    )
    return Schedule(np.deg2rad(flip), np.zeros(pulses), tr / 1e3, np.full(pulses, 2e-3))


def referee(schedule: Schedule) -> dict[str, Any]:
    """What the referee, on one thread, says of a schedule under the case's model."""
    root, table = reference_dir(), columns(schedule)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "schedule.csv"
        np.savetxt(
            path, np.transpose(list(table.values())), delimiter=",", header=",".join(table), comments=""
        )
        command = [
            sys.executable,
            "-B",
            root / "referee/check_sequence.py",
            root / "cases/sequence_design.json",
            path,
        ]
        threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "NUMBA")}
        return json.loads(subprocess.run(command, env=threads, check=True, capture_output=True).stdout)
