"""A map as a NIfTI-1 file, as NiBabel writes it. Importing NiBabel would add a third of a second to each report."""

import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.formats.nifti import Space

_SPACE_CODES = {"scanner": 1, "aligned": 2, "atlas": 5}
_TYPE_CODES = {"uint8": 2, "float32": 16, "float64": 64}
_HEADER_BYTES, _DATA_OFFSET, _MILLIMETRES = 348, 352, 2
_SAME_MM = 1e-3
"""Above the rounding of a header's single precision."""
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
"""The 16 asks zlib for a gzip header, which it writes with no date."""


def write_nifti(
    values: NDArray[Any],
    affine: FloatArray,
    space: Space = "aligned",
    *,
    has_size: bool = True,
    title: str = "",
) -> bytes:
    """A gzipped image of floats or bytes, whose `affine` leads to `space`, in mm if it `has_size`.

    The same image gives the same bytes.
    """
    sides = np.linalg.norm(affine[:3, :3], axis=0)
    handedness = 1 if np.linalg.det(affine[:3, :3]) > 0 else -1
    axes = affine[:3, :3] / sides * [1, 1, handedness]
    # Some programs read only the qform, which cannot hold a shear.
    left, _, right = np.linalg.svd(axes)
    has_qform = space == "scanner" and np.abs((left @ right - axes) * sides).max() <= _SAME_MM
    shape, bits = (*values.shape, *[1] * (7 - values.ndim)), 8 * values.itemsize
    place = *_quaternion(axes)[1:], *affine[:3, 3], *affine[:3].ravel()

    header = bytearray(_DATA_OFFSET)
    struct.pack_into("<i36x8h", header, 0, _HEADER_BYTES, values.ndim, *shape)
    struct.pack_into(
        "<2h2x8f", header, 70, _TYPE_CODES[values.dtype.name], bits, handedness, *sides, 1, 1, 1, 1
    )
    struct.pack_into("<3f3xB", header, 108, _DATA_OFFSET, 1, 0, _MILLIMETRES * has_size)
    struct.pack_into("80s", header, 148, title.encode())
    struct.pack_into("<2h18f", header, 252, int(has_qform), _SPACE_CODES[space], *place)
    struct.pack_into("4s", header, 344, b"n+1")
    # Noisy floats repeat nothing but zeros, so a search for runs alone packs as well in half the time.
    packer = zlib.compressobj(wbits=_GZIP_WINDOW, strategy=zlib.Z_RLE)
    voxels = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes("F")
    return packer.compress(header) + packer.compress(voxels) + packer.flush()


def _quaternion(axes: FloatArray) -> FloatArray:
    """(w, x, y, z) of the rotation that is nearest to these axes, with no negative w (Bar-Itzhack 2000)."""
    trace, twist = np.trace(axes), (axes - axes.T)[[2, 0, 1], [1, 2, 0]]
    fit = np.block([[trace, twist], [twist[:, None], axes + axes.T - trace * np.eye(3)]])
    turn = np.linalg.eigh(fit)[1][:, -1]
    return np.asarray(turn if turn[0] >= 0 else -turn)
