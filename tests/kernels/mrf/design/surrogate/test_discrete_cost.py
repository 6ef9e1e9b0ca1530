from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.base.simd import WIDTH
from spinsmith_kernels.mrf import Grid, Tissue, exact_score
from spinsmith_kernels.mrf.design.bounds import ScheduleBounds
from spinsmith_kernels.mrf.design.parametrisation import MovableKnots
from spinsmith_kernels.mrf.design.surrogate.discrete_cost import FastCost
from spinsmith_kernels.mrf.design.surrogate.grid_match import GridSearch, _outlier_distance
from spinsmith_kernels.mrf.design.surrogate.importance import _TRIED, _contend
from spinsmith_kernels.mrf.design.surrogate.lattice import Lattices
from spinsmith_kernels.mrf.design.surrogate.probes import best_probes
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import Axis, SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import (
    PICKED,
    RANK,
    in_blocks,
    leading_bases,
    project,
    span_of,
)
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


def test_thousands_of_scattered_voxels_cost_the_same_on_a_sparser_grid_whatever_came_before():
    model, rng = small_model(rings(96, 96), arms=12), np.random.default_rng(0)
    space = MovableKnots(ScheduleBounds(150, (0, 1.27), (0, 0), (0.01, 0.1), 0.002))
    poor = [space.schedule(rng.random(len(space.types))) for _ in range(3)]
    fast = FastCost([model], SplineDictionary(model, 0.01))
    costs = [fast(each)[0] for each in poor]
    assert any(all(gaps) for gaps in fast._search._lattices._made)
    assert costs == pytest.approx([exact_score(model, each).cost for each in poor], rel=0.02)
    assert FastCost([model], SplineDictionary(model, 0.01))(poor[-1])[0] == costs[-1]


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


def test_poor_schedules_are_scored_within_a_twentieth_and_most_within_a_hundredth():
    """Their matches scatter over the whole grid. A climb that is stuck on the edge T1 = T2 would double a cost."""
    model, rng = small_model(rings(48, 48), arms=12), np.random.default_rng(0)
    space = MovableKnots(ScheduleBounds(150, (0, 1.27), (0, 0), (0.01, 0.1), 0.002))
    fast = FastCost([model], SplineDictionary(model, 0.01))
    poor = [space.schedule(rng.random(len(space.types))) for _ in range(20)]
    errors = np.abs([fast(each)[0] / exact_score(model, each).cost - 1 for each in poor])
    assert errors.max() < 0.05
    assert np.median(errors) < 0.01


@pytest.mark.parametrize("edge", [(0.06, 0.002), (3.0, 0.002), (0.7, 0.7)])
def test_scattered_voxels_are_matched_on_an_edge_of_the_grid(edge):
    """The atoms are made up, with a peak on the edge to which no slope leads. No voxel is an outlier."""
    model = small_model()
    nodes = SplineDictionary(model, 0.01)
    u, v = nodes.t1.place(nodes.times[0]), nodes.t2.place(nodes.times[1])
    bump = np.exp(-((u - nodes.t1.place(edge[0])) ** 2 + (v - nodes.t2.place(edge[1])) ** 2) / 4)
    atoms = np.zeros((RANK, len(u)))
    atoms[:5] = np.cos(u / 10), np.sin(u / 10), np.cos(v / 10), np.sin(v / 10), bump
    atoms = (atoms / np.linalg.norm(atoms, axis=0)).astype(np.float32)
    truth, others = np.array([1.6, 0.06]), np.column_stack([np.linspace(1.3, 2, WIDTH), np.full(WIDTH, 0.06)])
    voxels = np.zeros((1, RANK, 2, WIDTH), np.float32)
    voxels[0, :, 0] = atoms @ nodes.weights(others).T
    voxels[0, 4, 1, 0] = 2.0
    pairs = np.column_stack(model.grid.pairs())
    grid = nodes.weights(pairs) @ atoms.T
    heights = np.sum((grid @ voxels[0].transpose(1, 0, 2)) ** 2, axis=0) / np.sum(grid**2, axis=1)[:, None]
    matches = pairs[heights.argmax(axis=0)]
    assert abs(matches[0, 0] - edge[0]) < 0.1

    search = GridSearch(nodes, model.grid)
    (prepared,) = search.prepare(atoms[None], (nodes.weights(truth[None]) @ atoms.T).astype(np.float32))
    squares = search.squared_errors(prepared._replace(reach=np.zeros(RANK, np.float32)), voxels, WIDTH, truth)
    assert squares == pytest.approx(np.mean((matches - truth) ** 2, axis=0), rel=0.02, abs=1e-6)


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


