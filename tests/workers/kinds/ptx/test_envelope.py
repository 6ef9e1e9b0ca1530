import numpy as np
import pytest

from spinsmith_kernels.ptx import small_tip
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.kinds.ptx.envelope import job as envelope_job
from spinsmith_workers.registry import migrated_spec


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    return {"matrix": rng.standard_normal((30, 24)).view(complex), "target": rng.standard_normal((30, 1))}


@pytest.mark.slow
def test_by_default_example_2_of_the_paper_runs_to_convergence(design):
    dft = np.exp(2j * np.pi * np.outer(np.arange(32), np.arange(32)) / 32) / np.sqrt(32)
    matrix, target = np.kron(dft, dft), np.pad(np.ones((10, 10)), 11).ravel()
    report = design("envelope", matrix=matrix, target=target, smoothness_weight=10)
    x = report.data["waveform.npz"]["waveform"]
    criterion = np.linalg.norm(target - matrix @ x) ** 2 + 10 * np.sum(np.diff(np.abs(x)) ** 2)
    assert report.metrics["criterion"] == pytest.approx(criterion)
    assert criterion <= 37.8117
    assert report.metrics["converged"]


@pytest.mark.parametrize("method", ["maco", "maco-lcqp", "iqml"])
def test_weights_and_a_matrix_for_each_channel_enter_the_criterion(design, small, method):
    weights, curvature = np.linspace(0, 2, 30), np.diff(np.eye(6), 2, axis=0)
    fields = {"weights": weights, "smoothness_matrix": curvature, "channels": 2, "power_weight": 0.1}
    report = design("envelope", **small, **fields, smoothness_weight=3, method=method, iterations=7)
    x = report.data["waveform.npz"]["waveform"]
    fit = weights @ np.abs(small["target"][:, 0] - small["matrix"] @ x) ** 2
    smoothness = np.sum(np.diff(np.abs(x).reshape(2, 6), 2) ** 2)
    expected = {"fit": fit, "smoothness": smoothness, "iterations": 7}
    expected["criterion"] = fit + 3 * smoothness + 0.1 * np.sum(np.abs(x) ** 2)
    assert {key: report.metrics[key] for key in expected} == pytest.approx(expected)
    assert report.data["waveform.npz"]["history"][-1] == pytest.approx(expected["criterion"])


def test_the_length_of_a_task_does_not_change_the_result(design, small, monkeypatch):
    whole = design("envelope", **small).metrics
    monkeypatch.setattr(envelope_job, "_WORK_PER_TASK", 4e5)
    assert design("envelope", **small).metrics["criterion"] == pytest.approx(whole["criterion"], rel=1e-9)


@pytest.mark.parametrize("dense_columns", [0, 1024])
def test_maps_and_a_trajectory_make_the_documented_pattern(design, head, monkeypatch, dense_columns):
    monkeypatch.setattr(small_tip, "_DENSE_COLUMNS", dense_columns)
    b1, mask = head.b1[:, :, 2], head.mask[:, :, 2]
    k = np.linspace(0.2, 0, 16) * np.exp(1j * np.linspace(12, 0, 16))
    rows, columns = np.indices((20, 20)) - 10
    target = np.exp(-((rows - 2) ** 2 + columns**2) / 16)
    maps = {"b1": b1, "mask": mask, "trajectory": k, "target": target, "smoothness_weight": 0.01}
    report = design("envelope", **maps, iterations=20)
    x = report.data["waveform.npz"]["waveform"]
    waves = np.exp(2j * np.pi * (rows[..., None] * k.real + columns[..., None] * k.imag))
    pattern = np.einsum("ijc,ijt,tc->ij", b1, waves, x) / 20
    assert report.metrics["fit"] == pytest.approx(np.sum(np.abs(pattern - target)[mask] ** 2), rel=1e-5)
    assert report.metrics["smoothness"] == pytest.approx(np.sum(np.diff(np.abs(x), axis=0) ** 2))
    assert report.metrics["nrmse"] < 0.1
    resumed = design("envelope", **maps, initial=x, iterations=0).metrics
    assert resumed["criterion"] == pytest.approx(report.metrics["criterion"])


