from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from spinsmith_kernels.mrf import Grid, simulate_fisp
from spinsmith_kernels.mrf.design.bounds import ScheduleBounds, TimedSchedule
from spinsmith_kernels.mrf.design.cost import exact_score, fingerprints, score_fingerprints
from spinsmith_kernels.mrf.design.linearised import LinearErrors, TissueVariation
from spinsmith_kernels.mrf.design.scan_objective import ScanObjective
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from tests.kernels.mrf.signal.protocols import SINC, ideal
from tests.kernels.mrf.small_scan import COARSE_GRID, TISSUES, small_model, wavy_schedule


def errors_of(errors, schedule):
    return np.sqrt(errors.squares(SlabModel(ideal().timeline(schedule)).signals(errors.tissues))[0][0])


@pytest.mark.parametrize("phased", [False, True])
def test_noise_alone_gives_the_cramer_rao_bound_of_the_papers_cost(phased):
    model, schedule = small_model(grid=COARSE_GRID), wavy_schedule(phased=phased)
    errors = LinearErrors(model.truth, (0, 1), model.noise[:, 0], central=True)
    expected = exact_score(model, schedule).random / model.truth
    assert errors_of(errors, schedule) == pytest.approx(expected[:2], rel=1e-3)


def test_an_unknown_b1_is_one_more_column_of_the_jacobian():
    schedule, step = wavy_schedule(), 0.01

    def signal(t1, t2, b1):
        return simulate_fisp(replace(schedule, flip=b1 * schedule.flip), 0.8 * t1, 0.04 * t2)[0].astype(float)

    slopes = [(signal(*np.exp(each)) - signal(*np.exp(-each))) / (2 * step) for each in step * np.eye(3)]
    expected = np.linalg.norm(np.linalg.pinv(np.column_stack([*slopes, signal(1, 1, 1)])), axis=1)[:2]
    errors = LinearErrors(np.array([[0.8, 0.04]]), (0,), np.ones(1), unknowns=("b1",), central=True)
    assert errors_of(errors, schedule)[0] == pytest.approx(expected, rel=5e-3)


def test_an_admixture_counts_by_the_bias_that_it_gives_a_fit():
    schedule, truth = wavy_schedule(), np.array([[0.8, 0.04], [3.0, 1.0]])
    mixed = np.array([1, 0.002]) @ simulate_fisp(schedule, *truth.T).astype(float)

    def left(x):
        return x[2] * simulate_fisp(schedule, *(truth[0] * np.exp(x[:2])))[0].astype(float) - mixed

    expected = np.abs(least_squares(left, [0.01, 0.01, 1], diff_step=0.1).x[:2])
    errors = LinearErrors(truth, (0,), np.zeros(2), central=True, admixture=0.002)
    assert errors_of(errors, schedule)[0] == pytest.approx(expected, rel=0.05)


def test_linearised_aliasing_is_what_matching_every_voxel_gives():
    """The arms are shuffled, so that the object is not averaged over its turns."""
    grid = Grid(np.geomspace(0.5, 2, 200), np.geomspace(0.02, 0.1, 100))
    model = small_model(tissues=TISSUES[:2], grid=grid, noise_sd=0)
    order = [0, 2, 4, 1, 5, 3]
    model = replace(model, trajectory=replace(model.trajectory, k=model.trajectory.k[order]))
    schedule = wavy_schedule(150)
    expected = exact_score(model, schedule).systematic / model.truth
    found = errors_of(LinearErrors(model.truth, (0, 1), np.zeros(2), models=[model]), schedule)
    assert found == pytest.approx(expected, rel=0.1)


def test_the_papers_cost_is_the_same_on_the_signal_model_with_an_ideal_slice():
    model, schedule = small_model(grid=COARSE_GRID), wavy_schedule()
    found = score_fingerprints(model, fingerprints(model, ideal().timeline(schedule)))
    assert found.cost == pytest.approx(exact_score(model, schedule).cost, rel=0.01)


@pytest.mark.parametrize(("phased", "worst"), [(False, False), (True, True)])
def test_the_gradient_matches_finite_differences(phased, worst):
    model, schedule = small_model(), wavy_schedule(40, phased=phased)
    protocol = ScanProtocol(SINC, (Preparation("inversion", 0, 0.02), Preparation("t2", 25, echo_time=0.04)))
    conditions = TissueVariation(b1=0.9), TissueVariation(0.5, 2, weight=0.3)
    objective = ScanObjective(
        protocol,
        ScheduleBounds(40, (0, 1.3), (-2 * phased, 2 * phased), (0.01, 0.1), 0.002),
        LinearErrors(
            model.truth,
            (0, 1),
            model.noise[:, 0] / 4,
            conditions,
            ("b1",) * phased,
            [model],
            (0.5, 2),
            admixture=0.05,
        ),
        np.array([[1, 2], [3, 1]]),
        np.array([0, 3]),
        magnitude_weight=0.02,
        worst=worst,
    )
    rng, curves = np.random.default_rng(0), np.array([schedule.flip, schedule.phase, schedule.tr])

    def design(change, later):
        return TimedSchedule(*(curves + change), np.full(40, 0.002), np.add([0.02, 0.04], later))

    smooth = objective.smoothed(design(0, 0), 2, rng)
    cost, (by_curves, by_timings) = smooth(design(0, 0))
    assert cost == pytest.approx(objective.rating(protocol.timeline(design(0, 0))).cost, rel=0.02)
    for sizes in np.diag([0.01, 0.01, 3e-4, 2e-3])[[0, 2, 3, 1][: 3 + phased]]:
        change, later = sizes[:3, None] * np.sign(by_curves), sizes[3] * np.sign(by_timings)
        change /= 4
        expected = (smooth(design(change, later))[0] - smooth(design(-change, -later))[0]) / 2
        assert np.sum(by_curves * change) + by_timings @ later == pytest.approx(expected, rel=0.03)
