"""The unit of B1 maps. It is stated or asked for; magnitudes serve only to raise a doubt."""

from typing import Literal

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_workers.framework.spec import FieldError

B1Unit = Literal["relative", "uT/V", "nT/V"]
PER_VOLT = "uT/V", "nT/V"

_STRONGEST_CHANNEL = 3.0
"""A typical channel makes about 1 or less, both relative to the nominal field and in uT/V. In nT/V it makes 5 to 50."""
_WEAKEST_SUM = 0.003
"""In uT/V, of all channels in phase: a field of 1 uT would take over 300 V on each."""
_WEAKEST_RELATIVE_SUM = 0.3
"""All channels in phase make about the nominal field or more, while a head coil at 7 T makes 0.1 to 0.2 uT/V."""


def to_microtesla(unit: B1Unit | None) -> float:
    """The factor after which a drive of 1, which is a volt or a nominal microtesla, makes `b1` microtesla."""
    return 1e-3 if unit == "nT/V" else 1.0


def magnitude_doubt(rows: ComplexArray, unit: B1Unit | None) -> str | None:
    """Why the maps, as (voxels, channels) after `to_microtesla`, cannot be taken in that unit; or None."""
    channel, together = _typical(rows)
    if together >= _WEAKEST_SUM and channel <= _STRONGEST_CHANNEL:
        return None
    found = f"a typical channel's map is {channel / to_microtesla(unit):.3g}"
    if unit in PER_VOLT:
        return f"is {unit}, but {found}, which is {'more' if channel > 1 else 'less'} than a coil makes"
    likely = "nT/V, degrees or per cent" if channel > 1 else "T/V or tesla"
    return f"is {unit or 'missing'}, but {found}, which looks like {likely}"


def may_be_per_volt(rows: ComplexArray) -> bool:
    """Whether maps of no stated unit are too weak for relative ones."""
    return _typical(rows)[1] < _WEAKEST_RELATIVE_SUM


def unit_query(doubt: str) -> FieldError:
    """The refusal of maps whose magnitude does not suit their unit."""
    mend = 'state uT/V or nT/V, or add a "scale" to b1 that makes 1 the nominal field'
    return FieldError("b1_unit", f"{doubt}; {mend}. If the maps are right as they are, set trust_maps")


def _typical(rows: ComplexArray) -> tuple[float, float]:
    """The median over voxels of the channels' root mean square, and of their sum."""
    sizes = np.abs(rows)
    return float(np.median(np.sqrt(np.mean(sizes**2, axis=1)))), float(np.median(sizes.sum(axis=1)))
