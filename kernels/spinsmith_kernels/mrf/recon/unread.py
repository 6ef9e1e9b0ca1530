"""Samples that stay where they are until some of their rows are asked for. A scan may be larger than the memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, IntArray
from spinsmith_kernels.base.errors import FieldError


@dataclass(frozen=True, eq=False)
class Unread:
    """It stands for an array (slices, rows, coils, samples), whose first two axes can be indexed."""

    read: Callable[[IntArray], NDArray[Any]]
    """The readouts (count, coils, samples) of some numbers."""
    numbers: IntArray
    """(slices, rows)."""
    readout: tuple[int, int]
    """Its coils and samples."""
    scale: float = 1.0
    held_bytes: int = 0
    """What a process keeps once it has read any."""

    @property
    def shape(self) -> tuple[int, ...]:
        """As of the array."""
        return *self.numbers.shape, *self.readout

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Complex64Array:
        numbers = self.numbers[index]
        rows = self.read(numbers.ravel()) if numbers.size else np.empty(0)
        rows = np.asarray(rows if self.scale == 1 else rows * self.scale, np.complex64)
        if not np.isfinite(rows).all():
            raise FieldError("kspace", "holds NaN or infinite values; replace them")
        return rows.reshape(*numbers.shape, *self.readout)

    def rearranged(self, places: IntArray) -> Self:
        """With other slices and rows: `places` counts through those that it has."""
        return replace(self, numbers=self.numbers.ravel()[places])


Samples = NDArray[Any] | Unread


def rearranged(samples: Samples, places: IntArray) -> Samples:
    """As `Unread.rearranged`, for an array too."""
    return (
        samples.rearranged(places)
        if isinstance(samples, Unread)
        else samples.reshape(-1, *samples.shape[2:])[places]
    )
