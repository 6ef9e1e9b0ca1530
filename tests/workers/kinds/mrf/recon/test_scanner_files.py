"""A scanner's own files, packed as the client packs them."""

import gzip
import hashlib
import io
import json
import subprocess
import sys
import zipfile

import nibabel
import numpy as np
import pydicom
import pypulseq as pp
import pytest
from pydicom.dataset import Dataset

from spinsmith.errors import InputError
from spinsmith.packer import Packer
from spinsmith_workers.framework import rounds
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.registry import parse_job
from tests.workers.formats.scanner_files import PATIENT, image, phase_image, readout, write_dicom, write_twix
from tests.workers.kinds.mrf.recon import scans
from tests.workers.kinds.mrf.test_pulseq_section import MATRIX, PULSES, SYSTEM, hard, radial, text_of

NAME = PATIENT[:10]
SAMPLES = (np.random.default_rng(0).standard_normal((PULSES, 3, MATRIX, 2)) @ [1, 1j]).astype(np.complex64)
SCHEDULE = {"flip_deg": scans.FLIP_DEG, "tr_ms": scans.TR_MS}


def packed(folder, **fields):
    """The job, and what was uploaded for it."""
    files = {}

    def store(name, stream):
        content = stream.read()
        files[reference := f"{hashlib.sha256(content).hexdigest()}/{name}"] = content
        return reference

    document = Packer(folder, store).pack({"kind": "mrf-reconstruction"} | fields)
    return parse_job(document, files.__getitem__), files


def raw_job(folder, *measurements, sequence=None, signature=None, pulseq=None, tesla=2.89, **fields):
    (folder / "a.seq").write_bytes(text := text_of(sequence or radial()))
    raw = folder / f"meas_MID00042_FID7_{NAME}.dat"
    write_twix(raw, *measurements, signature=signature or text.split()[-1].decode(), tesla=tesla)
    return packed(folder, pulseq={"file": "a.seq"} | (pulseq or {}), kspace={"file": raw.name}, **fields)


def test_the_last_measurement_is_read_and_its_segments_are_joined(tmp_path):
    noise = np.array([[1, 0.5, 0], [0, 1, 0], [0, 0, 2]]) @ SAMPLES.reshape(3, -1)
    adjustment = [readout(noise, "NOISEADJSCAN"), readout(SAMPLES[0])]
    scan = [readout(SAMPLES[0, :, :8], "NOISEADJSCAN")]
    scan += [readout(piece) for row in SAMPLES for piece in np.split(row, 4, axis=1)]
    data = raw_job(tmp_path, adjustment, scan)[0].steps.data
    np.testing.assert_array_equal(data.frames_of(0), SAMPLES)
    np.testing.assert_allclose(data.noise[0, :, 8:], noise, rtol=1e-6)
    assert not data.noise_has_level
    assert data.scan.field_strength == 3


def test_noise_readouts_of_the_file_may_have_a_length_of_their_own(tmp_path):
    sequence = radial(before={0: [[pp.make_adc(20, dwell=2.5e-5, delay=1e-4, system=SYSTEM)]]})
    scan = [readout(SAMPLES[0, :, :20], "NOISEADJSCAN"), *map(readout, SAMPLES)]
    data = raw_job(tmp_path, scan, sequence=sequence, tesla=0.55)[0].steps.data
    np.testing.assert_array_equal(data.frames_of(0), SAMPLES)
    assert data.scan.field_strength == 0.55


def test_the_maps_lie_where_the_readouts_say(tmp_path):
    sagittal = 0.5, 0.5, 0.5, 0.5
    scan = [readout(row, centre=(10, -20, 30), quaternion=sagittal) for row in SAMPLES]
    inputs = raw_job(tmp_path, scan)[0].spec.inputs
    assert inputs.is_placed
    np.testing.assert_allclose(inputs.grid.affine @ [16, 16, 0, 1], [-10, 20, 30, 1], atol=1e-4)
    np.testing.assert_allclose(inputs.grid.affine[:3, :3], [[0, 0, -8], [0, -7.5, 0], [7.5, 0, 0]], atol=1e-4)
    np.testing.assert_allclose(np.abs(inputs.geometry.steps[:2]), [[0, 0, 7.5e-3], [0, 7.5e-3, 0]], atol=1e-7)


