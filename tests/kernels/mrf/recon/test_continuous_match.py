import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.b1_fit import encodes_b1, smooth_b1
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.faint import posterior_times
from spinsmith_kernels.mrf.recon.subspace import tissue_basis, unit_rows
from spinsmith_kernels.mrf.scan.schedule import Schedule, standard_schedule
from spinsmith_kernels.mrf.signal.fisher import cramer_rao
from spinsmith_kernels.mrf.signal.ideal_slice import IdealSlice
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.table import tabulate
from spinsmith_kernels.mrf.tissues import QUANTITIES, Quantity, Tissues, TissueSpace
from tests.kernels.mrf.small_scan import wavy_schedule

RANGE = TissueSpace.spanning((0.2, 3.0), (0.02, 0.4), b1=(0.8, 1.2))


@pytest.fixture(scope="module", params=[False, True])
def model(request):
    signals = IdealSlice(wavy_schedule(phased=request.param))
    basis = tissue_basis(signals, RANGE, 10, np.random.default_rng(0))[0]
    return (lambda tissues: signals.signals(tissues) @ basis.conj().T), CoefficientTable.of(
        signals, RANGE, basis
    )


def some_tissues(count=40):
    t1, t2, b1 = np.random.default_rng(1).uniform([0.5, 0.025, 0.82], [2.8, 0.35, 1.18], (count, 3)).T
    return Tissues(t1, t2, b1=b1)


def assert_same(found, tissues, rtol):
    for name, values in tissues.values.items():
        np.testing.assert_allclose(found.values[name], values, rtol=rtol, err_msg=name)


class WithPool(SignalModel):
    """A model with a quantity that the kernels have never heard of: a share of the signal recovers faster."""

    def signals(self, tissues):
        plain = IdealSlice(wavy_schedule(phased=False))
        own, quick = (plain.signals(tissues.changed(t1=t1)) for t1 in (tissues.t1, 0.1))
        return own + (tissues.pool[:, None] * quick * np.cos(np.arange(own.shape[1]) / 9)).astype(np.float32)


def test_the_tables_the_match_and_the_bound_take_a_new_quantity(monkeypatch):
    monkeypatch.setitem(QUANTITIES, "pool", Quantity(0.0, False, 0.01, table_step=0.1, nodes_per_unit=5))
    space = TissueSpace.spanning((0.5, 2.0), (0.03, 0.2), b1=(0.9, 1.1), pool=(0.1, 0.4))
    tissues = Tissues(
        **{n: np.random.default_rng(i).uniform(*ends, 20) for i, (n, ends) in enumerate(space.ranges.items())}
    )
    exact, table = WithPool().signals(tissues), tabulate(WithPool(), space.ranges, keep_phase=True)
    assert np.linalg.norm(table.signals(tissues) - exact) < 1e-3 * np.linalg.norm(exact)
    basis = tissue_basis(table, space, 16, np.random.default_rng(0))[0]
    coefficients = CoefficientTable.of(table, space, basis)
    for known in (), ("b1",), ("pool",), ("b1", "pool"):
        found = coefficients.match(exact @ basis.T, **{n: tissues.values[n] for n in known})
        assert_same(found, tissues, 0.01)
    with_pool, without = (cramer_rao(WithPool(), tissues, names)[:, 0] for names in (["t1", "pool"], ["t1"]))
    assert np.all(with_pool > without)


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
    assert_same(table.match(voxels, **{"b1": tissues.b1} if known else {}), tissues, 3e-3)


def test_no_atom_of_a_fine_grid_fits_a_noisy_voxel_better(model):
    (exact, table), tissues = model, some_tissues().changed(b1=1)
    voxels = unit_rows(exact(tissues)) + 0.03 * np.random.default_rng(2).standard_normal((40, 10, 2)) @ [
        1,
        1j,
    ]
    t1, t2 = (a.ravel() for a in np.meshgrid(np.geomspace(0.2, 3, 70), np.geomspace(0.02, 0.4, 70)))
    atoms = exact(Tissues(t1, t2)[t2 <= t1])
    found = table.match(voxels, b1=tissues.b1)
    best = np.abs(voxels @ unit_rows(atoms).conj().T).max(axis=1)
    assert np.all(np.abs(np.vecdot(unit_rows(exact(found)), voxels)) > best - 2e-5)
    assert np.all(found.t2 <= found.t1 * (1 + 1e-9))


def test_a_tissue_beyond_the_range_stops_at_its_edge(model):
    exact, table = model
    assert table.match(exact(Tissues([5.0], 0.1)), b1=np.ones(1)).t1[0] == pytest.approx(3.0)


def test_smoothing_takes_the_noise_out_of_a_fitted_b1(model):
    exact, table = model
    voxel = unit_rows(exact(Tissues([1.0], 0.08, b1=1.1)))
    voxels = voxel + 1e-3 * np.random.default_rng(3).standard_normal((400, 10))
    smooth = smooth_b1(table, voxels, np.ones((200, 2), bool))
    assert smooth.mean() == pytest.approx(1.1, abs=0.01)
    assert smooth.std() < table.match(voxels).b1.std() / 2


def test_b1_is_told_by_sudden_large_flips_and_not_by_the_standard_schedule():
    plain = standard_schedule(480)
    flip = plain.flip.copy()
    flip[300:] = np.resize([np.pi / 2, 0, 0, 0.3, 0.3, np.pi, 0, 0, 0.3, 0.3, 0.3, 0.3], 180)
    assert not encodes_b1(IdealSlice(plain))
    assert encodes_b1(IdealSlice(Schedule(flip, plain.phase, plain.tr, plain.te)))


def test_the_posterior_goes_from_the_best_atom_to_the_mean_of_all_as_the_signal_fades():
    times, voxels = np.array([[1.0, 4.0], [0.01, 1.0]]), np.array([[0, 9.0], [0, 0], [0, 1j]])
    share = 1 / (1 + np.exp(-1))
    expected = [[4, 2, 4**share], [1, 0.1, 0.01 ** (1 - share)]]
    np.testing.assert_allclose(posterior_times(voxels, 3 * np.eye(2), times, 1.0), expected, rtol=1e-5)
