import io
from typing import Annotated

import numpy as np
import pytest
import scipy.io

from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.spec import Section, SpecError, validate


class Arrays(Section):
    tr_ms: RealVector | None = None
    b1: Annotated[Array, Holds(np.complex128, axes=(1, 2))] | None = None
    labels: Annotated[Array, Holds(np.uint8, axes=(1,))] | None = None


def read(field, source):
    mat = io.BytesIO()
    scipy.io.savemat(mat, {"row": [[1.0, 2.0]], "column": [[1.0], [2.0]]})
    files = {"named.csv": b"flip,TR (ms)\n9,1\n8,2\n", "bare.txt": b"9 1\n8 2\n", "v.mat": mat.getvalue()}
    return getattr(validate(Arrays, {field: source}, files.__getitem__), field).values.tolist()


@pytest.mark.parametrize(
    "source",
    [
        [1, 2],
        {"file": "named.csv"},
        {"file": "bare.txt", "key": 2},
        {"file": "v.mat", "key": "row"},
        {"file": "v.mat", "key": "column", "scale": "1.0"},
    ],
)
def test_a_vector_comes_from_a_list_a_column_or_a_row(source):
    assert read("tr_ms", source) == [1, 2]


def test_a_scale_multiplies_and_a_table_serves_as_a_matrix():
    assert read("b1", {"file": "named.csv", "scale": 10}) == [[90, 10], [80, 20]]


@pytest.mark.parametrize(
    "parts",
    [
        {"real": [0, -2], "imag": [1, 0]},
        {"magnitude": [1, 2], "phase_deg": [90, 180]},
        {"magnitude": {"file": "bare.txt", "key": 2}, "phase_rad": [np.pi / 2, np.pi]},
    ],
)
def test_a_complex_array_comes_in_two_parts(parts):
    assert read("b1", parts) == pytest.approx([1j, -2])


@pytest.mark.parametrize(
    ("field", "source", "cause"),
    [
        ("tr_ms", "tr.csv", 'write {"file": "tr.csv"}'),
        ("tr_ms", {"file": "bare.txt"}, 'add "key" to pick a column'),
        ("tr_ms", {"file": "named.csv", "column": "tr"}, "unknown key 'column'"),
        ("tr_ms", {"file": "named.csv", "scale": "much"}, "finite number"),
        ("tr_ms", [], "is empty"),
        ("tr_ms", {"real": [1], "imag": [1]}, "give real ones"),
        ("b1", [[1, 2], [3]], "unequal length"),
        ("b1", {"magnitude": [1], "phase_rad": [180]}, "looks like degrees"),
        ("labels", [1, 300], "whole numbers"),
    ],
)
def test_a_wrong_array_is_refused_at_its_field_with_the_mend(field, source, cause):
    with pytest.raises(SpecError, match=f"^{field}: .*{cause}"):
        read(field, source)


class Scan(Section):
    kspace: Annotated[Array, Holds(np.complex64, axes=(2, 3), names=("frames", "coils", "samples"))]


KSPACE = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
BART = {
    "k.cfl": KSPACE.astype("<c8").tobytes(),
    "k.hdr": b"# Dimensions\n1 4 1 3 1 2 1 1 1 1 1 1 1 1 1 1 \n# Command\nfft 7 a k\n",
    "other.hdr": b"# Dimensions\n24\n",
}


def kspace(**source):
    return validate(Scan, {"kspace": {"file": "k.cfl"} | source}, BART.__getitem__).kspace


@pytest.mark.parametrize("header", [{}, {"header": {"file": "k.hdr"}}])
def test_bart_s_k_space_comes_in_the_order_of_the_field(header):
    array = kspace(axes=["samples", "coils", "frames"], **header)
    assert np.array_equal(array.values, KSPACE)
    assert array.axes == ("frames", "coils", "samples")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"axes": ["samples", "frames"]}, r"shape \(1, 4, 1, 3, 1, 2\), but"),
        ({"axes": ["samples", "coil", "frames"]}, "from among frames, coils, samples"),
        ({"header": {"file": "other.hdr"}}, "needs its own header"),
    ],
)
def test_wrong_axes_and_headers_are_refused(source, cause):
    with pytest.raises(SpecError, match=cause):
        kspace(**source)


def test_an_offset_is_added_after_the_scale():
    assert read("tr_ms", {"file": "named.csv", "scale": 2, "offset": 10}) == [12, 14]
