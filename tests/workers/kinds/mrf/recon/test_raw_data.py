"""Files that the `ismrmrd` package wrote, with no field but the schedule beside them."""

import gzip

import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd

from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.framework import checkpoint
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.registry import parse_job
from tests.workers.formats import scanner_files
from tests.workers.kinds.mrf.recon.scans import (
    FRAMES,
    SHAPE,
    K,
    assert_true_maps,
    doubts,
    job,
    kspace,
    reconstruct,
    series,
)
from tests.workers.kinds.mrf.test_pulseq_section import FLIPS, MATRIX, radial, text_of

pytestmark = pytest.mark.usefixtures("no_figures")
DATA = kspace(series())
PATHS = np.stack([K.real * SHAPE[0], K.imag * SHAPE[1]], axis=-1)
PLACE = {"position": (10, -20, 30), "read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0), "slice_dir": (0, 0, 1)}
NO_MORE = {"trajectory": None, "matrix": None}


def readout(data, path=None, flags=(), dwell_us=4, place=PLACE, **counters):
    path = None if path is None else np.asarray(path, np.float32)
    made = ismrmrd.Acquisition.from_array(data.astype(np.complex64), path, sample_time_us=dwell_us, **place)
    for name, value in counters.items():
        setattr(made.idx, name, value)
    for flag in flags:
        made.set_flag(flag)
    return made


def space(matrix, view):
    return xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("xyz", matrix, strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", view, strict=True))),
    )


@pytest.fixture
def save(tmp_path):
    def saved(readouts, partitions=1, matrix=SHAPE, encoded=None, view=(32, 36), trajectory="other"):
        image = space((*matrix, partitions), (*view, 5 * partitions))
        encoding = xsd.encodingType(
            encodedSpace=encoded or image,
            reconSpace=image,
            encodingLimits=xsd.encodingLimitsType(),
            trajectory=trajectory,
        )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=123_000_000)
        with ismrmrd.File(tmp_path / "scan.h5", "w") as file:
            file["dataset"].header = xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])
            file["dataset"].acquisitions = readouts
        return (tmp_path / "scan.h5").read_bytes()

    return saved


def test_the_header_gives_the_matrix_and_the_place_and_flags_sort_the_readouts(save):
    both = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
    noise = complex_noise((1, 4000), 0.002, np.random.default_rng(0))
    readouts = [readout(noise, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT], dwell_us=16)]
    readouts += [readout(9 * DATA[0], PATHS[0], both[:1])]
    readouts += [readout(DATA[t], PATHS[t % 4], both * (t < 8)) for t in range(FRAMES)]
    maps, report = reconstruct(kspace=save(readouts), **NO_MORE)
    assert_true_maps(maps, 0.02)
    assert report.metrics["noise_sd"] == pytest.approx(0.004, rel=0.03)
    image = nibabel.Nifti1Image.from_bytes(gzip.decompress(report.files["t1_ms.nii.gz"]))
    np.testing.assert_allclose(image.affine @ [8, 6, 0, 1], [-10, 20, 30, 1])
    np.testing.assert_allclose(image.affine[:3, :3].T, [[0, -2, 0], [3, 0, 0], [0, 0, 5]])


@pytest.mark.parametrize("unit", [(1 / 16, 1 / 12), (1 / 0.032, 1 / 0.036), (np.pi / 8, np.pi / 6)])
def test_the_header_tells_the_trajectorys_unit(save, unit):
    spec = job(kspace=save([readout(DATA[t], PATHS[t % 4] * unit) for t in range(FRAMES)]), **NO_MORE).spec
    np.testing.assert_allclose(spec.inputs.path.k[:4], K, atol=1e-6)


@pytest.mark.parametrize("counter", ["slice", "repetition", "segment", "average"])
def test_any_counter_may_number_the_frames(save, counter):
    readouts = [readout(DATA[t], PATHS[t % 4], **{counter: t}) for t in reversed(range(FRAMES))]
    np.testing.assert_allclose(job(kspace=save(readouts), **NO_MORE).spec.kspace.values, DATA, rtol=1e-6)


