from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf import Grid, Tissue, exact_score
from spinsmith_kernels.mrf.design.bounds import ScheduleBounds
from spinsmith_kernels.mrf.design.parametrisation import MovableKnots
from spinsmith_kernels.mrf.design.surrogate.discrete_cost import FastCost
from spinsmith_kernels.mrf.design.surrogate.grid_match import _outlier_distance
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import Axis, SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import PICKED, RANK, in_blocks, leading_bases, project
from tests.kernels.mrf.small_scan import COARSE_GRID, TISSUES, rings, small_model, wavy_schedule

BODY = Tissue(1, 0.38, 0.11, 0.9), Tissue(2, 1.1, 0.033, 0.7, 2.0), Tissue(3, 1.9, 0.25)
MODELS = {
    "brain": {},
    "coarse grid": {"grid": COARSE_GRID},
    "fine grid": {
        "grid": Grid(np.arange(500, 2001, 2) / 1e3, np.arange(20, 100, 0.5) / 1e3),
        "tissues": TISSUES[:2],
    },
    "tiny grid": {"grid": Grid(np.array([0.8, 1.5]), np.array([0.05]))},
    "tissue beyond the grid": {"grid": Grid(np.arange(100, 2001, 20) / 1e3, np.arange(10, 301, 2) / 1e3)},
    "other tissues": {"tissues": BODY, "arms": 7, "magnitude_weight": 20.0, "initial_mz": -0.7},
    "one tissue": {"tissues": TISSUES[1:2], "arms": 5, "labels": rings(33, 24)},
}


def fast_costs(models, schedule):
    return FastCost(models, SplineDictionary(models[0], schedule.tr.min()))(schedule)


@pytest.mark.parametrize("name", MODELS)
def test_the_fast_cost_is_the_exact_one_within_two_percent(name):
    model, schedule = small_model(**MODELS[name]), wavy_schedule()
    assert fast_costs([model], schedule)[0] == pytest.approx(exact_score(model, schedule).cost, rel=0.02)


def test_rf_phases_and_several_models_are_right():
    models = [small_model(grid=COARSE_GRID, direction=direction) for direction in (0, 1.5)]
    schedule = wavy_schedule(phased=True)
    assert fast_costs(models, schedule) == pytest.approx(
        [exact_score(m, schedule).cost for m in models], rel=0.02
    )


def test_voxels_that_match_far_off_atoms_are_found():
    labels = rings()
    labels[::3, ::3] = np.where(
        labels[::3, ::3] == 3, 2, labels[::3, ::3]
    )  # Lone grey voxels in bright fluid.
    model, schedule = small_model(labels, (*TISSUES[:2], Tissue(3, 3.0, 2.0, 12.0, 0.025))), wavy_schedule()
    score = exact_score(model, schedule)
    assert 0 < np.count_nonzero(score.maps[1][labels == 2] > 0.5) < 20
    assert (
        np.sqrt(np.mean((score.maps[1][(labels == 2) & (score.maps[1] < 0.5)] - 0.06) ** 2))
        < score.systematic[1, 1] / 3
    )
    # These few voxels make most of the cost, and one step of the grid out there is 5% of their error or more.
    assert fast_costs([model], schedule)[0] == pytest.approx(score.cost, rel=0.05)


def test_no_signal_costs_infinity():
    assert fast_costs([small_model()], replace(wavy_schedule(), flip=np.zeros(150)))[0] == np.inf


@pytest.mark.parametrize("columns", [1, 15, 144])
def test_the_integer_projection_is_a_matrix_product(columns):
    rng = np.random.default_rng(0)
    voxels = (rng.normal(size=(21, columns, 2)) @ [1, 1j]).astype(np.complex64)
    folded = (rng.normal(size=(RANK, columns)) * np.logspace(0, -4, RANK)[:, None]).astype(np.float32)
    voxels[0] = 1e6 * folded[0]  # The largest sum that there can be.
    parts = project(in_blocks(voxels), folded)
    found = (parts[:, :, 0] + 1j * parts[:, :, 1]).transpose(0, 2, 1).reshape(-1, RANK)[:21]
    expected = voxels @ folded.T / np.linalg.norm(voxels, axis=1, keepdims=True)
    assert np.all(np.abs(found - expected) < 1e-4 * np.linalg.norm(folded, axis=1))


def test_an_axis_interpolates_values_and_slopes():
    axis, times = Axis(0.02, 3.0, 0.8, 16), np.linspace(0.02, 3.0, 50)
    assert axis.weights(times) @ np.exp(-axis.nodes) == pytest.approx(np.exp(-times), abs=1e-5)
    assert axis.weights(times, slope=True) @ np.exp(-axis.nodes) == pytest.approx(-np.exp(-times), abs=1e-3)


@pytest.mark.parametrize("short", [slice(0, 0), slice(0, 120), slice(150, 330)])
def test_states_that_long_trs_let_decay_are_dropped_without_harm(short):
    schedule, nodes = wavy_schedule(480), SplineDictionary(small_model(), 0.01)
    tr = np.full(480, 0.06)
    tr[short] = 0.01
    schedule, real = replace(schedule, tr=tr), nodes.times[1] <= nodes.times[0]
    trimmed, whole = nodes.signals(schedule)[0], nodes.graph.signals(schedule, phased=False)[0]
    assert not np.array_equal(trimmed, whole)
    np.testing.assert_allclose(trimmed[:, real], whole[:, real], atol=1e-3)


def test_the_farthest_sixty_fourth_of_the_voxels_are_outliers_if_they_are_far_at_all():
    distances = np.random.default_rng(0).lognormal(size=6400).astype(np.float32)
    assert 0.968 < _outlier_distance(distances) / np.sort(distances)[-101] <= 1
    assert _outlier_distance(distances / 1e4) == pytest.approx(0.2**2)


def test_poor_schedules_are_scored_within_a_tenth_and_most_within_a_fiftieth():
    """Their matches scatter over the whole grid. A climb that is stuck on the edge T1 = T2 would double a cost."""
    model, rng = small_model(rings(48, 48), arms=12), np.random.default_rng(0)
    space = MovableKnots(ScheduleBounds(150, (0, 1.27), (0, 0), (0.01, 0.1), 0.002))
    fast = FastCost([model], SplineDictionary(model, 0.01))
    poor = [space.schedule(rng.random(len(space.types))) for _ in range(20)]
    errors = np.abs([fast(each)[0] / exact_score(model, each).cost - 1 for each in poor])
    assert errors.max() < 0.1
    assert np.median(errors) < 0.02


def test_the_leading_subspace_holds_nearly_what_the_svd_holds():
    rng = np.random.default_rng(0)
    columns = (0.6 ** np.arange(PICKED)[:, None] * rng.normal(size=(PICKED, 90))).astype(np.float32)
    weights = rng.uniform(0.01, 1, (2, 90)).astype(np.float32)
    for basis, weighted in zip(
        leading_bases(columns, weights), columns * weights[:, None].astype(float), strict=True
    ):
        np.testing.assert_allclose(basis @ basis.T, np.eye(RANK), atol=1e-6)
        least = np.linalg.norm(np.linalg.svd(weighted, compute_uv=False)[RANK:])
        assert np.linalg.norm(weighted - basis.T @ (basis @ weighted)) < 1.01 * least
