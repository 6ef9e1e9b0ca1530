import json
import subprocess
import sys

import pytest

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


def test_the_papers_first_experiment_meets_its_limits(reference_dir, tmp_path):
    found = scores(reference_dir, tmp_path, {})
    assert all(found[name] <= limit for name, limit in LIMITS.items()), found


def test_eight_coils_meet_them_too(reference_dir, tmp_path):
    referee(reference_dir, "make_scan.py", tmp_path / "scan.npz", "8", "4")
    scan = {"file": str(tmp_path / "scan.npz")}
    given = scores(reference_dir, tmp_path, {"kspace": scan, "coil_maps": scan})
    assert all(given[name] <= limit for name, limit in LIMITS.items()), given
    estimated = scores(reference_dir, tmp_path, {"kspace": scan})
    assert all(estimated[name] <= LIMITS[name] for name in ("t1_ms", "t2_ms")), estimated
