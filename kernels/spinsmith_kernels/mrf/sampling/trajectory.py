"""The arms of a scan, with their density weights."""

from dataclasses import dataclass
from functools import cached_property

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.mrf.sampling.density import density_weights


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