def test_without_a_pulseq_file_the_counters_give_the_slices(tmp_path):
    samples = scans.kspace(scans.series()).astype(np.complex64)
    scan = [
        readout(row * (1 + at), centre=(0, 0, -6 * at), slice_counter=at)
        for row in samples
        for at in range(2)
    ]
    write_twix(tmp_path / "a.dat", scan)
    fields = {"schedule": SCHEDULE, "trajectory": {"k": scans.K}, "matrix": scans.SHAPE}
    job = packed(tmp_path, kspace={"file": "a.dat"}, **fields)[0]
    np.testing.assert_array_equal(job.steps.data.samples, [2 * samples, samples])


def test_raw_data_of_another_sequence_are_refused(tmp_path):
    with pytest.raises(
        SpecError, match="288 samples in 9 readouts or segments, but the Pulseq file plays 320 in 10"
    ):
        raw_job(tmp_path, [*map(readout, SAMPLES[1:])])
    with pytest.raises(SpecError, match="352 samples"):
        raw_job(tmp_path, [*map(readout, [SAMPLES[0], *SAMPLES])])
    with pytest.raises(SpecError, match=f"signature is {'a' * 32}, but pulseq has"):
        raw_job(tmp_path, [*map(readout, SAMPLES)], signature="a" * 32)
    job = raw_job(tmp_path, [*map(readout, SAMPLES)], signature="a" * 32, pulseq={"ignore_signature": True})[
        0
    ]
    assert "signature" in job.spec.inputs.warnings[0]


@pytest.mark.parametrize("kept", [100, 10_300, 12_000, -1000])
def test_raw_data_that_are_cut_short_are_refused(tmp_path, kept):
    raw_job(tmp_path, [*map(readout, SAMPLES)])
    (tmp_path / "cut.dat").write_bytes(next(tmp_path.glob("*.dat")).read_bytes()[:kept])
    fields = {"pulseq": {"file": "a.seq"}, "kspace": {"file": "cut.dat"}}
    with pytest.raises(InputError, match=r"kspace\.file: cut\.dat is cut short"):
        packed(tmp_path, **fields)
    with pytest.raises(SpecError, match=r"kspace: cut\.dat is cut short"):
        local_job({"kind": "mrf-reconstruction"} | fields, tmp_path)


def test_no_name_of_a_patient_is_uploaded(tmp_path):
    write_dicom(tmp_path / NAME, [image(np.full((8, 8), 100))])
    job, files = raw_job(tmp_path, *[[*map(readout, SAMPLES)]] * 2, b1_map={"file": NAME}, b1_unit="percent")
    assert NAME.encode() in next(tmp_path.glob("*.dat")).read_bytes()
    assert {name.rpartition("/")[2] for name in files} == {"a.seq", "meas_MID00042.dat", "dicom.zip"}
    assert not any(NAME.encode() in content for content in files.values())
    assert job.spec.raw.signature == job.spec.inputs.scan.signature


def test_a_spin_echo_gets_a_plain_image_and_no_maps(tmp_path):
    sequence, picture = pp.Sequence(SYSTEM), np.pad(np.arange(1.0, 25).reshape(6, 4), ((3, 7), (8, 4)))
    for line in range(16):
        sequence.add_block(hard(90))
        sequence.add_block(
            *(pp.make_trapezoid(a, area=k / 0.2, duration=1e-3) for a, k in (("x", 10.5), ("z", 8 - line)))
        )
        sequence.add_block(hard(180, use="refocusing"))
        adc = pp.make_adc(16, dwell=5e-5, delay=2e-4, system=SYSTEM)
        sequence.add_block(pp.make_trapezoid("x", flat_area=16 / 0.2, flat_time=8e-4, rise_time=2e-4), adc)
    sequence.set_definition("FOV", [0.2, 0.005, 0.2])
    lines = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(picture))).T
    job = raw_job(tmp_path, [*map(readout, lines)], sequence=sequence)[0]
    outcome = rounds.finish(job, final_state(job))
    maps = np.load(io.BytesIO(outcome.files["maps.npz"]))
    assert list(maps) == ["image"]
    np.testing.assert_allclose(maps["image"], picture, atol=1.5)
    assert "image.png" in outcome.files
    assert "cannot measure T1 and T2" in outcome.warnings[0]
    with pytest.raises(SpecError, match=r"pulseq\.file: reads along"):
        packed(tmp_path, pulseq={"file": "a.seq"}, simulation={})


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_folder_of_dicom_frames_gives_the_maps_in_their_place(tmp_path):
    frames, images = np.moveaxis(scans.series(), -1, 0) * np.exp(0.7j), []
    for number, frame in enumerate(frames, 1):
        for z_mm, each in (7, frame), (1, frame[::-1]):
            images += [image(1e5 * np.abs(each), number, z_mm), phase_image(np.angle(each), number, z_mm)]
    write_dicom(tmp_path / "frames", images)
    job = packed(tmp_path, images={"file": "frames"}, schedule=SCHEDULE, dictionary=scans.DICTIONARY)[0]
    report = job.report(final_state(job))
    for name, truth in ("t1_ms", scans.T1_MS), ("t2_ms", scans.T2_MS):
        lower, upper = report.data["maps.npz"][name]
        np.testing.assert_allclose(
            [lower[::-1][scans.TISSUE], upper[scans.TISSUE]], [truth[scans.TISSUE]] * 2, rtol=0.01
        )
    affine = nibabel.Nifti1Image.from_bytes(gzip.decompress(report.files["t1_ms.nii.gz"])).affine
    np.testing.assert_allclose(affine @ [1, 1, 1, 1], [10 - 3, 20 - 2, 7, 1])


