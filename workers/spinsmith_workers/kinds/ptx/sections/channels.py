"""Checks that the last axis of B1 maps is what it should be: one complex map for each channel."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.sections.regions import squeezed

MAX_CHANNELS = 128
_RAW_PEAK = 180
"""A scanner stores tenths of degrees and phases up to 4095 as whole numbers, which pass this."""
_RAW_VOLUMES = 16
"""Those of the usual coil of 8 channels."""
_SMOOTH = 0.03
"""Neighbouring channels differ more, even in a ring of 32 whose phases step by 11 degrees."""


def check_not_raw(path: str, rows: ComplexArray, is_nifti: bool) -> None:
    """Refuse real maps (voxels, volumes) that are a flip angle and a phase for each of half as many channels."""
    volumes = rows.shape[1]
    if volumes < 4 or volumes % 2 or rows.imag.any():
        return
    values = rows.real
    stored_integers = np.abs(values).max() > _RAW_PEAK and np.array_equal(values, np.round(values))
    half_signed = np.sum(values.min(axis=0) < 0) == volumes // 2
    if stored_integers or half_signed or (is_nifti and volumes >= _RAW_VOLUMES):
        raise FieldError(
            f"{path}b1",
            f"has {volumes} real volumes, which look like the {volumes // 2} flip-angle and {volumes // 2} phase "
            "maps that dcm2niix writes; convert the scan to complex maps, as Shimming Toolbox's "
            "st_dicom_to_nifti does, or give magnitude and phase_rad. If each volume is a channel, set trust_maps",
        )


def check_channel_axis(path: str, b1: ComplexArray, mask: FloatArray | None) -> None:
    """Refuse maps whose channels seem not to be last: by the mask's shape, or by which axis is not smooth."""
    last = b1.ndim - 1
    suspects = [axis for axis in range(last) if 1 < b1.shape[axis] <= MAX_CHANNELS]
    fits_last = b1.shape[last] <= MAX_CHANNELS
    if mask is not None:
        shapes = [squeezed(b1.shape[:axis] + b1.shape[axis + 1 :]) for axis in range(b1.ndim)]
        suspects = [axis for axis in suspects if shapes[axis] == squeezed(mask.shape)]
        fits_last = shapes[last] == squeezed(mask.shape)
        if not fits_last and squeezed(b1.shape) == squeezed(mask.shape):
            fault = f"has the mask's shape, {b1.shape}; add a last axis of channels"
            raise FieldError(f"{path}b1", f"{fault}, or {_if_one_channel(b1)}" if b1.ndim < 4 else fault)
    if not suspects or b1.shape[last] == 1:
        return
    axis = max(suspects, key=lambda axis: _roughness(b1, axis))
    rough = _roughness(b1, axis) > max(0.2, 3 * _roughness(b1, last))
    # A list of voxels need not be smooth, but it is unlikely to be shorter than the list of channels.
    doubtful = b1.shape[0] < b1.shape[1] if b1.ndim == 2 else rough
    if doubtful or not fits_last:
        unless = ", or to -1 if the last axis is right" if fits_last else ""
        raise FieldError(
            f"{path}b1",
            f"has shape {b1.shape}, and axis {axis} looks like its channels, which should be last; "
            f"set channel_axis to {axis}{unless}",
        )


def lone_channel_warnings(b1: ComplexArray) -> list[str]:
    """With no mask to tell the axes, one channel's image would pass for many channels of fewer voxels."""
    if b1.ndim > 3 or b1.shape[-1] == 1 or _roughness(b1, b1.ndim - 1) > _SMOOTH:
        return []
    return [
        f"The last axis of b1 was taken for {b1.shape[-1]} channels, but is as smooth as an axis of space; "
        f"{_if_one_channel(b1)}, or else to -1."
    ]


def _if_one_channel(b1: ComplexArray) -> str:
    return f"set channel_axis to {b1.ndim} if it is the map of one channel"


def _roughness(b1: ComplexArray, axis: int) -> float:
    """The typical squared step along an axis, relative to the values: near 0 in space and 1 over channels."""
    strides = tuple(slice(None, None, 1 if a == axis else 1 + size // 24) for a, size in enumerate(b1.shape))
    lines = np.moveaxis(b1[strides], axis, 0)
    pairs = np.isfinite(lines[1:]) & np.isfinite(lines[:-1]) & (lines[1:] != 0) & (lines[:-1] != 0)
    first, second = lines[:-1][pairs], lines[1:][pairs]
    sizes = np.hypot(np.abs(first), np.abs(second))
    # The lower quartile sees the tissue even where most of the grid is noise.
    return float(np.percentile(np.abs(first - second) / sizes, 25) ** 2 * 2) if pairs.any() else 0.0


def check_values(path: str, rows: ComplexArray) -> list[str]:
    """Refuse maps (voxels, channels) of an absurd size, and warn of a dead channel or a missing phase."""
    peaks = np.abs(rows).max(axis=0)
    if not 1e-30 < peaks.max() < 1e30:
        raise FieldError(f"{path}b1", f'peaks at {peaks.max():.3g}; add a "scale" that brings it nearer to 1')
    notes = []
    if len(dead := np.flatnonzero(peaks == 0) + 1):
        notes.append(f"There is no field from channel {', '.join(map(str, dead))} (counted from 1).")
    if len(peaks) > 1 and not rows.imag.any():
        notes.append(
            "The maps are real, so their phase is missing; give complex maps, or magnitude with phase."
        )
    return notes
