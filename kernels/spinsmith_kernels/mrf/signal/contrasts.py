"""The weighted images that a spin-echo scan would give of some maps. Times are in seconds.

Pulses are ideal, each repetition has one echo, and no transverse magnetisation lasts into the next.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

USUAL_FLUID_T1 = 4.2
"""Of cerebrospinal fluid at body temperature. It hardly depends on the field."""
_LEAST_FLUID_T1, _LEAST_FLUID_T2 = 2.5, 0.3
"""Tissue and blood stay below one of these up to 7 T. A spoiled scan often reads fluid's T2 at a third of the truth."""
_LEAST_FLUID_VOXELS = 10
"""Fewer may be noise."""


def spin_echo(
    t1: NDArray[Any], t2: NDArray[Any], density: NDArray[Any], tr: float, te: float, ti: float | None = None
) -> NDArray[Any]:
    """The magnitude of the echo in the steady state, with an inversion `ti` before the excitation if that is given.

    S = density |1 - 2 exp(-(TR - TE/2) / T1) + exp(-TR / T1)| exp(-TE / T2), or after an inversion
    S = density |1 - 2 exp(-TI / T1) + 2 exp(-(TR - TE/2) / T1) - exp(-TR / T1)| exp(-TE / T2).
    It is zero where T1 or T2 is not positive.
    """
    known = (t1 > 0) & (t2 > 0)
    t1, t2 = np.where(known, t1, 1), np.where(known, t2, 1)
    lacking = _lacking(t1, tr, te)
    mz = 1 - lacking if ti is None else 1 - 2 * np.exp(-ti / t1) + lacking
    return np.where(known, density * np.abs(mz) * np.exp(-te / t2), 0)


def nulling_time(t1: float, tr: float, te: float) -> float:
    """The inversion time at which `spin_echo` gives no signal from this T1."""
    return t1 * math.log(2 / (1 + float(_lacking(np.asarray(t1), tr, te))))


def fluid_t1(t1: NDArray[Any], t2: NDArray[Any]) -> float | None:
    """The T1 of the fluid in some maps; None if they show none.

    Voxels that share fluid with tissue have shorter times, so only the half with the longer T2 counts.
    """
    is_fluid = (t1 >= _LEAST_FLUID_T1) & (t2 >= _LEAST_FLUID_T2)
    if is_fluid.sum() < _LEAST_FLUID_VOXELS:
        return None
    return float(np.median(t1[is_fluid & (t2 >= np.median(t2[is_fluid]))]))


def _lacking(t1: NDArray[Any], tr: float, te: float) -> NDArray[Any]:
    """What Mz lacks of its equilibrium one TR after an excitation, with the refocusing pulse between."""
    return np.asarray(2 * np.exp(-(tr - te / 2) / t1) - np.exp(-tr / t1))
