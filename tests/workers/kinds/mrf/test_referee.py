"""The product against the independent referee, on real anatomy and a scanner's spiral."""

import json
import subprocess
import sys

import numpy as np
import pytest

from spinsmith_workers.inline import run_inline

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
