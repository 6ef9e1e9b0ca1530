"""The parts of a spec that describe a fingerprinting scan: schedule, trajectory and dictionary."""

import math
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from spinsmith_kernels.arrays import ComplexArray, FloatArray
from spinsmith_kernels.mrf.dictionary import Grid
from spinsmith_kernels.mrf.phantom import Trajectory
from spinsmith_kernels.mrf.schedule import Schedule, standard_schedule
from spinsmith_kernels.mrf.spiral import Spiral
from spinsmith_workers.arrays import Array, Holds, RealVector
from spinsmith_workers.spec import FieldError, Section

MAX_PULSES = 20_000
MIN_PULSES = 8
_MAX_GRID_VALUES = 5_000

Pulses = Annotated[int, Field(ge=MIN_PULSES, le=MAX_PULSES)]


def refuse_seconds(field: str, values_ms: NDArray[Any], least_ms: float, mend: str) -> None:
    """Point out times so short that they must be in seconds."""
    if 0 < values_ms.max() < least_ms:
        span = f"{values_ms.min():.3g} to {values_ms.max():.3g}"
        raise FieldError(field, f"values are {span}, which looks like seconds; {mend}")


class ScheduleSpec(Section):
    """Your schedule, or with no arrays the standard one. A single value serves every pulse."""

    flip_deg: RealVector | None = None
    tr_ms: RealVector | None = None
    phase_deg: RealVector | None = None
    """RF phases; zero if left out."""
    te_ms: RealVector | None = None
    """Echo times; the spec's `te_ms` if left out."""
    pulses: Pulses | None = None
    """Use only the first so many pulses. The standard schedule has 480 unless told."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        columns = {name: array.values for name, array in self if isinstance(array, Array)}
        for name in "flip_deg", "tr_ms":
            if columns and name not in columns:
                raise FieldError(name, "is missing; a schedule needs both flip_deg and tr_ms")
        if columns:
            self._check_lengths(columns)
            self._check_values({name: values[: self.length] for name, values in columns.items()})
        return self

    def _check_lengths(self, columns: dict[str, FloatArray]) -> None:
        for name, values in columns.items():
            if 1 < len(values) < self.length:
                mend = "lower pulses" if self.pulses else "make the lengths equal, or set pulses"
                raise FieldError(name, f"has {len(values)} values for {self.length} pulses; {mend}")
        if not MIN_PULSES <= self.length <= MAX_PULSES:
            raise FieldError("flip_deg", f"has {self.length} values; give {MIN_PULSES} to {MAX_PULSES}")

    @staticmethod
    def _check_values(columns: dict[str, FloatArray]) -> None:
        flip, tr = np.abs(columns["flip_deg"]), columns["tr_ms"]
        if not flip.any():
            raise FieldError("flip_deg", "is zero throughout, which gives no signal; check the column")
        if flip.max() <= math.pi + 1e-3:
            message = f'values are at most {flip.max():.3g}, which looks like radians; add "scale": 57.29578'
            raise FieldError("flip_deg", message)
        if flip.max() > 360:
            raise FieldError("flip_deg", f"holds {flip.max():.4g}; give degrees, at most 360")
        refuse_seconds("tr_ms", tr, 1.0, 'add "scale": 1000')
        if tr.min() < 0.5 or tr.max() > 60_000:
            raise FieldError("tr_ms", f"values are {tr.min():.4g} to {tr.max():.4g}; give 0.5 to 60000 ms")
        if "te_ms" in columns:
            refuse_seconds("te_ms", columns["te_ms"], 0.02, 'add "scale": 1000')
            if (columns["te_ms"] < 0).any() or (columns["te_ms"] >= tr).any():
                raise FieldError("te_ms", "each echo time should be at least 0 and less than its TR")

    @property
    def length(self) -> int:
        """The number of pulses in use."""
        lengths = [len(array.values) for _, array in self if isinstance(array, Array)]
        return self.pulses or max(lengths, default=480)

    def build(self, te_ms: float) -> Schedule:
        """The schedule in SI units, with `te_ms` where it has no echo times of its own."""
        if self.flip_deg is None:
            return standard_schedule(self.length, te_ms / 1000)

        def column(array: Array | None, default: float = 0.0) -> FloatArray:
            return np.resize(default if array is None else array.values, self.length).astype(float)

        flip, phase = np.deg2rad(column(self.flip_deg)), np.deg2rad(column(self.phase_deg))
        return Schedule(flip, phase, column(self.tr_ms) / 1000, column(self.te_ms, te_ms) / 1000)

    def check_echo_time(self, field: str, te_ms: float) -> None:
        """Refuse a default echo time, named by `field`, that does not fit into the shortest TR."""
        schedule = self.build(te_ms)
        if (schedule.te >= schedule.tr).any():
            raise FieldError(field, f"should be less than the shortest TR, {1000 * schedule.tr.min():.4g} ms")


class SpiralSpec(Section):
    """A variable-density spiral, designed for the image's matrix."""

    arms: int = Field(default=48, ge=1, le=2000)
    centre_arms: float = Field(default=24, ge=1, le=2000)
    """So many arms would sample the centre of k-space fully."""
    edge_arms: float = Field(default=48, ge=1, le=2000)
    """So many arms would sample the edge of k-space fully."""
    field_of_view_mm: float = Field(default=300, ge=10, le=1000)
    max_gradient_mt_per_m: float = Field(default=22, ge=5, le=1000)
    max_slew_t_per_m_per_s: float = Field(default=120, ge=10, le=10_000)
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


