import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import yaml

from spinsmith_kernels.ptx import MagnitudeProblem, design_shim
from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers import registry
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.kinds.ptx.shim import job as shim_job


def cost(b1, weights, power_weight=0.0):
    return MagnitudeProblem(b1, 1.0, power_weight).cost(weights)


def sar(matrices, weights):
    return np.max((matrices @ weights @ weights.conj()).real)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("shim-design", "shim.npz"),
        pytest.param("shim-evaluation", "fields.npz", marks=pytest.mark.slow),
        pytest.param("ptx-evaluation", "fields.npz", marks=pytest.mark.slow),
        pytest.param("ptx-design", "pulse.npz", marks=pytest.mark.slow),
        pytest.param("envelope-design", "waveform.npz", marks=pytest.mark.slow),
    ],
)
def test_an_example_runs_cleanly_and_its_stored_spec_repeats_it(kind, name, arrays_in):
    outcome = run_inline(yaml.safe_load(registry.example(kind)))
    assert (outcome.failure, outcome.warnings) == (None, [])
    assert outcome.metrics["nrmse"] < (0.15 if "design" in kind else 0.3)
    job = local_job(json.loads(outcome.files["result.json"])["spec"])
    job = type(job)(pickle.loads(pickle.dumps(job.spec)))
    for key, values in job.report(final_state(job)).data[name].items():
        np.testing.assert_array_equal(values, arrays_in(outcome, name)[key])


def test_every_limit_is_kept_and_reported(design, head):
    amplitude = [1.0, 3, 3, 3, 3, 3, 3, 3]
    limits = {
        "channel_amplitude": amplitude,
        "total_power": 14.0,
        "global_sar": {"matrices": head.global_sar, "max": 1.7},
        "local_sar": {"matrices": head.local_sar, "max": 3.0},
    }
    report = design("shim", b1=head.b1, mask=head.mask, limits=limits, starts=8)
    weights = report.data["shim.npz"]["weights"]
    expected = {
        "channel_amplitude": np.max(np.abs(weights) / amplitude),
        "total_power": np.sum(np.abs(weights) ** 2) / 14,
        "global_sar": sar(head.global_sar, weights) / 1.7,
        "local_sar": sar(head.local_sar, weights) / 3,
    }
    assert report.metrics["fraction_of_limit"] == pytest.approx(expected)
    assert 0.9999 < max(expected.values()) <= 1
    assert report.metrics["nrmse"] == pytest.approx(np.sqrt(cost(head.b1[head.mask], weights)))
    table = report.data["shim.csv"]
    np.testing.assert_allclose(table["amplitude"] * np.exp(1j * np.radians(table["phase_deg"])), weights)


@pytest.mark.parametrize("count", [8, 20])
def test_sar_matrices_may_have_their_index_first_or_last(job_of, head, count):
    matrices = head.local_sar[:count]
    for stored in matrices, np.moveaxis(matrices, 0, -1):
        job = job_of("shim", b1=head.b1, limits={"local_sar": {"matrices": stored, "max": 1}})
        np.testing.assert_array_equal(job.spec.budget.forms["local_sar"][0], matrices)


def test_indefinite_matrices_draw_a_warning_and_are_kept_to(design, head):
    matrices = head.local_sar - 0.01 * np.eye(8)
    report = design("shim", b1=head.b1, limits={"local_sar": {"matrices": matrices, "max": 2}}, starts=4)
    assert any("64 of 64 are indefinite" in warning for warning in report.warnings)
    assert sar(matrices, report.data["shim.npz"]["weights"]) <= 2


def test_a_shim_beyond_a_limit_fails_and_keeps_its_files(job_of, head):
    job = job_of("shim", b1=head.b1, limits={"total_power": 4.0}, starts=2)
    state = final_state(job)
    report = job.report(replace(state, best=[replace(state.best[0], weights=2 * state.best[0].weights)]))
    assert report.failure.startswith("total_power is 16")
    assert "shim.npz" in report.data


def test_slices_get_their_own_best_shims_and_an_empty_one_its_neighbours(design, head):
    b1, mask = np.moveaxis(head.b1, 2, 0), np.moveaxis(head.mask, 2, 0).copy()
    mask[0] = False
    report = design("shim", b1=b1, mask=mask, slice_by_slice=True, slice_axis=0, starts=32, power_weight=1e-4)
    weights = report.data["shim.npz"]["weights"]
    np.testing.assert_array_equal(weights[0], weights[1])
    assert "The slices [0] hold no voxel" in report.remarks[-1]
    for level in range(1, 5):
        rows = b1[level][mask[level]]
        alone = design_shim(rows, 1.0, 1e-4, starts=16)
        assert cost(rows, weights[level], 1e-4) <= cost(rows, alone, 1e-4) * 1.0001
        field = report.data["fields.npz"]["field"][level]
        np.testing.assert_allclose(field[mask[level]], np.abs(rows @ weights[level]), rtol=1e-6)


