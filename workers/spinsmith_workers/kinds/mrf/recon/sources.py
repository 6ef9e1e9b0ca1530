"""The data of a reconstruction, given or simulated, behind one interface."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.mrf.recon.encoding import Operator
from spinsmith_kernels.mrf.recon.pipeline import Gridded
from spinsmith_workers.kinds.mrf.recon.kspace import Kspace
from spinsmith_workers.kinds.mrf.recon.series import Series
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Reading, Residual, Subspace


class Source(Protocol):
    """The slices of a scan."""

    def reading(self) -> Reading:
        """How the samples are to be read, where their files leave that open."""

    def probes(self, reading: Reading) -> NDArray[Any]:
        """A few time courses (count, frames) in the data, each a sum of fingerprints."""

    def weights(self) -> Float32Array | None:
        """The density weights (arms, samples), if there is a trajectory."""

    def norm(self, index: int, subspace: Subspace, rng: np.random.Generator) -> float:
        """A bound on the norm of a slice's normal operator. Without a B0 map, it holds for all slices."""

    def grid(self, index: int, subspace: Subspace) -> Gridded:
        """A slice's data in the subspace."""

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        """A slice's normal operator."""

    def gain(self, index: int, data: Gridded) -> FloatArray:
        """The coil maps' root sum of squares, which the images carry and the density must not."""

    def residual(
        self, index: int, subspace: Subspace, data: Gridded, tissues: FloatArray, density: Complex64Array
    ) -> Residual:
        """How a slice's data differ from a simulation of maps."""

    def noise_sd(self, index: int) -> float | None:
        """The noise that a simulation added."""


def source_of(spec: ReconstructionSpec) -> Source:
    """The source that a spec names."""
    return Kspace(spec) if spec.images is None else Series(spec)
