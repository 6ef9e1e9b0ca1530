import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.b1_fit import encodes_b1, smooth_b1
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable, TissueRange
from spinsmith_kernels.mrf.recon.faint import posterior_times
from spinsmith_kernels.mrf.recon.pipeline import tissue_basis
from spinsmith_kernels.mrf.recon.subspace import unit_rows
from spinsmith_kernels.mrf.signal.model import Sequence
from spinsmith_kernels.mrf.signal.schedule import Schedule, standard_schedule
from tests.kernels.mrf.small_scan import wavy_schedule

RANGE = TissueRange((0.2, 3.0), (0.02, 0.4), (0.8, 1.2))


@pytest.fixture(scope="module", params=[False, True])
def model(request):
    signals = Sequence(wavy_schedule(phased=request.param)).signals
    basis = tissue_basis(signals, RANGE, np.random.default_rng(0), 10)[0]
    return (lambda tissues: signals(tissues) @ basis.conj().T), CoefficientTable.of(signals, RANGE, basis)


def some_tissues(count=40):
    t1, t2, b1 = np.random.default_rng(1).uniform([0.5, 0.025, 0.82], [2.8, 0.35, 1.18], (count, 3)).T
    return np.array([t1, t2, b1, 0 * b1])


def test_coefficients_between_the_nodes_are_those_of_a_simulation(model):
    exact, table = model
    errors = np.linalg.norm(table.coefficients(some_tissues()) - exact(some_tissues()), axis=1)
    errors /= np.linalg.norm(exact(some_tissues()), axis=1)
    assert np.median(errors) < 2e-4
    assert errors.max() < 2e-3


@pytest.mark.parametrize("known", [True, False])
def test_tissues_between_the_nodes_are_found_whatever_their_density(model, known):
    (exact, table), tissues = model, some_tissues()
    voxels = exact(tissues) * np.exp(1j * np.arange(40))[:, None] * 1e-9
    np.testing.assert_allclose(table.match(voxels, tissues[2] if known else None), tissues, rtol=3e-3)


def test_no_atom_of_a_fine_grid_fits_a_noisy_voxel_better(model):
    (exact, table), tissues = model, some_tissues()
    tissues[2] = 1
    voxels = unit_rows(exact(tissues)) + 0.03 * np.random.default_rng(2).standard_normal((40, 10, 2)) @ [
        1,
        1j,
    ]
    t1, t2 = (a.ravel() for a in np.meshgrid(np.geomspace(0.2, 3, 70), np.geomspace(0.02, 0.4, 70)))
    atoms = exact(np.array([t1, t2, 1 + 0 * t1, 0 * t1])[:, t2 <= t1])
    found = table.match(voxels, tissues[2])
    best = np.abs(voxels @ unit_rows(atoms).conj().T).max(axis=1)
    assert np.all(np.abs(np.vecdot(unit_rows(exact(found)), voxels)) > best - 2e-5)
    assert np.all(found[1] <= found[0] * (1 + 1e-9))


def test_a_tissue_beyond_the_range_stops_at_its_edge(model):
    exact, table = model
    assert table.match(exact(np.array([[5.0], [0.1], [1], [0]])), np.ones(1))[0, 0] == pytest.approx(3.0)


def test_smoothing_takes_the_noise_out_of_a_fitted_b1(model):
    exact, table = model
    voxel = unit_rows(exact(np.array([[1.0], [0.08], [1.1], [0]])))
    voxels = voxel + 1e-3 * np.random.default_rng(3).standard_normal((400, 10))
    smooth = smooth_b1(table, voxels, (200, 2))
    assert smooth.mean() == pytest.approx(1.1, abs=0.01)
    assert smooth.std() < table.match(voxels)[2].std() / 2


def test_b1_is_told_by_sudden_large_flips_and_not_by_the_standard_schedule():
    plain = standard_schedule(480)
    flip = plain.flip.copy()
    flip[300:] = np.resize([np.pi / 2, 0, 0, 0.3, 0.3, np.pi, 0, 0, 0.3, 0.3, 0.3, 0.3], 180)
    assert not encodes_b1(Sequence(plain).signals)
    assert encodes_b1(Sequence(Schedule(flip, plain.phase, plain.tr, plain.te)).signals)


def test_the_posterior_goes_from_the_best_atom_to_the_mean_of_all_as_the_signal_fades():
    times, voxels = np.array([[1.0, 4.0], [0.01, 1.0]]), np.array([[0, 9.0], [0, 0], [0, 1j]])
    share = 1 / (1 + np.exp(-1))
    expected = [[4, 2, 4**share], [1, 0.1, 0.01 ** (1 - share)]]
    np.testing.assert_allclose(posterior_times(voxels, 3 * np.eye(2), times, 1.0), expected, rtol=1e-5)
