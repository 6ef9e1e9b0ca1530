import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_kernels.mrf import best_matches, simulate_fisp
from tests.kernels.mrf.small_scan import GRID, wavy_schedule


def brute_force(series, atoms):
    return np.abs(series.astype(complex) @ atoms.conj().T).argmax(axis=1)


@given(
    st.integers(1, 70),
    st.integers(2, 30),
    st.booleans(),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.integers(0, 99),
)
def test_matches_are_those_of_brute_force_at_any_size_and_scale(count, length, phased, scale, seed):
    rng = np.random.default_rng(seed)
    atoms = rng.normal(size=(count, length)) + (1j * rng.normal(size=(count, length)) if phased else 0)
    series = scale * (rng.normal(size=(11, length, 2)) @ [1, 1j])
    assert np.array_equal(best_matches(series, atoms), brute_force(series, atoms))


def test_nearly_equal_atoms_are_told_apart():
    rng = np.random.default_rng(0)
    atoms = simulate_fisp(wavy_schedule(80), *GRID.pairs()).astype(float)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    series = atoms[::53] * np.exp(2j) + 0.05 * (rng.normal(size=(*atoms[::53].shape, 2)) @ [1, 1j])
    assert np.array_equal(best_matches(series, atoms), brute_force(series, atoms))


def test_ties_and_empty_voxels_take_the_first_atom():
    atoms = np.array([[1.0, 0], [0, 1], [0, 1]])
    assert best_matches(np.array([[0, 2j], [0, 0]]), atoms).tolist() == [1, 0]


def test_voxels_that_are_mostly_outside_the_atoms_span_are_matched_exactly():
    rng = np.random.default_rng(1)
    atoms = simulate_fisp(wavy_schedule(80, phased=True), *GRID.pairs()).astype(complex)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    series = atoms[::97] + 0.5 * (rng.normal(size=(*atoms[::97].shape, 2)) @ [1, 1j])
    assert np.array_equal(best_matches(series, atoms), brute_force(series, atoms))
