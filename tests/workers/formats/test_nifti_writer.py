import gzip

import numpy as np
import pytest
from nibabel import Nifti1Image
from scipy.spatial.transform import Rotation

from spinsmith_workers.formats.nifti_writer import write_nifti

TURNS = [np.eye(3), np.diag([-1, -1, 1]), *Rotation.random(3, 0).as_matrix()]
QUATERNION = slice(256, 268)


@pytest.mark.parametrize(
    ("space", "dtype"), [("aligned", float), ("scanner", np.float32), ("atlas", np.uint8)]
)
@pytest.mark.parametrize("sides", [(1, 1.5, 5), (-2, 1, 3)], ids=["right-handed", "left-handed"])
def test_the_file_is_that_of_nibabel(space, dtype, sides):
    values = np.random.default_rng(0).uniform(0, 200, (4, 3, 2)).astype(dtype)
    for turn in TURNS:
        affine = np.vstack([np.column_stack([turn * sides, [10, -20, 30.5]]), [0, 0, 0, 1]])
        image = Nifti1Image(values, affine)
        image.set_sform(affine, code=space.replace("atlas", "template"))
        image.set_qform(affine, code="scanner" if space == "scanner" else "unknown")
        image.header.set_xyzt_units("unknown" if space == "aligned" else "mm")
        image.header["descrip"] = "T1 map"
        written = write_nifti(values, affine, space, has_size=space != "aligned", title="T1 map")
        ours = bytearray(gzip.decompress(written))
        np.testing.assert_allclose(Nifti1Image.from_bytes(bytes(ours)).get_qform(), affine, atol=1e-5)
        ours[QUATERNION] = image.to_bytes()[QUATERNION]  # Half a turn has two, and zero has two signs.
        assert ours == image.to_bytes()


def test_sheared_slices_state_no_qform_since_it_would_misplace_them():
    affine = np.diag([1.0, 1, 5, 1])
    affine[0, 2] = 2
    written = write_nifti(np.ones((4, 3, 2), np.float32), affine, "scanner")
    header = Nifti1Image.from_bytes(gzip.decompress(written)).header
    assert (header["qform_code"], header["sform_code"]) == (0, 1)
    np.testing.assert_array_equal(header.get_sform(), affine)
