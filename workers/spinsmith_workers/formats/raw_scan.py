"""A scanner's raw data, whatever file they came in."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.mrf.recon.unread import Samples, Unread

Floats = NDArray[np.float64]
MOST_NOISE_READOUTS = 256
"""Enough for the covariance of 128 coils."""


@dataclass(frozen=True)
class Header:
    """The image's rows and columns and their extent, and the same along kz."""

    matrix: tuple[int, int] | None = None
    field_of_view_mm: tuple[float, float] | None = None
    partitions: int | None = None
    """The encoded steps of kz: 1 for a 2D scan."""
    slices: int | None = None
    """Those of the partitions that are meant to be shown."""
    depth_mm: float | None = None
    """The thickness of all the partitions."""
    centre_partition: int | None = None
    encoded: tuple[int, int] | None = None
    """The matrix in the plane that the trajectory fills."""
    resolved: tuple[float, float] | None = None
    """So many of its pixels lie across the image: fewer than it has if it is oversampled."""


@dataclass(frozen=True)
class RawScan:
    """`kspace` (slices, frames, coils, samples), and what else the file says about it."""

    kspace: Samples
    header: Header
    k: NDArray[np.complex128] | None
    """(frames, samples), in the file's own unit."""
    density: Floats | None
    times: Floats | None
    """Of a frame's samples, in seconds from the start of their readout."""
    noise: NDArray[np.complex64] | None
    """(1, coils, samples), scaled to the bandwidth of the imaging readouts."""
    kept: NDArray[np.bool_]
    """The samples of a frame, as they were read, that are not marked for discarding."""
    is_stack: bool
    thickness_mm: float | None
    directions: Floats | None
    """For each slice, those of its rows, its columns and its normal, each a row in the patient's axes."""
    centres_mm: Floats
    """Of each slice."""
    is_reordered: bool
    """Whether the slices, which go by their positions, are not in the order of a counter."""
    backwards: list[tuple[slice, NDArray[np.bool_]]]
    """Spans of a frame's samples, each with the (slices, frames) that flag it as reversed and have no trajectory."""
    set_aside: list[str]
    """How many readouts are no frames, and by which flags."""
    places: NDArray[np.intp] | None = None
    """(slices, frames): the number of each in the order of time, if they were sorted."""
    noise_has_level: bool = True
    """False if the bandwidth of `noise` is not known."""
    signature: str | None = None
    """Of the Pulseq file that was played."""
    field_strength: float | None = None
    is_on_side: bool = False
    """Whether the patient lay on one side, so that the x coil runs from front to back."""

    @property
    def samples_read(self) -> int:
        """The length of a frame before any samples were discarded."""
        return len(self.kept)

    def scaled(self, factor: float) -> "RawScan":
        """The data and their noise, times a factor."""
        kspace = (
            replace(self.kspace, scale=factor) if isinstance(self.kspace, Unread) else self.kspace * factor
        )
        return replace(self, kspace=kspace, noise=None if self.noise is None else self.noise * factor)
