"""Several slices in one file, played on Bloch spins that know nothing but that file."""

import gzip
import io

import nibabel
import numpy as np
import pypulseq as pp
import pytest

from spinsmith.pulseq import read_pulseq
from spinsmith_kernels.mrf import reconstruct, simulate_signals
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline
from tests.workers.kinds.mrf.naive_scanner import misfit, play, through_slice
from tests.workers.kinds.mrf.test_closed_loop import LABELS, SIDE, SPIRAL
from tests.workers.kinds.mrf.test_export import read_back
from tests.workers.kinds.mrf.test_pulseq_section import PULSES, THICKNESS, hard, radial, scan_of, text_of

POSITIONS_MM = [-17, 3, 23]
TIMES_MS = np.array([[[600, 1000], [40, 70]], [[800, 1400], [55, 100]], [[1800, 1150], [120, 45]]], float)
"""For each slice, the T1 and the T2 of its two halves."""
FLIP_DEG = np.append(0, 10 + 55 * np.sin(np.pi * np.arange(95) / 40) ** 2).tolist()
EXPORT = {
    "kind": "sequence-export",
    "schedule": {"flip_deg": FLIP_DEG, "tr_ms": 15},
    "matrix": SIDE,
    "trajectory": {"spiral": SPIRAL},
    "slice_positions_mm": POSITIONS_MM[::-1],
    "noise_readouts": 2,
}


def exported(folder, **fields):
    job = local_job(EXPORT | fields)
    report = job.report(job.start())
    return report, read_back(report, folder)


def scanned(sequence):
    """The naive scanner's spins turn the other way than Pulseq's, so it has each slice at minus its position."""
    k, kspace = sequence.calculate_kspace()[0][:2].reshape(2, 2 + 3 * len(FLIP_DEG), -1), 0
    for mm, times in zip(POSITIONS_MM, TIMES_MS / 1e3, strict=True):
        for label, signal in enumerate(play(sequence, *times, through_slice(5e-3, 500, -mm / 1e3)), 1):
            places = (np.argwhere(label == LABELS) - SIDE // 2) * 0.3 / SIDE
            kspace = kspace + signal[:, None] * np.exp(-2j * np.pi * np.einsum("ars,pa->rsp", k, places)).sum(
                axis=2
            )
    return kspace + 1e-3 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]


def medians(t1, t2):
    return [
        [[np.median(m[label == LABELS]) for label in (1, 2)] for m in pair]
        for pair in zip(t1, t2, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields", [{}, {"slice_wait_ms": 400}], ids=["the usual wait", "little time to recover"]
)
def test_three_slices_come_back_in_their_places(tmp_path, fields):
    np.save(tmp_path / "scan.npy", kspace := scanned(exported(tmp_path, **fields)[1]))
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}, "kspace": {"file": "scan.npy"}}
    outcome = run_inline(spec | {"dictionary": {"t1_ms": "400:100:2500", "t2_ms": "20:10:200"}}, tmp_path)
    maps = np.load(io.BytesIO(outcome.files["maps.npz"]))
    np.testing.assert_allclose(medians(maps["t1_ms"], maps["t2_ms"]), TIMES_MS, rtol=0.02)
    assert outcome.metrics["slice_positions_mm"] == pytest.approx(POSITIONS_MM, abs=0.01)
    affine = nibabel.Nifti1Image.from_bytes(gzip.decompress(outcome.files["t1_ms.nii.gz"])).affine
    assert affine[2, 3] + affine[2, 2] * np.arange(3) == pytest.approx(POSITIONS_MM, abs=0.01)
    assert outcome.warnings == []
    if fields:
        ranges = {"t1_range": (0.4, 2.5), "t2_range": (0.02, 0.2)}
        found = reconstruct(read_pulseq(tmp_path / "sequence.seq"), kspace, **ranges)
        np.testing.assert_allclose(medians(found.t1, found.t2), TIMES_MS / 1e3, rtol=0.02)


def test_an_export_plays_every_other_slice_first_and_labels_each_by_its_place(tmp_path):
    short = {"flip_deg": FLIP_DEG[:8], "tr_ms": 15}
    report, sequence = exported(tmp_path, schedule=short, slice_positions_mm=[10, 0, -5, 5, -10])
    assert report.metrics["slice_order_mm"] == pytest.approx([-5, 5, -10, 0, 10], abs=0.01)
    assert list(sequence.evaluate_labels(evolution="adc")["SLC"][2::8]) == [1, 3, 0, 2, 4]
    assert report.metrics["duration_s"] == pytest.approx(4 * 5 + 5 * 0.14, abs=0.1)
    assert max(report.metrics["flip_error_deg"], report.metrics["tr_error_us"]) < 0.01
    assert report.warnings == []
    scan = read_pulseq(tmp_path / "sequence.seq")
    assert [each.readouts.imaging[0] for each in scan.slices] == [18, 2, 26, 10, 34]
    # Only the first slice meets its inversion at rest.
    fluid = [abs(simulate_signals(each, 4, 0.5)[0, 1]) for each in scan.slices]
    assert fluid[3] / fluid[1] == pytest.approx(1 - 1.98 * np.exp(-5.13 / 4), abs=0.02)


def test_slices_with_no_wait_between_them_get_a_warning(tmp_path):
    report, _ = exported(tmp_path, schedule={"flip_deg": FLIP_DEG[:8], "tr_ms": 15}, slice_wait_ms=0)
    assert "Raise slice_wait_ms" in report.warnings[0]
    with pytest.warns(UserWarning, match="after another was excited"):
        read_pulseq(tmp_path / "sequence.seq")


