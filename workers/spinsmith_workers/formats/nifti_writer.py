"""A map as a NIfTI-1 file, as NiBabel writes it. Importing NiBabel would add a third of a second to each report."""

import struct
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray

_CODES = {"aligned": (0, 2), "scanner": (1, 1), "template": (0, 5)}
"""Those of the qform and of the sform."""
_HEADER_BYTES, _DATA_OFFSET, _FLOAT32, _MILLIMETRES = 348, 352, 16, 2


def nifti_bytes(
    values: NDArray[Any], affine: FloatArray, space: Literal["aligned", "scanner", "template"], *, in_mm: bool
) -> bytes:
    """`values` (x, y, z) in single precision. The `affine` takes their indices to places in that `space`."""
    sides = np.linalg.norm(affine[:3, :3], axis=0)
    handedness = 1 if np.linalg.det(affine[:3, :3]) > 0 else -1
    turn = _quaternion(affine[:3, :3] / sides * [1, 1, handedness])
    header = bytearray(_DATA_OFFSET)
    struct.pack_into("<i36x8h", header, 0, _HEADER_BYTES, 3, *values.shape, 1, 1, 1, 1)
    struct.pack_into("<2h2x8f", header, 70, _FLOAT32, 32, handedness, *sides, 1, 1, 1, 1)
    struct.pack_into("<3f3xB", header, 108, _DATA_OFFSET, 1, 0, _MILLIMETRES * in_mm)
    struct.pack_into("<2h18f", header, 252, *_CODES[space], *turn[1:], *affine[:3, 3], *affine[:3].ravel())
    struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header) + values.astype("<f4", copy=False).tobytes("F")


def _quaternion(axes: FloatArray) -> FloatArray:
    """(w, x, y, z) of the rotation that is nearest to these axes, with no negative w (Bar-Itzhack 2000)."""
    trace, twist = np.trace(axes), (axes - axes.T)[[2, 0, 1], [1, 2, 0]]
    fit = np.block([[trace, twist], [twist[:, None], axes + axes.T - trace * np.eye(3)]])
    turn = np.linalg.eigh(fit)[1][:, -1]
    return np.asarray(turn if turn[0] >= 0 else -turn)
