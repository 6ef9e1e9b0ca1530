"""The data of a reconstruction, if they are the readouts of a volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.mrf.recon.calibration import Gridded
from spinsmith_kernels.mrf.recon.measurability import Unmeasured, by_sampling
from spinsmith_kernels.mrf.recon.noise import estimate_covariance
from spinsmith_kernels.mrf.recon.recording import Sampled
from spinsmith_kernels.mrf.recon.spiral_blur import times_by_radius
from spinsmith_kernels.mrf.recon.state import Reading
from spinsmith_kernels.mrf.recon.unread import Samples
from spinsmith_kernels.mrf.scan.course import Lag
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.sampling import Sampling
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.scan.turned_arms import TurnedArms
from spinsmith_kernels.mrf.scan.voxel_timeline import settled
from spinsmith_kernels.mrf.signal.slab import flip_profile

Box = tuple[tuple[int, int], ...]
"""The first plane, row and column of a part of the volume, each with the one after its last."""
LEAST_PROFILE = 0.3
"""Planes where a slab's flips are a smaller share get no maps. Their T2 would be noise."""
_SOME_READOUTS = 256
"""So many tell the noise to 1%, and the shape of the trajectory."""
_CENTRAL_STEPS = 0.5
"""A readout that comes so near to the centre of k-space has the time course of the whole object there."""
_PLANES_FIRST = [2, 0, 1]
"""The axes of the trajectory, in the order of the images."""


