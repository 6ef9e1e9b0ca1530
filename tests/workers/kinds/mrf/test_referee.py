"""The product against the independent referee, on real anatomy and a scanner's spiral."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pypulseq
import pytest

from spinsmith.pulseq import read_pulseq
from spinsmith_kernels.mrf.signal.simulation import simulate_signals
from spinsmith_workers.inline import run_inline
from tests.workers.kinds.mrf.test_scanner_design import exported

pytestmark = pytest.mark.slow


def referee(reference_dir, *files):
    script = reference_dir / "referee/check_sequence.py"
    return json.loads(
        subprocess.run([sys.executable, "-B", script, *files], check=True, capture_output=True).stdout
    )


def case(reference_dir, name):
    def absolute(node):
        return node | {"file": str(reference_dir / "cases" / node["file"])} if "file" in node else node

    return json.loads((reference_dir / "cases" / name).read_text(), object_hook=absolute)


def assert_same_metrics(ours, theirs):
    for name in "cost", "duration_s", "weakest_signal":
        assert ours[name] == pytest.approx(theirs[name], rel=2e-3)
    for tissue, errors in theirs["tissues"].items():
        assert ours["tissues"][tissue] == pytest.approx(errors, rel=2e-3)


@pytest.mark.parametrize("variant", ["as given", "other schedule and tissues", "long with another phase"])
def test_an_evaluation_is_the_referees(variant, reference_dir, tmp_path):
    spec, data = case(reference_dir, "sequence_evaluation.json"), reference_dir / "data/mrf"
    model = spec["model"]
    if variant != "as given":
        model["dictionary"] = {"t1_ms": ["100:60:3400"], "t2_ms": ["5:3:110", "130:45:400", "500:250:2250"]}
    if variant == "other schedule and tissues":
        spec["schedule"] = {
            "flip_deg": {"file": str(data / "cao_fa.txt")},
            "tr_ms": {"file": str(data / "cao_tr.txt")},
            "pulses": 333,
        }
        model["phantom"]["tissues"] = [
            {"name": "fat", "label": 3, "t1_ms": 370, "t2_ms": 130, "m0": 0.9, "weight": 0.5},
            {"name": "muscle", "label": 1, "t1_ms": 1410, "t2_ms": 33, "m0": 0.7, "weight": 2},
        ]
        model |= {"te_ms": 3.5, "initial_mz": -0.8, "magnitude_weight": 40, "t2_weight": 4, "noise_sd": 0.05}
    if variant == "long with another phase":
        spec["schedule"]["pulses"], model["phase"] = 1000, {"edge_rad": -7, "direction_deg": 63}
    (tmp_path / "case.json").write_text(json.dumps(spec))
    metrics = run_inline(spec).metrics
    assert_same_metrics(metrics, referee(reference_dir, tmp_path / "case.json"))
    assert variant != "as given" or round(metrics["cost"]) == 4798


def test_a_fifth_of_the_budget_beats_the_best_schedule_known_before(reference_dir, tmp_path):
    spec = case(reference_dir, "sequence_design.json")
    spec["search"]["evaluations"] = 6000
    outcome = run_inline(spec)
    (tmp_path / "schedule.csv").write_bytes(outcome.files["schedule.csv"])
    scored = referee(reference_dir, reference_dir / "cases/sequence_design.json", tmp_path / "schedule.csv")
    assert_same_metrics(outcome.metrics, scored)
    assert scored["cost"] < 993
    assert np.isclose(outcome.metrics["search_cost"], scored["cost"], rtol=0.02)


@pytest.mark.parametrize(("t1_ms", "t2_ms", "b1"), [(800, 66, 1.0), (1400, 90, 0.85), (300, 40, 1.15)])
def test_the_librarys_signals_are_those_of_the_virtual_scanners_spins(reference_dir, t1_ms, t2_ms, b1):
    path, scanner = (
        reference_dir / "data/mrf/openmrf_brain.seq",
        runpy.run_path(str(reference_dir / "referee/play_scan.py")),
    )
    sequence = pypulseq.Sequence()
    sequence.read(str(path))
    steps, view = scanner["timeline"](sequence)[0], np.array(sequence.definitions["FOV"])
    expected = scanner["fingerprint"](steps, view, t1_ms, t2_ms, b1)
    scan = read_pulseq(path)
    found, expected = (
        simulate_signals(scan, t1_ms / 1e3, t2_ms / 1e3, b1=b1)[0],
        expected[scan.readouts.imaging],
    )
    assert np.linalg.norm(found - expected) < 0.005 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("spec", "without", "limits"),
    [
        ({"kind": "sequence-export"}, ["--without", "fat,b1,b0,gradients"], {(): (5, 7, 14)}),
        (
            {"kind": "sequence-design", "max_duration_s": 6.25},
            [],
            {(): (5, 7, 9), ("b1_map", "b0_hz", "girf"): (4, 5.5, 7.5)},
        ),
    ],
    ids=["the standard schedule", "the default design"],
)
def test_the_virtual_volunteers_maps_are_true(reference_dir, tmp_path, spec, without, limits):
    def run(script, *arguments):
        command = [sys.executable, "-B", reference_dir / "referee" / script, *arguments]
        return subprocess.run(command, check=True, capture_output=True, cwd=tmp_path).stdout

    outcome = run_inline(spec)
    if spec["kind"] == "sequence-design":
        assert outcome.warnings == []
        outcome = exported(outcome, tmp_path)
    (tmp_path / "scan.seq").write_bytes(outcome.files["sequence.seq"])
    run("play_head.py", "scan.seq", "scan.npz", *without, "--seed", "5")
    for fields, most in limits.items():
        given = {key: {"file": "scan.npz", "key": key} for key in ("kspace", *fields)}
        if "girf" in given:
            given["girf"] = {"response": given["girf"], "time_us": given["girf"] | {"key": "girf_time_us"}}
        outcome = run_inline({"kind": "mrf-reconstruction", "pulseq": {"file": "scan.seq"}} | given, tmp_path)
        (tmp_path / "maps.npz").write_bytes(outcome.files["maps.npz"])
        scores = json.loads(run("check_head.py", "scan.npz", "maps.npz"))
        np.testing.assert_array_less([scores[key] for key in ("worst_bias", "rms_t1", "rms_t2")], most)
        assert scores["bound_fraction_error"] < 0.03
        assert outcome.warnings == []


def test_vials_in_uneven_fields_are_not_taken_for_living_tissue(reference_dir, tmp_path):
    (tmp_path / "scan.seq").write_bytes(run_inline({"kind": "sequence-export"}).files["sequence.seq"])
    player = reference_dir / "referee/play_scan.py"
    command = [sys.executable, "-B", player, "scan.seq", "scan.npz", "--phantom", "vials", "--b1", "--b0"]
    subprocess.run(command, check=True, capture_output=True, cwd=tmp_path)
    given = {key: {"file": "scan.npz", "key": key} for key in ("kspace", "b1_map", "b0_hz")}
    outcome = run_inline({"kind": "mrf-reconstruction", "pulseq": {"file": "scan.seq"}} | given, tmp_path)
    assert outcome.metrics["bound_pool"] in ("none", "unclear")
    assert "gradient_delays_us" not in outcome.metrics
