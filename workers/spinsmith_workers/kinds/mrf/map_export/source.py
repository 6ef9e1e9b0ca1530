"""The maps that are exported, and where they lie. Each is read in its turn, since a volume's are large."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.lazy import Lazy
from spinsmith_kernels.mrf.design.brain import BRAIN_MATRIX, BRAIN_TISSUES, brain_labels
from spinsmith_workers.formats import array_layout, nifti, read_array, read_catalog, read_placement
from spinsmith_workers.formats.large_file import Content, whole
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError

T = TypeVar("T")
_NEEDED = "t1_ms", "t2_ms", "proton_density", "foreground"
_OPTIONAL = (
    *("t1_sd_ms", "t2_sd_ms", "bound_fraction", "bound_fraction_sd", "fat_fraction"),
    *("b1", "b0_hz", "off_resonance_hz", "at_edge"),
)
_LEAST_T1_MS = 10
"""A map that stays below this is in seconds."""
_BRAIN_PIXEL_MM, _BRAIN_SLICE_MM = 300 / BRAIN_MATRIX, 5.0


@dataclass(frozen=True)
class MapSource:
    """Maps by the keys of a reconstruction's `maps.npz`."""

    stored: Mapping[str, NDArray[Any]]
    grid: VoxelGrid
    has_size: bool
    """Whether the grid is in millimetres."""
    slices_first: bool
    """Whether the stored maps have that order, as those of several slices do."""
    digest: str
    """Of the T1 map and its place, which tell one scan from any other."""

    @classmethod
    def of(cls, maps: tuple[str, Content], geometry: tuple[str, Content]) -> Self:
        """From the names and contents of a spec's two files, or a `FieldError`."""
        stored = _blamed("maps", partial(_stored_maps, *maps))
        t1 = _blamed("maps", lambda: stored["t1_ms"])
        image, grid, has_size = _blamed("geometry", partial(_image, *geometry))
        # The values tell the order of the axes even for a cube, and that the two files are of one scan.
        ways = np.atleast_3d(t1), np.moveaxis(np.atleast_3d(t1), 0, 2)
        as_stored, slices_first = (
            each.shape == image.shape and np.allclose(each, image, rtol=1e-5, atol=0, equal_nan=True)
            for each in ways
        )
        if not (as_stored or slices_first):
            fault = f"is not the T1 map in {maps[0]}; give the t1_ms.nii.gz of the same reconstruction"
            raise FieldError("geometry", f"{geometry[0]} {fault}")
        if 0 < (longest := np.nan_to_num(t1).max()) < _LEAST_T1_MS:
            raise FieldError("maps", f"has T1 of at most {longest:.3g}, which looks like seconds; give ms")
        return cls(stored, grid, has_size, not as_stored, _digest(image, grid))

    @classmethod
    def phantom(cls) -> Self:
        """The packaged slice of a brain, as an axial slice through the isocentre."""
        labels = brain_labels()
        tissues = np.array([(0, 0, 0), *((1e3 * t.t1, 1e3 * t.t2, t.m0) for t in BRAIN_TISSUES)])
        maps = dict(zip(_NEEDED, (*tissues.T[:, labels], labels > 0), strict=True))
        affine = np.diag([0, 0, _BRAIN_SLICE_MM, 1])
        affine[[0, 1], [1, 0]], affine[:2, 3] = -_BRAIN_PIXEL_MM, BRAIN_MATRIX // 2 * _BRAIN_PIXEL_MM
        grid = VoxelGrid((BRAIN_MATRIX, BRAIN_MATRIX, 1), affine)
        return cls(maps, grid, True, False, _digest(maps["t1_ms"], grid))

    @property
    def is_placed(self) -> bool:
        """Whether the grid is in the scanner's coordinates."""
        return self.has_size and self.grid.space == "scanner"

    @property
    def doubt_of_place(self) -> str | None:
        """What a reader of the files must know, unless the maps are placed."""
        if self.is_placed:
            return None
        if not self.has_size:
            return "The size of the voxels and their place in the scanner are not known."
        if self.grid.space == "atlas":
            return "The coordinates are those of an atlas, and not the scanner's."
        return "The place in the scanner is not known, so positions and marks of left and right mean nothing."

    def volume(self, key: str) -> NDArray[np.float32]:
        """A map on the grid's three axes, with zero where it has no value."""
        values = _blamed("maps", lambda: self.stored[key]).astype(np.float32)
        values = np.nan_to_num(np.atleast_3d(values), copy=False, posinf=0, neginf=0)
        return np.moveaxis(values, 0, 2) if self.slices_first else values


def _stored_maps(name: str, content: Content) -> Lazy[NDArray[Any]]:
    present = read_catalog(name, content)
    if missing := [key for key in _NEEDED if key not in present]:
        raise ValueError(f"{name} has no {', '.join(missing)}; give the maps.npz of a reconstruction")
    keys = [key for key in (*_NEEDED, *_OPTIONAL) if key in present]
    headers = {key: array_layout(name, content, key) or present[key]() for key in keys}
    if len(shape := headers["t1_ms"].shape) not in (2, 3) or 0 in shape:
        raise ValueError(f"{name} has t1_ms of shape {shape}; give a map with two or three axes")
    for key, header in headers.items():
        if header.shape != shape:
            raise ValueError(
                f"{name} has {key} of shape {header.shape}, but t1_ms of {shape}; make them equal"
            )
        if header.dtype.kind == "c":
            raise ValueError(f"{name} has complex numbers as {key}; give their magnitude")
    return Lazy({key: partial(read_array, name, content, key) for key in keys})


def _image(name: str, content: Content) -> tuple[NDArray[Any], VoxelGrid, bool]:
    data = whole(content)
    places = read_placement(name, data) if data.startswith(nifti.GZIP) or nifti.is_nifti(data) else []
    if not places:
        raise ValueError(f"{name} is no NIfTI image with an affine; give the reconstruction's t1_ms.nii.gz")
    image = np.atleast_3d(read_array(name, data, None))
    x, y, z, *_ = image.shape
    return image, VoxelGrid((x, y, z), *places[0]), nifti.states_unit(data)


def _blamed(field: str, read: Callable[[], T]) -> T:
    try:
        return read()
    except ValueError as error:
        raise FieldError(field, str(error)) from None


def _digest(t1: NDArray[Any], grid: VoxelGrid) -> str:
    return hashlib.sha256(t1.astype("<f4").tobytes() + grid.affine.astype("<f8").tobytes()).hexdigest()
