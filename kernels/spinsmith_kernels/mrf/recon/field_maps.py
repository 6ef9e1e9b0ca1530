"""Measured maps of B1 and B0, which have holes and wild values."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.tissues import MAX_B1

MAX_OFF_RESONANCE_HZ = 10_000.0
_B1_STEP = 0.02
"""The paper's methods match at the nearest B1, and half of this step moves T2 by about 2%."""
_B1_PERCENTILES, _B1_BEYOND = (1, 99), 0.15
"""A measured map has wild values in air, and a true peak lies no further than this beyond most values."""
_SCALE_IT = (
    'add a "scale" of one over its nominal value: 0.01 for per cent, or 0.0125 for flip angles of 80 degrees'
)


def measured_b1(b1: FloatArray) -> BoolArray:
    """Where a B1 map has a value. Programs mask it with zero or with NaN."""
    return np.asarray(np.isfinite(b1) & (b1 > 0))


def usable_b1(b1: FloatArray) -> FloatArray:
    """A slice of a measured B1 map, with the nearest value in its holes."""
    return np.minimum(_filled(b1, measured_b1(b1), 1.0), MAX_B1)


def usable_b0(hz: FloatArray) -> FloatArray:
    """A slice of a measured B0 map, with the nearest value in its holes."""
    return _filled(hz, np.isfinite(hz), 0.0)


def _filled(values: FloatArray, known: BoolArray, nominal: float) -> FloatArray:
    if known.all() or not known.any():
        return np.where(known, values, nominal)

    return np.asarray(
        values[tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))]
    )


def b1_axis(b1_map: FloatArray, most: int) -> FloatArray:
    """At most so many values of B1 that span a map (slices, rows, columns)."""
    known = measured_b1(b1_map)
    b1 = np.minimum(b1_map[known], MAX_B1) if known.any() else np.ones(1)
    low, high = np.percentile(b1[b1 < MAX_B1] if b1.min() < MAX_B1 else b1, _B1_PERCENTILES)
    low, high = max(low - _B1_BEYOND, b1.min()), min(high + _B1_BEYOND, b1.max())
    if not known.any(axis=(1, 2)).all():
        low, high = min(low, 1.0), max(high, 1.0)
    return np.linspace(low, high, min(1 + int(np.ceil((high - low) / _B1_STEP)), max(most, 2)))


def check_b0_map(field: str, b0: FloatArray) -> None:
    """Refuse a map that is not of off-resonance in hertz."""
    known = np.abs(b0[np.isfinite(b0)])
    if not known.size:
        raise FieldError(field, "holds no number; give the off-resonance in hertz")
    if known.max() > MAX_OFF_RESONANCE_HZ:
        raise FieldError(field, f"should lie within +-{MAX_OFF_RESONANCE_HZ:g} Hz; check its unit")


def check_b1_map(field: str, b1: FloatArray, mend: str = _SCALE_IT) -> None:
    """Refuse a B1 map that is no factor on the flip angles. A few wild voxels are usual in a measured one."""
    known = b1[measured_b1(b1)]
    if not known.size:
        raise FieldError(field, "holds no positive value; give factors on the flip angle, near 1")
    if not 0.1 <= (typical := float(np.median(known))) <= MAX_B1:
        raise FieldError(field, f"is typically {typical:.3g}, but should be a factor near 1; {mend}")
