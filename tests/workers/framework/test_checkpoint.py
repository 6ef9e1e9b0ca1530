import io
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from spinsmith_workers.framework import checkpoint

JOB = SimpleNamespace(state_version=1, state_type=dict)
BLOCK = np.arange(24.0).reshape(2, 3, 4)
ARRAYS = [
    BLOCK,
    BLOCK.T,
    BLOCK[:, ::2],
    BLOCK[:0],
    BLOCK.astype(">i2"),
    BLOCK > 5,
    1j * BLOCK,
    np.array(2.5),
    np.array(["a", "bc"]),
]


@pytest.mark.parametrize("array", ARRAYS)
def test_an_array_is_stored_in_numpys_own_format_and_reads_back_writable(array):
    stored, stream = checkpoint.encode(JOB, {"a": array}), io.BytesIO()
    np.save(stream, array)
    assert msgpack.unpackb(stored)["state"]["a"].data == stream.getvalue()
    found = checkpoint.decode(JOB, stored)["a"]
    np.testing.assert_array_equal(found, array, strict=True)
    assert found.flags.writeable
