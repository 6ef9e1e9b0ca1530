"""NIfTI-1 and NIfTI-2 images in one file, plain or gzipped."""

import gzip
import io
import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.limits import FileError, read_values, reserve

Space = Literal["scanner", "aligned", "atlas"]
"""What an affine leads to. "aligned" is another file's coordinates, and what nibabel writes unless it is told."""

GZIP = b"\x1f\x8b"
_MAX_HEADER_BYTES = 2**26
_MM_PER_UNIT = {1: 1e3, 2: 1.0, 3: 1e-3}
"""By the codes of `xyzt_units`. A header that names no unit is in mm."""
_SPACES: dict[int, Space] = {1: "scanner", 2: "aligned"}
"""By `qform_code` and `sform_code`. Higher codes are Talairach, MNI and other templates."""
_LONGEST_QUATERNION = 1.01
"""Rounding, even to two digits, leaves a unit quaternion shorter than this."""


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
    shape = header.get_data_shape()
    reserve(shape)
    stream.seek(max(header.get_data_offset(), header.single_vox_offset))
    values = read_values(stream, shape, header.get_data_dtype(), "F")
    slope, intercept = np.nan_to_num([header["scl_slope"], header["scl_inter"]], posinf=0, neginf=0).tolist()
    if slope == 0 or (slope, intercept) == (1, 0):
        return values
    values = values.astype(np.result_type(values.dtype, float), copy=False)
    values *= slope
    # The standard scales the real and the imaginary part alike.
    values += intercept * (1 + 1j) if np.iscomplexobj(values) else intercept
    return values


def read_affines(data: bytes) -> list[tuple[NDArray[np.float64], Space]]:
    """The matrices from voxel indices to mm, with what each leads to. The first is nearest to the scanner's.

    That is the sform, unless it records a registration and the qform has kept the earlier place. Then both are given.
    """
    header, _ = _open(data)
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    sform = _in_mm(header, header.get_sform()) if sform_code > 0 else None
    kept = qform_code in _SPACES and qform_code < sform_code
    qform = None
    if qform_code > 0 and (sform is None or kept):
        if _mend_qform(header):
            qform = _in_mm(header, header.get_qform())
        elif sform is None:
            raise FileError("is damaged: the quaternion of its qform is no rotation; save it again")
    found = (qform, qform_code), (sform, sform_code)
    return [(affine, _SPACES.get(code, "atlas")) for affine, code in found if affine is not None]


def states_unit(data: bytes) -> bool:
    """Whether the header names a unit of length. A reconstruction names none if it does not know its voxels' size."""
    return int(_open(data)[0]["xyzt_units"]) % 8 in _MM_PER_UNIT


def _mend_qform(header: Any) -> bool:
    """Allow what the standard's own reader allows. False if the quaternion is beyond that."""
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    header["pixdim"][1:4] = np.abs(header["pixdim"][1:4])
    parts = "quatern_b", "quatern_c", "quatern_d"
    length = math.hypot(*(float(header[part]) for part in parts))
    for part in parts if length > 1 else ():
        header[part] = float(header[part]) / length
    return length < _LONGEST_QUATERNION


def _in_mm(header: Any, stored: NDArray[Any]) -> NDArray[np.float64] | None:
    """None for a matrix that places nothing. A 2D image need not give a thickness."""
    affine = np.array(stored, float)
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