@pytest.mark.parametrize("counter", ["segment", "set"])
def test_segments_continue_a_readout_and_further_shots_start_anew(save, counter):
    halves = np.s_[:24], np.s_[24:]
    order = [(t, h) for t in range(FRAMES) for h in (0, 1)]
    order = order if counter == "segment" else sorted(order, key=lambda pair: pair[1])
    readouts = [readout(DATA[t, :, halves[h]], PATHS[t % 4, halves[h]], **{counter: h}) for t, h in order]
    spec = job(kspace=save(readouts), **NO_MORE).spec
    np.testing.assert_allclose(spec.kspace.values, DATA, rtol=1e-6)
    assert np.ptp(spec.inputs.path.times) == pytest.approx(4e-6 * (47 if counter == "segment" else 23))


def test_a_third_value_that_varies_in_a_2d_scan_is_a_weight(save):
    weights = np.linspace(1, 2, 48)
    readouts = [readout(DATA[t], np.column_stack([PATHS[t % 4], weights])) for t in range(FRAMES)]
    np.testing.assert_allclose(
        job(kspace=save(readouts), **NO_MORE).spec.inputs.path.density[0], weights, 1e-6
    )


def stack(steps, by_counter):
    """Slice z of three has the density z + 1."""
    for step in steps:
        factor = np.exp(-2j * np.pi * step * np.arange(-1, 2) / 3) @ [1, 2, 3]
        for t in range(FRAMES):
            path = PATHS[t % 4] if by_counter else np.column_stack([PATHS[t % 4], np.full(48, step)])
            yield readout(factor * DATA[t], path, kspace_encode_step_2=(step + 1) * by_counter)


@pytest.mark.parametrize("by_counter", [True, False])
def test_a_stack_that_is_complete_along_kz_becomes_slices(save, by_counter):
    spec = job(kspace=save(list(stack([1, -1, 0], by_counter)), 3), **NO_MORE).spec
    np.testing.assert_allclose(spec.kspace.values, np.multiply.outer([1, 2, 3], 3**0.5 * DATA), atol=1e-4)
    np.testing.assert_allclose(spec.inputs.grid.affine @ [8, 6, 2, 1], [-10, 20, 35, 1])
    assert spec.inputs.path.density is None


def test_a_stack_says_which_slices_the_slabs_profile_spoils(save):
    protocol = {"excitation": {"slice_thickness_mm": 12}}
    spec = job(kspace=save(list(stack([1, -1, 0], True)), 3), protocol=protocol, **NO_MORE).spec
    assert any("In slice 0, 2 the pulse gives" in warning for warning in spec.inputs.warnings)


def test_a_stack_with_a_gap_is_refused(save):
    with pytest.raises(SpecError, match=r"^kspace: .* 2 of its 3 steps along kz"):
        job(kspace=save(list(stack([-1, 0], False)), 3), **NO_MORE)


def test_readouts_that_do_not_make_the_frames_are_refused_with_their_counters(save):
    with pytest.raises(SpecError, match=r"^kspace: .* 150 imaging readouts .* 160 frames .*contrast 150"):
        job(kspace=save([readout(DATA[t], PATHS[t % 4], contrast=t) for t in range(150)]), **NO_MORE)


def test_with_its_pulseq_file_a_scan_without_a_trajectory_needs_no_other_field(save):
    data = complex_noise((len(FLIPS), 2, MATRIX), 1, np.random.default_rng(0))
    readouts = [readout(data[0], flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])]
    readouts += [readout(half, segment=at) for frame in data for at, half in enumerate(np.split(frame, 2, 1))]
    spec = job(
        kspace=save(readouts, matrix=(MATRIX, MATRIX)), pulseq=text_of(radial()), schedule=None, **NO_MORE
    ).spec
    np.testing.assert_array_equal(spec.kspace.values, data)
    np.testing.assert_allclose(spec.inputs.path.k, spec.readouts.trajectory((MATRIX, MATRIX)))
    assert spec.inputs.is_placed


