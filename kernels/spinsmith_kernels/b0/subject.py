"""A field map with the coils' fields on it, read in blocks of voxels so that even a head at 1 mm fits in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError

_BLOCK = 4096
"""Voxels. With 32 channels a block stays in the second-level cache."""


@dataclass(frozen=True, eq=False)
class ShimSubject:
    """`b0` is (x, y, z) in hertz, with NaN where it is not known.

    `voxels` are the flat indices of those that count, in rising order, and `weights` says how much.
    `fields` gives the coils' profiles at any flat indices, as (voxels, channels); they are NaN where they are
    not known, which is at none of `voxels`. A slice is `thickness` voxels thick.
    """

    b0: NDArray[np.floating]
    voxels: IntArray
    weights: FloatArray
    fields: Callable[[IntArray], FloatArray]
    slice_axis: int = 2
    thickness: float = 1.0

    @property
    def slice_count(self) -> int:
        return int(self.b0.shape[self.slice_axis])

    @property
    def stride(self) -> int:
        """How far the flat index moves from one slice to the next."""
        return int(np.prod(self.b0.shape[self.slice_axis + 1 :]))

    @cached_property
    def slice_of(self) -> IntArray:
        """The slice of each voxel that counts."""
        return self.voxels // self.stride % self.slice_count

    def rows(self, voxels: IntArray) -> FloatArray:
        """The profiles and then the map, so that `rows @ [currents, 1]` is the shimmed field."""
        return np.column_stack([self.fields(voxels), self.b0.flat[voxels]])

    def blocks(self) -> Iterator[tuple[int, IntArray]]:
        """Each slice, with some of its places in `voxels`."""
        for level in np.unique(self.slice_of).tolist():
            for block in in_blocks(np.flatnonzero(self.slice_of == level)):
                yield level, block

    def spans(self) -> Iterator[tuple[int, FloatArray, Float32Array]]:
        """Blocks of a slice, their weights, and how far their `rows` change across the slice's thickness.

        The differences are central, or one-sided at the region's edge, since a map is often noise beyond it.
        Only a voxel with no neighbour in the region looks outside. One with no known neighbour is left out.
        """
        counts = np.zeros(self.b0.size, bool)
        counts[self.voxels] = True
        for level, block in self.blocks():
            here = self.voxels[block]
            sides = [here + self.stride * step * (0 <= level + step < self.slice_count) for step in (-1, 1)]
            is_alone = ~np.any([counts[side] & (side != here) for side in sides], axis=0)
            for side in sides:
                is_usable = counts[side]
                is_usable[is_alone] = np.isfinite(self.rows(side[is_alone])).all(axis=1)
                side[~is_usable] = here[~is_usable]
            if (known := sides[1] > sides[0]).any():
                below, above = (side[known] for side in sides)
                share = self.thickness * self.stride / (above - below)
                change = (self.rows(above) - self.rows(below)) * share[:, None]
                yield level, self.weights[block[known]], change.astype(np.float32)

    def shimmed(self, currents: FloatArray) -> Float32Array:
        """The map plus the field of `currents` (slices, channels), wherever both are known."""
        field = np.full(self.b0.shape, np.nan, np.float32)
        for level, plane in enumerate(np.moveaxis(self.b0, self.slice_axis, 0)):
            places = list(np.nonzero(np.isfinite(plane)))
            places.insert(self.slice_axis, np.full(len(places[0]), level))
            for voxels in in_blocks(np.asarray(np.ravel_multi_index(tuple(places), self.b0.shape))):
                field.flat[voxels] = self.fields(voxels) @ currents[level] + self.b0.flat[voxels]
        return field


def in_blocks(items: IntArray) -> Iterator[IntArray]:
    """Runs of voxels whose fields are small enough to hold at once."""
    return (items[start : start + _BLOCK] for start in range(0, len(items), _BLOCK))


@dataclass(frozen=True, eq=False)
class SliceGroups:
    """Which shim each slice is played with, or -1 for one that is not played. `of_slice` is None for one shim."""

    count: int = 1
    of_slice: IntArray | None = None

    @classmethod
    def of(
        cls, slices: str | Sequence[Sequence[int]] | None, subjects: Sequence[ShimSubject]
    ) -> "SliceGroups":
        """From "each", or the slices of each shim in the order of playing; or a `FieldError`."""
        if slices is None:
            return cls()
        count = subjects[0].slice_count
        if any(subject.slice_count != count for subject in subjects):
            raise FieldError("slices", "needs as many slices in every subject's map; put them on such grids")
        if isinstance(slices, str):
            if slices != "each":
                raise FieldError("slices", 'should be "each", or lists of slices such as [[0, 2], [1, 3]]')
            return cls(count, np.arange(count))
        of_slice = np.full(count, -1)
        for shim, group in enumerate(slices):
            if not len(group):
                raise FieldError("slices", "has an empty group; remove it")
            for level in group:
                if not 0 <= level < count:
                    raise FieldError("slices", f"names slice {level}, but the map has 0 to {count - 1}")
                if of_slice[level] >= 0:
                    raise FieldError("slices", f"names slice {level} twice; put each into one group")
                of_slice[level] = shim
        for subject in subjects:
            if len(missed := subject.slice_of[of_slice[subject.slice_of] < 0]):
                fault = f"leaves out slice {missed.min()}, which the mask reaches"
                raise FieldError("slices", f"{fault}; add it, counting from 0, or take it out of the mask")
        return cls(len(slices), of_slice)

    def shims(self, subject: ShimSubject) -> IntArray:
        """The shim of each of a subject's slices."""
        return np.zeros(subject.slice_count, np.int64) if self.of_slice is None else self.of_slice

    def per_shim(self, currents: FloatArray) -> FloatArray:
        """(shims, channels) in the order of playing, from (channels,) or (slices, channels)."""
        if self.of_slice is None or currents.ndim == 1:
            return np.tile(currents, (self.count, 1))
        return np.asarray(currents[np.argmax(self.of_slice == np.arange(self.count)[:, None], axis=1)])
