"""One subject's B1 maps, checked, with the voxels that a design is to serve."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from spinsmith_workers.framework.spec import FieldError

MAX_CHANNELS = 128
_WEAK_SIGNAL = 0.05
"""Of the strong signal. The channels together vary far less than twentyfold across a head."""
_COHERENT = 0.8
"""The cosine between neighbours' channels: near 1 in tissue, and about a third in the noise of 8 channels."""
_SMALL_ISLAND = 0.02
"""Of the largest island. Noise that passes by chance makes specks, while a second leg is as large as the first."""


@dataclass(frozen=True, eq=False)
class Region:
    """`b1` is contiguous with its channels last, and `mask` holds only voxels that have usable maps."""

    name: str
    b1: ComplexArray
    mask: BoolArray
    b0: FloatArray | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def channels(self) -> int:
        return int(self.b1.shape[-1])

    def rows(self, voxels: IntArray) -> ComplexArray:
        """The maps at flat indices, as (voxels, channels)."""
        return self.b1.reshape(-1, self.channels)[voxels]

    def centre(self, voxels: IntArray) -> ComplexArray:
        """The B1 of the one of `voxels` that is nearest to their centroid."""
        places = np.stack(np.unravel_index(voxels, self.mask.shape), axis=1)
        return np.asarray(self.rows(voxels[np.sum((places - places.mean(axis=0)) ** 2, axis=1).argmin()]))

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of the mask's voxels on the grid, with NaN around them."""
        image = np.full(self.mask.shape, np.nan, values.dtype)
        image[self.mask] = values
        return image


def read_region(
    name: str, path: str, b1: ComplexArray, mask: FloatArray | None, b0: FloatArray | None, axis: int | None
) -> Region:
    """Check one subject's arrays. `path` precedes their keys in the spec, and `axis` is `channel_axis`."""
    if axis is not None and not -b1.ndim <= axis < b1.ndim:
        raise FieldError("channel_axis", f"is {axis}, but {path}b1 has only the axes 0 to {b1.ndim - 1}")
    if axis is None:
        _check_channel_axis(path, b1, mask)
    b1 = np.ascontiguousarray(np.moveaxis(b1, -1 if axis is None else axis, -1))
    if b1.shape[-1] > MAX_CHANNELS:
        raise FieldError(
            f"{path}b1", f"has {b1.shape[-1]} channels, more than {MAX_CHANNELS}; check channel_axis"
        )
    grid = b1.shape[:-1]
    finite, live = np.asarray(np.isfinite(b1).all(axis=-1)), np.asarray(b1.any(axis=-1))
    faults = {"NaN or infinite": ~finite, "zero on every channel": ~live}
    notes = []
    if mask is None:
        wanted = derive_mask(b1, finite & live)
        others = _counts(faults | {"noisy or faint": finite & live}, ~wanted)
        notes.append(
            f"No mask was given, so {wanted.sum()} voxels were taken for tissue"
            + (f" and the rest left out: {others}." if others else ".")
        )
    else:
        wanted = on_grid(f"{path}mask", mask, grid) > 0
        if not wanted.any():
            raise FieldError(f"{path}mask", "selects no voxel; make it positive where the design counts")
    if b0 is not None:
        b0 = on_grid(f"{path}b0_hz", b0, grid)
        faults["without a B0 value"] = finite & live & ~np.isfinite(b0)
        if np.any(np.abs(b0[wanted & np.isfinite(b0)]) > 1e5):
            raise FieldError(
                f"{path}b0_hz", "reaches beyond 100 kHz; give the offset from resonance in hertz"
            )
    if counts := _counts(faults, wanted):
        notes.append(f"Voxels of the mask were left out: {counts}.")
    usable = wanted & ~np.any(list(faults.values()), axis=0)
    if not usable.any():
        found = f" ({counts})" if counts else ""
        raise FieldError(f"{path}b1", f"has no usable voxel{found}; check the maps and the mask")
    notes += _check_values(path, b1.reshape(-1, b1.shape[-1])[spread_sample(np.flatnonzero(usable), 20_000)])
    return Region(name, b1, usable, b0, [f"{name}: {note}" if name else note for note in notes])