@pytest.mark.parametrize(
    ("matrix", "encoded", "unit", "trajectory"),
    [
        ((32, 24), ((16, 12), (32, 36)), (1 / 16, 1 / 12), "other"),  # The image is zero-filled.
        ((32, 24), ((16, 12), (32, 36)), (1, 1), "other"),
        ((32, 24), ((16, 12), (32, 36)), (1 / 0.032, 1 / 0.036), "other"),
        ((16, 24), ((16, 12), (32, 36)), (1 / 16, 1 / 12), "cartesian"),
        ((16, 12), ((32, 24), (64, 72)), (2, 2), "other"),  # The field of view is oversampled.
        ((16, 12), ((32, 24), (64, 72)), (1, 1), "other"),
        ((16, 12), ((32, 12), (64, 36)), (2, 1), "other"),
        ((16, 12), ((32, 12), (64, 36)), (1, 1), "other"),
        ((16, 12), ((32, 160), (64, 36)), (2, 2), "radial"),  # The encoded y counts the spokes.
        ((16, 12), ((32, 4), (64, 36)), (1 / 16, 1 / 12), "radial"),
        ((16, 12), ((48, 4), (32, 36)), (1 / 16, 1 / 12), "spiral"),  # Samples and arms.
        ((8, 6), ((16, 12), (32, 36)), (1 / 16, 1 / 12), "other"),  # The image is to be coarser.
    ],
)
def test_the_trajectory_fills_the_encoded_matrix(save, matrix, encoded, unit, trajectory):
    readouts = [readout(DATA[t], PATHS[t % 4] * unit) for t in range(FRAMES)]
    encoded = space((*encoded[0], 1), (*encoded[1], 5))
    scan = job(kspace=save(readouts, 1, matrix, encoded, trajectory=trajectory), **NO_MORE).spec.inputs
    per_mm = np.stack([scan.path.k[:4].real, scan.path.k[:4].imag], axis=-1) / scan.grid.voxel_mm[:2]
    np.testing.assert_allclose(per_mm, PATHS / (32, 36), atol=1e-6)
    assert scan.shape == max(matrix, SHAPE)


def test_a_field_of_view_in_metres_is_read_as_that(save):
    readouts = [readout(DATA[t], PATHS[t % 4]) for t in range(FRAMES)]
    scan = job(kspace=save(readouts, view=(0.032, 0.036)), **NO_MORE).spec.inputs
    np.testing.assert_allclose(scan.grid.voxel_mm, [2, 3, 5])


@pytest.mark.parametrize("weights", [[], [np.linspace(1, 2, 48)]])
def test_one_slice_with_two_encoded_partitions_is_a_slice(save, weights):
    readouts = [readout(DATA[t], np.column_stack([PATHS[t % 4], *weights])) for t in range(FRAMES)]
    spec = job(kspace=save(readouts, encoded=space((*SHAPE, 2), (32, 36, 5))), **NO_MORE).spec
    np.testing.assert_allclose(spec.kspace.values, DATA, rtol=1e-6)
    np.testing.assert_allclose(spec.inputs.grid.voxel_mm, [2, 3, 5])


def played(save, flags=lambda t: (), **header):
    data = complex_noise((len(FLIPS), 2, MATRIX), 1, np.random.default_rng(0))
    readouts = [readout(frame, flags=flags(t)) for t, frame in enumerate(data)]
    return data, job(kspace=save(readouts, **header), pulseq=text_of(radial()), schedule=None, **NO_MORE)


@pytest.mark.parametrize(
    ("header", "side"),
    [
        ({"matrix": (16, 16), "view": (240, 240)}, MATRIX),
        ({"matrix": (128, 128), "view": (500, 500), "partitions": 16}, MATRIX),
        ({"matrix": (64, 64), "view": (240, 240)}, 64),
    ],
)
def test_the_pulseq_file_overrules_a_header_that_is_the_consoles(save, header, side):
    scan = played(save, **header)[1].spec.inputs
    assert scan.grid.shape == (side, side, 1)
    np.testing.assert_allclose(scan.grid.voxel_mm, [240 / side, 240 / side, 8])


def test_readouts_flagged_as_reversed_stay_in_the_order_of_the_pulseq_trajectory(save):
    data, made = played(save, lambda t: [ismrmrd.ACQ_IS_REVERSE] * (t % 2), matrix=(MATRIX, MATRIX))
    np.testing.assert_array_equal(made.steps.data.frames_of(0, made.steps.data.reading()), data)


