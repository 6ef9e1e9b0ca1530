import io

import h5py
import numpy as np
import pytest

from spinsmith_workers.formats import read_array

COUNTERS = np.dtype([(name, "<u2") for name in ("slice", "contrast", "phase", "repetition", "set")])
SIZES = "number_of_samples", "active_channels", "discard_pre", "discard_post", "trajectory_dimensions"
HEAD = np.dtype([("flags", "<u8"), *((name, "<u2") for name in SIZES), ("idx", COUNTERS)])
READOUT = np.dtype([("head", HEAD), ("traj", h5py.vlen_dtype("f4")), ("data", h5py.vlen_dtype("f4"))])
NOISE_FLAG = 1 << 18

RNG = np.random.default_rng(0)
KSPACE = (RNG.standard_normal((2, 40, 3, 7, 2)) @ [1, 1j]).astype(np.complex64)
PATHS = RNG.uniform([-0.5, -0.5, 0], 0.5, (40, 7, 3)).astype(np.float32)
K = PATHS[..., 0] + 1j * PATHS[..., 1]


def readout(data, path, flags=0, discard=(0, 0), **counters):
    index = tuple(counters.get(name, 0) for name in COUNTERS.names)
    head = flags, data.shape[1], len(data), *discard, path.shape[1], index
    return head, path.ravel(), data.ravel().view(np.float32)


def read(readouts, key):
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file["dataset/xml"] = [b"<ismrmrdHeader/>"]
        file.create_dataset("dataset/data", data=np.array(readouts, READOUT))
    return read_array("scan.h5", stream.getvalue(), None, hint=key)


def test_interleaved_slices_are_sorted_and_noise_scans_left_out():
    readouts = [readout(np.ones((3, 99), np.complex64), np.zeros((99, 0), np.float32), NOISE_FLAG)]
    readouts += [readout(KSPACE[s, t], PATHS[t], slice=3 * s) for t in range(40) for s in (1, 0)]
    np.testing.assert_array_equal(read(readouts, "kspace"), KSPACE)
    np.testing.assert_array_equal(read(readouts, "k"), K)
    np.testing.assert_array_equal(read(readouts, "density"), PATHS[..., 2])


def test_samples_marked_for_discarding_are_dropped():
    readouts = [readout(KSPACE[0, t], PATHS[t], discard=(2, 1)) for t in range(40)]
    np.testing.assert_array_equal(read(readouts, "kspace"), KSPACE[0, :, :, 2:-1])
    np.testing.assert_array_equal(read(readouts, "k"), K[:, 2:-1])


def test_a_counter_joins_the_arms_of_a_frame():
    readouts = [readout(KSPACE[0, t], PATHS[t], contrast=t % 20) for t in range(40)]
    np.testing.assert_array_equal(
        read(readouts, "kspace_by_contrast"), np.dstack([KSPACE[0, :20], KSPACE[0, 20:]])
    )
    np.testing.assert_array_equal(read(readouts, "k_by_contrast"), np.hstack([K[:20], K[20:]]))


FIRST = readout(KSPACE[0, 0], PATHS[0])


@pytest.mark.parametrize(
    ("readouts", "key", "message"),
    [
        ([readout(KSPACE[0, 0], PATHS[0], NOISE_FLAG)], "kspace", "no imaging readouts"),
        ([FIRST, readout(KSPACE[0, 0, :2], PATHS[0])], "kspace", "differ in active_channels"),
        (
            [FIRST] * 9 + [readout(KSPACE[0, 0], PATHS[0], slice=1)],
            "kspace",
            "1 to 9 readouts for each slice",
        ),
        ([FIRST, readout(KSPACE[0, 0], PATHS[1], slice=1)] * 8, "k", "different trajectories"),
        ([readout(KSPACE[0, 0], PATHS[0, :, :0])], "k", "no 2D trajectory"),
        ([FIRST, (*FIRST[:2], FIRST[2][:-2])], "kspace", "readout 1 is not as long as its header says"),
        ([readout(np.ones((9, 60_000), np.complex64), PATHS[0])], "kspace", "past its limit"),
    ],
)
def test_a_file_that_is_no_whole_scan_is_refused(readouts, key, message, monkeypatch):
    monkeypatch.setenv("SPINSMITH_MAX_ARRAY_MB", "5")
    with pytest.raises(ValueError, match=message):
        read(readouts, key)


def test_readouts_that_were_never_written_are_refused_unread():
    stream = io.BytesIO()
    head = np.dtype([*HEAD.descr, ("rest", "u1", 320)])
    with h5py.File(stream, "w") as file:
        file.create_dataset(
            "dataset/data",
            (900_000,),
            np.dtype([("head", head), *[(n, READOUT[n]) for n in ("traj", "data")]]),
            chunks=(1,),
        )
    with pytest.raises(ValueError, match="next to nothing was written"):
        read_array("scan.h5", stream.getvalue(), None, hint="kspace")
