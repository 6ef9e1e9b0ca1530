import numpy as np
import pytest

from spinsmith_kernels.mrf import Tissue, exact_score
from spinsmith_kernels.mrf.design.surrogate.mismatch_barrier import MismatchBarrier
from spinsmith_kernels.mrf.design.surrogate.smooth_cost import SmoothCost
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from tests.kernels.mrf.small_scan import TISSUES, shifted, small_model, wavy_schedule

SOLID = (*TISSUES[:2], Tissue(3, 2.0, 0.15, 1.0, 0.5))


def smooth_cost(models, schedule, size=10_000, power=1.0):
    cost = SmoothCost(models, SplineDictionary(models[0], 0.01), bool(schedule.phase.any()), power)
    sample = cost.sample(schedule, size, np.random.default_rng(0))
    return lambda each: cost(each, sample)


def test_with_every_voxel_it_is_close_to_the_exact_cost():
    model, schedule = small_model(tissues=SOLID), wavy_schedule()
    assert smooth_cost([model], schedule)(schedule)[0] == pytest.approx(
        exact_score(model, schedule).cost, rel=0.02
    )


def test_a_sample_stands_for_all_voxels():
    model, schedule = small_model(tissues=SOLID, noise_sd=0), wavy_schedule()
    whole, part = (smooth_cost([model], schedule, size)(schedule)[0] for size in (10_000, 150))
    assert part != whole
    assert part == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize(("phased", "power"), [(False, 1.0), (True, 24.0)])
def test_the_gradient_matches_finite_differences(phased, power):
    settings = {"tissues": SOLID, "arms": 7, "magnitude_weight": 20.0, "noise_sd": 0.005}
    schedule = wavy_schedule(phased=phased)
    cost = smooth_cost([small_model(direction=d, **settings) for d in (0, 1)], schedule, 400, power)
    gradient = cost(schedule)[1]
    for curve, size in (0, 3e-3), (1, 3e-3), (2, 1e-4):
        if curve != 1 or phased:
            change = np.zeros((3, 150))
            change[curve] = size * gradient[curve] / np.abs(gradient[curve]).max()
            difference = (cost(shifted(schedule, change))[0] - cost(shifted(schedule, -change))[0]) / 2
            assert np.sum(gradient * change) == pytest.approx(difference, rel=0.02)


def test_the_barrier_rises_towards_a_flip_and_its_adjoint_matches_finite_differences():
    rng, model = np.random.default_rng(0), small_model()
    nodes = SplineDictionary(model, 0.01)
    rivals, tissue, seeds = MismatchBarrier(model, nodes), np.array([0, 1, 1]), rng.random((3, 2))
    by_node, voxels = rng.normal(size=(nodes.times.shape[1], 8)), rng.normal(size=(3, 2, 8))
    level = rivals.closeness(by_node, voxels, tissue, np.ones(3))
    safe, close = (rivals.squares(by_node, voxels, tissue, level * margin) for margin in (1.1, 1.002))
    assert np.all(safe[:, 1] < 1e-6 * close[:, 1])

    by_rival, by_height = rivals.adjoint(by_node, voxels, tissue, level * 1.002, seeds)
    rows, heights = 1e-7 * rng.normal(size=by_node.shape), 1e-7 * rng.normal(size=3)
    moved = rivals.squares(by_node + rows, voxels, tissue, level * 1.002 + heights)
    expected = np.sum(by_rival * rows[rivals.nodes]) + by_height @ heights
    assert np.sum(seeds * (moved - close)) == pytest.approx(expected, rel=1e-3)
