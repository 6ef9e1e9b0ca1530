import io

import numpy as np
import pytest
import scipy.io

from spinsmith_workers.formats.matlab_writer import write_mat


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i4", "i8", "u8", "f2", "f4", "f8", ">f8", "c8", "c16"])
def test_the_bytes_are_those_of_scipy(dtype):
    values = np.random.default_rng(0).integers(0, 3, (4, 5, 6)).astype(dtype)
    if values.dtype.kind == "c":
        values += 1j * values[::-1]
    shapes = (
        values[0, 0, 0, ...],
        values[0, 0, :1],
        values[0, 0, :3],
        values[0, 0, :0],
        values[::2, 1],
        values.T,
    )
    arrays = {"x" * (1 + 2 * index): array for index, array in enumerate(shapes)}
    write_mat(arrays, ours := io.BytesIO())
    scipy.io.savemat(theirs := io.BytesIO(), arrays, oned_as="column")
    assert ours.getvalue()[116:] == theirs.getvalue()[116:]
