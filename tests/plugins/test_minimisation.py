"""A cost function as a kind of job."""

from typing import Literal

import numpy as np
import pytest
from scipy.optimize import brentq

from spinsmith.plugin import JobError, Minimisation, MinimisationSpec
from spinsmith_workers.inline import final_state, local_job

METHODS = "l-bfgs-b", "slsqp", "anisa", "ssmc"


class ValleySpec(MinimisationSpec):
    kind: Literal["valley"] = "valley"


class Valley(Minimisation):
    """Its least cost is -5, on a bound of one variable and beside a forbidden region of another."""

    def bounds(self):
        return {"gain": (0, 1000), "angles": (-1, [[1, 1], [0.25, -1]])}

    def cost(self, values):
        if values["gain"] > 800:
            return np.nan
        return (
            (values["gain"] / 1000 - 0.7) ** 2
            + np.sum((values["angles"] - [[0.5, -0.5], [0.25, -1]]) ** 2)
            - 5
        )


def report_of(job):
    return job.report(final_state(job))


def valley(cls=Valley, seed=0, **search):
    return cls(ValleySpec(seed=seed, search=search))


@pytest.mark.parametrize(("method", "distance"), list(zip(METHODS, (0.01, 0.01, 0.1, 0.1), strict=True)))
def test_each_method_finds_the_minimum_within_its_budget(method, distance):
    """A descent converges. An annealer ends within the random walk of its last temperature."""
    report = report_of(valley(method=method, evaluations=3000))
    assert report.metrics["evaluations"] == 3000
    assert report.metrics["cost"] == pytest.approx(-5, abs=distance**2)
    assert report.metrics["gain"] == pytest.approx(700, abs=1000 * distance)
    np.testing.assert_allclose(
        report.data["solution.npz"]["angles"], [[0.5, -0.5], [0.25, -1]], atol=distance
    )


def test_the_method_the_population_and_the_seed_each_change_the_search():
    jobs = [valley(method=m, population=p, evaluations=100) for m in METHODS for p in (None, 3)]
    histories = [str(final_state(job).history) for job in [*jobs, valley(seed=1, evaluations=100)]]
    assert len(set(histories)) == len(histories)


@pytest.mark.parametrize(
    ("member", "value", "cause"),
    [
        ("cost", np.inf, "infinite or NaN cost"),
        ("bounds", {"x": (1, 0)}, "bounds of x"),
        ("bounds", {}, "no variable"),
    ],
)
def test_a_problem_without_a_solution_fails_with_the_cause(member, value, cause):
    with pytest.raises(JobError, match=cause):
        report_of(valley(type("Faulty", (Valley,), {member: lambda *_: value}), evaluations=20))


def test_the_example_finds_the_analytic_optimum_of_two_echoes(site):
    """With echoes x T2 apart, the variance of T2 goes as (1 + exp(2x)) / x², which is least at x = 1.109."""
    x = brentq(lambda x: x * np.exp(2 * x) - 1 - np.exp(2 * x), 0.5, 2)
    spec = {"kind": "echo-times", "t2_ms": [50], "echoes": 2, "min_te_ms": 7, "search": {"evaluations": 300}}
    report = report_of(local_job(spec))
    assert report.data["echoes.csv"]["te_ms"] == pytest.approx([7, 7 + 50 * x], abs=0.2)
    assert report.metrics["cost"] == pytest.approx(np.exp(7 / 50) * np.sqrt(1 + np.exp(2 * x)) / x, rel=1e-4)
