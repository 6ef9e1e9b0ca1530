"""What the sequence benchmarks share: the reference case, its referee, and a design without its pictures."""

import json
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import reference
from spinsmith_kernels.mrf import Model, Schedule, standard_schedule
from spinsmith_kernels.mrf.scan.schedule import columns
from spinsmith_kernels.mrf.signal.epg import simulate_spins
from spinsmith_kernels.mrf.signal.fisher import unit_variance
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.kinds.mrf.design.job import SequenceDesign

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
BASELINE_NAME = "Jiang et al." if reference.FOLDER else "Standard schedule"
SEEN_DEG, UNSEEN_DEG = [0, 45, 90, 135], [22.5, 67.5, 112.5, 157.5]
"""Directions of the object's phase: those of a robust design, and those that it is scored at."""


@dataclass(frozen=True)
class Design:
    schedule: Schedule
    metrics: dict[str, Any]
    history: np.ndarray
    seconds: float


def spec(search: dict[str, Any] | None = None, **fields: Any) -> dict[str, Any]:
    """The reference case, or the preset `paper` on the packaged brain, with some fields changed."""
    given = reference.case("sequence_design", {"kind": "sequence-design", "preset": "paper"})
    return given | fields | {"search": search or {}}


def case(search: dict[str, Any] | None = None, **fields: Any) -> SequenceDesign:
    """The job of that spec."""
    return local_job(spec(search, **fields), reference.CASES)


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


def baseline_schedule(pulses: int) -> Schedule:
    """The measured schedule of Jiang et al., repeated if it is to be longer than its 1000 pulses; or else ours."""
    if not reference.FOLDER:
        return standard_schedule(pulses)
    flip, tr = (
        np.resize(np.loadtxt(reference.FOLDER / f"data/mrf/jiang_{n}.txt"), pulses) for n in ("fa", "tr")
    )
    return Schedule(np.deg2rad(flip), np.zeros(pulses), tr / 1e3, np.full(pulses, 2e-3))


def referee(schedule: Schedule) -> dict[str, Any]:
    """What the referee, on one thread, says of a schedule under the case's model."""
    if not reference.FOLDER:
        return brute_force(replace(case().search.problem, pulses=schedule.pulses).model(), schedule)
    table = columns(schedule)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "schedule.csv"
        np.savetxt(
            path, np.transpose(list(table.values())), delimiter=",", header=",".join(table), comments=""
        )
        return json.loads(
            reference.referee("check_sequence.py", reference.CASES / "sequence_design.json", path)
        )


@threadpool_limits.wrap(1)
def brute_force(model: Model, schedule: Schedule) -> dict[str, Any]:
    """The cost with every atom simulated, every voxel's series formed, and all inner products taken."""
    voxels, arms = model.responses.by_tissue(), np.arange(schedule.pulses) % model.arms
    signals, started = simulate_spins(schedule, *model.truth.T, model.initial_mz), time.process_time()
    pairs, squares = np.column_stack(model.grid.pairs()), []
    atoms = simulate_spins(schedule, *pairs.T, model.initial_mz)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    for own, truth in zip(voxels, model.truth, strict=True):
        matches = []
        for block in np.array_split(own, len(own) // 500 + 1):
            series = np.einsum("vpt,tp->vp", block[:, arms], signals)
            matches += np.argmax(
                (series.real.copy() @ atoms.T) ** 2 + (series.imag.copy() @ atoms.T) ** 2, axis=1
            ).tolist()
        squares.append(np.mean((pairs[matches] - truth) ** 2, axis=0))
    steps = 1e-4 * model.truth[:, :, None] * np.eye(2)
    moved = simulate_spins(schedule, *(model.truth[:, None] + steps).reshape(-1, 2).T, model.initial_mz)
    slopes = (moved.reshape(len(signals), 2, -1) - signals[:, None]) / steps.sum(axis=2, keepdims=True)
    noise = model.noise**2 * unit_variance(signals, slopes)
    cost = model.cost(squares + noise, schedule.duration, np.abs(signals).mean(axis=1).min())
    return {"cost": cost, "cpu_s": time.process_time() - started}
