"""The packaged brain as a reader's own scan: its Pulseq file and its Siemens raw data."""

import json

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from spinsmith import write_pulseq
from spinsmith_kernels.mrf import Spiral, spiral_scan, standard_schedule
from spinsmith_kernels.mrf.design.brain import brain_labels, resampled
from spinsmith_workers.inline import local_job
from tests.workers.formats.scanner_files import readout, write_twix

SIDE, PIXEL_MM = 96, 2.5
LABELS = resampled(brain_labels()[40:216, 40:216], (SIDE, SIDE))
WHITE_MATTER_MS = 800, 40
TRUTH = {"t1_ms": [0, 800, 1400, 3000], "t2_ms": [0, 40, 60, 2000], "proton_density": [0, 0.77, 0.86, 1]}
FRONT_TO_BACK = 1, 0, 0, 0


@threadpool_limits.wrap(1)
def scan(folder, name="scan.dat", **fields):
    """Write both files, and give the simulated recording. The `fields` are those of the scanner's flaws."""
    spiral = Spiral(matrix=SIDE, field_of_view=SIDE * PIXEL_MM / 1e3, arms=12, centre_arms=6, edge_arms=12)
    write_pulseq(spiral_scan(standard_schedule(400), spiral=spiral), folder / "sequence.seq")
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}}
    maps = {name: np.array(values)[LABELS].tolist() for name, values in TRUTH.items()}
    data = local_job(
        spec | {"simulation": maps | {"coils": 4, "kspace_noise_sd": 0.5}} | fields, folder
    ).steps.data
    readouts = [readout(row, quaternion=FRONT_TO_BACK) for row in data.frames_of(0)]
    write_twix(folder / name, readouts, signature=data.scan.signature)
    return data


def metrics(folder):
    """Those of a job that has no warning."""
    result = json.loads((folder / "result.json").read_text())
    assert result["warnings"] == []
    return result["metrics"]


def check_maps(folder):
    """White matter has its true times."""
    with np.load(folder / "maps.npz") as maps:
        found = [np.median(maps[key][LABELS == 1]) for key in ("t1_ms", "t2_ms")]
    assert found == pytest.approx(WHITE_MATTER_MS, rel=0.05)
    return metrics(folder)
