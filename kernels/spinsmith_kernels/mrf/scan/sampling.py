"""Where a scan samples k-space, in cycles per pixel: its arms, their weights, and the arm of each frame."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.mrf.scan.course import Course
from spinsmith_kernels.mrf.scan.density import covered_area, density_weights
from spinsmith_kernels.mrf.scan.spiral import Spiral


@dataclass(frozen=True)
class Trajectory:
    """k (arms, samples), complex, in cycles per pixel. Pulses take the arms in turn, and then start over.

    The real part runs along the first image axis. Density `weights` are computed if they are not given.
    """

    k: ComplexArray
    weights: FloatArray | None = None

    @cached_property
    def density(self) -> FloatArray:
        """The density weights, given or computed."""
        return density_weights(self.k) if self.weights is None else self.weights


@dataclass(frozen=True, eq=False)
class OwnArms:
    """In place of a `Spiral`: k (arms, samples) in cycles per pixel. Only with metres and seconds can it be played."""

    k: ComplexArray
    weights: FloatArray | None
    matrix: int
    field_of_view: float | None = None
    dwell: float | None = None
    dwell_field: str = "dwell_us"
    """Where a spec states it."""


def first_arms(arms: Spiral | OwnArms, count: int) -> Trajectory:
    """The arms that so many pulses take."""
    if isinstance(arms, Spiral):
        return Trajectory(arms.trajectory()[:count], arms.density()[:count])
    return Trajectory(arms.k[:count], None if arms.weights is None else arms.weights[:count])


@dataclass(frozen=True)
class ReadoutPath:
    """Rows of `k` in cycles per pixel that the frames take in turn, and the `field` that they came from."""

    field: str
    k: ComplexArray
    density: FloatArray | None = None
    times: FloatArray | None = None
    """Of a row's samples from its echo, in seconds, if they are known."""
    dropped: tuple[int, int] = (0, 0)
    """So many samples at the start and at the end of the data's readouts are no part of `k`."""
    recorded: IntArray | None = None
    """With a Pulseq file, the place of each sample of `k` in its ADC event."""
    course: Course | None = None
    """Of the rows, unless `k` was measured."""
    has_response: bool = False
    """Whether `k` has been through a measured response."""

    def through(self, response: GradientResponse, axes: FloatArray) -> "ReadoutPath":
        """As gradients of this response play it, with `axes` as for `Course.through`. It needs its `times`."""
        assert self.times is not None
        course = self.course or Course.of_samples(self.k, float(np.median(np.diff(self.times))))
        played = course.through(response, axes)
        return replace(self, k=played.samples, course=played, has_response=True)

    @property
    def used(self) -> slice:
        """The samples of the data's readouts that `k` describes."""
        return slice(self.dropped[0], self.dropped[0] + self.k.shape[1])


@dataclass(frozen=True)
class Sampling:
    """The distinct arms `k` (arms, samples) in cycles per pixel, and the arm of each frame."""

    k: ComplexArray
    arm: IntArray
    rows: IntArray
    """Where each arm first stands in the trajectory as it was given."""

    @classmethod
    def of(cls, k: ComplexArray, frames: int) -> "Sampling":
        """Frames that take the rows of `k` in turn, and then start over."""
        first: dict[bytes, int] = {}
        rows = np.array([first.setdefault(row.tobytes(), index) for index, row in enumerate(k[:frames])])
        used, arm = np.unique(np.resize(rows, frames), return_inverse=True)
        return cls(k[used], arm, used)

    def weights(self, given: FloatArray | None = None) -> FloatArray:
        """Weights (arms, samples) under which the mean of the frames' gridded images is the mean image.

        They are the `given` ones, of the trajectory's rows and at any scale, or else Voronoi areas.
        """
        visits = np.bincount(self.arm)[:, None]
        if given is None:
            return density_weights(self.k) * len(self.arm) / visits
        weights = given[self.rows] / given.max()
        return np.asarray(weights * covered_area(self.k) * len(self.arm) / (np.sum(weights * visits) or 1.0))

    def frames_by_arm(self) -> list[IntArray]:
        """The frames of each arm."""
        return np.split(np.argsort(self.arm, kind="stable"), np.cumsum(np.bincount(self.arm))[:-1])
