"""K-space that stays in its file. Here every file counts as large."""

import io
import pickle

import h5py
import numpy as np
import pytest
import scipy.io

from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.formats import large_file
from spinsmith_workers.formats.large_file import LargeFile, Opener
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.registry import parse_job
from tests.workers.formats import scanner_files
from tests.workers.kinds.mrf.recon.test_raw_data import readout, save  # noqa: F401
from tests.workers.kinds.mrf.test_pulseq_section import MATRIX, PULSES, radial, text_of

DATA = complex_noise((PULSES, 64, MATRIX), 1, np.random.default_rng(0)).astype(np.complex64)


@pytest.fixture
def opened(monkeypatch, tmp_path):
    """Gives the job of some k-space in `tmp_path`, and the sizes of all that was read of the files there."""
    monkeypatch.setattr(large_file, "LARGE_BYTES", DATA.nbytes // 4)
    monkeypatch.setattr(large_file, "_BUFFER_BYTES", 512)
    (tmp_path / "a.seq").write_bytes(text_of(radial()))
    sizes = []

    def file(name):
        content = (tmp_path / name).read_bytes()

        def read(offset, size):
            sizes.append(size * (name != "a.seq"))
            return content[offset : offset + size]

        return LargeFile(name, len(content), read)

    def job(**kspace):
        spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "a.seq"}, "kspace": kspace}
        return parse_job(spec, Opener(file)), sizes

    return job


def npy(folder):
    np.save(folder / "a.npy", DATA)
    return {"file": "a.npy"}


def npy_by_coil(folder):
    np.save(folder / "a.npy", np.ascontiguousarray(DATA.swapaxes(0, 1) / 2, complex))
    return {"file": "a.npy", "axes": "coils frames samples", "scale": 2}


def npy_by_columns(folder):
    np.save(folder / "a.npy", np.asfortranarray(DATA))
    return {"file": "a.npy"}


def npz(folder):
    np.savez(folder / "a.npz", other=np.ones(3), kspace=DATA)
    return {"file": "a.npz"}


def packed_npz(folder):
    np.savez_compressed(folder / "a.npz", raw=DATA)
    return {"file": "a.npz", "key": "raw"}


def hdf5(folder, **storage):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("kspace", data=DATA, **storage)
    return {"file": "a.h5"}


def packed_hdf5(folder):
    return hdf5(folder, compression="gzip")


def bart(folder):
    (folder / "a.hdr").write_text(f"# Dimensions\n1 {MATRIX} 1 64 1 {PULSES}\n")
    DATA.tofile(folder / "a.cfl")
    return {"file": "a.cfl", "header": {"file": "a.hdr"}, "axes": "samples coils frames"}


@pytest.mark.parametrize(
    "write", [npy, npy_by_coil, npy_by_columns, npz, packed_npz, hdf5, packed_hdf5, bart]
)
def test_checking_a_spec_reads_the_header_and_a_task_reads_the_samples(opened, tmp_path, write):
    job, sizes = opened(**write(tmp_path))
    assert sum(sizes) < DATA.nbytes / 2
    assert DATA[0, 0].tobytes() not in pickle.dumps(job.spec)
    np.testing.assert_array_equal(job.steps.data.frames_of(0), DATA)


def test_raw_data_stay_in_their_file_too(opened, tmp_path, save):  # noqa: F811
    save([readout(frame) for frame in DATA], matrix=(MATRIX, MATRIX))
    scanner_files.write_twix(tmp_path / "a.dat", [*map(scanner_files.readout, DATA)])
    for name in "scan.h5", "a.dat":
        job = opened(file=name)[0]
        assert DATA[-1, 0].tobytes() not in pickle.dumps(job.spec)
        np.testing.assert_array_equal(job.steps.data.frames_of(0), DATA)


def test_a_format_without_a_layout_is_read_whole(opened, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"kspace": DATA})
    np.testing.assert_array_equal(opened(file="a.mat")[0].steps.data.frames_of(0), DATA)


def test_a_file_that_is_cut_short_is_refused_at_once(opened, tmp_path):
    np.save(stream := io.BytesIO(), DATA)
    (tmp_path / "a.npy").write_bytes(stream.getvalue()[:-8])
    with pytest.raises(SpecError, match=r"^kspace: .*cut short"):
        opened(file="a.npy")


def test_a_nan_is_refused_by_the_task_that_meets_it(opened, tmp_path):
    np.save(tmp_path / "a.npy", np.where(np.arange(PULSES)[:, None, None] == 7, np.nan, DATA))
    job = opened(file="a.npy")[0]
    with pytest.raises(FieldError, match="NaN"):
        job.steps.data.frames_of(0)
