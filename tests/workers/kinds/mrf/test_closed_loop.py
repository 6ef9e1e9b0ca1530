"""From an export to maps, through Bloch spins that know nothing but the Pulseq file."""

import io

import numpy as np
import pypulseq
import pytest

from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.inline import local_job, run_inline
from tests.workers.kinds.mrf.naive_scanner import misfit, play, through_slice
from tests.workers.kinds.mrf.test_export import read_back
from tests.workers.kinds.mrf.test_pulseq_section import radial, text_of

SIDE, PULSE = 16, np.arange(72)
T1_MS, T2_MS = np.array([790.0, 1410.0]), np.array([41.5, 103.0])
SCHEDULE = {
    "flip_deg": (10 + 45 * np.sin(np.pi * (PULSE % 24 + 1) / 25)).tolist(),
    "phase_deg": (30 * np.sin(PULSE / 2)).tolist(),
    "tr_ms": 12,
}
PROTOCOL = {
    "heartbeat": {"pulses": 24, "period_ms": 900},
    "preparations": [{"kind": "inversion", "delay_ms": 20}, {"kind": "t2", "beat": 3, "echo_time_ms": 60}],
}
SPIRAL = {"arms": 2, "centre_arms": 1, "edge_arms": 1, "dwell_us": 8}
LABELS = np.pad(np.repeat([[1] * 5 + [2] * 5], 10, axis=0), 3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the file, and its raw data from a scanner whose phases turn either way."""
    folder = tmp_path_factory.mktemp("scan")
    fields = {"schedule": SCHEDULE, "protocol": PROTOCOL, "matrix": SIDE, "trajectory": {"spiral": SPIRAL}}
    job = local_job({"kind": "sequence-export", "noise_readouts": 2} | fields)
    sequence = read_back(job.report(job.start()), folder)
    signals = play(sequence, T1_MS / 1e3, T2_MS / 1e3, through_slice(5e-3, spins=500))
    k = sequence.calculate_kspace()[0][:2].reshape(2, len(signals.T), -1)
    kspace = 0
    for label, signal in enumerate(signals, 1):
        places_m = (np.argwhere(label == LABELS) - SIDE // 2) * 0.3 / SIDE
        kspace = kspace + signal[:, None] * np.exp(-2j * np.pi * np.einsum("ars,pa->rsp", k, places_m)).sum(
            axis=2
        )
    kspace = kspace + 1e-3 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]
    np.savez(folder / "scan.npz", plain=kspace, conjugate=kspace.conj())
    return folder


@pytest.mark.parametrize(
    ("key", "sign"), [("plain", 1), pytest.param("conjugate", -1, marks=pytest.mark.slow)]
)
def test_the_file_and_its_raw_data_give_true_maps(folder, key, sign):
    spec = {"pulseq": {"file": "sequence.seq"}, "kspace": {"file": "scan.npz", "key": key}}
    ranges = {"dictionary": {"t1_ms": "500:100:2000", "t2_ms": "20:10:200"}}
    outcome = run_inline({"kind": "mrf-reconstruction"} | spec | ranges, folder)
    maps = np.load(io.BytesIO(outcome.files["maps.npz"]))
    labels = (
        LABELS if sign > 0 else np.roll(LABELS[::-1, ::-1], 1, (0, 1))
    )  # Conjugate data mirror the image.
    for name, truth in ("t1_ms", T1_MS), ("t2_ms", T2_MS):
        assert [np.median(maps[name][labels == label]) for label in (1, 2)] == pytest.approx(truth, rel=0.02)
    assert outcome.metrics["rf_phase_sign"] == sign


def test_samples_under_an_early_spoiler_are_left_out_of_the_reconstruction(tmp_path):
    def change(tr):
        tr["labels"] = [pypulseq.make_trapezoid("z", area=250, duration=4e-4, delay=8e-4)]

    (tmp_path / "a.seq").write_bytes(text_of(radial(change=change)))
    kspace = np.ones((10, 32), complex)
    np.save(tmp_path / "scan.npy", kspace * np.arange(32))
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "a.seq"}, "kspace": {"file": "scan.npy"}}
    spec = local_job(spec, tmp_path).spec
    assert spec.inputs.path.k.shape == (5, 26)
    assert spec.reconstruction().data.frames_of(0)[0, 0].tolist() == [*range(26)]


def test_a_dictionary_follows_relaxation_in_strong_pulses_better_than_whole_rotations(tmp_path):
    schedule = {"flip_deg": [90] * 24, "tr_ms": 7}
    fields = {"schedule": schedule, "inversion": False, "matrix": SIDE, "trajectory": {"spiral": SPIRAL}}
    job = local_job({"kind": "sequence-export"} | fields)
    expected = play(read_back(job.report(job.start()), tmp_path), [0.9], [0.05], through_slice(5e-3, 1500))
    spec = local_job(
        {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}, "simulation": {}}, tmp_path
    ).spec
    tissue = Tissues([0.9], 0.05)
    found, whole = (
        model.signals(tissue)
        for model in (signal_model(spec.pulseq.scan), SlabModel(spec.pulseq.scan.timeline))
    )
    assert misfit(found, expected) < misfit(whole, expected) / 2
