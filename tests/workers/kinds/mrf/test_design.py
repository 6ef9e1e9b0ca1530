import io
import json
from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf.design.matching_objective import MatchingObjective
from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.spec import SpecError, stored_form
from spinsmith_workers.inline import final_state, local_job, run_inline
from tests.kernels.mrf.small_scan import rings
from tests.workers.kinds.mrf.small_specs import MODEL, design, evaluation


def result(spec):
    """A design's report, without the time that drawing it takes."""
    job = local_job(spec)
    return job.report(final_state(job))


@pytest.fixture(scope="module")
def outcome():
    return run_inline(
        design({"evaluations": 600}, name="<b>$x$</b>", max_duration_s=1.3, flip_range_deg=[5, 60])
    )


@pytest.fixture(scope="module")
def table(outcome):
    return np.genfromtxt(io.BytesIO(outcome.files["schedule.csv"]), delimiter=",", names=True)


def test_a_design_beats_the_standard_within_its_budget(outcome):
    assert outcome.failure is None
    assert outcome.metrics["cost"] < 0.85 * outcome.metrics["standard_cost"]
    assert outcome.metrics["search_cost"] == pytest.approx(outcome.metrics["cost"], rel=0.02)
    assert 550 < outcome.metrics["evaluations"] <= 600


def test_the_schedule_keeps_its_limits_on_the_raster(table):
    assert table.dtype.names == ("flip_deg", "phase_deg", "tr_ms", "te_ms")
    assert 5 <= table["flip_deg"].min() < table["flip_deg"].max() <= 60
    assert table["tr_ms"].min() >= 10
    assert table["tr_ms"].sum() <= 1300 + 1e-9
    assert np.array_equal(table["tr_ms"], np.round(table["tr_ms"], 2))
    assert not table["phase_deg"].any()


def test_the_metrics_are_those_of_the_file_as_written(outcome, tmp_path):
    (tmp_path / "schedule.csv").write_bytes(outcome.files["schedule.csv"])
    schedule = {name: {"file": "schedule.csv"} for name in ("flip_deg", "phase_deg", "tr_ms", "te_ms")}
    scored = run_inline(evaluation(schedule), tmp_path)
    assert scored.metrics["cost"] == pytest.approx(outcome.metrics["cost"], rel=1e-9)
    assert np.load(io.BytesIO(scored.files["maps.npz"]))["t1_ms"][rings() == 1].mean() == pytest.approx(
        800, rel=0.1
    )


def test_the_report_shows_every_picture_and_the_name_as_text(outcome):
    pictures = {"schedule.png", "convergence.png", "t1_maps.png", "t2_maps.png", "directions.png"}
    page = outcome.files["report.html"].decode()
    assert pictures <= set(outcome.files)
    assert page.count("data:image/png") == len(pictures)
    assert "<b>$x$" not in page
    assert [row["direction_deg"] for row in outcome.metrics["directions"]] == [0, 45, 90, 135]


def test_the_spec_in_the_result_can_be_run_again(outcome):
    filled = json.loads(outcome.files["result.json"])["spec"]
    assert stored_form(local_job(filled).spec) == filled


@pytest.mark.parametrize("method", ["auto", "anisa", "ssmc", "l-bfgs-b", "slsqp"])
def test_a_job_that_is_rebuilt_for_every_step_ends_with_the_same_bits(method):
    spec = design({"method": method, "evaluations": 400 if method == "anisa" else 90}, pulses=48)
    job = local_job(spec)
    expected = final_state(job)
    stored, index = checkpoint.encode(job, job.start()), 0
    while tasks := (job := local_job(spec)).tasks(state := checkpoint.decode(job, stored)):
        results = [rounds.run_task(local_job(spec), task, index, number) for number, task in enumerate(tasks)]
        stored, index = checkpoint.encode(job, rounds.advance(job, state, results, index)), index + 1
    assert stored == checkpoint.encode(job, expected)
    assert expected.spent <= spec["search"]["evaluations"]


@pytest.mark.parametrize("method", ["auto", "anisa"])
def test_a_warm_start_is_never_made_worse(method, outcome, table):
    start = {name: table[name].tolist() for name in ("flip_deg", "tr_ms")}
    spec = design({"method": method, "evaluations": 40}, start=start)
    del spec["pulses"]
    report = result(spec)
    assert len(report.data["schedule.csv"]["tr_ms"]) == 96
    assert report.metrics["cost"] <= outcome.metrics["cost"] * (1 + 1e-9)