def test_slices_that_take_turns_in_each_tr_feel_each_other(tmp_path):
    def alternate(tr):
        tr["rf"].freq_offset = tr["select"].amplitude * THICKNESS * (tr["index"] % 2)
        tr["rf"].phase_offset = -np.pi * tr["rf"].freq_offset * tr["rf"].shape_dur

    sequence, once = pp.Sequence(radial().system), radial(change=alternate)
    sequence.add_block(hard(180))
    sequence.add_block(pp.make_trapezoid("z", area=8 / THICKNESS))
    for number in [*once.block_events] * 2:
        sequence.add_block(once.get_block(number))
    sequence.set_definition("FOV", once.definitions["FOV"])
    scan = scan_of(text_of(sequence))
    assert scan.positions == pytest.approx([0, THICKNESS], abs=1e-5)
    for turn, each in enumerate(scan.slices):
        places = through_slice(1.5 * THICKNESS, 900, -turn * THICKNESS)
        expected = play(sequence, np.array([0.6]), np.array([0.04]), places, sample=16)[0, turn::2]
        assert each.frames == PULSES
        assert misfit(simulate_signals(each, 0.6, 0.04)[0], expected) < 0.02


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"slice_positions_mm": [0, 0.005]}, "slice_positions_mm: has slices 0.005 mm apart"),
        ({"slice_positions_mm": [*range(0, 300, 5)], "schedule": {"pulses": 1000}}, "at most 40 slices"),
        ({"scanner": {"forbidden_bands_hz": [[590, 100]]}}, r"write \[540, 640\]"),
    ],
)
def test_an_export_that_cannot_be_meant_is_refused(fields, message):
    with pytest.raises(SpecError, match=message):
        local_job(EXPORT | fields)


def test_raw_data_of_one_slice_do_not_pass_for_three(tmp_path):
    report, _ = exported(tmp_path, schedule={"flip_deg": FLIP_DEG[:8], "tr_ms": 15})
    np.save(tmp_path / "scan.npy", np.ones((8, 1, report.metrics["samples"])))
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}, "kspace": {"file": "scan.npy"}}
    with pytest.raises(SpecError, match="26 readouts, with 8 frames for each of 3 slices"):
        local_job(spec, tmp_path)


def test_a_spiral_keeps_out_of_a_forbidden_band(tmp_path):
    spec = {
        "kind": "sequence-export",
        "schedule": {"pulses": 8},
        "scanner": {"forbidden_bands_hz": [[540, 640]]},
    }
    job = local_job(spec)
    report = job.report(job.start())
    sequence = read_back(report, tmp_path)
    block = next(b for b in map(sequence.get_block, sequence.block_events) if b.adc and b.gx)
    amplitude = np.hypot(*np.abs(np.fft.rfft([block.gx.waveform, block.gy.waveform], 50_000)))
    assert amplitude[540 // 2 : 640 // 2].max() / amplitude.max() == pytest.approx(0.47, abs=0.04)
    chosen = job.spec.trajectory.spiral.max_gradient_mt_per_m
    with pytest.raises(SpecError, match=f"lower the spiral's max_gradient_mt_per_m to {chosen:g}"):
        local_job(spec | {"trajectory": {"spiral": {"max_gradient_mt_per_m": 22}}})
    design = local_job({"kind": "sequence-design", "scanner": spec["scanner"]}).spec
    assert design.trajectory.spiral.max_gradient_mt_per_m == chosen


def test_spokes_have_their_echo_at_the_centre(tmp_path):
    report, sequence = exported(
        tmp_path, trajectory={"radial": {"spokes": 5}}, slice_positions_mm=[0], matrix=64
    )
    k, _, pulses, _, times = sequence.calculate_kspace()
    first = slice(2 * 128, 3 * 128)
    np.testing.assert_allclose(
        np.hypot(*k[:2, 3 * 128 : 4 * 128]), np.abs(np.arange(128) - 64) / 0.6, atol=0.15
    )
    played = report.data["played_schedule.csv"]
    te_ms = 1e3 * (times[first][64] + 0.015 - pulses[0])
    assert played["te_ms"] == pytest.approx(te_ms, abs=0.002)
    assert report.metrics["te_error_us"] < 1
    assert report.warnings == []


@pytest.mark.slow
def test_a_file_of_several_slices_can_be_simulated_but_not_scored(tmp_path):
    exported(tmp_path, slice_positions_mm=[0, 5], slice_wait_ms=400)
    t1, t2 = (np.pad(TIMES_MS[:2, at], ((0, 0), (1, 0)))[:, LABELS] for at in (0, 1))
    truth = {"t1_ms": t1.tolist(), "t2_ms": t2.tolist(), "proton_density": np.sign(t1).tolist()}
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}, "simulation": truth}
    maps = np.load(io.BytesIO(run_inline(spec, tmp_path).files["maps.npz"]))
    np.testing.assert_allclose(medians(maps["t1_ms"], maps["t2_ms"]), TIMES_MS[:2], rtol=0.02)
    with pytest.raises(SpecError, match="method: should be subspace-tv"):
        local_job(spec | {"method": "flor"}, tmp_path)
    with pytest.raises(SpecError, match="plays 2 slices"):
        local_job({"kind": "sequence-evaluation", "pulseq": spec["pulseq"]}, tmp_path)