@pytest.mark.parametrize("in_time_order", [True, False])
def test_the_data_tell_whether_a_given_trajectory_is_in_the_order_of_time(save, in_time_order):
    backwards = [1, -1, 1, -1]
    readouts = [
        readout(DATA[t, :, :: backwards[t % 4]], flags=[ismrmrd.ACQ_IS_REVERSE] * (t % 2))
        for t in range(FRAMES)
    ]
    k = np.array([arm[::step] for arm, step in zip(K, backwards, strict=True)]) if in_time_order else K
    maps, report = reconstruct(kspace=save(readouts), trajectory={"k": k})
    assert_true_maps(maps, 0.02)
    assert ("order of time" if in_time_order else "turned round") in report.remarks[-1]


@pytest.mark.parametrize(("flag", "name"), [(29, "surface coil"), (27, "dummy"), (20, "calibration")])
def test_frames_that_are_flagged_as_something_else_are_named(save, flag, name):
    def scan(frames):
        readouts = [readout(DATA[t], PATHS[t % 4], [flag] * (t % 10 == 0)) for t in range(frames)]
        return save([readout(DATA[0], PATHS[0], [ismrmrd.ACQ_IS_NAVIGATION_DATA]), *readouts])

    with pytest.raises(
        SpecError, match=rf"^kspace: .*: 16 with flag {flag} \(.*{name}.*\); if those"
    ) as error:
        job(kspace=scan(FRAMES), **NO_MORE)
    assert "schedule" not in str(error.value)
    with pytest.raises(SpecError, match=rf"135 imaging readouts .*left out are .*15 with flag {flag}"):
        job(kspace=scan(150), **NO_MORE)


def slices_at(depths_mm, counted=True, tilted=()):
    """The readouts of slices whose B1 goes with their depth, and a map of it that holds them all."""
    readouts = []
    for number, depth in enumerate(depths_mm):
        place = PLACE | {"position": (10, -20, depth)}
        place |= {"phase_dir": (-0.8, 0, 0.6), "slice_dir": (0.6, 0, 0.8)} if number in tilted else {}
        data = kspace(series(1 + depth / 100))
        readouts += [
            readout(data[t], PATHS[t % 4], place=place, slice=number * counted) for t in range(FRAMES)
        ]
    affine = np.diag([10.0, 10, 10, 1])
    affine[:3, 3] = -50
    return readouts, nibabel.Nifti1Image(np.broadcast_to(np.linspace(0.5, 1.5, 11), (11,) * 3), affine)


@pytest.mark.parametrize(
    ("depths", "counted", "order"),
    [
        ([-20, 20, 0], True, [-20, 0, 20]),
        ([10, -10, 20, 0], True, [-10, 0, 10, 20]),
        ([-20, 20, 0], False, [-20, 0, 20]),
        ([20, 0, -20], True, [20, 0, -20]),
        ([5, -20, 12], True, [-20, 5, 12]),
    ],
)
def test_slices_go_by_their_positions_and_each_gets_its_own_b1(save, depths, counted, order):
    readouts, b1_map = slices_at(depths, counted)
    spec = job(kspace=save(readouts), b1_map=b1_map, **NO_MORE).spec
    for at, depth in enumerate(order):
        np.testing.assert_allclose(spec.kspace.values[at], kspace(series(1 + depth / 100)), atol=1e-4)
        np.testing.assert_allclose(spec.inputs.stack("b1_map")[at], 1 + depth / 100)
    if np.ptp(np.diff(order)):
        assert ["misplace them" in warning for warning in spec.inputs.warnings] == [True]
    else:
        assert spec.inputs.warnings == []
        np.testing.assert_allclose(spec.inputs.grid.centres_mm()[8, 6, :, 2], order)


def test_a_tilted_slice_gets_the_b1_along_its_own_plane(save):
    readouts, b1_map = slices_at([-10, 10], tilted=[1])
    scan = job(kspace=save(readouts), b1_map=b1_map, **NO_MORE).spec.inputs
    np.testing.assert_allclose(scan.stack("b1_map")[1][8], 1.1 + 0.6 * 3 * (np.arange(12) - 6) / 100)
    assert not scan.is_placed


