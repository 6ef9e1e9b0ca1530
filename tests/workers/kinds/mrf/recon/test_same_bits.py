"""Neither spare cores nor a dictionary that was kept may change a result."""

import numpy as np
import pytest

from spinsmith_kernels.base.cores import using_cores
from spinsmith_kernels.base.shelf import using_shelf
from spinsmith_kernels.mrf.recon import continuous_match, encoding, stack_transform, toeplitz, total_variation
from spinsmith_kernels.mrf.signal import slab_kernels
from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import final_state
from spinsmith_workers.pool.shelves import FolderShelf
from spinsmith_workers.pool.worker import Worker, pack_job, pack_step, unpack_value
from tests.workers.kinds.mrf.recon.scans import job, reconstruct
from tests.workers.kinds.mrf.recon.test_living_tissue import FRACTION, LABELS, ROWS, SCAN, T1_MS, T2_MS

B0_HZ = 1.0 * ROWS
TRUTH = {"t1_ms": T1_MS, "t2_ms": T2_MS, "proton_density": 1.0 * (LABELS > 0), "bound_fraction": FRACTION}
SHORT = SCAN | {"schedule": {"pulses": 120}, "max_iterations": 3, "simulation": TRUTH | {"coils": 3}}


@pytest.mark.parametrize("few", [0, 10**9], ids=["convolution and search", "samples and brute force"])
def test_three_cores_give_the_bits_of_one(few, monkeypatch, no_figures):
    for module, name, value in [
        (encoding, "_FEW_SAMPLES", few),
        (continuous_match, "_FEW_SCORES", few),
        (continuous_match, "_VOXELS_AT_ONCE", 200),
        (stack_transform, "_POINTS_AT_ONCE", 100),
        (toeplitz, "_BANDS_AT_ONCE", 2),
        (total_variation, "_ROWS_AT_ONCE", 7),
    ]:
        monkeypatch.setattr(module, name, value)
    fields = SHORT | {"simulation": SHORT["simulation"] | {"off_resonance_hz": B0_HZ}, "b0_hz": B0_HZ}
    maps, report = reconstruct(**fields)
    with using_cores(3):
        again, other = reconstruct(**fields)
    np.testing.assert_equal(again, maps)
    assert other.metrics == report.metrics


@pytest.fixture
def simulated(monkeypatch):
    """The number of tissues in each call of the signal model's kernel."""
    counts, kernel = [], slab_kernels.add_samples

    def counting(*arguments):
        counts.append(arguments[-1].shape[1])
        kernel(*arguments)

    monkeypatch.setattr(slab_kernels, "add_samples", counting)
    return counts


@pytest.mark.slow
def test_a_job_that_finds_its_dictionary_kept_writes_the_same_files(tmp_path, simulated):
    def files():
        simulated.clear()
        return rounds.finish(made := job(**SHORT), final_state(made)).files, sum(simulated)

    plain, work = files()
    with using_shelf(FolderShelf(tmp_path / "shelf")):
        (cold, cold_work), (warm, warm_work) = files(), files()
    assert warm == cold == plain
    assert warm_work < work / 5 < cold_work == work


@pytest.fixture(scope="module")
def used():
    return Worker()


def subspace(made):
    return made.steps.find_subspace(np.random.default_rng(made.spec.seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"schedule": {"pulses": 121}},
        {"protocol": {"excitation": {"time_bandwidth": 6}}},
        {"protocol": {"excitation": {"slice_thickness_mm": 4}}},
        {"dictionary": {"t1_ms": [300, 3001], "t2_ms": [20, 250]}},
        {"b1_map": np.full((48, 48), 0.9)},
        {"bound_pool": {"fraction": 0.1}},
        {"bound_pool": {"exchange_rate_per_s": 30}},
        {"seed": 1},
    ],
    ids=lambda change: str(change)[1:50],
)
def test_a_worker_keeps_no_dictionary_for_a_job_that_needs_another(change, used):
    def table(worker, **fields):
        return unpack_value(worker.execute(pack_job(job(**SHORT | fields)), pack_step(subspace))).table.values

    usual, own = table(used), table(Worker(), **change)
    assert not np.array_equal(own, usual)
    np.testing.assert_array_equal(table(used, **change), own)


def test_a_worker_keeps_a_dictionary_after_its_job_has_ended(simulated):
    worker, work = Worker(), []
    for _ in range(2):
        simulated.clear()
        worker.execute(pack_job(job(**SHORT)), pack_step(subspace))
        worker.keep_only(())
        work.append(sum(simulated))
    assert work[1] < work[0] / 5
