import json
import subprocess
import sys

import numpy as np
import pytest

from spinsmith_kernels.ptx.free import search
from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.framework import checkpoint
from spinsmith_workers.inline import final_state, run_inline
from spinsmith_workers.registry import export_spec
from tests.workers.kinds.ptx import plain_seq

HZ_PER_UT = 42.577478518
HEADS = {"size": 12, "slices": 5, "subjects": 3}
FREE = {"pulse": "free", "simulated_head": HEADS, "starts": 2, "leave_one_out": False}
EXCITATION = FREE | {"flip_deg": 8, "tr_ms": 8, "limits": {"channel_amplitude": 6, "local_sar": {"max": 0.5}}}
OFF_RESONANCE = {"off_resonance_hz": [-80, 80]}
SHORT_SEARCH = (1, False, 768, 100, 3.0), (0.5, True, 768, 100, 100.0)


@pytest.fixture(autouse=True)
def _short_search(request, monkeypatch):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(search, "_RUNGS", SHORT_SEARCH)


def in_the_file(head):
    """Positions in which `plain_seq`, whose spins precess as the kernels' do, meets a file as a scanner does."""
    return -(np.argwhere(head.mask) - np.array(head.mask.shape) // 2) * head.voxel_size


@pytest.mark.slow
def test_a_free_excitation_beats_kt_points_and_is_scored_on_subjects_that_it_did_not_see(design, monkeypatch):
    monkeypatch.setattr(search, "_RUNGS", SHORT_SEARCH)
    metrics = design("ptx", **EXCITATION | {"leave_one_out": True}, robustness=OFF_RESONANCE).metrics
    points = design(
        "ptx", **EXCITATION | {"pulse": "kt-points", "subpulse_ms": 0.05, "max_k_per_m": 10}
    ).metrics
    assert points["duration_ms"] > 0.5
    assert metrics["nrmse"] < 0.8 * points["nrmse"]
    assert metrics["nrmse"] < metrics["left_out_nrmse"] < 0.1


def test_a_free_excitation_is_uniform_on_each_subject_and_off_resonance(design):
    report = design("ptx", **EXCITATION, robustness=OFF_RESONANCE)
    metrics, arrays = report.metrics, report.data["pulse.npz"]
    assert metrics["duration_ms"] == pytest.approx(0.5)
    assert metrics["nrmse"] < 0.05
    assert metrics["worst_nrmse"] == pytest.approx(max(each["nrmse"] for each in metrics["subjects"]))
    assert metrics["worst_nrmse"] < metrics["worst_nrmse_off_resonance"] < 0.07
    assert (report.failure, report.warnings) == (None, [])
    assert (arrays["rf_ut"].shape, arrays["gradient_mt_per_m"].shape) == ((50, 8), (50, 3))
    flips, worst = report.data["fields.npz"]["flip_deg_2"], metrics["worst_voxels"][1]
    assert flips[tuple(worst["lowest_voxel"])] == np.nanmin(flips) == pytest.approx(worst["lowest_flip_deg"])


@pytest.mark.parametrize(
    "pulse_type", ["excitation", pytest.param("inversion", marks=pytest.mark.slow), "refocusing"]
)
def test_an_exported_free_pulse_does_as_designed_and_is_evaluated_from_its_file(
    finished, design, tmp_path, pulse_type
):
    aims = {"pulse_type": pulse_type, "max_duration_ms": 0.4 if pulse_type == "excitation" else 1.2}
    fields = FREE | aims | {"simulated_head": HEADS | {"subjects": 1}, "limits": {"channel_amplitude": 40}}
    report, result = finished("ptx", **fields)
    assert report.metrics["mean_flip_deg"] == pytest.approx(
        10 if pulse_type == "excitation" else 180, rel=0.05
    )
    assert report.metrics["duration_ms"] == pytest.approx(aims["max_duration_ms"])
    assert report.metrics.get("inverted", 1) > 0.9
    assert report.metrics.get("echo_signal", 1) > 0.97
    exported = design(**export_spec(result)[0])
    assert exported.failure is None
    content = exported.files["pulse.seq"]
    assert plain_seq.sections_of(content)["RF"][0][-1] == pulse_type[0]
    head, (shot,) = simulated_head(12, 5), plain_seq.shots_of(content)
    designed = report.data["fields.npz"]["flip_deg"][head.mask]
    played = plain_seq.flips_deg(shot, head.b1[head.mask], in_the_file(head), -head.b0[head.mask])
    assert np.sqrt(np.mean((played / designed - 1) ** 2)) < 0.01

    (tmp_path / "pulse.seq").write_bytes(content)
    maps = {"simulated_head": fields["simulated_head"]}
    read = design("ptx-evaluation", pulseq={"file": "pulse.seq"}, **maps)
    np.testing.assert_allclose(read.data["fields.npz"]["flip_deg"][head.mask], played, rtol=2e-3)
    again = design("ptx-evaluation", pulse={"file": "pulse.npz"}, **maps)
    for key in "nrmse", "worst_nrmse_with_amplifier", "inverted", "echo_signal":
        assert again.metrics.get(key) == pytest.approx(report.metrics.get(key))
    if pulse_type == "refocusing":
        assert read.metrics["echo_signal"] == pytest.approx(report.metrics["echo_signal"], abs=0.01)


def test_an_amplifier_that_spoils_a_free_pulse_draws_a_warning(finished, design):
    ideal, slow = ({"amplifier": {"time_constant_us": us}} for us in (0, 150))
    _, result = finished("ptx", **FREE, scanner=ideal, limits={"channel_amplitude": 40})
    for scanner, is_spoilt in (ideal, False), (slow, True):
        exported = design(**export_spec(result)[0] | {"scanner": scanner})
        evaluated = design(
            "ptx-evaluation", pulse={"file": "pulse.npz"}, simulated_head=HEADS, scanner=scanner
        )
        for report in exported, evaluated:
            assert any("gradient amplifier" in warning for warning in report.warnings) == is_spoilt


def test_an_inversion_for_a_range_of_b1_holds_over_it(finished, design):
    fields = FREE | {"pulse_type": "inversion", "max_duration_ms": 2, "limits": {"channel_amplitude": 30}}
    ranges, errors = {"b1_scale": [0.7, 1.3]}, []
    for robustness in None, ranges:
        report, _ = finished("ptx", **fields, robustness=robustness)
        given = {"pulse": {"file": "pulse.npz"}, "simulated_head": HEADS}
        errors.append(design("ptx-evaluation", **given, robustness=ranges).metrics["worst_nrmse_b1"])
    assert errors[1] < 0.8 * errors[0]
    assert design("ptx-evaluation", **given).metrics["worst_nrmse_b1"] == pytest.approx(errors[1])
    assert report.metrics["worst_nrmse_b1"] == pytest.approx(errors[1])


def test_a_slice_of_maps_gets_no_gradient_across_it_and_the_search_can_be_stored(job_of):
    job = job_of("ptx", pulse="free", simulated_head={"size": 12}, starts=2)
    state = checkpoint.decode(job, checkpoint.encode(job, final_state(job)))
    gradient = job.report(state).data["pulse.npz"]["gradient_mt_per_m"]
    assert list(gradient.any(axis=0)) == [True, True, False]
    assert job.progress(state).done == job.progress(state).total


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"subpulses": 3}, "subpulses: does not apply to free"),
        ({"pulse": "kt-points", "robustness": {"b1_scale": [0.9, 1.1]}}, "robustness: does not apply"),
        ({"robustness": {"b1_scale": [1.1, 0.9]}}, "robustness.b1_scale: runs from 1.1 down"),
        ({"max_duration_ms": 0.02}, "max_duration_ms: makes 2 samples"),
        ({"max_duration_ms": 2, "tr_ms": 1}, "tr_ms: is less than the pulse's 2 ms"),
        ({"pulse_type": "inversion", "flip_deg": 10}, "flip_deg: is too small to invert"),
        ({"slice_by_slice": True}, "slice_by_slice: does not apply to free"),
    ],
)
def test_a_free_pulse_that_cannot_be_is_refused(refusal, fields, words):
    assert words in refusal("ptx", **FREE | fields)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "changes", "most"),
    [
        ("excitation", {}, {"nrmse": 0.05, "nrmse_off_resonance": 0.055}),
        (
            "inversion",
            {"starts": 1, "dt_s": 2e-5},
            {"nrmse": 0.1, "nrmse_off_resonance": 0.125, "nrmse_b1": 0.125},
        ),
    ],
)
def test_a_universal_pulse_holds_on_heads_that_it_did_not_see(reference_dir, tmp_path, case, changes, most):
    path, heads = reference_dir / "cases" / f"ptx_universal_{case}.json", reference_dir / "data" / "heads"
    outcome = run_inline(json.loads(path.read_text()) | changes, path.parent)
    assert {"worst.png", "waveforms.png"} <= set(outcome.files)
    (pulse := tmp_path / "pulse.npz").write_bytes(outcome.files["pulse.npz"])
    command = [sys.executable, "-B", reference_dir / "referee" / "check_ptx.py", path, pulse]
    done = subprocess.run(
        [*command, heads / "head6.npz", heads / "head7.npz"], capture_output=True, check=True
    )
    found = json.loads(done.stdout)
    assert all(found[key] <= limit for key, limit in most.items()), found
