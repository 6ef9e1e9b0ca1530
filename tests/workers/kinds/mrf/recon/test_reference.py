import io
import json
import subprocess
import sys

import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.inline import run_inline

pytestmark = pytest.mark.slow
LIMITS = {"t1_ms": 0.006, "t2_ms": 0.02, "proton_density": 0.002}


def referee(reference_dir, script, *arguments):
    command = [sys.executable, "-B", reference_dir / "referee" / script, *arguments]
    return subprocess.run(command, check=True, capture_output=True).stdout


def scores(reference_dir, folder, fields):
    case = json.loads((reference_dir / "cases" / "reconstruction.json").read_text())
    (folder / "maps.npz").write_bytes(run_inline(case | fields, reference_dir / "cases").files["maps.npz"])
    return json.loads(referee(reference_dir, "check_maps.py", folder / "maps.npz"))


@pytest.mark.parametrize("method", ["flor-ii", "subspace-tv"])
def test_the_papers_first_experiment_meets_its_limits(reference_dir, tmp_path, method):
    found = scores(reference_dir, tmp_path, {"method": method})
    assert all(found[name] <= limit for name, limit in LIMITS.items()), found


@pytest.mark.parametrize("method", ["flor-ii", "subspace-tv"])
def test_noise_at_40_db_keeps_t2_within_its_limit(reference_dir, tmp_path, method):
    kspace = np.load(reference_dir / "data" / "mrf" / "flor_scan.npz")["kspace"]
    sd = np.sqrt(np.mean(np.abs(kspace) ** 2)) / 100
    np.save(tmp_path / "noisy.npy", kspace + complex_noise(kspace.shape, sd, np.random.default_rng(0)))
    fields = {"method": method, "kspace": {"file": str(tmp_path / "noisy.npy")}}
    assert scores(reference_dir, tmp_path, fields)["t2_ms"] <= LIMITS["t2_ms"]


def test_the_acquired_magnitudes_of_the_nist_phantom_give_its_first_ten_spheres(reference_dir):
    case = json.loads((reference_dir / "cases" / "reconstruction_nist.json").read_text())
    maps = np.load(io.BytesIO(run_inline(case, reference_dir / "cases").files["maps.npz"]))
    known = np.load(reference_dir / "data" / "mrf" / "nist_spheres.npz")
    for name, limit in ("t1", 0.085), ("t2", 0.095):
        errors = np.median(maps[f"{name}_ms"], axis=1) / known[f"{name}_ref_ms"] - 1
        assert np.abs(errors[:10]).mean() <= limit


def test_the_virtual_scanners_brain_needs_only_its_file_and_its_data(reference_dir, tmp_path):
    (tmp_path / "scan.seq").write_bytes(run_inline({"kind": "sequence-export"}).files["sequence.seq"])
    referee(reference_dir, "play_scan.py", tmp_path / "scan.seq", tmp_path / "scan.npz")
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "scan.seq"}, "kspace": {"file": "scan.npz"}}
    (tmp_path / "maps.npz").write_bytes(run_inline(spec, tmp_path).files["maps.npz"])
    found = json.loads(referee(reference_dir, "check_scan.py", tmp_path / "scan.npz", tmp_path / "maps.npz"))
    assert found["rms_t1"] <= 5.5
    assert found["rms_t2"] <= 10


def test_eight_coils_meet_them_too(reference_dir, tmp_path):
    referee(reference_dir, "make_scan.py", tmp_path / "scan.npz", "8", "4")
    scan = {"file": str(tmp_path / "scan.npz")}
    given = scores(reference_dir, tmp_path, {"kspace": scan, "coil_maps": scan})
    assert all(given[name] <= limit for name, limit in LIMITS.items()), given
    estimated = scores(reference_dir, tmp_path, {"kspace": scan})
    assert all(estimated[name] <= LIMITS[name] for name in ("t1_ms", "t2_ms")), estimated


def reported(reference_dir, name):
    path = reference_dir / "cases" / "faults" / f"{name}.json"
    outcome = run_inline(json.loads(path.read_text()), path.parent)
    return np.load(io.BytesIO(outcome.files["maps.npz"])), outcome.warnings


@pytest.mark.parametrize("name", ["plain", "interleaved", "b1_zero", "b1_nan", "reversed"])
def test_the_reported_scans_give_their_four_tissues_with_no_warning(reference_dir, name):
    maps, warnings = reported(reference_dir, f"reported/{name}")
    for key, expected in ("t1_ms", [[800, 1000], [1300, 500]]), ("t2_ms", [[45, 110], [80, 60]]):
        side = maps[key].shape[-1]
        places = side // 2 + np.array([-1, 1]) * (side // 6)
        found = maps[key][..., places, :][..., places]
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0.04)
    assert warnings == []


def test_a_coarse_scan_has_no_warning_whatever_its_file(reference_dir):
    (good, warnings), (converted, others) = (
        reported(reference_dir, f"second/{n}") for n in ("good", "two_partitions")
    )
    np.testing.assert_allclose(converted["t1_ms"], good["t1_ms"], rtol=1e-3)
    assert warnings == others == []


def test_a_plain_gradient_echo_is_told_only_that_it_measures_nothing(reference_dir):
    (warning,) = reported(reference_dir, "second/unmeasurable")[1]
    assert "cannot measure T1 and T2" in warning
