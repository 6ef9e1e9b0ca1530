"""The flags of an ISMRMRD file's readouts, by their numbers in the standard."""

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.ismrmrd_layout import Heads

NOISE, REVERSED = 19, 22
_CALIBRATION, _CALIBRATION_AND_IMAGING = 20, 21
_NO_FRAMES = {
    _CALIBRATION: "parallel calibration",
    23: "navigation data",
    24: "phase correction",
    26: "high-performance feedback",
    27: "dummy scan",
    28: "real-time feedback",
    29: "surface coil correction",
    30: "phase stabilisation reference",
    31: "phase stabilisation",
}


def flagged(heads: Heads, flag: int) -> NDArray[np.bool_]:
    """Which readouts carry a flag."""
    return np.asarray(heads["flags"] & np.uint64(1 << (flag - 1)) != 0)


def set_aside(heads: Heads) -> dict[str, NDArray[np.bool_]]:
    """The readouts that are neither frames nor noise, by a phrase such as "16 with flag 27 (dummy scan)"."""
    found, left = {}, ~flagged(heads, NOISE)
    for flag, name in _NO_FRAMES.items():
        marked = left & flagged(heads, flag)
        if flag == _CALIBRATION:
            marked &= ~flagged(heads, _CALIBRATION_AND_IMAGING)
        if marked.any():
            found[f"{marked.sum()} with flag {flag} ({name})"] = marked
            left &= ~marked
    return found
