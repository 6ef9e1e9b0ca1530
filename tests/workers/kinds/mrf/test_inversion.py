"""The inversion and its delay, from a result through the scanner's file to the maps."""

import json
from pathlib import Path

import numpy as np
import pypulseq
import pytest

from spinsmith_kernels.mrf import simulate_fisp
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.registry import export_spec
from tests.workers.kinds.mrf.recon import scans

EVALUATED = Path(__file__).parents[3] / "release" / "0.1.0" / "jobs" / "sequence-evaluation" / "result.json"


def exported(spec, folder):
    """The metrics, and when each RF pulse of the file has its centre."""
    job = local_job(spec)
    report = job.report(final_state(job))
    (folder / "sequence.seq").write_bytes(report.files["sequence.seq"])
    sequence = pypulseq.Sequence(pypulseq.Opts(rf_dead_time=1e-4, rf_ringdown_time=3e-5, adc_dead_time=1e-5))
    sequence.read(str(folder / "sequence.seq"))
    starts = np.cumsum([0, *sequence.block_durations.values()])
    pulses = (sequence.get_block(number).rf for number in sequence.block_events)
    return report.metrics, [
        t + rf.delay + rf.shape_dur / 2 for t, rf in zip(starts, pulses, strict=False) if rf
    ]


@pytest.mark.parametrize("initial_mz", [-0.95, 1])
def test_a_result_is_exported_with_an_inversion_only_if_it_had_one(initial_mz, tmp_path):
    result = json.loads(EVALUATED.read_text())
    result["spec"]["model"]["initial_mz"] = initial_mz
    result["spec"]["schedule"] = {"flip_deg": [10, 20, 30, 40, 30, 20, 10, 5], "tr_ms": 15}
    metrics, centres = exported(export_spec(result)[0], tmp_path)
    if initial_mz > 0:
        assert len(centres) == 8
        assert metrics["inversion_time_ms"] is None
    else:
        assert len(centres) == 9
        assert metrics["inversion_time_ms"] == pytest.approx(1000 * (centres[1] - centres[0]), abs=0.01)


def test_a_reconstruction_lets_each_tissue_recover_for_the_inversion_time():
    images = np.zeros((*scans.SHAPE, scans.FRAMES), complex)
    for label in 1, 2, 3:
        here = label == scans.LABELS
        t1, t2 = scans.T1_MS[here][:1] / 1000, scans.T2_MS[here][:1] / 1000
        recovered = 1 - (1 + 0.8) * np.exp(-0.15 / t1.item())
        images[here] = scans.DENSITY[here][:, None] * simulate_fisp(scans.schedule(), t1, t2, recovered)
    maps, _ = scans.reconstruct(images=images, initial_mz=-0.8, inversion_time_ms=150)
    scans.assert_true_maps(maps, rtol=0.02)
