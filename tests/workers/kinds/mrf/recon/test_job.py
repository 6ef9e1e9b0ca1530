import numpy as np
import pytest

from spinsmith_kernels.mrf.recon import reconstruction, subspace_steps
from spinsmith_kernels.mrf.recon.coils import ring_of_coils
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.bssfp import simulate_bssfp
from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.kinds.mrf.recon import slice_rounds
from tests.workers.kinds.mrf.recon import scans
from tests.workers.kinds.mrf.recon.scans import (
    COLUMNS,
    DENSITY,
    DICTIONARY,
    FLIP_DEG,
    FRAMES,
    ROWS,
    SHAPE,
    T1_MS,
    T2_MS,
    TISSUE,
    TR_MS,
    assert_true_maps,
    kspace,
    reconstruct,
    series,
)

pytestmark = pytest.mark.usefixtures("no_figures")
COILS = np.moveaxis(ring_of_coils(4, SHAPE), 0, -1)
TRUTH = {"t1_ms": T1_MS, "t2_ms": T2_MS, "proton_density": DENSITY}
B1_DICTIONARY = DICTIONARY | {"b1": ["0.7:0.1:1.3"]}


@pytest.mark.parametrize(
    ("method", "rtol"),
    [("blip", 1e-6), ("mbir", 1e-6), ("flor", 1e-6), ("flor-ii", 0.03), ("subspace-tv", 0.01)],
)
def test_iterative_methods_find_the_true_maps_from_a_quarter_of_k_space(method, rtol):
    maps, report = reconstruct(method=method, kspace=kspace(series()))
    assert_true_maps(maps, rtol)
    assert report.metrics["converged"]
    assert report.metrics["residual"] < 0.01
    assert not scans.doubts(report)


def test_matched_filter_is_the_match_of_the_gridded_frames():
    data = kspace(series()) + 0.3 * np.random.default_rng(0).standard_normal((FRAMES, 1, 48))
    gridded = np.array(
        [data[t, 0] @ scans.fourier_matrix(scans.K[t % 4], SHAPE).conj() for t in range(FRAMES)]
    )
    t1, t2 = (a.ravel() for a in np.meshgrid(np.arange(300, 2001, 100), np.arange(30, 151, 10)))
    atoms = scans.simulate_fisp(scans.schedule(), t1 / 1000, t2 / 1000).astype(float)
    best = (
        np.abs(atoms / np.linalg.norm(atoms, axis=1, keepdims=True) @ gridded).argmax(axis=0).reshape(SHAPE)
    )
    trajectory = {"k": scans.K, "density": np.ones(48)}
    maps, report = reconstruct(method="matched-filter", kspace=data, trajectory=trajectory, rank=24)
    np.testing.assert_allclose(
        [maps["t1_ms"][TISSUE], maps["t2_ms"][TISSUE]], [t1[best[TISSUE]], t2[best[TISSUE]]]
    )
    assert report.metrics["iterations"] == 0


def test_residual_is_that_of_the_written_maps():
    data = kspace(series(), COILS) + 0.05 * np.random.default_rng(0).standard_normal((FRAMES, 4, 48))
    maps, report = reconstruct(kspace=data, coil_maps=COILS)
    signals = scans.simulate_fisp(scans.schedule(), maps["t1_ms"] / 1000, maps["t2_ms"] / 1000)
    images = (maps["proton_density"] * np.exp(1j * maps["phase_rad"]))[..., None] * signals.reshape(
        *SHAPE, -1
    )
    expected = np.linalg.norm(kspace(images, COILS) - data) / np.linalg.norm(data)
    assert report.metrics["residual"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["blip", "mbir", "flor-ii", "subspace-tv"])
