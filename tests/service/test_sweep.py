import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_service.member_specs import member_spec
from spinsmith_service.summary import pareto_front
from spinsmith_service.sweep import Sweep
from spinsmith_service.sweep_labels import folder_names
from spinsmith_workers.framework.spec import SpecError


def draws(samples, seed=0, **fields):
    sweep = Sweep(base={}, random={"samples": samples, "seed": seed, "fields": fields})
    return [member.parameters for [member] in sweep.chains()]


def test_random_values_follow_their_ranges():
    rows = draws(
        4000,
        flat={"min": 2, "max": 4},
        log={"min": 1e-4, "max": 1, "log": True},
        whole={"min": 0.5, "max": 3, "integer": True},
        word={"choices": ["x", "y"]},
    )
    flat, log, whole, word = (
        np.array([row[name] for row in rows]) for name in ("flat", "log", "whole", "word")
    )
    np.testing.assert_allclose(np.quantile(flat, [0, 0.5, 1]), [2, 3, 4], atol=0.06)
    np.testing.assert_allclose(np.quantile(np.log10(log), [0, 0.5, 1]), [-4, -2, 0], atol=0.12)
    np.testing.assert_allclose(np.bincount(whole) / 4000, [0, 1 / 3, 1 / 3, 1 / 3], atol=0.03)
    assert np.mean(word == "x") == pytest.approx(0.5, abs=0.03)


def test_more_samples_add_to_the_same_first_ones():
    unit = {"min": 0, "max": 1}
    assert draws(9, a=unit, b=unit)[:3] == draws(3, b=unit, a=unit) != draws(3, seed=1, a=unit, b=unit)


def test_a_path_reaches_into_sections_and_lists_and_leaves_the_base_alone():
    base = {"tissues": [{"t1_ms": 1}, {"t1_ms": 2}]}
    campaign = {"base": base, "subjects": {"s": {"search": {"method": "m"}}}}
    spec = member_spec(campaign, {"tissues.1.t1_ms": 5, "search.evaluations": 9, "subject": "s"}, "label")
    tissues = [{"t1_ms": 1}, {"t1_ms": 5}]
    assert spec == {"name": "label", "tissues": tissues, "search": {"method": "m", "evaluations": 9}}
    assert base == {"tissues": [{"t1_ms": 1}, {"t1_ms": 2}]}
    for path in "tissues.2.t1_ms", "tissues.first", "tissues.0.t1_ms.low":
        with pytest.raises(SpecError, match=path):
            member_spec(campaign, {path: 0}, None)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_the_pareto_front_is_what_nothing_dominates(points):
    first, second = ({str(i): point[axis] for i, point in enumerate(points)} for axis in (0, 1))
    naive = {
        str(i)
        for i, p in enumerate(points)
        if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points)
    }
    assert set(pareto_front(first, second)) == naive


def test_a_ranking_must_name_a_number_that_the_jobs_will_have():
    def check(rank_by, metrics=("nrmse", "power")):
        Sweep(base={}, grid={"weight": [1]}, rank_by=rank_by).check_rank_by(metrics)

    for sound in None, "-nrmse", "best", "weight", "errors.0":
        check(sound)
    check("anything", metrics=())
    with pytest.raises(SpecError, match=r"rank_by: .*did you mean 'nrmse'"):
        check("nrsme")
    with pytest.raises(SpecError, match="choose among nrmse, power"):
        check("quality")


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([{"a": [1] * 99, "b": {"c": 1}}, {"a": [1] * 99, "b": {"c": 2}}], ["x.b.c=1", "x.b.c=2"]),
        ([{"a": 1}, {"a": 1, "b": 2}, None], ["x.a=1", "x.a=1, x.b=2", "x=null"]),
        ([{"a": 1}, {"a": 1, "b": 2}], ["x={}", "x.b=2"]),
        ([1.00001, 1.00002, 1.00002], ["x=1.00001", "x=1.00002", "x=1.00002"]),
        ([{"file": f"{digit * 64}/b1.mat"} for digit in "12"], ["x=b1.mat (1)", "x=b1.mat (2)"]),
    ],
)
def test_a_jobs_name_shows_what_sets_it_apart(values, labels):
    assert [member.name for [member] in Sweep(base={}, grid={"x": values}).chains()] == labels


def test_each_job_gets_a_folder_of_its_own_within_the_campaigns():
    names = ["a, seed=1", "A, seed=1", "a_seed=1_2", "../..", None, "Zoë/x", "é" * 200]
    wanted = ["a_seed=1", "A_seed=1_2", "a_seed=1_2_2", "job", "job_2", "Zoë_x", "é" * 50]
    assert folder_names(names) == wanted
