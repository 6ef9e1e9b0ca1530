"""The trajectory of a fingerprinting scan: the user's own, a spiral, or spokes."""

import math
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.mrf.scan.radial import spokes
from spinsmith_kernels.mrf.scan.sampling import OwnArms
from spinsmith_kernels.mrf.scan.spiral import Spiral, golden_step
from spinsmith_workers.formats.limits import reserve
from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.trajectory_axes import AXES, as_arms, weights_for

MAX_ARMS = 20_000
"""One for each pulse of the longest schedule."""
_REACH = 0.1, 0.55
"""Of k in cycles per pixel, whose edge is 0.5: from a fifth of the resolution to a spiral's overshoot."""


class SpiralSpec(Section):
    """A variable-density spiral, designed for the image's matrix."""

    arms: int = Field(default=48, ge=1, le=2000)
    """The number of arms, which are spread evenly round the circle. It does not change the shape of an arm."""
    centre_arms: float = Field(default=24, ge=1, le=2000)
    """How many arms it would take to sample the centre of k-space fully. Raising it shortens the readout, and adds
    aliasing."""
    edge_arms: float = Field(default=48, ge=1, le=2000)
    """How many arms it would take to sample the outer half of k-space fully. Raising it shortens the readout, and adds
    aliasing."""
    field_of_view_mm: float = Field(default=300, ge=10, le=1000)
    """The width of the image."""
    max_gradient_mt_per_m: float = Field(default=1e3 * Spiral.max_gradient, ge=5, le=1000)
    """The strongest gradient of the spiral. If left out, a design lowers it to suit a weak scanner, and both a design
    and an export lower it to avoid the scanner's forbidden bands."""
    max_slew_t_per_m_per_s: float = Field(default=Spiral.max_slew, ge=10, le=10_000)
    """The highest slew rate of the spiral. If left out, a design lowers it to suit a weak scanner. Lower it yourself to
    reduce nerve stimulation."""
    dwell_us: float = Field(default=4, ge=1, le=50)
    """The time between two samples of the readout."""
    arm_step: int = Field(default=1, ge=1, le=2000)
    """How many places round the circle each arm lies from the one before. It must share no factor with `arms`. If left
    out, a design for a scanner takes the step nearest to the golden angle."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.gcd(self.arm_step, self.arms) > 1:
            mend = f"so some arms are never played; take {golden_step(self.arms)}"
            raise FieldError("arm_step", f"shares a factor with the {self.arms} arms, {mend}")
        return self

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
            self.arm_step,
        )


class RadialSpec(Section):
    """Spokes through the centre of k-space in golden-angle order, each with twice the matrix's samples."""

    spokes: int = Field(default=89, ge=2, le=2000)
    """The number of distinct spokes. Full sampling would take 1.57 times the matrix."""
    field_of_view_mm: float = Field(default=300, ge=10, le=1000)
    """The width of the image."""
    dwell_us: float = Field(default=5, ge=1, le=50)
    """The time between two samples of a spoke."""

    def build(self, matrix: int) -> OwnArms:
        """For a square image of `matrix` pixels a side."""
        sizes = self.field_of_view_mm / 1e3, self.dwell_us / 1e6
        return OwnArms(spokes(self.spokes, matrix), None, matrix, *sizes, "trajectory.radial.dwell_us")