def test_defaults_do_not_depend_on_the_scale_of_data_coils_or_weights(method):
    def run(data_scale, coil_scale, weight):
        trajectory = {"k": scans.K, "density": np.full(48, weight)}
        data = data_scale * kspace(series(), COILS)
        return reconstruct(method=method, kspace=data, coil_maps=coil_scale * COILS, trajectory=trajectory)

    plain, report = run(1, 1, 1.0)
    for scales in (1e-24, 1e3, 1e9), (1e24, 1e-3, 1e-9):
        maps, scaled = run(*scales)
        # Rounding decides a change that lands on the tolerance itself.
        assert abs(scaled.metrics["iterations"] - report.metrics["iterations"]) <= 1
        for name, factor in ("t1_ms", 1), ("t2_ms", 1), ("proton_density", scales[0] / scales[1]):
            np.testing.assert_allclose(maps[name][TISSUE], factor * plain[name][TISSUE], rtol=3e-3)


@pytest.mark.parametrize("method", ["blip", "mbir", "flor"])
def test_an_object_phase_does_not_zero_the_proton_density(method):
    phase = np.pi / 2 + ROWS / 2 + (COLUMNS / 3) ** 2
    maps, _ = reconstruct(method=method, kspace=kspace(series() * np.exp(1j * phase)[..., None]))
    assert_true_maps(maps)
    np.testing.assert_allclose(np.exp(1j * (maps["phase_rad"] - phase))[TISSUE], 1, atol=0.01)


def test_given_coil_maps_leave_no_shading_and_may_be_masked():
    maps, _ = reconstruct(method="flor", kspace=kspace(series(), COILS), coil_maps=COILS * TISSUE[..., None])
    assert_true_maps(maps)
    assert not maps["t1_ms"][~TISSUE].any()


def test_estimated_coil_maps_leave_only_their_shading():
    maps, report = reconstruct(method="flor", kspace=kspace(series(), COILS))
    assert_true_maps(maps | {"proton_density": maps["proton_density"] / np.linalg.norm(COILS, axis=-1)})
    assert "shading" in report.remarks[0]
    assert not scans.doubts(report)


def test_a_trajectory_with_no_density_weights_is_not_blurred():
    k = (
        np.exp(2j * np.pi * (np.arange(2)[:, None] / 2 + np.linspace(0, 6, 700)))
        * np.linspace(0, 0.7, 700) ** 2
    )
    density = np.exp(-((ROWS / 3) ** 2) - (COLUMNS / 2.5) ** 2)
    data = kspace(density[..., None] * series()[8, 6] / DENSITY[8, 6], k=k)
    errors = []
    for weights in None, np.ones(700):
        maps, _ = reconstruct(method="matched-filter", kspace=data, trajectory={"k": k, "density": weights})
        errors.append(np.abs(maps["proton_density"] - density).max())
    assert errors[0] < 0.03 < 1 < errors[1]


@pytest.mark.parametrize("known", [True, False])
def test_b1_is_applied_voxel_by_voxel(known):
    b1 = np.where(ROWS % 2, 0.8, 1.2)
    images = np.where(b1[..., None] > 1, series(1.2), series(0.8))
    b1_map = np.where(TISSUE, b1 + 0.03, np.nan) if known else None
    maps, _ = reconstruct(method="matched-filter", images=images, dictionary=B1_DICTIONARY, b1_map=b1_map)
    assert_true_maps(maps)
    np.testing.assert_allclose(maps["b1"][TISSUE], b1[TISSUE], rtol=1e-6)


def test_a_b1_map_overrules_the_data_and_is_checked_against_the_dictionary():
    b1_map = np.where(ROWS > 0, 1.6, 0.9)
    maps, report = reconstruct(images=series(), dictionary=B1_DICTIONARY, b1_map=b1_map)
    np.testing.assert_allclose(maps["b1"][TISSUE], np.minimum(b1_map, 1.3)[TISSUE], rtol=1e-6)
    assert f"dictionary.b1 in {np.sum(TISSUE & (ROWS > 0))} voxels" in scans.doubts(report)[-1]


