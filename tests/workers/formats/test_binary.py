import gzip
import io
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from spinsmith_workers.formats import read_array
from spinsmith_workers.formats.limits import one_spec

MAPS = (np.arange(24) * (1 + 0.5j)).reshape(2, 3, 4)
MASK = np.array([[True, False, True], [False, False, True]])


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def hdf5(fill, header=b""):
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512 if header else 0) as file:
        fill(file)
    return header + stream.getvalue()[len(header) :]


def mat73(file):
    def put(name, values, kind):
        file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_(kind)

    put("scan/b1", np.rec.fromarrays([MAPS.real, MAPS.imag], names="real,imag"), "double")
    put("mask", MASK.astype(np.uint8), "logical")
    put("note", np.array([[104, 105]], np.uint16), "char")
    put("#refs#/a", MAPS.real, "double")
    put("subjects", np.array([[file["#refs#/a"].ref]], h5py.ref_dtype), "cell")


def mat5(**options):
    cells = np.empty(1, object)
    cells[0] = MAPS.real
    contents = {"scan": {"b1": MAPS}, "mask": MASK, "note": "hi", "subjects": cells}
    return saved(scipy.io.savemat, contents, **options)


MAT_FILES = {"v5": mat5(), "v7": mat5(do_compression=True), "v7.3": hdf5(mat73, b"MATLAB 7.3 MAT-file")}


@pytest.mark.parametrize("version", MAT_FILES)
def test_all_mat_versions_give_matlabs_axes_and_names(version):
    data = MAT_FILES[version]
    for key, expected in {"scan.b1": MAPS, "B1": MAPS, "Mask": MASK, "subjects{1}": MAPS.real}.items():
        assert np.array_equal(read_array("m.mat", data, key), expected)
    assert np.array_equal(read_array("m.mat", data, None, hint="mask"), MASK)
    with pytest.raises(ValueError, match=r"m.mat has no key 'tx'; its keys are .*'scan.b1'"):
        read_array("m.mat", data, "tx")
    with pytest.raises(ValueError, match="holds no numbers"):
        read_array("m.mat", data, "note")
    with pytest.raises(ValueError, match='several arrays; add "key"'):
        read_array("m.mat", data, None)


def test_numeric_variables_that_matlab_wrote_read_as_in_scipy():
    paths = sorted((Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("test*_[67].*.mat"))
    if not paths:
        pytest.skip("this SciPy comes without its test files")
    compared = 0
    for path in paths:
        if "hdf5" in path.name:
            continue
        for name, expected in scipy.io.loadmat(path).items():
            if isinstance(expected, np.ndarray) and expected.dtype.kind in "iufc":
                assert np.array_equal(read_array(path.name, path.read_bytes(), name), expected)
                compared += 1
    assert compared > 20


def test_a_sparse_matrix_is_refused_with_the_mend():
    with pytest.raises(ValueError, match="is sparse; save full"):
        read_array("m.mat", saved(scipy.io.savemat, {"m": scipy.sparse.eye(3)}), None)


def test_keys_that_differ_only_in_case_are_told_apart():
    data = saved(np.savez, M=[1], m=[2])
    assert [read_array("a.npz", data, key)[0] for key in "Mm"] == [1, 2]


def nifti(values, kind=nibabel.Nifti1Image):
    return kind(values, np.eye(4)).to_bytes()


SINGLE_ARRAYS = {
    "npy": lambda values: saved(np.save, np.asfortranarray(values)),
    "npz": lambda values: saved(np.savez_compressed, any_name=values),
    "mat": lambda values: saved(scipy.io.savemat, {"any_name": values}, do_compression=True),
    "h5": lambda values: hdf5(lambda file: file.create_dataset("a/b", data=values, compression="gzip")),
    "nii": lambda values: nifti(values, nibabel.Nifti2Image),
    "nii.gz": lambda values: gzip.compress(nifti(values)),
}


@pytest.mark.parametrize("suffix", SINGLE_ARRAYS)
def test_the_only_array_of_a_file_needs_no_key(suffix):
    assert np.array_equal(read_array("maps", SINGLE_ARRAYS[suffix](MAPS), None), MAPS)


@pytest.mark.parametrize("suffix", SINGLE_ARRAYS)
def test_an_array_past_the_limit_is_refused_before_it_is_unpacked(suffix, monkeypatch):
    data = SINGLE_ARRAYS[suffix](np.zeros((1000, 1000)))
    monkeypatch.setenv("SPINSMITH_MAX_ARRAY_MB", "1")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"shape \(1000, 1000\).*limit"):
            read_array("maps", data, None)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


def test_the_arrays_of_one_spec_share_the_limit(monkeypatch):
    monkeypatch.setenv("SPINSMITH_MAX_ARRAY_MB", "1")
    data = saved(np.save, np.zeros(40_000))
    with one_spec():
        read_array("a", data, None)
        with pytest.raises(ValueError, match="limit"):
            read_array("a", data, None)
    assert read_array("a", data, None).size == 40_000