def test_a_start_beyond_the_limits_is_not_handed_back(table):
    start = {name: table[name].tolist() for name in ("flip_deg", "tr_ms")}
    report = result(design({"evaluations": 20}, start=start, flip_range_deg=[0, 20]))
    assert report.data["schedule.csv"]["flip_deg"].max() <= 20
    assert any("start breaks the limits" in warning for warning in report.warnings)


def test_the_exact_model_overrules_a_cheated_search(monkeypatch):
    honest = MatchingObjective.fast_cost
    calls = []

    def cheated(self, schedule):
        calls.append(None)
        return 1.0 if len(calls) == 141 else honest(self, schedule)

    job = local_job(design({"method": "l-bfgs-b", "evaluations": 200, "population": 10}))
    monkeypatch.setattr(MatchingObjective, "fast_cost", cheated)
    state = final_state(job)
    report = job.report(state)
    assert state.leaders[-1].cost == 1
    assert report.metrics["search_cost"] == pytest.approx(report.metrics["cost"], rel=0.02)
    assert any("exact model confirms" in warning for warning in report.warnings)


@pytest.mark.parametrize(("objective", "combine"), [("mean", np.mean), ("worst", np.max)])
def test_a_robust_cost_covers_each_anatomy_at_each_direction(objective, combine):
    other = rings().T.tolist()
    report = result(
        design(
            {"evaluations": 100},
            robust={"directions_deg": [10, 70], "phantoms": [other], "objective": objective},
        )
    )
    schedule = {name: column.tolist() for name, column in report.data["schedule.csv"].items()}
    costs = []
    for labels in MODEL["phantom"]["labels"], other:
        for direction in 10, 70:
            job = local_job(
                evaluation(
                    schedule, phantom={"labels": labels}, phase={"edge_rad": 2, "direction_deg": direction}
                )
            )
            costs.append(job.progress(final_state(job)).best)
    assert report.metrics["robust_cost"] == pytest.approx(combine(costs), rel=1e-9)


def test_a_phase_spline_is_designed_within_its_range():
    report = result(design(phase_range_deg=[-90, 90], tr_range_ms=[12, 12]))
    table = report.data["schedule.csv"]
    assert np.ptp(table["phase_deg"]) > 1
    assert np.abs(table["phase_deg"]).max() <= 90
    assert set(table["tr_ms"]) == {12}
    assert report.metrics["search_cost"] == pytest.approx(report.metrics["cost"], rel=0.02)


@pytest.mark.parametrize("method", ["auto", "anisa", "ssmc", "slsqp"])
def test_a_search_ends_when_its_time_is_up(method):
    job = local_job(design({"method": method, "evaluations": 3000, "time_limit_s": 1000}, pulses=24))
    state = job.start()
    results = [rounds.run_task(job, task, 0, index) for index, task in enumerate(job.tasks(state))]
    state = rounds.advance(job, state, results, 0)
    assert {type(task).__name__ for task in job.tasks(state)} != {"Scoring"}
    assert {type(task).__name__ for task in job.tasks(replace(state, clock_share=1.0))} == {"Scoring"}


def test_a_wide_search_has_work_for_all_its_members_to_the_end():
    job = local_job(design({"population": 12, "evaluations": 1200}))
    state, widths, bests = job.start(), [], []
    while hasattr((tasks := job.tasks(state))[0], "rung"):
        results = [rounds.run_task(job, task, len(widths), place) for place, task in enumerate(tasks)]
        state = checkpoint.decode(
            job, checkpoint.encode(job, rounds.advance(job, state, results, len(widths)))
        )
        widths.append(len({result.task.point.x.tobytes() for result in results}))
        bests.append(state.leaders[-1].cost)
    assert widths == [12] * len(widths)
    assert bests[-1] < bests[0]
    assert 1000 < state.spent <= 1200


def test_the_default_budget_grows_with_the_width_and_a_stated_one_must_serve_it():
    spec = {"kind": "sequence-design", "model": MODEL}
    assert local_job(spec | {"search": {"population": 300}}).spec.search.evaluations == 3_000_000
    with pytest.raises(SpecError, match=r"search\.population: needs 3000 evaluations"):
        local_job(spec | {"search": {"population": 300, "evaluations": 2000}})