def test_interleaved_slices_give_true_maps_and_a_plain_map_of_them_is_queried(save):
    readouts, b1_map = slices_at([-20, 20, 0])
    maps, report = reconstruct(kspace=save(readouts), b1_map=b1_map, **NO_MORE)
    for at in range(3):
        assert_true_maps({name: volume[at] for name, volume in maps.items()}, 0.02)
    assert not doubts(report)
    plain = job(kspace=save(readouts), b1_map=np.ones((3, *SHAPE)), **NO_MORE).spec.inputs
    assert "Check that the slices of b1_map rise" in plain.warnings[0]


@pytest.mark.parametrize(("depths", "kept"), [([-20, 0, 20], 3), ([-20, 20, 0], 0)])
def test_a_stored_job_starts_over_only_if_its_release_misread_the_scan(save, depths, kept):
    made = job(kspace=save(slices_at(depths)[0]), method="matched-filter", **NO_MORE)
    state = checkpoint._unpack(checkpoint._pack(finished := final_state(made), set()))
    for maps in (each["maps"] for each in state["finished"]):
        t1, t2, b1 = maps["values"].values()
        maps["values"] = np.float32([1000 * t1, 1000 * t2, b1, 0 * b1])
    opened = checkpoint.decode(
        made, checkpoint._pack({"format_version": 1, "state_version": 2, "state": state}, set())
    )
    assert len(opened.finished) == kept
    for now, then in zip(opened.finished, finished.finished, strict=False):
        np.testing.assert_allclose(now.maps.values["t2"], then.maps.values["t2"])


def test_a_position_that_is_no_number_and_a_header_of_mixed_units_are_passed_over(save):
    readouts = [
        readout(DATA[t], PATHS[t % 4], place=PLACE | {"position": (np.nan, 0, 0)}) for t in range(FRAMES)
    ]
    scan = job(kspace=save(readouts, encoded=space((*SHAPE, 1), (0.032, 0.036, 5))), **NO_MORE).spec.inputs
    assert (scan.is_placed, scan.shape) == (False, SHAPE)
    np.testing.assert_allclose(scan.path.k[:4], K, atol=1e-6)


def test_a_slice_that_follows_motion_is_one_slice(save):
    places = [PLACE | {"position": (0, 0, 2 * t // FRAMES)} for t in range(FRAMES)]
    readouts = [readout(DATA[t], PATHS[t % 4], place=places[t]) for t in range(FRAMES)]
    np.testing.assert_allclose(job(kspace=save(readouts), **NO_MORE).spec.kspace.values, DATA, rtol=1e-6)


@pytest.mark.parametrize("writer", ["Siemens", "ISMRMRD with counters", "ISMRMRD without"])
def test_the_slices_of_a_pulseq_file_go_by_its_positions(save, tmp_path, writer):
    export = {
        "kind": "sequence-export",
        "schedule": {"pulses": 8},
        "matrix": 16,
        "slice_positions_mm": [-6, 0, 6],
    }
    made = local_job(export)
    report = made.report(made.start())
    rows = complex_noise((24, 2, report.metrics["samples"]), 1, np.random.default_rng(0)).astype(np.complex64)
    if writer == "Siemens":
        blocks = [scanner_files.readout(row, centre=PLACE["position"]) for row in rows]
        raw = scanner_files.write_twix(tmp_path / "a.dat", blocks).read_bytes()
    else:
        counters = np.repeat([2, 0, 1], 8) * writer.endswith("counters")
        raw = save([readout(row, slice=counter) for row, counter in zip(rows, counters, strict=True)])
    files = {"a.seq": report.files["sequence.seq"], "raw": raw}
    found = parse_job(
        {"kind": "mrf-reconstruction", "pulseq": {"file": "a.seq"}, "kspace": {"file": "raw"}, "matrix": 16},
        files.get,
    )
    np.testing.assert_array_equal(found.steps.data.samples, rows.reshape(3, 8, 2, -1)[[1, 0, 2]])
    inputs = found.spec.inputs
    assert inputs.warnings == []
    np.testing.assert_allclose(
        inputs.grid.centres_mm()[8, 8], [[-10, 20, z] for z in (24, 30, 36)], atol=0.01
    )
