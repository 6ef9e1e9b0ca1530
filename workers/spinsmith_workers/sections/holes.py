"""Where a B0 map's zeros stand for no measurement, as they do outside the mask of most programs that make one."""

import numpy as np
import scipy

from spinsmith_kernels.base.arrays import BoolArray, FloatArray

_GENTLE = 0.05
"""Of the map's largest offset. A field that really reaches zero is this near to it all around."""
_ROUNDING_HZ = 1.0
"""Maps are often stored in whole hertz."""


def holes_in(offsets_hz: FloatArray) -> BoolArray:
    """The zeros to which the field jumps: it neither passes through them nor fades into them."""
    known = np.where(np.isfinite(offsets_hz), offsets_hz, 0)
    zeros = offsets_hz == 0
    if not zeros.any() or not known.any():
        return np.zeros(zeros.shape, bool)
    for axis in range(known.ndim):
        signs = np.sign(np.moveaxis(known, axis, 0))
        np.moveaxis(zeros, axis, 0)[1:-1] &= signs[2:] * signs[:-2] >= 0
    patches, count = scipy.ndimage.label(zeros)
    sizes = np.abs(known)
    jumps = np.zeros(count + 1)
    np.maximum.at(jumps, patches[zeros], scipy.ndimage.maximum_filter(sizes, 3)[zeros])
    return np.asarray((jumps > max(_GENTLE * sizes.max(), _ROUNDING_HZ))[patches])
