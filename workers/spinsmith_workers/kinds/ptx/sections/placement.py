"""B1 maps on their grid, and other images brought onto it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_workers.framework.arrays import Array
from spinsmith_workers.framework.grids import SAME_PLACE_VOXELS, Grid, common_space, resample
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.channels import MAX_CHANNELS, check_channel_axis, squeezed
from spinsmith_workers.kinds.ptx.sections.geometry import Geometry
from spinsmith_workers.kinds.ptx.sections.scanner_files import AdjustedMaps

_NOTABLE_LOSS = 0.05
"""Of a mask's volume. Less than this lies beyond the maps when only the edges of the two differ."""


@dataclass(frozen=True, eq=False)
class Placed:
    """An image on the maps' grid, how it came there, and any doubt about that."""

    values: NDArray[Any]
    how: str
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Frame:
    """The grid of B1 maps: its shape, and its place if a NIfTI header gives one that is to be used."""

    shape: tuple[int, ...]
    grid: Grid | None = None
    use_headers: bool = True

    def place(self, key: str, image: Array, *, mask: bool = False) -> Placed:
        """An image by the two affines, or voxel by voxel if either has none that means anything."""
        source, fits = image.grid if self.use_headers else None, self._fits(image.values)
        name = key.rpartition(".")[2]
        if source and self.grid:
            source, target, shared = common_space(source, self.grid)
            if fits and source.matches(target):
                return Placed(image.values.reshape(self.shape), "on the maps' grid", [])
            unsure = _has_placeholder(source, target)
            if not (unsure and fits):
                doubt = f"The header of b1 or of {name} seems to know no place; check the pictures."
                doubts = [doubt] if unsure else [] if shared else [_spaces_doubt(name, source, target)]
                return self._resampled(key, image.values, source, target, mask, doubts)
        if not fits:
            reverse = squeezed(image.values.shape)[::-1] == squeezed(self.shape)
            mend = "its axes seem reversed, so transpose it" if reverse else "put both on one grid"
            raise FieldError(
                key,
                f"has shape {image.values.shape}, but the maps' grid is {self.shape}; {mend}, "
                "or give both as NIfTI with their affines",
            )
        doubt = (
            f"Only one of b1 and {name} has a header that places it, so they were matched voxel by voxel. "
            "Check in the pictures that neither is mirrored."
        )
        one_sided = any(grid and not is_identity(grid) for grid in (source, self.grid))
        return Placed(image.values.reshape(self.shape), "on the maps' grid", [doubt] * one_sided)

    def _resampled(
        self, key: str, values: NDArray[Any], source: Grid, target: Grid, mask: bool, warnings: list[str]
    ) -> Placed:
        if squeezed(values.shape) != squeezed(source.shape):
            raise FieldError(key, f"has shape {values.shape}, with more than one volume; give one")
        moved = resample(values, source, target, mask=mask)
        if moved.outside.all() and not (mask and moved.values.any()):
            raise FieldError(
                key,
                "lies wholly outside the maps, by the two headers; give an image of the same session, "
                "or set use_headers to false if a header is wrong",
            )
        if moved.lost > _NOTABLE_LOSS:
            warnings = [*warnings, f"{moved.lost:.0%} of the mask lies outside the maps, and was left out."]
        how = f"resampled by its affine from {' x '.join(map(str, source.shape))} voxels"
        return Placed(moved.values.reshape(self.shape), how, warnings)

    def _fits(self, values: NDArray[Any]) -> bool:
        return squeezed(values.shape) == squeezed(self.shape)


@dataclass(frozen=True, eq=False)
class PlacedMaps:
    """B1 maps with their channels last, and what their own file says about them."""

    b1: ComplexArray
    frame: Frame
    header: Geometry | None = None
    mask: Array | None = None
    b0_hz: Array | None = None
    unit_is_known: bool = False
    """The file is of a kind that is in uT/V."""


def is_identity(grid: Grid) -> bool:
    """The identity is what programs write when they know no place."""
    return np.array_equal(grid.affine, np.eye(4))


def _spaces_doubt(name: str, image: Grid, maps: Grid) -> str:
    return (
        f"The headers of {name} and b1 may not share their coordinates, since one was registered to another image "
        f"or an atlas. {name} was placed by its {image.space} coordinates, and b1 by its {maps.space} ones. Check "
        f"the pictures, or resample {name} onto the grid of b1."
    )


