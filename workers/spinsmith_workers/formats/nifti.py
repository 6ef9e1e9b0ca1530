"""NIfTI-1 and NIfTI-2 images in one file, plain or gzipped."""

import gzip
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.limits import FileError, reserve

GZIP = b"\x1f\x8b"
_MAX_HEADER_BYTES = 2**26


def is_nifti(start: bytes) -> bool:
    """Whether a file begins as an image does."""
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def read_nifti(data: bytes) -> NDArray[Any]:
    """The voxels in their stored order, with the header's slope and intercept applied."""
    from nibabel.nifti1 import Nifti1Header
    from nibabel.nifti2 import Nifti2Header

    stream = gzip.GzipFile(fileobj=io.BytesIO(data)) if data.startswith(GZIP) else io.BytesIO(data)
    start = stream.read(Nifti2Header.sizeof_hdr)
    if not is_nifti(start):
        raise FileError("is gzipped, and no NIfTI image; unpack it first")
    kind: Any = Nifti2Header if start[4:8] == b"n+2\0" else Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    if header.get_data_dtype().kind not in "iufc":
        raise FileError("is a colour image; save one number for each voxel")
    if header.get_data_offset() > _MAX_HEADER_BYTES:
        raise FileError("has a header of over 64 MiB; save it without its extensions")
    header.set_data_offset(max(header.get_data_offset(), kind.single_vox_offset))
    reserve(header.get_data_shape())
    return np.asarray(header.data_from_fileobj(stream))