def field_maps(folder, **fields):
    scan = {"schedule": SCHEDULE, "trajectory": {"k": scans.K}, "matrix": scans.SHAPE, "dwell_us": 5}
    return packed(folder, kspace=scans.kspace(scans.series()), **scan, **fields)[0].spec.inputs


def test_maps_of_b1_come_in_the_scanners_units(tmp_path):
    b1 = 1 + scans.ROWS / 40
    write_dicom(tmp_path / "b1", [image(800 * b1), image(50 * b1, series=2)])
    for fields in (
        {"b1_map": 100 * b1, "b1_unit": "percent"},
        {"b1_map": 60 * b1, "b1_unit": "degree", "b1_nominal_deg": 60},
        {
            "b1_map": {"file": "b1", "key": "magnitude of series 3"},
            "b1_unit": "decidegree",
            "b1_nominal_deg": 80,
        },
    ):
        np.testing.assert_allclose(field_maps(tmp_path, **fields).stack("b1_map")[0], b1, rtol=1e-6)
    for fields, message in (
        ({"b1_map": 800 * b1}, "b1_map: is typically 790.*set b1_unit"),
        ({"b1_map": 800 * b1, "b1_unit": "decidegree"}, "b1_nominal_deg: is missing"),
        ({"b1_map": {"file": "b1"}}, "holds several series.*'magnitude of series 2'"),
    ):
        with pytest.raises(SpecError, match=message):
            field_maps(tmp_path, **fields)


def test_maps_of_b0_come_in_the_scanners_units(tmp_path):
    hz, times_ms = 12.0 * scans.ROWS + 30, [4.92, 7.38]
    phases = [np.angle(np.exp(2j * np.pi * hz * ms / 1e3 + 1j)) for ms in times_ms]
    write_dicom(
        tmp_path / "echoes", [phase_image(each, 1, EchoNumbers=n) for n, each in enumerate(phases, 1)]
    )
    echoes = [{"file": "echoes", "key": f"phase echo {n}"} for n in (1, 2)]
    for given in (
        {"values": 2 * np.pi * hz, "unit": "rad/s"},
        {"values": hz / 127.73, "unit": "ppm"},
        {"phases": phases, "echo_times_ms": times_ms},
        {"phases": [phases[1] - phases[0]], "echo_times_ms": times_ms},
        {"phases": [*phases, 2 * phases[1] - phases[0]], "echo_times_ms": [*times_ms, 9.84]},
        {"phases": echoes, "echo_times_ms": times_ms},
    ):
        np.testing.assert_allclose(field_maps(tmp_path, b0_map=given).stack("b0_hz")[0], hz, atol=0.2)
    integers = np.linspace(-4096, 4094, hz.size).round().reshape(hz.shape)
    for fields, message in (
        ({"b0_map": {"values": hz}}, "b0_map.unit: is missing"),
        ({"b0_map": {"phases": [integers], "echo_times_ms": times_ms}}, '"scale": 0.00076699'),
        ({"b0_hz": integers}, "as a phase image does"),
    ):
        with pytest.raises(SpecError, match=message):
            field_maps(tmp_path, **fields)
    assert "ppm" in field_maps(tmp_path, b0_hz=hz / 127.73).warnings[0]