@dataclass(eq=False, kw_only=True)
class Volume(Sampled):
    """`samples` (1, rows, coils, samples) of all readouts, or of those that hold an image. Its planes are its `slices`.

    `scan` ends with the first group that has settled, and `frame` has the frame of it that stands for each readout.
    """

    samples: Samples
    readouts: Readouts
    trajectory: TurnedArms
    """In cycles per voxel."""
    voxel: FloatArray
    """Its sides along x, y and z, in metres."""
    frame: IntArray
    response: ComplexArray | None = None
    """The factors of the gradients' response, as `TurnedArms.k` takes them."""

    @classmethod
    def of(cls, scan: Scan, samples: Samples, matrix: tuple[int, ...], **known: Any) -> Self:
        """That of a whole scan, for a `matrix` along x, y and z. Maps that are `known` have their planes first."""
        assert scan.timeline is not None
        assert scan.readouts is not None
        (timeline, frame), readouts = settled(scan.timeline), scan.readouts
        kept = slice(timeline.frames)
        short = replace(
            scan,
            timeline=timeline,
            schedule=Schedule(
                *(getattr(scan.schedule, name)[kept] for name in ("flip", "phase", "tr", "te"))
            ),
            readouts=replace(readouts, echo_times=readouts.echo_times[kept]),
            receiver=None if scan.receiver is None else scan.receiver[kept],
        )
        sizes: dict[str, Any] = {"shape": tuple(matrix[:2]), "slices": matrix[2], "coils": samples.shape[2]}
        sizes["voxel"] = np.divide([*readouts.field_of_view, readouts.thickness], matrix)
        assert readouts.volume is not None
        arms = readouts.volume.scaled(sizes["voxel"])
        return cls(
            scan=short,
            framing=Framing(timeline.frames),
            samples=samples,
            readouts=readouts,
            trajectory=arms,
            frame=frame,
            **sizes,
            **known,
        )

    def through(self, response: GradientResponse, steps: FloatArray) -> Self:
        """The same data as gradients of this response play them. `steps` (3, 3) has one voxel along each axis."""
        factors = response.spectrum(self.trajectory.frequencies)
        return replace(self, response=np.einsum("ac,cf,cb->abf", steps, factors, np.linalg.inv(steps)))

    @property
    def whole(self) -> tuple[int, ...]:
        """The planes, rows and columns."""
        return self.slices, *self.shape

    @property
    def times(self) -> FloatArray:
        return self.readouts.times

    @property
    def has_response(self) -> bool:
        return self.response is not None

    @property
    def visits(self) -> float:
        return 1.0

    @property
    def arms(self) -> list[IntArray]:
        return []

    @cached_property
    def profile(self) -> FloatArray:
        """The slab's factor on the flips in each plane."""
        if (pulse := self.readouts.slab_pulse) is None:
            return np.ones(self.slices)
        return flip_profile(
            pulse, (np.arange(self.slices) - self.slices // 2) * self.readouts.thickness / self.slices
        )

    def k(self, readouts: IntArray, lag: Lag | None = None) -> Float32Array:
        """Where the samples of some readouts lie, as (readouts, samples, 3) along planes, rows and columns."""
        factors = self.response
        if lag is not None:
            factors = lag.spectrum(self.trajectory.frequencies)[:, None] * (
                np.eye(3)[..., None] if factors is None else factors
            )
        return np.ascontiguousarray(self.trajectory.k(readouts, factors)[..., _PLANES_FIRST])

    def rows(self, readouts: IntArray) -> Complex64Array:
        """The samples (readouts, coils, samples) of some of the readouts that hold an image."""
        is_whole = self.samples.shape[1] == self.readouts.count
        return np.asarray(self.samples[0, self.readouts.imaging[readouts] if is_whole else readouts])

    @cached_property
    def echo_steps(self) -> FloatArray:
        """How far each readout's echo is from the centre of k-space, in steps."""
        echoes = replace(self.trajectory, places=self.trajectory.places[[self._echo]])
        return np.asarray(
            np.linalg.norm(echoes.k(np.arange(len(self.frame)))[:, 0] * np.roll(self.whole, -1), axis=1),
            float,
        )

    @property
    def some(self) -> IntArray:
        """Readouts that stand for all."""
        return np.sort(np.random.default_rng(0).permutation(len(self.frame))[:_SOME_READOUTS])

    def noise_covariance(self) -> ComplexArray:
        """That of the coils."""

        def estimate() -> ComplexArray:
            radii, each = np.linalg.norm(self.k(self.some), axis=2), np.arange(len(self.some))
            return estimate_covariance(self.rows(self.some), Sampling(radii.astype(complex), each, each))

        is_whole = self.samples.shape[1] == self.readouts.count
        return self.covariance(self.samples[0, self.readouts.noise] if is_whole else None, estimate)

    def probes(self, reading: Reading) -> NDArray[Any]:
        near = np.flatnonzero(self.echo_steps <= max(_CENTRAL_STEPS, self.echo_steps.min()))
        frames, first = np.unique(self.frame[near], return_index=True)
        found = np.zeros((self.coils, self.framing.frames), np.complex64)
        for part in np.array_split(np.arange(len(frames)), 1 + len(frames) // _SOME_READOUTS):
            found[:, frames[part]] = self.rows(near[first[part]])[:, :, self._echo].T
        return found

    def unmeasured(self) -> Unmeasured | None:
        return by_sampling(self.echo_steps[:, None].astype(complex), len(self.frame), (1, 1))

    def time_grid(self, hz: float) -> FloatArray | None:
        """For images of its `shape`, which is that of a `box`. Arms may be turned in space, or stacked along z."""
        k, squares = self.k(self.some) ** 2, np.ix_(*(scipy.fft.fftfreq(side) ** 2 for side in self.shape))
        per_voxel = self.voxel[_PLANES_FIRST] ** -2
        for weights in per_voxel, per_voxel * [0, 1, 1]:
            wanted = np.sqrt(sum(weight * square for weight, square in zip(weights, squares, strict=True)))
            if (grid := times_by_radius(np.sqrt(k @ weights), self.times, wanted, hz)) is not None:
                return grid
        return None

    def gain(self, index: int, data: Gridded) -> FloatArray:
        assert data.coil_maps is not None
        return np.asarray(data.coil_maps[0].real, float)

    def planes_of(self, box: Box) -> Self:
        """A part of the volume, for its maps alone."""
        cut = tuple(slice(*ends) for ends in box)
        maps: dict[str, Any] = {
            name: None if (each := getattr(self, name)) is None else each[cut]
            for name in ("b1_map", "b0_hz", "watched")
        }
        planes, *shape = sides_of(box)
        return replace(self, shape=tuple(shape), slices=planes, **maps)

    def as_one(self, box: Box) -> Self:
        """The same as one slice that has three axes, for all that acts across the planes."""
        part = self.planes_of(box)
        maps: dict[str, Any] = {
            name: None if (each := getattr(part, name)) is None else each[None]
            for name in ("b1_map", "b0_hz")
        }
        return replace(part, shape=part.whole, slices=1, **maps)

    @property
    def _echo(self) -> int:
        return int(np.abs(self.times).argmin())


def sides_of(box: Box) -> tuple[int, ...]:
    """The planes, rows and columns of a box."""
    return tuple(stop - start for start, stop in box)


def check_matrix(readouts: Readouts | None, matrix: Sequence[int] | None) -> tuple[int, ...] | None:
    """A stated matrix with two sides for slices, and three for a volume, whose file has those that are left out."""
    stated = tuple(matrix or ())
    if readouts and readouts.volume:
        return stated + readouts.volume_matrix[len(stated) :]
    if len(stated) > 2:
        fault = "has three numbers, which mean a volume, but the scan has no Pulseq file that encodes one"
        raise FieldError("matrix", f"{fault}; give the rows and columns of its slices")
    return stated or None
