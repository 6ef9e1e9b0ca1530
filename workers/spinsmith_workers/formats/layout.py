"""Where the values of an array lie in its file, and k-space that is read from there readout by readout."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.unread import Unread
from spinsmith_workers.formats.large_file import LargeFile
from spinsmith_workers.formats.limits import FileError


@dataclass(frozen=True)
class ArrayLayout:
    """An array by its header alone. Unless it is packed, its values follow each other from `offset` on."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int | None = None
    by_columns: bool = False

    def within(self, size: int) -> Self:
        """Itself, if so many bytes hold it."""
        if self.offset is not None and self.offset + math.prod(self.shape) * self.dtype.itemsize > size:
            raise FileError(f"is cut short: it cannot hold the {self.shape} of its header; copy it again")
        return self

    @property
    def steps(self) -> list[int]:
        """The bytes from one value to the next along each axis."""
        order = range(len(self.shape))
        inner = [self.shape[:axis] if self.by_columns else self.shape[axis + 1 :] for axis in order]
        return [math.prod(sides) * self.dtype.itemsize for sides in inner]

    def unread(
        self, file: LargeFile, axes: list[int | None], read_whole: Callable[[], NDArray[Any]]
    ) -> Unread:
        """As k-space. `axes` has the place of its slices, rows, coils and samples, or None for one that it lacks."""
        slices, rows, coils, samples = sides = [1 if at is None else self.shape[at] for at in axes]
        steps = [0 if at is None else self.steps[at] for at in axes]
        numbers = np.arange(slices * rows).reshape(slices, rows)
        if self.offset is None or steps[3] != self.dtype.itemsize:
            order = [at for at in axes if at is not None]
            order += [at for at in range(len(self.shape)) if at not in order]
            held = math.prod(sides) * max(self.dtype.itemsize, 8)
            return Unread(_Unpacked(read_whole, order, sides), numbers, (coils, samples), held_bytes=held)
        return Unread(_Runs(file, self.offset, self.dtype, sides, steps), numbers, (coils, samples))


@dataclass(frozen=True)
class _Runs:
    """Each coil's readout is one run of bytes. Those that follow each other are read at once."""

    file: LargeFile
    offset: int
    dtype: np.dtype[Any]
    sides: list[int]
    steps: list[int]

    def __call__(self, numbers: IntArray) -> NDArray[Any]:
        (coils, samples), (slices, row) = self.sides[2:], np.divmod(numbers, self.sides[1])
        starts = (slices * self.steps[0] + row * self.steps[1])[:, None] + np.arange(coils) * self.steps[2]
        starts, length = self.offset + starts.ravel(), samples * self.dtype.itemsize
        order, found = np.argsort(starts, kind="stable"), np.empty((len(starts), samples), self.dtype)
        for run in np.split(order, 1 + np.flatnonzero(np.diff(starts[order]) != length)):
            first = int(starts[run[0]])
            found[run] = np.frombuffer(self.file[first : first + len(run) * length], self.dtype).reshape(
                -1, samples
            )
        return found.reshape(-1, coils, samples)


@dataclass(eq=False)
class _Unpacked:
    """An array that is packed, or whose readouts are scattered. The worker that first needs any reads them all."""

    read_whole: Callable[[], NDArray[Any]]
    order: list[int]
    sides: list[int]
    _values: NDArray[Any] | None = field(default=None, init=False)

    def __call__(self, numbers: IntArray) -> NDArray[Any]:
        if self._values is None:
            try:
                self._values = self.read_whole().transpose(self.order).reshape(self.sides)
            except ValueError as error:
                raise FieldError("kspace", str(error)) from None
        return np.asarray(self._values[np.divmod(numbers, self.sides[1])])
