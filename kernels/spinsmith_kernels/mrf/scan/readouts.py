"""The readouts of a scan as it is played: which of them are images or noise, and where their samples lie."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.scan.course import Course
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath
from spinsmith_kernels.mrf.scan.timeline import RfShape
from spinsmith_kernels.mrf.scan.turned_arms import TurnedArms

_MOST_REACH = 0.55
"""In cycles per pixel, as for a trajectory in a spec: a readout may run a little past the edge."""


@dataclass(frozen=True)
class Modulation:
    """The `phases` (events, samples) that ADC events list for their samples, and each frame's `row` of them."""

    phases: Float32Array
    row: IntArray
    is_shift: bool
    """Whether they follow k, so that they only move the image."""


@dataclass(frozen=True)
class Readouts:
    """Of `count` readouts, those numbered in `imaging` are the frames, and `noise` has no signal."""

    count: int
    imaging: IntArray
    noise: IntArray
    k: ComplexArray
    """The distinct arms (arms, samples) in cycles per metre, in the order in which they first occur."""
    arm: IntArray
    """Of each frame."""
    times: FloatArray
    """Of an arm's samples, from its echo: the sample nearest to the centre, where the signal is taken."""
    kept: slice
    """The samples that hold the image: all, unless a slice gradient overlaps the readout's start or end."""
    echo_times: FloatArray
    """Of each frame, from the centre of its pulse."""
    field_of_view: tuple[float, float]
    states_field_of_view: bool
    """If not, the field of view is that of the matrix at the trajectory's own resolution."""
    thickness: float
    modulation: Modulation | None
    course: Course
    """Of the arms."""
    lengths: IntArray
    """The samples of each of the `count` readouts."""
    axes: FloatArray
    """As rows, the two axes of the image and the slice's normal, along the file's x, y and z."""
    position: float
    """Of the slice, along its normal."""
    volume: TurnedArms | None = None
    """The trajectory in cycles per metre, if it fills a volume. `thickness` is then the field of view along the third
    axis, and `k` and `course` have the first readout's shadow on the plane alone."""
    slab_pulse: RfShape | None = None
    """The pulse that selects a volume's slab, at the scan's RMS amplitude."""

    @property
    def samples(self) -> int:
        """The length of a frame's readout."""
        return int(self.k.shape[1])

    @property
    def matrix(self) -> tuple[int, int]:
        """The rows and columns that hold the trajectory."""
        rows, columns = (
            _side(2 * reach * size) for reach, size in zip(self._reach, self.field_of_view, strict=True)
        )
        # A few spokes or arms reach a little less far along one axis than along the other.
        square = self.field_of_view[0] == self.field_of_view[1] and min(rows, columns) > 0.9 * max(
            rows, columns
        )
        return (max(rows, columns),) * 2 if square else (rows, columns)

    @property
    def volume_matrix(self) -> tuple[int, int, int]:
        """The same for a volume, along all three axes."""
        assert self.volume is not None
        x, y, z = map(_side, 2 * self.volume.reach * [*self.field_of_view, self.thickness])
        return x, y, z

    def on(self, shape: tuple[int, int]) -> Self:
        """The readouts for an image of this shape."""
        if self.states_field_of_view:
            return self
        pixel = resolution(self.k)
        return replace(self, field_of_view=(shape[0] * pixel, shape[1] * pixel))

    def trajectory(self, shape: tuple[int, int], measured: ComplexArray | None = None) -> ComplexArray:
        """Rows in cycles per pixel that the frames take in turn, and then start over.

        A `measured` trajectory is in those units, and has a row for each distinct arm or for each frame.
        """
        cycle = self.arm[: _period(self.arm)]
        if measured is not None:
            if measured.shape[1] != self.samples or len(measured) not in (
                len(self.k),
                len(cycle),
                len(self.arm),
            ):
                found = f"has shape {measured.shape}, but the file has {len(self.k)} arms of {self.samples} samples"
                raise FieldError(
                    "trajectory.k", f"{found}; give a row for each arm, or for each of its frames"
                )
            return measured[cycle] if len(measured) == len(self.k) else measured
        width, height = np.divide(self.on(shape).field_of_view, shape)
        if max(self._reach[0] * width, self._reach[1] * height) > _MOST_REACH:
            mend = "give at least {} x {}, or leave it out".format(*self.matrix)
            raise FieldError(
                "matrix", f"is {shape[0]} x {shape[1]}, too coarse for the file's trajectory; {mend}"
            )
        return self._in_pixels(self.k, shape)

    def path(
        self,
        shape: tuple[int, int],
        measured: ComplexArray | None = None,
        weights: FloatArray | None = None,
        stored: Any = slice(None),
    ) -> ReadoutPath:
        """The samples that hold the image, for data that have those `stored` of each readout.

        A `measured` trajectory is as for `trajectory`, and its density `weights` have its shape.
        """
        numbers = np.arange(self.samples)
        used = np.flatnonzero(np.isin(recorded := numbers[stored], numbers[self.kept]))
        if not len(used):
            raise FieldError("kspace", "discards every sample that holds the image; check its discard counts")
        kept, dropped = recorded[used], (int(used[0]), len(recorded) - 1 - int(used[-1]))
        k = self.trajectory(shape, measured)[:, kept]
        density = None if weights is None else self.trajectory(shape, weights.astype(complex)).real[:, kept]
        path = ReadoutPath("trajectory.k", k, density, self.times[kept], dropped, kept)
        if measured is not None:
            return path
        course = Course(self._in_pixels(self.course.k, shape), self.course.dwell, self.course.places[kept])
        return replace(path, field="pulseq", course=course)

    def pixel_steps(self, shape: tuple[int, int]) -> FloatArray:
        """(2, 3): one pixel along each axis of the image, in metres along the file's x, y and z."""
        return np.asarray(self.axes[:2] * np.divide(self.on(shape).field_of_view, shape)[:, None])

    def _in_pixels(self, k: ComplexArray, shape: tuple[int, int]) -> ComplexArray:
        width, height = np.divide(self.on(shape).field_of_view, shape)
        return np.asarray((k.real * width + 1j * k.imag * height)[self.arm[: _period(self.arm)]])

    @property
    def _reach(self) -> tuple[float, float]:
        return float(np.abs(self.k.real).max()), float(np.abs(self.k.imag).max())


def resolution(k: ComplexArray) -> float:
    """The pixel, in metres, whose k-space just holds the arms."""
    return 0.5 / float(max(np.abs(k.real).max(), np.abs(k.imag).max()))


def _side(pixels: float) -> int:
    """An even number of pixels; a multiple of eight if that is within the trajectory's usual overshoot."""
    round_number = 8 * round(pixels / 8)
    return max(round_number if abs(round_number - pixels) <= 0.015 * pixels else 2 * round(pixels / 2), 4)


def _period(arm: IntArray) -> int:
    for period in np.flatnonzero(arm == arm[0])[1:]:
        if np.array_equal(arm[period:], arm[:-period]):
            return int(period)
    return len(arm)
