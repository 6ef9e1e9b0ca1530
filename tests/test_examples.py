"""Every example runs as it stands, and its designs go on to the scanner."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pypulseq
import pytest
import scipy.io

from spinsmith import Client, specs
from spinsmith.examples import examples
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.spec import stored_form
from spinsmith_workers.inline import local_job
from spinsmith_workers.registry import KINDS

FOLDER = Path(__file__).parents[1] / "examples"
PACKAGED = {name: read_document(text.encode()) for name, text in examples().items()}
SPECS = PACKAGED | {f"examples/{path.name}": path for path in sorted(FOLDER.glob("*.yaml"))}


def test_each_kind_has_an_example_of_its_own_kind():
    assert [document["kind"] for name, document in PACKAGED.items() if name != "campaign"] == list(KINDS)


@pytest.fixture(scope="module")
def finished():
    """All the examples share the cores of one service."""
    with Client.local() as client:
        started = {
            name: (client.submit_campaign if specs.is_campaign(specs.load(spec)[0]) else client.submit)(spec)
            for name, spec in SPECS.items()
        }
        yield lambda name: started[name].wait(1800, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECS)
def test_an_example_succeeds_and_its_results_read_back(name, finished, tmp_path):
    item = finished(name)
    assert item.state == "succeeded"
    job = item.jobs()[0] if hasattr(item, "jobs") else item
    job.fetch(tmp_path)
    for artifact in (artifact for artifact in job.artifacts if artifact.endswith((".npz", ".csv"))):
        matlab = scipy.io.loadmat((tmp_path / artifact).with_suffix(".mat"))
        for key, values in job.arrays(artifact).items():
            np.testing.assert_array_equal(matlab[key].squeeze(), values.squeeze())
    if name in PACKAGED:
        stated = json.loads(job.read("result.json"))["spec"]
        assert stored_form(local_job(stated).spec) == stated


def read_back(path):
    sequence = pypulseq.Sequence(pypulseq.Opts(rf_dead_time=1e-4, rf_ringdown_time=3e-5, adc_dead_time=1e-5))
    sequence.read(str(path))
    assert sequence.check_timing() == (True, [])
    return sequence


@pytest.mark.slow
def test_a_designed_schedule_is_played_to_the_raster(finished, tmp_path):
    design = finished("sequence-design")
    design.fetch(tmp_path)
    subprocess.run([sys.executable, "-m", "spinsmith", "export", tmp_path], check=True)
    sequence, schedule = read_back(tmp_path / "scanner" / "sequence.seq"), design.arrays()
    flips, flip = [], 0
    for block in map(sequence.get_block, sequence.block_events):
        if block.rf is not None and block.rf.use == "excitation":
            flip = 360e-6 * abs(block.rf.signal.sum())
        if block.adc is not None:  # A pulse of no flip has no RF event.
            flips.append(flip)
            flip = 0
    assert flips == pytest.approx(schedule["flip_deg"], abs=1e-3)
    first_samples = sequence.adc_times()[0].reshape(len(flips), -1)[:, 0]
    assert np.diff(1e3 * first_samples - schedule["te_ms"]) == pytest.approx(schedule["tr_ms"][:-1], abs=1e-6)


@pytest.mark.slow
def test_a_designed_pulse_still_meets_its_tolerances_when_read_back(finished, tmp_path):
    design = finished("pulse-design")
    design.export().wait(progress=False).fetch(tmp_path)
    block, spec = (
        read_back(tmp_path / "pulse.seq").get_block(1),
        json.loads(design.read("result.json"))["spec"],
    )
    z_mm = np.linspace(-spec["half_fov_mm"], spec["half_fov_mm"], spec["n_z"])
    a, b = np.ones(z_mm.size, complex), np.zeros(z_mm.size, complex)
    for b1, gradient in zip(
        block.rf.signal[::10], block.gz.waveform[round(block.rf.delay / 1e-5) :], strict=False
    ):
        offset = gradient * z_mm / 1e3
        half = np.pi * 1e-5 * np.hypot(abs(b1), offset)
        turn = 1j * np.pi * 1e-5 * np.sinc(half / np.pi)
        alpha, beta = np.cos(half) + turn * offset, turn * b1
        a, b = alpha * a - beta.conj() * b, beta * a + alpha.conj() * b
    distances = np.abs(z_mm - np.array(spec["slice_centres_mm"])[:, None])
    assert (
        np.abs(b[distances.min(axis=0) >= spec["out_of_slice_distance_mm"]]).max() ** 2
        <= spec["max_out_of_slice_error"]
    )
    for distance in distances:
        echo = b[distance <= spec["in_slice_half_width_mm"]] ** 2
        phase = np.unwrap(np.angle(echo))
        assert 1 - np.abs(echo).min() <= spec["max_in_slice_error"]
        assert np.abs(phase - phase.mean()).max() <= spec["max_phase_error_rad"]
