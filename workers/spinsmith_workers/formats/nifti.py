"""NIfTI-1 and NIfTI-2 images in one file, plain or gzipped."""

import gzip
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.limits import FileError, reserve

GZIP = b"\x1f\x8b"
_MAX_HEADER_BYTES = 2**26
_MM_PER_UNIT = {1: 1e3, 2: 1.0, 3: 1e-3}
"""By the codes of `xyzt_units`. A header that names no unit is in mm."""


def is_nifti(start: bytes) -> bool:
    """Whether a file begins as an image does."""
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def read_nifti(data: bytes) -> NDArray[Any]:
    """The voxels in their stored order, with the header's slope and intercept applied."""
    header, stream = _open(data)
    if header.get_data_dtype().kind not in "iufc":
        raise FileError("is a colour image; save one number for each voxel")
    if header.get_data_offset() > _MAX_HEADER_BYTES:
        raise FileError("has a header of over 64 MiB; save it without its extensions")
    header.set_data_offset(max(header.get_data_offset(), header.single_vox_offset))
    reserve(header.get_data_shape())
    return np.asarray(header.data_from_fileobj(stream))


def read_affine(data: bytes) -> NDArray[np.float64] | None:
    """The matrix from voxel indices to mm: the sform, or else the qform, or `None` if neither is set."""
    header, _ = _open(data)
    if header["sform_code"] > 0:
        affine = np.array(header.get_sform(), float)
    elif header["qform_code"] > 0:
        # The standard reads a handedness of 0 as 1, and a 2D image need not give a thickness.
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
        header["pixdim"][1:4] = np.abs(header["pixdim"][1:4])
        affine = np.array(header.get_qform(), float)
    else:
        return None
    affine[:3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    if not affine[:3, 2].any() and normal.any() and (*header.get_data_shape(), 1, 1)[2] == 1:
        affine[:3, 2] = normal / np.linalg.norm(normal)
    return affine if np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3 else None


def _open(data: bytes) -> tuple[Any, io.BufferedIOBase]:
    from nibabel.nifti1 import Nifti1Header
    from nibabel.nifti2 import Nifti2Header

    stream = gzip.GzipFile(fileobj=io.BytesIO(data)) if data.startswith(GZIP) else io.BytesIO(data)
    start = stream.read(Nifti2Header.sizeof_hdr)
    if not is_nifti(start):
        raise FileError("is gzipped, and no NIfTI image; unpack it first")
    kind: Any = Nifti2Header if start[4:8] == b"n+2\0" else Nifti1Header
    return kind(start[: kind.sizeof_hdr], check=False), stream
