"""The samples round the centre of a volume's k-space, which give coarse images of the whole field of view."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, Complex64Array, ComplexArray, Float32Array, IntArray
from spinsmith_kernels.mrf.recon.volume.encoding import Points
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.scan.course import Lag

_READOUTS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Centre:
    """The samples of some `readouts` that lie `within` the k-space of images of this `shape`."""

    data: Volume
    """With only those samples of each readout that may."""
    shape: tuple[int, ...]
    readouts: IntArray
    columns: IntArray
    within: BoolArray

    @classmethod
    def of(cls, data: Volume, side: int, most: int) -> Self:
        """For images of at most this `side`, from the `most` readouts."""
        shape = tuple(min(side, each) for each in data.whole)
        near = np.flatnonzero(data.echo_steps < side / 2)
        readouts = np.sort(np.random.default_rng(0).permutation(near)[:most])
        zoom = np.divide(data.whole, shape).astype(np.float32)
        within = np.sum((data.k(readouts) * zoom) ** 2, axis=2) < 0.25
        columns = np.flatnonzero(within.any(axis=0))
        trajectory = replace(data.trajectory, places=data.trajectory.places[columns])
        return cls(replace(data, trajectory=trajectory), shape, readouts, columns, within[:, columns])

    def k(self, lag: Lag | None = None) -> Float32Array:
        """(samples, 3), in cycles per coarse voxel."""
        zoom = np.divide(self.data.whole, self.shape).astype(np.float32)
        return np.asarray(self.data.k(self.readouts, lag)[self.within] * zoom)

    def points(self, basis: NDArray[Any]) -> Points:
        """Where the file has them."""
        frames = np.broadcast_to(self.data.frame[self.readouts, None], self.within.shape)[self.within]
        return Points.of(self.k(), frames, basis, self.shape)

    def samples(self, mixing: ComplexArray) -> Complex64Array:
        """(coils, samples) as virtual coils see them, faded towards the edge so that the images do not ring."""
        parts = np.split(self.readouts, range(_READOUTS_AT_ONCE, len(self.readouts), _READOUTS_AT_ONCE))
        rows = np.vstack(
            [mixing.astype(np.complex64) @ self.data.rows(part)[..., self.columns] for part in parts]
        )
        return np.asarray(
            rows.swapaxes(0, 1)[:, self.within] * np.cos(np.pi * np.linalg.norm(self.k(), axis=1))
        )
