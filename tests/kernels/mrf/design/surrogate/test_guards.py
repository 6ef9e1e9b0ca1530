"""The guards that keep a search away from the edge where voxels flip to far-off atoms."""

import numpy as np
import pytest

from spinsmith_kernels.base.simd import WIDTH
from spinsmith_kernels.mrf import Grid, Tissue, exact_score
from spinsmith_kernels.mrf.design.surrogate.grid_match import GridSearch
from spinsmith_kernels.mrf.design.surrogate.smooth_cost import SmoothCost
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.design.surrogate.subspace import RANK
from tests.kernels.mrf.small_scan import TISSUES, rings, small_model, wavy_schedule

NEAR, FAR = 0, 1


def closest(values, wanted):
    return values[np.abs(values - wanted).argmin()]


@pytest.mark.parametrize(("far_over_near", "match"), [(1.01, FAR), (0.9985, FAR), (0.995, NEAR)])
def test_a_far_atom_that_comes_within_three_thousandths_takes_the_voxel(far_over_near, match):
    """The atoms are made up, so that the voxel has two separate peaks of known heights."""
    model = small_model()
    nodes = SplineDictionary(model, 0.01)
    t1, t2 = np.log(nodes.times)
    bumps = np.exp(-((t2 - np.linspace(t2.min(), t2.max(), RANK - 2)[:, None]) ** 2))
    atoms = np.vstack([bumps, 0.2 * np.cos(t1), 0.2 * np.sin(t1)])
    atoms = (atoms / np.linalg.norm(atoms, axis=0)).astype(np.float32)
    # Made-up peaks are narrower than real ones, so they lie on nodes, and the grid holds those.
    times = np.array([(2.0, closest(nodes.t2.nodes, t2)) for t2 in (0.06, 1.0)])
    grid = Grid(model.grid.t1, nodes.t2.time(np.arange(0, nodes.t2.count - 1, 0.25)))
    near, far = (atom / np.linalg.norm(atom) for atom in nodes.weights(times) @ atoms.T)
    voxels = np.zeros((1, RANK, 2, WIDTH), np.float32)
    voxels[0, :, :, 0] = np.column_stack([near, np.sqrt(far_over_near) * far])

    search = GridSearch(nodes, grid)
    (prepared,) = search.prepare(atoms[None], near[None].astype(np.float32))
    # With no reach the voxel is no outlier, and is matched from the two peaks alone.
    squares = search.squared_errors(
        prepared._replace(reach=np.zeros(RANK, np.float32)), voxels, 1, times[NEAR]
    )
    assert np.sqrt(squares[1]) == pytest.approx(times[match, 1] - times[NEAR, 1], abs=0.01)


def test_the_smooth_cost_charges_for_each_voxel_that_has_flipped():
    """Its own match stays at the near peak. Without the barrier, or with one voxel in it, it is 20% too low."""
    labels, schedule = rings(), wavy_schedule()
    labels[::3, ::3][labels[::3, ::3] == 3] = 2  # Lone grey voxels in bright fluid.
    model = small_model(labels, (*TISSUES[:2], Tissue(3, 3.0, 2.0, 12.0, 0.025)))
    exact = exact_score(model, schedule)
    assert np.count_nonzero(exact.maps[1][labels == 2] > 0.5) > 5

    cost = SmoothCost([model], SplineDictionary(model, 0.01), False, 1.0)
    sample = cost.sample(schedule, 150, np.random.default_rng(0))
    assert cost(schedule, sample)[0] == pytest.approx(exact.cost, rel=0.1)