def test_an_enhanced_file_has_its_places_and_scales_in_its_frames(tmp_path):
    def group(**values):
        (inner := Dataset()).update(values)
        return [inner]

    file = image(np.array([np.full(scans.SHAPE, value) for value in (45, 60)]))
    del file.ImagePositionPatient
    file.SharedFunctionalGroupsSequence = group(PixelValueTransformationSequence=group(RescaleSlope=0.02))
    file.PerFrameFunctionalGroupsSequence = [
        group(PlanePositionSequence=group(ImagePositionPatient=[0, 0, z], PatientName=PATIENT))[0]
        for z in (9, 4)
    ]
    file.save_as(tmp_path / "b1.dcm", enforce_file_format=True)
    job, files = packed(tmp_path, b1_map={"file": "b1.dcm"})
    np.testing.assert_allclose(job.spec.b1_map.values[0, 0], [1.2, 0.9], rtol=1e-6)
    assert job.spec.b1_map.grid.affine[2].tolist() == [0, 0, 5, 4]
    [content] = files.values()
    assert NAME.encode() not in content
    assert (
        pydicom.dcmread(io.BytesIO(zipfile.ZipFile(io.BytesIO(content)).read("000001.dcm"))).NumberOfFrames
        == 2
    )


def test_a_series_that_lacks_an_image_is_refused(tmp_path):
    write_dicom(tmp_path / "frames", [image(np.ones((8, 8)), n, z) for n, z in ((1, 0), (2, 0), (1, 5))])
    with pytest.raises(SpecError, match="1 to 2 images of a slice"):
        packed(tmp_path, images={"file": "frames"}, schedule=SCHEDULE)
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="holds no DICOM image"):
        packed(tmp_path, images={"file": "empty"}, schedule=SCHEDULE)


def real_image(reference_dir, name):
    fields = {"pulseq": {"file": f"{name}.seq"}, "kspace": {"file": f"{name}.dat"}}
    job = packed(reference_dir / "data/siemens", **fields)[0]
    return job.report(final_state(job)).data["maps.npz"]["image"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bands"), [("profile_sinc", [(0, 30.5)]), ("profile_sms", [(-36.5, 31), (37, 31)])]
)
def test_real_slice_profiles_have_their_places_and_widths(reference_dir, name, bands):
    mm = np.linspace(-64, 62, 1261)
    profile = np.interp(mm, np.arange(-64, 64, 2), real_image(reference_dir, name)[:, 28:37].mean(axis=1))
    for centre, width in bands:
        near = np.abs(mm - centre) < 25
        within = mm[near & (profile > profile[near].max() / 2)]
        assert (within.mean(), np.ptp(within)) == pytest.approx((centre, width), abs=1.2)


@pytest.mark.slow
def test_a_real_spoiled_gradient_echo_has_no_ghosts(reference_dir):
    found = real_image(reference_dir, "gre")
    assert np.percentile(found[100:150, 215:], 95) < 0.1 * np.median(found[120:140, 120:140])


@pytest.mark.slow
def test_a_simulated_scan_gives_the_same_maps_as_a_scanners_file(reference_dir, tmp_path):
    def run(script, *arguments):
        command = [sys.executable, "-B", reference_dir / "referee" / script, *arguments]
        return subprocess.run(command, check=True, capture_output=True, cwd=tmp_path).stdout

    job = local_job({"kind": "sequence-export"})
    (tmp_path / "a.seq").write_bytes(job.report(job.start()).files["sequence.seq"])
    run("play_head.py", "a.seq", "a.npz", "--without", "mt,fat,b1,b0", "--seed", "5")
    run("write_twix.py", "a.npz", "a.seq", "a.dat")
    girf = {"response": {"file": "a.npz", "key": "girf"}, "time_us": {"file": "a.npz", "key": "girf_time_us"}}
    jobs = [
        packed(tmp_path, pulseq={"file": "a.seq"}, kspace={"file": f}, girf=girf)[0]
        for f in ("a.npz", "a.dat")
    ]
    arrays, raw = (job.report(final_state(job)) for job in jobs)
    inside = arrays.data["maps.npz"]["foreground"]
    for name in "t1_ms", "t2_ms":
        ratios = raw.data["maps.npz"][name][inside] / arrays.data["maps.npz"][name][inside]
        assert np.percentile(np.abs(ratios - 1), 99) < 1e-3
    np.savez(tmp_path / "maps.npz", **raw.data["maps.npz"])
    scores = json.loads(run("check_head.py", "a.npz", "maps.npz"))
    found = np.abs([scores[key] for key in ("rms_t1", "rms_t2", "turn_deg", "stretch_percent")])
    np.testing.assert_array_less(found, [3.5, 8.5, 0.2, 0.3])
    assert raw.warnings == []