@pytest.mark.parametrize("samples", [3, 41, 64])
def test_the_span_is_orthonormal_and_holds_atoms_of_low_rank(samples):
    rng = np.random.default_rng(0)
    atoms = (rng.normal(size=(samples, 20)) @ rng.normal(size=(20, 40))).astype(np.float32)
    lengths, rank = np.linalg.norm(atoms, axis=0), min(samples, 20)
    rows, coefficients = span_of(atoms, lengths, np.ones(40, np.float32))
    np.testing.assert_allclose(rows[:rank] @ rows[:rank].T, np.eye(rank), atol=1e-5)
    np.testing.assert_allclose(rows.T @ coefficients, atoms / lengths, atol=1e-5)


def test_the_tissues_are_the_weighted_sums_of_the_nodes():
    nodes = SplineDictionary(small_model(), 0.01)
    raw = nodes.signals(wavy_schedule(31, phased=True))
    expected = (nodes.to_tissues @ (raw[0] + 1j * raw[1].astype(float)).T).reshape(3, 3, 31)
    signals, slopes = nodes.tissues(raw)
    np.testing.assert_allclose(signals, expected[:, 0], atol=1e-6)
    np.testing.assert_allclose(slopes, expected[:, 1:], atol=1e-5)


def test_a_node_contends_by_a_power_of_its_share_of_each_voxels_best_score():
    parts = np.random.default_rng(0).normal(size=(2, 3, _TRIED, 24)).astype(np.float32)
    scores, contention = np.sum(parts.astype(float) ** 2, axis=0), np.zeros((3, 24), np.float32)
    _contend(parts.reshape(-1, 24), contention)
    expected = np.sum((scores / scores.max(axis=2, keepdims=True)) ** 32, axis=1)
    np.testing.assert_allclose(contention, expected, rtol=1e-4, atol=1e-9)


def test_the_best_probe_is_that_of_brute_force():
    rng = np.random.default_rng(0)
    voxels, probes = (
        rng.normal(size=shape).astype(np.float32) for shape in ((3, RANK, 2, WIDTH), (RANK, 20))
    )
    heights = np.sum(np.einsum("bkpl,kj->blpj", voxels, probes[:, :12]) ** 2, axis=2).reshape(-1, 12)
    best = np.empty((2, 3 * WIDTH), np.float32)
    best_probes(voxels, 3 * WIDTH - 1, probes, 12, best)
    np.testing.assert_allclose(best, [heights.max(axis=1), heights.argmax(axis=1)], rtol=1e-5)


def test_only_many_voxels_that_scatter_widely_get_a_sparser_grid_with_the_same_ends():
    model = small_model()
    nodes = SplineDictionary(model, 0.01)
    lattices = Lattices(nodes, model.grid)
    whole, sparse = lattices.for_deviations(5000, 0.1, 0.1), lattices.for_deviations(5000, 0.8, 0.1)
    assert np.array_equal(whole.t1, model.grid.t1)
    assert lattices.for_deviations(100, 0.8, 0.8) is whole
    assert np.array_equal(sparse.t2, whole.t2)
    assert {*whole.t1[[0, -1]]} < {*sparse.t1} < {*whole.t1}
    assert np.diff(nodes.t1.place(sparse.t1)).max() <= 0.8 / 3
