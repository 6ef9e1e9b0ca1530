import numpy as np
import pytest
from nibabel import Nifti1Image
from scipy.spatial.transform import Rotation

from spinsmith_workers.formats.nifti_writer import nifti_bytes

TURNS = [np.eye(3), np.diag([-1, -1, 1]), *Rotation.random(3, 0).as_matrix()]
QUATERNION = slice(256, 268)


@pytest.mark.parametrize("space", ["aligned", "scanner", "template"])
@pytest.mark.parametrize("sides", [(1, 1.5, 5), (-2, 1, 3)], ids=["right-handed", "left-handed"])
def test_the_file_is_that_of_nibabel(space, sides):
    values = np.random.default_rng(0).random((4, 3, 2), np.float32)
    for turn in TURNS:
        affine = np.vstack([np.column_stack([turn * sides, [10, -20, 30.5]]), [0, 0, 0, 1]])
        image = Nifti1Image(values, affine)
        image.set_sform(affine, code=space)
        image.set_qform(affine, code="scanner" if space == "scanner" else "unknown")
        image.header.set_xyzt_units("unknown" if space == "aligned" else "mm")
        ours = bytearray(nifti_bytes(values, affine, space, in_mm=space != "aligned"))
        np.testing.assert_allclose(Nifti1Image.from_bytes(bytes(ours)).get_qform(), affine, atol=1e-5)
        ours[QUATERNION] = image.to_bytes()[QUATERNION]  # Half a turn has two, and zero has two signs.
        assert ours == image.to_bytes()
