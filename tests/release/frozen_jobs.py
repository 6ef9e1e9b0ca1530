"""Small jobs as a release left them: half finished, and finished.

At a release, copy the last one's `jobs` folder, add a `job.json` with `spec` and `round` for each new kind, and
run `python tests/release/frozen_jobs.py tests/release/RELEASE/jobs`. A spec's files lie beside its `job.json`.
"""

import io
import json
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.inline import local_job


def contents(files):
    """For each file of a result, the names of its arrays or columns."""
    found = {name: [] for name in files}
    for name, data in files.items():
        if name.endswith(".npz"):
            found[name] = list(np.load(io.BytesIO(data)))
        elif name.endswith(".csv"):
            found[name] = data.decode().splitlines()[0].split(",")
    return found


def best_schedule(job, state):
    """The curves of a sequence design's best point so far."""
    return [curve.y.round(6).tolist() for curve in job.preview(state)]


def freeze(folder):
    """Run the spec of `job.json`, and keep the checkpoint before its `round`, the last one, and the result."""
    frozen = json.loads((folder / "job.json").read_text())
    job = local_job(frozen["spec"], folder)
    stored = [checkpoint.encode(job, job.start())]
    with threadpool_limits(1):
        while tasks := job.tasks(state := checkpoint.decode(job, stored[-1])):
            index = len(stored) - 1
            results = [rounds.run_task(job, task, index, place) for place, task in enumerate(tasks)]
            stored.append(checkpoint.encode(job, rounds.advance(job, state, results, index)))
        files = rounds.finish(job, state).files
    frozen |= {
        "spec_version": getattr(job, "spec_version", 1),
        "rounds": len(stored) - 1,
        "files": contents(files),
    }
    (folder / "checkpoint.msgpack").write_bytes(stored[frozen["round"]])
    if frozen["rounds"]:
        (folder / "finished.msgpack").write_bytes(stored[-1])
    if job.spec.kind == "sequence-design":
        curves = best_schedule(job, checkpoint.decode(job, stored[frozen["round"]]))
        (folder / "preview.json").write_text(json.dumps(curves) + "\n")
    (folder / "job.json").write_text(json.dumps(frozen) + "\n")
    (folder / "result.json").write_text(json.dumps(json.loads(files["result.json"])) + "\n")


if __name__ == "__main__":
    for each in sorted(Path(sys.argv[1]).iterdir()):
        freeze(each)