def _has_placeholder(image: Grid, maps: Grid) -> bool:
    """Whether either header is the identity, or the image's holds only a voxel size while the maps' has a place.

    If the two still put their middles in one place, both mean what they say.
    """
    middles = [grid.affine @ np.r_[(np.array(grid.shape) - 1) / 2, 1] for grid in (image, maps)]
    if np.abs(middles[0] - middles[1]).max() < SAME_PLACE_VOXELS * maps.voxel_mm.min():
        return False
    sizes_only = np.array_equal(image.affine, np.diag([*image.voxel_mm, 1])) and maps.affine[:3, 3].any()
    return bool(is_identity(image) or is_identity(maps) or sizes_only)


def _on_another_grid(image: Grid, maps: Grid) -> bool:
    image, maps, _ = common_space(image, maps)
    return not _has_placeholder(image, maps) and np.abs(maps.affine - image.affine).max() > SAME_PLACE_VOXELS


def place_maps(path: str, maps: Array, mask: Array | None, axis: int | None, use_headers: bool) -> PlacedMaps:
    """One subject's maps. `path` precedes their keys in the spec, and `axis` is `channel_axis`."""
    b1 = maps.values
    # A mask that lists the pixels as the file's maps do asks for them as they are stored.
    if isinstance(maps, AdjustedMaps) and use_headers and not (mask and len(mask.values) == len(b1)):
        return _adjusted(path, maps, axis)
    if axis == b1.ndim:  # MATLAB and NIfTI leave out a last axis of length one.
        b1 = b1[..., None]
    if axis is not None and not -b1.ndim <= axis < b1.ndim:
        raise FieldError("channel_axis", f"is {axis}, but {path}b1 has only the axes 0 to {b1.ndim - 1}")
    grid = maps.grid if use_headers else None
    if axis is None:
        elsewhere = grid and mask and mask.grid and _on_another_grid(mask.grid, grid)
        check_channel_axis(path, b1, None if mask is None or elsewhere else mask.values)
    elif axis % b1.ndim != b1.ndim - 1:
        grid = None  # The header takes the channels for an axis of space.
    b1 = np.ascontiguousarray(np.moveaxis(b1, -1 if axis is None else axis, -1))
    _check_count(path, b1)
    shape = b1.shape[:-1]
    if grid and squeezed(grid.shape) != squeezed(shape):
        grid = grid.first_slice() if shape == grid.shape[:2] else None
    if grid and len(shape) == 3:
        shape, b1 = grid.shape, b1.reshape(*grid.shape, -1)
    header = Geometry.of_grid(grid) if grid and not is_identity(grid) else None
    return PlacedMaps(b1, Frame(shape, grid, use_headers), header)


def _adjusted(path: str, maps: AdjustedMaps, axis: int | None) -> PlacedMaps:
    about, stored = maps.about, maps.values
    if stored.ndim > 3 or min(about.pixels) < 1 or len(stored) != about.pixels[0] * about.pixels[1]:
        fault = f"has shape {stored.shape}, but its file has images of {about.pixels}"
        raise FieldError(f"{path}b1", f"{fault}; set use_headers to false to read it as a plain array")
    if axis is not None and axis not in (1, 1 - stored.ndim):
        raise FieldError("channel_axis", f"is {axis}, but this file has its channels on axis 1; remove it")
    b1 = np.ascontiguousarray(about.unfolded(stored))
    _check_count(path, b1)
    header = None
    if positions := about.positions_mm:
        steady = all(np.all(np.diff(along) > 0) or np.all(np.diff(along) < 0) for along in positions)
        if (
            tuple(map(len, positions)) != b1.shape[:3]
            or not steady
            or not np.isfinite(np.hstack(positions)).all()
        ):
            fault = f"has values_m, values_n and values_s that are no positions of its {b1.shape[:3]} voxels"
            raise FieldError(f"{path}b1", f"{fault}; copy the file from the scanner again")
        header = Geometry.of_positions(positions)
    mask, b0 = (None if values is None else Array(values, None) for values in (about.mask, about.b0_hz))
    return PlacedMaps(b1, Frame(b1.shape[:3]), header, mask, b0, set(maps.source) <= {"file", "key"})


def _check_count(path: str, b1: ComplexArray) -> None:
    if b1.shape[-1] > MAX_CHANNELS:
        raise FieldError(
            f"{path}b1", f"has {b1.shape[-1]} channels, more than {MAX_CHANNELS}; check channel_axis"
        )