def expand(entries: list[str | float]) -> FloatArray:
    """The distinct values, ascending, of numbers and inclusive `start:step:stop` ranges."""
    parts = []
    for entry in entries:
        try:
            numbers = [float(number) for number in str(entry).split(":")]
            start, step, stop = numbers if len(numbers) > 1 else (numbers[0], 1.0, numbers[0])
        except ValueError:
            raise ValueError(f'{entry!r:.40} should be a number or "start:step:stop"') from None
        if not (all(map(math.isfinite, numbers)) and step > 0 and start <= stop):
            raise ValueError(f'{entry!r:.40} should be "start:step:stop", ascending by a positive step')
        if (stop - start) / step > _MAX_GRID_VALUES:
            raise ValueError(f"{entry!r:.40} has over {_MAX_GRID_VALUES} values; take a larger step")
        parts.append(np.arange(start, stop + step / 2, step))
    values = np.unique(np.round(np.concatenate(parts), 9))
    if len(values) > _MAX_GRID_VALUES:
        raise ValueError(f"has {len(values)} values; give at most {_MAX_GRID_VALUES}")
    return values


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int | float) else given


def _expandable(entries: list[str | float]) -> list[str | float]:
    expand(entries)
    return entries


Ranges = Annotated[
    list[str | float],
    Field(min_length=1, max_length=_MAX_GRID_VALUES),
    BeforeValidator(_as_list),
    AfterValidator(_expandable),
]


class DictionarySpec(Section):
    """Numbers and inclusive "start:step:stop" ranges. Every pair with T2 <= T1 is an atom."""

    t1_ms: Ranges = Field(default=["20:20:3000"])
    t2_ms: Ranges = Field(default=["2:1:70", "72:2:100", "110:10:200", "250:50:500", "600:100:2000"])

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, least_ms in ("t1_ms", 20.0), ("t2_ms", 5.0):
            values = expand(getattr(self, name))
            refuse_seconds(name, values, least_ms, "multiply them by 1000")
            if values[0] < 0.1 or values[-1] > 1e5:
                raise FieldError(name, f"values are {values[0]:g} to {values[-1]:g}; give 0.1 to 100000 ms")
        if self.grid().size < 2:
            raise FieldError("t2_ms", "leaves fewer than two atoms with T2 <= T1; add shorter T2 values")
        return self

    def grid(self) -> Grid:
        """The values in seconds."""
        return Grid(expand(self.t1_ms) / 1000, expand(self.t2_ms) / 1000)