class TrajectorySpec(Section):
    """Your trajectory, spokes, or else a spiral. Pulses take the arms in turn, and then start over."""

    rotations: int | None = Field(default=None, ge=1, le=MAX_ARMS)
    """If `k` is a single arm, the number of arms to make by turning it."""
    rotation_deg: RealVector | None = None
    """The angle from each turned arm to the next, or a list with the angle of each. By default they are spread evenly
    over 360°. A positive angle turns the first image axis towards the second."""
    k: Annotated[Array, Holds(np.complex128, axes=(1, 2, 3), names=AXES)] | None = None
    """Your own trajectory, as arms of samples in cycles per pixel: either kx + i ky, or real with an axis of (kx, ky)
    pairs. kx runs along the first image axis. The pulses take the arms in turn, and then start over."""
    density: Annotated[Array, Holds(np.float64, axes=(1, 2), names=AXES[:2])] | None = None
    """The density weights of `k`, for all its samples or for one arm. They are computed if left out."""
    spiral: SpiralSpec | None = None
    """A variable-density spiral that is designed for the image's matrix. It is used unless you give `k` or `radial`."""
    radial: RadialSpec | None = None
    """Spokes through the centre of k-space in golden-angle order, each with twice as many samples as the matrix has
    pixels. Give `{}` to use them."""

    @model_validator(mode="before")
    @classmethod
    def _spiral_by_default(cls, given: Any) -> Any:
        if isinstance(given, dict) and all(given.get(name) is None for name in ("k", "spiral", "radial")):
            return given | {"spiral": {}}
        return given

    @field_validator("k")
    @classmethod
    def _as_arms(cls, given: Array | None, info: ValidationInfo) -> Array | None:
        if given is None or not {"rotations", "rotation_deg"} <= set(info.data):
            return given
        k = as_arms(given.values, given.axes)
        angles = _angles(info.data["rotations"], info.data["rotation_deg"])
        if angles is not None:
            if len(k) > 1:
                raise ValueError(f"has {len(k)} arms already; give one, or leave out the rotations")
            reserve((len(angles), k.size))
            k = k * np.exp(1j * angles)[:, None]
        elif len(k) == 1 and given.values.shape != k.shape:
            raise ValueError(
                'is one arm; beside k, add "rotations" with the number of arms, even if that is 1'
            )
        return replace(given, values=np.ascontiguousarray(k), axes=AXES[:2])

    @field_validator("density")
    @classmethod
    def _like_k(cls, given: Array | None, info: ValidationInfo) -> Array | None:
        k = info.data.get("k")
        if given is None or k is None or k.axes != AXES[:2]:
            return given
        if given.values.min() < 0 or not given.values.any():
            raise ValueError("should be positive; leave it out to have it computed")
        return replace(given, values=weights_for(k.values, given.values, bool(given.axes)), axes=AXES[:2])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.radial and (self.k is not None or self.spiral):
            raise FieldError("radial", "cannot go with k or spiral; keep one of them")
        if self.k is None:
            for name in "density", "rotations", "rotation_deg":
                if getattr(self, name) is not None:
                    raise FieldError(name, "belongs to a trajectory of your own; add k, or leave it out")
            return self
        if self.spiral is not None:
            raise FieldError("spiral", "cannot go with k; keep one of the two")
        k = self.k.values
        reach = max(np.abs(k.real).max(), np.abs(k.imag).max())
        if not _REACH[0] <= reach <= _REACH[1]:
            looks = "radians per pixel" if abs(reach - np.pi) < 0.15 else "other units"
            mend = f'if that is the edge of k-space, add "scale": {0.5 / reach:.6g}'
            raise FieldError("k", f"reaches {reach:.4g}, not 0.5 cycles per pixel: {looks}? {mend}")
        return self

    @property
    def arms(self) -> int:
        """The number of arms."""
        if self.radial:
            return self.radial.spokes
        return len(self.k.values) if self.k is not None else (self.spiral or SpiralSpec()).arms

    def build(
        self, matrix: int, field_of_view_mm: float | None = None, dwell_us: float | None = None
    ) -> Spiral | OwnArms:
        """For an image of `matrix` pixels a side. The last two are those of a trajectory of the user's own."""
        if self.k is None:
            return (self.radial or self.spiral or SpiralSpec()).build(matrix)
        k = self.k.values
        weights = None if self.density is None else np.broadcast_to(self.density.values, k.shape)
        return OwnArms(
            k, weights, matrix, field_of_view_mm and field_of_view_mm / 1e3, dwell_us and dwell_us / 1e6
        )

    def measured(self) -> tuple[ComplexArray | None, FloatArray | None]:
        """In place of a Pulseq file's own: k, and any weights in its shape."""
        arms = self.build(0)
        return (arms.k, arms.weights) if isinstance(arms, OwnArms) else (None, None)


def _angles(count: int | None, rotation_deg: Array | None) -> FloatArray | None:
    """The angle of each arm in radians, if any rotation is asked for."""
    if rotation_deg is None:
        return None if count is None else 2 * np.pi * np.arange(count) / count
    degrees = rotation_deg.values
    if len(degrees) == 1 and count is not None:
        return np.asarray(np.deg2rad(degrees[0] * np.arange(count)))
    if len(degrees) == 1 or count not in (None, len(degrees)) or len(degrees) > MAX_ARMS:
        raise ValueError(
            "takes one rotation_deg with the number of rotations, or one for each arm; mend those"
        )
    if np.abs(degrees).max() <= 2 * np.pi:
        raise ValueError(
            'would be turned by at most 2 pi degrees; for radians, give rotation_deg "scale": 57.29578'
        )
    return np.asarray(np.deg2rad(degrees))