def on_grid(key: str, values: NDArray[Any], grid: tuple[int, ...]) -> NDArray[Any]:
    """An array that must lie on the maps' grid, give or take axes of length one."""
    if _squeezed(values.shape) != _squeezed(grid):
        reverse = _squeezed(values.shape)[::-1] == _squeezed(grid)
        mend = "its axes seem reversed, so transpose it" if reverse else "put both on one grid"
        raise FieldError(key, f"has shape {values.shape}, but the maps' grid is {grid}; {mend}")
    return values.reshape(grid)


def spread_sample(voxels: IntArray, count: int) -> IntArray:
    """At most `count` of the voxels, always the same: one at random from each of as many equal runs."""
    if len(voxels) <= count:
        return voxels
    edges = np.arange(count + 1) * len(voxels) // count
    return voxels[np.random.default_rng(0).integers(edges[:-1], edges[1:])]


def derive_mask(b1: ComplexArray, usable: BoolArray) -> BoolArray:
    """The voxels that hold tissue: neither faint, nor noise, nor a speck.

    A B1 map's noise can be as strong as its signal. It shows in that neighbours' channels do not agree.
    """
    if usable.ndim == 1 or not usable.any():
        return usable
    strength, coherence = np.zeros(usable.shape), np.zeros(usable.shape)
    with np.errstate(all="ignore"):
        strength[usable] = np.sqrt(np.vecdot(b1, b1).real[usable])
        for axis in np.flatnonzero(np.array(usable.shape) > 1):
            maps, sizes, best = (np.moveaxis(array, axis, 0) for array in (b1, strength, coherence))
            match = np.nan_to_num(np.abs(np.vecdot(maps[1:], maps[:-1])) / (sizes[1:] * sizes[:-1]), posinf=0)
            for side in best[1:], best[:-1]:
                np.maximum(side, match, out=side)
    tissue = usable & (coherence > _COHERENT)
    if tissue.sum() < 0.1 * usable.sum() and not ndimage.binary_erosion(np.squeeze(tissue)).any():
        tissue = usable.copy()
    tissue &= strength >= _WEAK_SIGNAL * np.percentile(strength[tissue], 90)
    labels = ndimage.label(tissue)[0]
    islands = np.bincount(labels[tissue])
    tissue[tissue] = islands[labels[tissue]] >= _SMALL_ISLAND * islands.max()
    return tissue


def _check_channel_axis(path: str, b1: ComplexArray, mask: FloatArray | None) -> None:
    """Refuse maps whose channels seem not to be last: by the mask's shape, or by which axis is not smooth."""
    last = b1.ndim - 1
    suspects = [axis for axis in range(last) if 1 < b1.shape[axis] <= MAX_CHANNELS]
    fits_last = b1.shape[last] <= MAX_CHANNELS
    if mask is not None:
        shapes = [_squeezed(b1.shape[:axis] + b1.shape[axis + 1 :]) for axis in range(b1.ndim)]
        suspects = [axis for axis in suspects if shapes[axis] == _squeezed(mask.shape)]
        fits_last = shapes[last] == _squeezed(mask.shape)
        if not fits_last and _squeezed(b1.shape) == _squeezed(mask.shape):
            raise FieldError(f"{path}b1", f"has the mask's shape, {b1.shape}; add a last axis of channels")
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


def _roughness(b1: ComplexArray, axis: int) -> float:
    """The typical squared step along an axis, relative to the values: near 0 in space and 1 over channels."""
    strides = tuple(slice(None, None, 1 if a == axis else 1 + size // 24) for a, size in enumerate(b1.shape))
    lines = np.moveaxis(b1[strides], axis, 0)
    pairs = np.isfinite(lines[1:]) & np.isfinite(lines[:-1]) & (lines[1:] != 0) & (lines[:-1] != 0)
    first, second = lines[:-1][pairs], lines[1:][pairs]
    sizes = np.hypot(np.abs(first), np.abs(second))
    # The lower quartile sees the tissue even where most of the grid is noise.
    return float(np.percentile(np.abs(first - second) / sizes, 25) ** 2 * 2) if pairs.any() else 0.0


def _check_values(path: str, rows: ComplexArray) -> list[str]:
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


def _counts(faults: dict[str, BoolArray], among: BoolArray) -> str:
    return ", ".join(f"{count} {fault}" for fault, bad in faults.items() if (count := np.sum(among & bad)))


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