def test_a_universal_shim_is_the_best_for_all_voxels_together(design):
    heads = [simulated_head(size, subject=size) for size in (16, 24)]
    subjects = [{"b1": head.b1, "mask": head.mask} for head in heads]
    report = design("shim", subjects=subjects, starts=32)
    rows, weights = [head.b1[head.mask] for head in heads], report.data["shim.npz"]["weights"]
    pooled = np.concatenate(rows)
    assert cost(pooled, weights) == pytest.approx(cost(pooled, design_shim(pooled)), rel=1e-4)
    errors = [subject["nrmse"] for subject in report.metrics["subjects"]]
    assert errors == pytest.approx([np.sqrt(cost(own, weights)) for own in rows])


def test_phase_only_and_circular_shims_have_one_amplitude(design, head):
    phased = design("shim", b1=head.b1, phase_only=True, starts=8, limits={"channel_amplitude": 1.2})
    circular = design("shim", b1=head.b1, method="circular", limits={"channel_amplitude": 1.2})
    for report in phased, circular:
        np.testing.assert_allclose(np.abs(report.data["shim.npz"]["weights"]), 1.2, rtol=1e-4)
    assert phased.metrics["nrmse"] <= circular.metrics["nrmse"] == phased.metrics["circular_nrmse"]


@pytest.mark.slow
def test_along_the_l_curve_error_rises_as_power_falls(design, head):
    curve = design("shim", b1=head.b1[:, :, 2], l_curve=True, method="exact", starts=4).data["l_curve.npz"]
    assert curve["weights"].shape == (13, 8)
    assert np.all(np.diff(curve["nrmse"]) > -1e-6)
    assert np.all(np.diff(curve["power"]) < 0)


@pytest.mark.slow
def test_a_search_on_samples_ends_at_the_optimum_of_all_voxels(design, head, monkeypatch):
    expected = design("shim", b1=head.b1, starts=32).metrics["nrmse"]
    monkeypatch.setattr(shim_job, "_SAMPLE_TO_EXPLORE", 200)
    monkeypatch.setattr(shim_job, "_SAMPLE_TO_RANK", 450)
    assert design("shim", b1=head.b1, starts=32).metrics["nrmse"] == pytest.approx(expected, rel=1e-4)


def test_the_method_decides_how_starts_explore(job_of, monkeypatch):
    monkeypatch.setattr(MagnitudeProblem, "minibatch", lambda *_: pytest.fail("minibatches were used"))
    final_state(job_of("shim", simulated_head={"size": 8}, method="exact", starts=1))
    with pytest.raises(pytest.fail.Exception):
        final_state(job_of("shim", simulated_head={"size": 8}, starts=1))


def test_a_near_null_and_a_weak_field_draw_warnings(design, head):
    b1 = head.b1.copy()
    b1[9, 11, 2] *= 0.1
    warnings = design("shim", b1=b1, mask=head.mask, limits={"total_power": 1}, starts=2).warnings
    assert "near null" in warnings[0]
    assert "[9, 11, 2]" in warnings[0]
    assert "The mean field is only" in warnings[1]


def test_a_shim_whose_channels_mostly_cancel_draws_a_warning(design):
    report = design("shim", b1={"real": [[1, 1], [2, 1.99]], "imag": [[0, 0], [0.1, 0.1]]}, starts=2)
    assert "times the power of the circularly polarised mode" in report.warnings[-1]


@pytest.mark.parametrize(("case", "bar"), [("shim_brain", 0.1084), ("shim_heart_sar", 0.1037)])
@pytest.mark.slow
def test_the_referee_agrees_on_the_reference_cases(reference_dir, tmp_path, case, bar):
    path = reference_dir / "cases" / f"{case}.json"
    outcome = run_inline(json.loads(path.read_text()), path.parent)
    (tmp_path / "shim.npz").write_bytes(outcome.files["shim.npz"])
    command = [sys.executable, "-B", reference_dir / "referee/check_shim.py", path, tmp_path / "shim.npz"]
    verdict = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert verdict["nrmse"] <= bar
    for key, value in verdict.items():
        assert outcome.metrics[key] == pytest.approx(value)


@pytest.mark.slow
def test_the_7_tesla_slice_reaches_its_optimum_for_99_seeds_of_100(reference_dir):
    path = reference_dir / "cases/shim_brain.json"
    job = local_job(json.loads(path.read_text()), path.parent)
    rows = job.spec.parts[0].b1()
    jobs = [type(job)(job.spec.model_copy(update={"seed": seed})) for seed in range(100)]
    assert sum(cost(rows, final_state(job).best[0].weights[0]) <= 0.1084**2 for job in jobs) >= 99


@pytest.mark.slow
def test_the_best_phase_only_shim_of_the_7_tesla_slice_is_found(reference_dir):
    path = reference_dir / "cases/shim_brain.json"
    outcome = run_inline(json.loads(path.read_text()) | {"phase_only": True}, path.parent)
    assert outcome.metrics["cov"] == pytest.approx(0.1625198, abs=1e-5)


def test_with_no_limit_a_phase_only_shim_still_has_one_amplitude(design):
    weights = design("shim", simulated_head={"size": 12}, phase_only=True, starts=2).data["shim.npz"][
        "weights"
    ]
    np.testing.assert_allclose(np.abs(weights), abs(weights[0]))


def test_the_stated_starts_are_tried_at_each_weight_of_an_l_curve(design):
    report = design("shim", simulated_head={"size": 8}, l_curve=[1e-3], starts=3)
    assert report.metrics["starts"] == 3
    assert list(report.data["l_curve.npz"]["power_weight"]) == [0, 1e-3]
