"""The trajectory of a fingerprinting scan: the user's own, or a spiral."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.mrf.sampling.spiral import Spiral
from spinsmith_kernels.mrf.sampling.trajectory import Trajectory
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.sections.scanner import READOUT_GRADIENT_MT_PER_M, READOUT_SLEW_T_PER_M_PER_S


class SpiralSpec(Section):
    """A variable-density spiral, designed for the image's matrix."""

    arms: int = Field(default=48, ge=1, le=2000)
    centre_arms: float = Field(default=24, ge=1, le=2000)
    """So many arms would sample the centre of k-space fully."""
    edge_arms: float = Field(default=48, ge=1, le=2000)
    """So many arms would sample the edge of k-space fully."""
    field_of_view_mm: float = Field(default=300, ge=10, le=1000)
    max_gradient_mt_per_m: float = Field(default=READOUT_GRADIENT_MT_PER_M, ge=5, le=1000)
    max_slew_t_per_m_per_s: float = Field(default=READOUT_SLEW_T_PER_M_PER_S, ge=10, le=10_000)
    dwell_us: float = Field(default=4, ge=1, le=50)

    def build(self, matrix: int) -> Spiral:
        """The spiral for a square image of `matrix` pixels a side."""
        return Spiral(
            matrix,
            self.field_of_view_mm / 1e3,
            self.arms,
            self.centre_arms,
            self.edge_arms,
            self.max_gradient_mt_per_m / 1e3,
            self.max_slew_t_per_m_per_s,
            self.dwell_us / 1e6,
        )


class TrajectorySpec(Section):
    """Your trajectory, or else a spiral. Pulses take the arms in turn, and then start over."""

    k: Annotated[Array, Holds(np.complex128, axes=(2,))] | None = None
    """(arms, samples), complex, in cycles per pixel, with the real part along the first image axis."""
    density: Annotated[Array, Holds(np.float64, axes=(1, 2))] | None = None
    """Weights in the shape of `k`, or of one arm. Computed if left out."""
    spiral: SpiralSpec | None = None

    @model_validator(mode="before")
    @classmethod
    def _spiral_by_default(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("k") is None and given.get("spiral") is None:
            return given | {"spiral": {}}
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.k is None:
            if self.density is not None:
                raise FieldError("density", "belongs to a trajectory of your own; add k, or leave it out")
            return self
        if self.spiral is not None:
            raise FieldError("spiral", "cannot go with k; keep one of the two")
        k = self.k.values
        reach = max(np.abs(k.real).max(), np.abs(k.imag).max())
        if not k.imag.any():
            raise FieldError("k", 'is real; give kx + i ky, or {"real": KX, "imag": KY}')
        if not 0.1 <= reach <= 0.55:
            looks = "radians per pixel" if 3.0 < reach < 3.3 else "other units"
            mend = f'if that is the edge of k-space, add "scale": {0.5 / reach:.6g}'
            raise FieldError("k", f"reaches {reach:.4g}, not 0.5 cycles per pixel: {looks}? {mend}")
        if self.density is not None:
            weights = self.density.values
            if weights.shape not in (k.shape, k.shape[1:], (1, k.shape[1])):
                raise FieldError("density", f"has shape {weights.shape}; give {k.shape} like k, or one arm's")
            if weights.min() < 0 or not weights.any():
                raise FieldError("density", "should be positive; leave it out to have it computed")
        return self

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.k.values) if self.k is not None else (self.spiral or SpiralSpec()).arms

    def build(self, matrix: int) -> tuple[ComplexArray, FloatArray]:
        """k and its density weights, both (arms, samples). Computing weights can take a second."""
        trajectory = self.first_arms(matrix, self.arms)
        return trajectory.k, trajectory.density

    def first_arms(self, matrix: int, arms: int) -> Trajectory:
        """The trajectory of a scan that may end before it has used every arm."""
        if self.k is None:
            spiral = (self.spiral or SpiralSpec()).build(matrix)
            return Trajectory(spiral.trajectory()[:arms], spiral.density()[:arms])
        k = self.k.values
        weights = None if self.density is None else np.broadcast_to(self.density.values, k.shape)[:arms]
        return Trajectory(k[:arms], weights)