def test_a_target_out_of_the_matrixs_reach_is_an_error(design):
    with pytest.raises(JobError, match="no waveform"):
        design("envelope", matrix=[[1, 1], [0, 0]], target=[0, 1])


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"matrix": None}, "matrix: is missing"),
        ({"target": None}, "target: is missing"),
        ({"target": np.ones((5, 6))}, "give a vector with the matrix's 30 rows"),
        ({"weights": -np.ones(30)}, "weights: holds negative"),
        ({"weights": -np.eye(30)}, "positive semidefinite"),
        ({"channels": 5}, "channels: does not divide"),
        ({"smoothness_matrix": np.eye(5)}, "smoothness_matrix: has 5 columns; give 12"),
        ({"initial": np.ones(3)}, "initial: has shape"),
        ({"spiral": {}}, "spiral: does not apply with a matrix"),
        ({"matrix": None, "simulated_head": {}}, "trajectory: is missing"),
        ({"matrix": None, "simulated_head": {}, "trajectory": np.arange(9) * 1j}, "cycles per pixel"),
        ({"matrix": None, "simulated_head": {}, "trajectory": np.zeros((2, 9))}, "trajectory: has shape"),
    ],
)
def test_bad_input_names_its_field_and_the_mend(refusal, small, fields, expected):
    assert expected in refusal("envelope", **small | fields)


@pytest.mark.parametrize("form", ["maps", "matrix"])
def test_derived_weights_give_one_pattern_in_any_unit(job_of, head, small, form):
    def pattern(scale):
        maps = {
            "b1": scale * head.b1[::2, ::2, 2],
            "spiral": {"samples": 8, "turns": 1},
            "disc": {"radius_px": 2},
        }
        matrix = small | {
            "matrix": scale * small["matrix"],
            "smoothness_weight": "auto",
            "weights": np.arange(30),
        }
        job = job_of("envelope", **maps if form == "maps" else matrix)
        state, problem = final_state(job), job.spec.problem()
        gain = problem.fit.gram.diagonal().real.mean() - problem.fit.power_weight
        assert (problem.smoothness_weight, problem.fit.power_weight) == pytest.approx((10 * gain, 0.1 * gain))
        assert state.converged
        return problem.fit.operator.forward(state.at.waveform)

    np.testing.assert_allclose(pattern(1000), pattern(1), atol=1e-6)


def test_a_stated_weight_or_a_job_of_the_first_release_derives_none(job_of):
    fields = {"simulated_head": {"size": 8}, "spiral": {}, "disc": {"radius_px": 2}}
    old = local_job(migrated_spec({"kind": "envelope-design"} | fields, 1))
    for job in (
        old,
        job_of("envelope", **fields, smoothness_weight=1),
        job_of("envelope", **fields, power_weight=0),
    ):
        assert (job.spec.smoothness_weight, job.spec.power_weight) == (1, 0)


def test_the_spiral_and_the_disc_are_as_stated(job_of):
    spiral, disc = {"turns": 1.25, "samples": 6, "max_k": 0.1}, {"radius_px": 1.5, "centre_px": [2, -1]}
    spec = job_of("envelope", simulated_head={"size": 16}, spiral=spiral, disc=disc).spec
    np.testing.assert_allclose(spec._k[[0, 1, -1]], [[0, 0.1], [0.08, 0], [0, 0]], atol=1e-12)
    assert np.argwhere(spec.region.image(spec.wanted) == 1).tolist() == [
        [9, 7],
        [10, 6],
        [10, 7],
        [10, 8],
        [11, 7],
    ]


def test_the_methods_take_different_steps(design, small):
    methods = "maco", "maco-lcqp", "iqml"
    criteria = [
        design("envelope", **small, method=each, iterations=1).metrics["criterion"] for each in methods
    ]
    assert criteria[1] < criteria[0] != criteria[2]
