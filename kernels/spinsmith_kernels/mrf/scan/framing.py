"""How the frames of the data come from the pulses of the scan."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spinsmith_kernels.base.arrays import IntArray


@dataclass(frozen=True)
class Framing:
    """Frame i is the mean of `width` of the `pulses`, from `skip + i * step` on, and fills `repeats` rows of data."""

    pulses: int
    width: int = 1
    step: int = 1
    skip: int = 0
    repeats: int = 1
    magnitude: bool = False

    @property
    def frames(self) -> int:
        """The length of the data's axis of time."""
        return len(self._starts)

    @property
    def is_plain(self) -> bool:
        """Whether each pulse is one frame."""
        return (self.width, self.step, self.skip, self.repeats) == (1, 1, 0, 1)

    def of(self, signals: NDArray[Any]) -> NDArray[Any]:
        """The frames of time courses (count, pulses)."""
        found = signals if self.is_plain else np.ascontiguousarray(signals @ self._means.T)
        return np.abs(found) if self.magnitude else found

    def per_pulse(self, courses: NDArray[Any]) -> NDArray[Any]:
        """Time courses (count, frames), spread back over the pulses."""
        return courses if self.is_plain else np.asarray(courses @ self._means)

    def per_frame(self, values: NDArray[Any]) -> NDArray[Any]:
        """The value that each frame's first pulse has."""
        return values[self._starts]

    @property
    def _starts(self) -> IntArray:
        return np.repeat(np.arange(self.skip, self.pulses - self.width + 1, self.step), self.repeats)

    @cached_property
    def _means(self) -> Any:
        columns = (self._starts[:, None] + np.arange(self.width)).ravel()
        shares = np.full(columns.size, 1 / self.width, np.float32)
        return csr_array(
            (shares, columns, self.width * np.arange(self.frames + 1)), (self.frames, self.pulses)
        )
