"""A job that a release left half finished ends as it began, and a result that it wrote runs as a spec."""

import json
from pathlib import Path

import numpy as np
import pytest

from spinsmith import specs
from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.spec import stored_form
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.registry import export_spec, job_type, migrated_spec
from tests.release.frozen_jobs import best_schedule, contents

FOLDERS = {
    f"{path.parents[1].name}/{path.name}": path for path in sorted(Path(__file__).parent.glob("*/jobs/*"))
}
# CPUs differ in the last bits, and a search magnifies that. These are relative tolerances.
SAME, SEARCHED = 1e-3, 0.05
NEAR = {
    "sequence-design": {"standard_cost": SAME, "evaluations": SEARCHED},
    "sequence-evaluation": {"standard_cost": SAME, "cost": SAME},
    "mrf-reconstruction": {"atoms": 0, "residual": 0.01, "nmse_t1": SEARCHED},
    "pulse-design": {"duration_ms": SAME, "power_100ut2_ms": SEARCHED},
    "shim-design": {"voxels": 0, "nrmse": SAME},
    "ptx-design": {"voxels": 0, "cost": SEARCHED},
    "pulse-evaluation": {"flip_deg": SAME, "slice_thickness_mm": SAME},
    "shim-evaluation": {"voxels": 0, "nrmse": SAME},
    "ptx-evaluation": {"voxels": 0, "nrmse": SAME},
    "ptx-export": {"channels": 0, "peak_rf_hz": SAME},
    "envelope-design": {"criterion": SAME},
    "sequence-export": {"pulses": 0},
    "pulse-export": {"peak_b1_ut": SAME},
}


def read(name, file):
    return json.loads((FOLDERS[name] / file).read_text())


def stored_job(name):
    """The job, its checkpoint and its next round, as the service finds them."""
    frozen = read(name, "job.json")
    job = local_job(migrated_spec(frozen["spec"], frozen["spec_version"]), FOLDERS[name])
    return job, (FOLDERS[name] / "checkpoint.msgpack").read_bytes(), frozen["round"]


@pytest.mark.parametrize("name", [name for name in FOLDERS if FOLDERS[name].name in NEAR])
def test_a_checkpoint_opens_and_its_next_task_runs(name):
    job, stored, index = stored_job(name)
    state = checkpoint.decode(job, stored)
    progress, tasks = job.progress(state), job.tasks(state)
    assert progress.done > 0 or index == 0
    if index < read(name, "job.json")["rounds"]:
        assert rounds.run_task(job, tasks[0], index, 0) is not None


def metrics_of(job, state):
    report = job.report(state)
    assert report.failure is None
    return report.metrics


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLDERS)
def test_a_half_finished_job_ends_as_it_began(name):
    job, stored, index = stored_job(name)
    now, then = metrics_of(job, final_state(job, stored, index)), read(name, "result.json")["metrics"]
    assert set(then) <= set(now)
    for metric, tolerance in NEAR[job.spec.kind].items():
        assert now[metric] == pytest.approx(then[metric], rel=tolerance), metric
    if job.spec.kind == "sequence-design":
        # The last bit of a start moves the end of a short descent by up to a third, so the release's end is no
        # measure. The search must go on from what it had, and the exact model must confirm where it ends.
        assert now["search_cost"] < checkpoint.decode(job, stored).leaders[-1].cost
        assert now.get("linearised_cost", now["cost"]) == pytest.approx(now["search_cost"], rel=0.02)


@pytest.mark.parametrize("name", [name for name in FOLDERS if "sequence-design" in name])
def test_the_best_point_of_a_stored_search_is_the_schedule_that_it_was(name):
    job, stored, _ = stored_job(name)
    then = np.array(read(name, "preview.json"))
    assert then.size
    np.testing.assert_allclose(best_schedule(job, checkpoint.decode(job, stored)), then, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FOLDERS if (FOLDERS[name] / "finished.msgpack").exists()])
def test_the_last_state_of_a_job_gives_the_figures_of_its_release(name):
    """No search is left to magnify anything, so every figure must agree."""
    job, _, _ = stored_job(name)
    state = checkpoint.decode(job, (FOLDERS[name] / "finished.msgpack").read_bytes())
    assert not job.tasks(state)
    now = metrics_of(job, state)
    figures = {k: v for k, v in read(name, "result.json")["metrics"].items() if isinstance(v, int | float)}
    assert {key: now[key] for key in figures} == pytest.approx(figures, rel=SAME, abs=1e-6)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_stored_job_keeps_the_defaults_of_its_release(name):
    job, _, _ = stored_job(name)
    assert not changes(read(name, "result.json")["spec"], stored_form(job.spec))


@pytest.mark.parametrize("name", FOLDERS)
def test_a_result_is_a_spec_that_keeps_its_values(name):
    result = read(name, "result.json")
    job = local_job(specs.spec_of(result), FOLDERS[name])
    assert not changes(result["spec"], stored_form(job.spec))


def changes(then, now, path=""):
    """The fields that had a value, and have another."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [each for key in then for each in changes(then[key], now.get(key), f"{path}.{key}")]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [each for pair in zip(then, now, strict=True) for each in changes(*pair, path)]
    return [] if then is None or now == pytest.approx(then) else [f"{path}: {then} became {now}"]


@pytest.mark.parametrize(
    "name", [name for name in FOLDERS if FOLDERS[name].name in ("sequence-design", "pulse-design")]
)
def test_a_result_can_still_be_exported(name):
    document, files = export_spec(read(name, "result.json"))
    assert files
    assert set(files) <= set(read(name, "job.json")["files"])
    assert set(document) <= set(job_type(document["kind"]).spec_type.model_fields)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FOLDERS if FOLDERS[name].name in NEAR])
def test_a_result_runs_as_a_spec_and_loses_no_file_array_or_metric(name):
    result = read(name, "result.json")
    outcome = run_inline(specs.spec_of(result))
    assert outcome.failure is None
    assert set(result["metrics"]) <= set(outcome.metrics)
    assert set(result) <= set(json.loads(outcome.files["result.json"]))
    now = contents(outcome.files)
    for file, keys in read(name, "job.json")["files"].items():
        assert set(keys) <= set(now[file]), file
