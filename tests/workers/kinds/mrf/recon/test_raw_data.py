"""Files that the `ismrmrd` package wrote, with no field but the schedule beside them."""

import gzip

import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd

from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.framework.spec import SpecError
from tests.workers.kinds.mrf.recon.scans import (
    FRAMES,
    SHAPE,
    K,
    assert_true_maps,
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


@pytest.fixture
def save(tmp_path):
    def saved(readouts, partitions=1, matrix=SHAPE):
        space = xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=matrix[0], y=matrix[1], z=partitions),
            fieldOfView_mm=xsd.fieldOfViewMm(x=32, y=36, z=5 * partitions),
        )
        encoding = xsd.encodingType(
            encodedSpace=space, reconSpace=space, encodingLimits=xsd.encodingLimitsType(), trajectory="other"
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
    np.testing.assert_allclose(spec.scan.path.k[:4], K, atol=1e-6)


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
    assert np.ptp(spec.scan.path.times) == pytest.approx(4e-6 * (47 if counter == "segment" else 23))


def test_a_third_value_that_varies_in_a_2d_scan_is_a_weight(save):
    weights = np.linspace(1, 2, 48)
    readouts = [readout(DATA[t], np.column_stack([PATHS[t % 4], weights])) for t in range(FRAMES)]
    np.testing.assert_allclose(job(kspace=save(readouts), **NO_MORE).spec.scan.path.density[0], weights, 1e-6)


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
    np.testing.assert_allclose(spec.scan.grid.affine @ [8, 6, 2, 1], [-10, 20, 35, 1])
    assert spec.scan.path.density is None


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
    np.testing.assert_allclose(spec.scan.path.k, spec.readouts.trajectory((MATRIX, MATRIX)))
    assert spec.scan.is_placed