@pytest.mark.parametrize("suffix", SINGLE_ARRAYS)
def test_a_file_that_is_cut_short_is_refused(suffix):
    data = SINGLE_ARRAYS[suffix](np.random.default_rng(0).random((30, 30)))
    with pytest.raises(ValueError, match="cut short"):
        read_array("maps", data[: len(data) * 2 // 3], None)


@pytest.mark.parametrize("version", ["v5", "v7"])
def test_no_damaged_byte_of_a_mat_file_does_worse_than_a_refusal(version):
    data, refusals = MAT_FILES[version], 0
    for place in range(128, len(data)):
        try:
            assert read_array("m", data[:place] + b"\xf7" + data[place + 1 :], "scan.b1").size == MAPS.size
        except ValueError:
            refusals += 1
    assert refusals > 20


def test_a_nifti_image_is_scaled_as_its_header_says():
    image = nibabel.Nifti1Image(MAPS.real / 7, np.eye(4), dtype=np.int16)
    assert read_array("b1.nii", image.to_bytes(), None) == pytest.approx(MAPS.real / 7, abs=1e-3)


@pytest.mark.parametrize(
    "data",
    [pickle.dumps([1.0]), saved(np.save, np.array([{}])), saved(np.savez, a=np.array([{}]))],
    ids=["pickle", "npy", "npz"],
)
def test_no_pickle_is_read(data):
    with pytest.raises(ValueError, match="never read"):
        read_array("a", data, None)


@pytest.mark.parametrize("key", ["link", "alias", "stored", "virtual"])
def test_hdf5_never_reads_another_file(key, tmp_path):
    other, raw = tmp_path / "other.h5", tmp_path / "other.bin"
    other.write_bytes(hdf5(lambda file: file.create_dataset("x", data=np.ones(3))))
    raw.write_bytes(np.ones(3).tobytes())

    def fill(file):
        file["link"] = h5py.ExternalLink(str(other), "x")
        file["alias"] = h5py.SoftLink("/link")
        file.create_dataset("stored", (3,), "f8", external=[(str(raw), 0, 24)])
        layout = h5py.VirtualLayout((3,), "f8")
        layout[:] = h5py.VirtualSource(str(other), "x", (3,))
        file.create_virtual_dataset("virtual", layout)
        file["loop"] = file

    with pytest.raises(ValueError, match="stored in another file"):
        read_array("a.h5", hdf5(fill), key)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def hollow_files():
    shape, header = (500, 500, 120, 8), nibabel.Nifti1Header()
    header.set_data_shape(shape)
    described = {"descr": "<c8", "fortran_order": False, "shape": shape}
    npy = saved(np.lib.format.write_array_header_1_0, described) + bytes(80)
    with zipfile.ZipFile(npz := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", npy)
    mat = saved(scipy.io.savemat, {"a": np.ones((3, 5, 7, 2))})
    mat = mat.replace(np.int32([3, 5, 7, 2]).tobytes(), np.int32(shape).tobytes())
    wide = {"data": MAPS.real.astype("u1"), "maxshape": (None,) * 3, "chunks": (1024, 1024, 129)}
    return {
        "nii": lambda: header.binaryblock + bytes(80),
        "nii.gz": lambda: gzip.compress(header.binaryblock + bytes(80)),
        "npy": lambda: npy,
        "npz": npz.getvalue,
        "mat": lambda: mat,
        "unwritten": lambda: hdf5(lambda file: file.create_dataset("a", shape, "c8")),
        "no chunks written": lambda: hdf5(lambda file: file.create_dataset("a", shape, "c8", chunks=True)),
        "huge chunks": lambda: hdf5(lambda file: file.create_dataset("a", compression="lzf", **wide)),
    }


@pytest.mark.parametrize("name", hollow_files())
def test_a_file_that_claims_more_than_it_holds_is_refused_before_the_memory_is_taken(name):
    data = hollow_files()[name]()

    def read():
        with pytest.raises(ValueError, match=r"\(500, 500, 120, 8\)|smaller chunks"):
            read_array("maps", data, None)

    assert peak_bytes(read) < 2e7


@pytest.mark.parametrize("chunks", [(1, 1, 1), (3, 2, 7), (40, 1, 9)])
def test_chunks_are_read_a_few_at_a_time_with_the_unwritten_ones_filled_in(chunks, monkeypatch):
    expected = np.full((40, 30, 9), 2.5)
    expected[3:21, 5:] = np.random.default_rng(0).random((18, 25, 9))

    def fill(file):
        file.create_dataset("a", expected.shape, float, chunks=chunks, fillvalue=2.5)[3:21, 5:] = expected[
            3:21, 5:
        ]

    data, read, sizes = hdf5(fill), h5py.Dataset.__getitem__, []
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda *what: sizes.append(read(*what).size) or read(*what)
    )
    np.testing.assert_array_equal(read_array("maps", data, None), expected)
    assert max(sizes) <= 1024 * np.prod(chunks)