def balanced_scan(offsets, dictionary_hz):
    schedule = Schedule(np.deg2rad(FLIP_DEG), np.pi * (np.arange(FRAMES) % 2), TR_MS / 1000, TR_MS / 2000)
    # In a spec, balanced SSFP's off-resonance advances the phase.
    signals = simulate_bssfp(schedule, np.maximum(T1_MS, 1) / 1000, np.maximum(T2_MS, 1) / 1000, -offsets)
    data = kspace(DENSITY[..., None] * signals.reshape(*SHAPE, -1), COILS)
    dictionary = DICTIONARY | {"off_resonance_hz": dictionary_hz}
    return {"sequence": "bssfp", "kspace": data, "coil_maps": COILS, "dictionary": dictionary}


@pytest.mark.parametrize("method", ["mbir", "flor"])
def test_balanced_ssfp_gives_the_off_resonance_too(method):
    offsets = 5.0 * (ROWS // 3)
    maps, _ = reconstruct(method=method, **balanced_scan(offsets, "-20:5:20"))
    assert_true_maps(maps)
    np.testing.assert_array_equal(maps["off_resonance_hz"][TISSUE], offsets[TISSUE])


def test_flor_narrows_a_subspace_that_cannot_hold_the_dictionary(monkeypatch):
    for module in reconstruction, subspace_steps:
        monkeypatch.setattr(module, "MOST_RANK", 20)
    scan = balanced_scan(np.where(ROWS > 0, 20.0, -10.0), "-100:10:100") | {"method": "flor"}
    maps, report = reconstruct(**scan)
    wide, narrow = reconstruct(**scan, rank=20)[1].metrics, report.metrics
    assert_true_maps(maps)
    assert narrow["rank"] <= 20
    assert narrow["subspace_loss"] < wide["subspace_loss"] / 3
    assert narrow["residual"] < wide["residual"]


@pytest.mark.parametrize("receiver", ["follows-rf", "fixed"])
@pytest.mark.parametrize("form", ["kspace", "images"])
def test_the_receivers_phase_is_told_from_the_data(receiver, form):
    phase_deg = 40 * np.sin(np.arange(FRAMES) / 9)
    images = series(phase_deg=phase_deg) * np.exp(1j * np.deg2rad(phase_deg) * (receiver == "follows-rf"))
    schedule = {"flip_deg": FLIP_DEG, "tr_ms": TR_MS, "phase_deg": phase_deg}
    maps, report = reconstruct(
        method="flor", schedule=schedule, **{form: kspace(images) if form == "kspace" else images}
    )
    assert report.metrics["receiver_phase"] == receiver
    assert_true_maps(maps)


def test_repeated_dictionary_values_change_nothing():
    repeated = DICTIONARY | {"t1_ms": [1000, "300:100:1000", "600:100:2000", 600]}
    (first, report), (second, _) = (
        reconstruct(images=series(), dictionary=d) for d in (repeated, DICTIONARY)
    )
    assert report.metrics["atoms"] == 18 * 13
    np.testing.assert_equal(first, second)


def test_slices_are_reconstructed_each_as_if_alone():
    data = np.array([kspace(series(), COILS), np.zeros((FRAMES, 4, 48)), kspace(series()[::-1], COILS[::-1])])
    coil_maps = np.array([COILS, COILS, COILS[::-1]])
    maps, _ = reconstruct(kspace=data, coil_maps=coil_maps)
    assert not maps["proton_density"][1].any()
    for index in 0, 2:
        alone, _ = reconstruct(kspace=data[index], coil_maps=coil_maps[index])
        np.testing.assert_array_equal(maps["t2_ms"][index], alone["t2_ms"])


def run_on_fresh_workers(fields):
    """Every task goes to a worker that has seen no other, as after a crash."""
    job, index, done = scans.job(**fields), 0, []
    state = job.start()
    while tasks := job.tasks(state := checkpoint.decode(job, checkpoint.encode(job, state))):
        results = [rounds.run_task(type(job)(job.spec), task, index, i) for i, task in enumerate(tasks)]
        state, index = rounds.advance(job, state, results, index), index + 1
        done.append(job.progress(state).done / job.progress(state).total)
    assert done == sorted(done)
    assert done[-1] == 1
    return job.report(state)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blip", "mbir", "flor-ii", "subspace-tv"])
def test_results_do_not_change_with_the_workers_or_the_size_of_tasks(method, monkeypatch):
    truth = {name: np.array([values, values[::-1]]) for name, values in TRUTH.items()}
    simulation = truth | {"coils": 2, "estimate_coil_maps": True, "snr_db": 30}
    fields = {"method": method, "simulation": simulation, "max_iterations": 4, "dictionary": B1_DICTIONARY}
    maps, report = reconstruct(**fields)
    monkeypatch.setattr(slice_rounds, "_TASK_S", 1e-9)
    monkeypatch.setattr(slice_rounds, "_WORKING_BYTES", 1)
    monkeypatch.setattr(slice_rounds, "_ROUND_BYTES", 1)
    monkeypatch.setattr(slice_rounds, "_LEAST_VOXELS", 64)
    other = run_on_fresh_workers(fields)
    for name, values in other.data["maps.npz"].items():
        np.testing.assert_allclose(values, maps[name], rtol=1e-5, atol=1e-6)
    assert other.metrics["residual"] == pytest.approx(report.metrics["residual"], rel=1e-5)


def test_a_simulated_scan_has_the_noise_and_phase_asked_for_and_is_scored():
    simulation = TRUTH | {"snr_db": 26, "phase": {"edge_rad": 2, "direction_deg": 90}}
    maps, report = reconstruct(simulation=simulation)
    phase = np.exp(2j * (COLUMNS / 6) ** 2)
    clean = kspace(series() * phase[..., None])
    assert report.metrics["kspace_noise_sd"] == pytest.approx(
        np.sqrt(np.mean(np.abs(clean) ** 2)) / 10**1.3, rel=1e-4
    )
    assert report.metrics["residual"] == pytest.approx(0.05, rel=0.1)
    np.testing.assert_allclose(np.exp(1j * maps["phase_rad"])[TISSUE], phase[TISSUE], atol=0.05)
    errors = (maps["t2_ms"] - T2_MS)[TISSUE]
    assert report.metrics["nmse_t2"] == pytest.approx(np.mean(errors**2) / T2_MS[TISSUE].var())
    assert report.metrics["tissues"][1]["t2_bias_ms"] == pytest.approx(errors[T1_MS[TISSUE] == 1000].mean())


def test_voxels_beyond_the_dictionary_are_flagged_and_not_scored():
    dictionary = DICTIONARY | {"t1_ms": ["300:100:1200"]}
    maps, report = reconstruct(images=series(), truth=TRUTH, dictionary=dictionary)
    np.testing.assert_array_equal(maps["at_edge"], T1_MS == 1500)
    assert report.metrics["scored_voxels"] == np.sum(TISSUE & (T1_MS < 1500))
    assert "dictionary's edge" in " ".join(report.warnings)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"max_iterations": 2}, "raise max_iterations"),
        ({"initial_mz": 1, "trajectory": {"k": scans.K[::-1]}}, "leave a residual"),
        ({"method": "blip", "regularisation": 0.1}, "regularisation has no effect"),
    ],
)
def test_doubtful_results_come_with_a_warning(fields, warning):
    assert warning in " ".join(reconstruct(kspace=kspace(series()), **fields)[1].warnings)


def test_noise_that_matches_faint_atoms_is_not_taken_for_the_object():
    images = series() + 0.005 * np.random.default_rng(0).standard_normal((*SHAPE, FRAMES))
    maps, _ = reconstruct(
        method="flor-ii",
        noise_sd=0,
        images=images,
        dictionary=DICTIONARY | {"t2_ms": [0.1, 0.5, "30:10:150"]},
    )
    assert maps["proton_density"][~TISSUE].max() > DENSITY.max()
    np.testing.assert_array_equal(maps["foreground"], TISSUE)


def test_a_trajectory_along_one_line_fails_with_the_reason():
    with pytest.raises(JobError, match=r"trajectory\.k: the samples lie on one line"):
        reconstruct(kspace=kspace(series()), trajectory={"k": 1j * scans.K.real})
