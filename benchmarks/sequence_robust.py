"""A robust design on phase directions and a brain that it never saw, and in a scan simulated by full NUFFT.

usage: python benchmarks/sequence_robust.py     (five minutes)

Both designs see the case's BrainWeb slice. They are scored on the packaged slice of the MNI atlas, which without the
reference folder they have seen too.
"""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import reference
from sequence_case import BASELINE_NAME, SEEN_DEG, UNSEEN_DEG, baseline_schedule, case, design
from sequence_case import spec as case_spec
from spinsmith_kernels.mrf import Schedule
from spinsmith_kernels.mrf.design.brain import brain_labels
from spinsmith_kernels.mrf.design.cost import fingerprints, score_fingerprints
from spinsmith_kernels.mrf.scan.schedule import columns
from spinsmith_workers.inline import run_inline
from timing import print_table

EVALUATIONS = 8000


def scanned_errors(schedule: Schedule, direction_deg: float) -> list[float]:
    """Errors in ms of white and grey matter's T1 and T2, when each frame is sampled, given noise and gridded."""
    spec = {
        "kind": "mrf-reconstruction",
        "method": "matched-filter",
        "schedule": {name: column.tolist() for name, column in columns(schedule).items()},
        "trajectory": case_spec().get("model", {}).get("trajectory", {"spiral": {}}),
        "simulation": {"phase": {"edge_rad": 12.566, "direction_deg": direction_deg}},
    }
    tissues = run_inline(spec, reference.CASES).metrics["tissues"]  # In order of T1.
    return [tissue[f"{name}_rms_error_ms"] for tissue in tissues[:2] for name in ("t1", "t2")]


def main() -> None:
    search, own = {"evaluations": EVALUATIONS}, replace(case().search.problem, pulses=480).model()
    schedules = {
        BASELINE_NAME: baseline_schedule(480),
        "Plain design": design(case(search)).schedule,
        "Robust design": design(case(search, robust={"directions_deg": SEEN_DEG})).schedule,
    }
    phantoms = (replace(own.phantom, labels=brain_labels(), direction=np.deg2rad(d)) for d in UNSEEN_DEG)
    models, rows, scans = [replace(own, phantom=phantom) for phantom in phantoms], [], []
    for name, schedule in schedules.items():
        prints = fingerprints(own, schedule)
        rows.append([name, schedule.duration, *(round(score_fingerprints(m, prints).cost) for m in models)])
        errors = np.mean([scanned_errors(schedule, direction) for direction in UNSEEN_DEG[:2]], axis=0)
        cost = errors @ [1, own.t2_weight, 1, own.t2_weight] * np.sqrt(schedule.duration)
        scans.append([name, *(f"{error:.1f}" for error in errors), round(cost)])
    print_table(["Schedule", "Duration (s)", *(f"Cost at {d}°" for d in UNSEEN_DEG)], rows)
    print_table(
        ["Full NUFFT scan", "WM T1 (ms)", "WM T2 (ms)", "GM T1 (ms)", "GM T2 (ms)", "Their cost"], scans
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
