"""The design and the export of a volume by spiral projection."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spinsmith import read_pulseq
from spinsmith_kernels.mrf.scan.projection import even_turns
from spinsmith_workers import registry
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline

EXPORT = {"kind": "sequence-export", "matrix": [32] * 3, "schedule": {"pulses": 40}, "protocol": {"shots": 3}}


def written(spec, folder):
    outcome = run_inline(spec, folder)
    for name, content in outcome.files.items():
        (folder / name).write_bytes(content)
    return outcome


def test_each_readout_is_one_spiral_turned_as_the_file_says(tmp_path):
    outcome = written(EXPORT, tmp_path)
    text, scan = (tmp_path / "sequence.seq").read_text(), read_pulseq(tmp_path / "sequence.seq")
    assert "minor 5\nrevision 1" in text
    assert "RequiredExtensions ROTATIONS" in text
    assert scan.readouts.volume_matrix == (32, 32, 32)
    assert not outcome.warnings
    rows = text.partition("extension ROTATIONS")[2].partition("\n\n")[0].splitlines()[1:]
    turns = Rotation.from_quat(np.roll(np.loadtxt(rows)[:, 1:], -1, axis=1))
    k = scan.readouts.volume.k(np.arange(120))
    flat = np.array([turn.inv().apply(arm) for turn, arm in zip(turns, k.astype(float), strict=True)])
    np.testing.assert_allclose(flat, np.broadcast_to(flat[0] * [1, 1, 0], flat.shape), atol=0.05)
    assert np.linalg.norm(k, axis=2).max() * 0.224 == pytest.approx(16, rel=0.02)


@pytest.mark.parametrize("chosen", [np.s_[1000:1060], np.s_[7::480], np.s_[::500]])
def test_neighbouring_pulses_and_the_same_pulse_of_each_group_face_every_way(chosen):
    planes = Rotation.from_quat(np.roll(even_turns(30_000)[chosen], -1, axis=1)).apply([0, 0, 1])
    assert np.linalg.eigvalsh(planes.T @ planes / len(planes)) == pytest.approx([1 / 3] * 3, abs=0.1)


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"matrix": [32, 32, 16]}, "matrix"),
        ({"matrix": [32, 32]}, "matrix"),
        ({"scanner": {"pulseq_version": "1.4.1"}}, "scanner.pulseq_version"),
        ({"slice_positions_mm": [0, 10]}, "slice_positions_mm"),
        ({"trajectory": {"spiral": {"arms": 8}}}, "trajectory.spiral.arms"),
        ({"matrix": 32, "protocol": {"excitation": {"shape": "hard"}}}, "protocol.excitation.shape"),
    ],
)
def test_what_a_volume_cannot_have_is_refused(fields, field):
    with pytest.raises(SpecError, match=f"^{field}: "):
        local_job(EXPORT | fields)


@pytest.mark.slow
def test_a_design_is_exported_with_its_groups_and_keeps_its_limits(tmp_path):
    spec = {
        "kind": "sequence-design",
        "matrix": [48] * 3,
        "max_duration_s": 12,
        "search": {"evaluations": 100},
    }
    design = written(spec | {"protocol": {"shots": 3}}, tmp_path)
    export = written(registry.export_spec(json.loads(design.files["result.json"]))[0], tmp_path)
    scan = read_pulseq(tmp_path / "sequence.seq")
    assert design.metrics["cost"] < design.metrics["standard_cost"]
    assert export.metrics["duration_s"] == pytest.approx(design.metrics["duration_s"], abs=0.01)
    assert 11.8 < export.metrics["duration_s"] <= 12.01
    assert export.metrics["b1_rms_ut"] <= 2.01
    assert scan.readouts.volume_matrix == (48, 48, 48)
    assert scan.frames == 3 * design.metrics["pulses"]
