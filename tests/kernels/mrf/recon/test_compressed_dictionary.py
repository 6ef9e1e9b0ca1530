import numpy as np
import pytest

from spinsmith_kernels.mrf.recon import compressed_dictionary as module
from spinsmith_kernels.mrf.recon.compressed_dictionary import Dictionary, block_runs, build_block, densities
from spinsmith_kernels.mrf.recon.interpolation import interpolate
from spinsmith_kernels.mrf.recon.subspace import temporal_basis, unit_rows
from spinsmith_kernels.mrf.scan.schedule import Schedule, standard_schedule
from spinsmith_kernels.mrf.signal.epg import simulate_spins
from spinsmith_kernels.mrf.signal.ideal_slice import IdealSlice
from spinsmith_kernels.mrf.tissues import Grid, Tissues, TissueSpace

SCHEDULE = standard_schedule(300)
GRID = Grid(np.geomspace(0.1, 3, 24), np.geomspace(0.02, 0.6, 16))
SPACE = TissueSpace({"t1": GRID.t1, "t2": GRID.t2})
FISP = IdealSlice(SCHEDULE), SPACE.with_axes(b1=[0.8, 1.0, 1.2])
BSSFP = IdealSlice(SCHEDULE, balanced=True), SPACE.with_axes(b1=[1], off_resonance=np.arange(-30, 31, 10))


def build(sequence, axes, rank, block_atoms=4096):
    signals = sequence.signals(axes.atoms(np.arange(axes.size)))
    basis = temporal_basis(signals, rank, np.random.default_rng(0))[0]
    blocks = [build_block(sequence, axes, basis, *run) for run in block_runs(axes, block_atoms)]
    return Dictionary(axes, blocks), basis, signals.astype(complex) @ basis.conj().T


def noisy_voxels(coefficients, count=300):
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((count, coefficients.shape[1], 2)) @ [1, 1j]
    return (
        unit_rows(rng.choice(coefficients, count)) * np.exp(1j * rng.uniform(0, 7, (count, 1))) + 0.02 * noise
    )


@pytest.mark.parametrize(("scan", "rank"), [(FISP, 8), pytest.param(BSSFP, 40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("block_atoms", [4096, 37])
def test_matches_score_as_those_of_brute_force_in_blocks_of_any_size(scan, rank, block_atoms):
    dictionary, _, coefficients = build(*scan, rank, block_atoms)
    voxels = noisy_voxels(coefficients)
    scores, found = np.abs(voxels @ unit_rows(coefficients).conj().T), dictionary.match(voxels)
    np.testing.assert_allclose(scores[range(len(voxels)), found], scores.max(axis=1), atol=1e-6, rtol=0)
    np.testing.assert_allclose(dictionary.coefficients(found), coefficients[found], atol=1e-3)


@pytest.mark.parametrize(("scan", "rank"), [(FISP, 8), pytest.param(BSSFP, 40, marks=pytest.mark.slow)])
def test_matches_do_not_change_with_the_chunk_size(scan, rank, monkeypatch):
    dictionary, _, coefficients = build(*scan, rank)
    voxels = noisy_voxels(coefficients)
    at_once = dictionary.match(voxels)
    monkeypatch.setattr(module, "_VALUES_AT_ONCE", 700)
    np.testing.assert_array_equal(dictionary.match(voxels), at_once)


def test_each_voxel_is_matched_at_its_own_b1():
    dictionary, _, coefficients = build(*FISP, 8)
    voxels, b1_index = noisy_voxels(coefficients), np.arange(300) % 3
    scores = np.abs(voxels @ unit_rows(coefficients).conj().T)
    scores[np.repeat(range(3), GRID.size) != b1_index[:, None]] = 0
    np.testing.assert_array_equal(dictionary.match(voxels, b1_index), scores.argmax(axis=1))


def test_density_keeps_its_size_at_any_phase():
    atoms, factors = np.array([[1, 2j, 3]] * 3), np.array([2, 2j, -2])
    np.testing.assert_allclose(densities(factors[:, None] * atoms, atoms), factors)


def test_basis_loses_what_the_full_svd_loses():
    signals = FISP[0].signals(FISP[1].atoms(np.arange(FISP[1].size)))
    basis, losses = temporal_basis(signals, 8, np.random.default_rng(0))
    energy = np.linalg.svd(unit_rows(signals.astype(float)), compute_uv=False) ** 2
    np.testing.assert_allclose(losses, 1 - np.cumsum(energy)[:8] / energy.sum(), rtol=1e-3)
    np.testing.assert_allclose(basis @ basis.T, np.eye(8), atol=1e-6)


def test_interpolation_finds_values_between_the_atoms():
    dictionary, basis, _ = build(*FISP, 10)
    rng = np.random.default_rng(2)
    truth = np.array([rng.uniform(0.6, 2, 200), rng.uniform(0.04, 0.2, 200)])
    voxels = FISP[0].signals(Tissues(*truth)) @ basis.T
    atoms = dictionary.match(voxels, np.ones(200, int))
    nearest = dictionary.space.atoms(atoms)
    on_grid, between = [nearest.t1, nearest.t2], interpolate(dictionary, voxels, atoms)
    before, after = (np.sqrt(np.mean((found / truth - 1) ** 2, axis=1)) for found in (on_grid, between))
    assert (after < before / 4).all()


def test_interpolation_stays_within_the_dictionary_for_any_voxel():
    dictionary, _, _ = build(*FISP, 6)
    voxels = np.vstack([np.random.default_rng(3).standard_normal((300, 6)), np.zeros((1, 6))])
    t1, t2 = np.round(interpolate(dictionary, voxels, dictionary.match(voxels)), 9)
    assert ((t1 >= 0.1) & (t1 <= 3) & (t2 >= 0.02) & (t2 <= np.minimum(t1, 0.6))).all()


def test_long_t2_has_no_spurious_echoes_from_too_few_states():
    schedule = standard_schedule(380)
    found = IdealSlice(schedule).signals(Tissues([4.0], 2.0))
    np.testing.assert_allclose(found, simulate_spins(schedule, 4.0, 2.0), atol=2e-5)


@pytest.mark.parametrize("balanced", [False, True])
def test_first_echo_shows_the_inversion_time_the_b1_and_no_rf_phase(balanced):
    schedule = Schedule(np.full(4, 0.5), np.full(4, 1.0), np.full(4, 0.01), np.zeros(4))
    sequence = IdealSlice(schedule, balanced, initial_mz=-1, inversion_time=0.2)
    found = sequence.signals(Tissues(0.8, 0.1, b1=[1.2, 0.7]))[:, 0]
    np.testing.assert_allclose(found, (1 - 2 * np.exp(-0.25)) * np.sin([0.6, 0.35]), atol=1e-6)
