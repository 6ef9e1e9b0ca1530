import numpy as np
import pytest

from spinsmith_workers.framework.spec import SpecError, stored_form
from spinsmith_workers.inline import final_state, local_job, run_inline
from tests.workers.kinds.mrf.small_specs import MODEL, evaluation

LOBE = (60 * np.sin(np.linspace(0.1, 3, 47))).tolist()
IDEAL = {"excitation": {"shape": "ideal"}, "preparations": [{"kind": "inversion", "efficiency": 0.95}]}


def report_of(schedule, model=None, **fields):
    job = local_job(evaluation(schedule, **model or {}) | fields)
    return job.report(final_state(job))


def test_an_ideal_protocol_scores_as_the_paper_does_and_a_real_slice_does_not():
    schedule = {"flip_deg": LOBE, "tr_ms": 20}
    paper, ideal, real = (report_of(schedule, protocol=each).metrics for each in (None, IDEAL, {}))
    assert ideal["cost"] == pytest.approx(paper["cost"], rel=0.02)
    assert real["tissues"]["wm"]["t2_random_ms"] != pytest.approx(
        paper["tissues"]["wm"]["t2_random_ms"], rel=0.05
    )
    slow = report_of(schedule, protocol={}, scanner={"max_slew_t_per_m_per_s": 20}).metrics
    assert slow["duration_s"] > real["duration_s"] > paper["duration_s"]


def test_a_schedule_with_its_own_inversion_gets_no_second_one_and_the_standard_keeps_its_own():
    own = {"flip_deg": [180, *LOBE], "tr_ms": 20}
    unstated, once, twice = (
        report_of(own, model) for model in ({}, {"initial_mz": 1}, {"initial_mz": -0.95})
    )
    assert unstated.metrics["cost"] == once.metrics["cost"] != twice.metrics["cost"]
    assert unstated.metrics["standard_cost"] == twice.metrics["standard_cost"]
    assert "given no other" in unstated.warnings[-1]
    assert "inverted twice" in twice.warnings[-1]


@pytest.mark.parametrize(
    ("fields", "field"), [({"schedule": {"pulses": 9}}, "schedule"), ({"protocol": {}}, "protocol")]
)
def test_a_pulseq_file_leaves_no_room_for_a_second_description(fields, field, tmp_path, small_file):
    (tmp_path / "scan.seq").write_bytes(small_file)
    spec = {"kind": "sequence-evaluation", "pulseq": {"file": "scan.seq"}}
    filled = stored_form(local_job(spec, tmp_path).spec)
    assert local_job(filled, tmp_path).spec.image.shape == (64, 64)
    with pytest.raises(SpecError) as caught:
        local_job(spec | fields, tmp_path)
    assert caught.value.problems[0].field == field


@pytest.fixture(scope="module")
def small_file():
    export = {
        "kind": "sequence-export",
        "schedule": {"pulses": 12},
        "matrix": 64,
        "trajectory": MODEL["trajectory"],
    }
    return run_inline(export).files["sequence.seq"]


def test_a_steady_state_is_said_first_to_measure_nothing():
    schedule = {"flip_deg": [20], "tr_ms": 10, "pulses": 96}
    steady = report_of(schedule, protocol={"dummy_shots": 3, "preparations": []})
    assert steady.warnings[0].startswith("This sequence cannot measure T1 and T2")
    assert not any("cannot measure" in each for each in report_of({"pulses": 96}).warnings)


def test_a_bound_fraction_is_said_to_have_no_effect():
    tissue, schedule = {"name": "wm", "label": 1, "t1_ms": 800, "t2_ms": 40}, {"pulses": 24}
    plain, pooled = (
        report_of(schedule, {"phantom": MODEL["phantom"] | {"tissues": [tissue | pool]}})
        for pool in ({}, {"bound_fraction": 0.1})
    )
    assert (plain.metrics["cost"], plain.remarks) == (pooled.metrics["cost"], [])
    assert "bound_fraction has no effect" in pooled.remarks[0]
