import numpy as np
import pytest

from spinsmith_kernels.ptx import small_tip
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.kinds.ptx.envelope import job as envelope_job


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
