"""The spec of a `ptx-design` job, and the pulse timing that follows from it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.hardware.gradients import GradientSystem
from spinsmith_kernels.ptx.spokes import Spins
from spinsmith_kernels.ptx.subpulse_train import Train, windowed_sinc
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.maps import MAX_SUBJECTS, DriveSpec, PowerWeight, RealMap, Subject
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels
from spinsmith_workers.sections.scanner import (
    GRADIENT_RASTER_US,
    MAX_GRADIENT_MT_PER_M,
    MAX_SLEW_T_PER_M_PER_S,
)

_AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)
VoxelSize = Annotated[
    list[Annotated[float, Field(ge=0.05, le=200)]], Field(min_length=1, max_length=3), _AS_LIST
]
Lines = Annotated[list[Annotated[float, Field(ge=-2e4, le=2e4)]], Field(min_length=1, max_length=9), _AS_LIST]

# The settings that depend on the pulse, with their defaults. None is worked out from the rest.
_SETTINGS: dict[str, dict[str, Any]] = {
    "spokes": {
        "subpulses": 2,
        "subpulse_ms": 1.0,
        "slice_thickness_mm": 5.0,
        "time_bandwidth": 4.0,
        "flyback": False,
        "max_k_per_m": None,
    },
    "kt-points": {"subpulses": 5, "subpulse_ms": 0.2, "max_k_per_m": None},
    "spectral-spatial": {
        "subpulses": 4,
        "subpulse_ms": None,
        "slice_thickness_mm": 10.0,
        "time_bandwidth": 2.0,
        "flyback": True,
        "spacing_ms": None,
        "water_hz": [0.0],
        "fat_hz": [-434.0],
        "fat_weight": 1.0,
    },
}
_CYCLES_ACROSS, _MAX_DEFAULT_K = 3.0, 40.0
"""B1 varies by a cycle or two across a head. A small mask would ask for long blips, which the cap prevents."""
_MAX_WEIGHTS, _MAX_SAMPLES, _FEWEST_SINC_SAMPLES = 512, 100_000, 8
"""The descent holds a dense Hessian of the weights, and fewer samples cannot draw a sinc's lobes."""


class PtxSubject(Subject):
    """One of the subjects that share a pulse. The centres of their grids coincide."""

    b0_hz: RealMap | None = None
    """The offset from resonance on the maps' grid."""
    voxel_size_mm: VoxelSize | None = None
    """This subject's voxel size, if it is not the spec's."""


class PtxSpec(DriveSpec):
    """A train of subpulses whose channel weights and gradient blips make the flip angle uniform."""

    kind: Literal["ptx-design"]
    pulse: Literal["spokes", "kt-points", "spectral-spatial"] = "spokes"
    """Slice-selective, non-selective, or slice- and water-selective."""
    b0_hz: RealMap | None = None
    """The offset from resonance on the maps' grid."""
    voxel_size_mm: VoxelSize | None = None
    """One number, or one for each axis of the grid. Spokes and kT-points need it."""
    subjects: list[PtxSubject] | None = Field(default=None, min_length=1, max_length=MAX_SUBJECTS)
    """Several subjects in place of `b1`, `mask` and `b0_hz`, for one universal pulse."""
    flip_deg: float = Field(default=10.0, ge=0.01, le=180)
    """The wanted flip angle."""
    subpulses: int | None = Field(default=None, ge=1, le=16)
    """By default 2 spokes, 5 kT-points, or 4 for a spectral-spatial pulse."""
    power_weight: PowerWeight | None = None
    """The cost of a unit of power. By default a thousandth of the mean of `sum(|b1|^2)` over the voxels."""
    tr_ms: float | None = Field(default=None, gt=0, le=1e6)
    """The time over which power and SAR are averaged. By default the pulse's own duration."""
    subpulse_ms: float | None = Field(default=None, gt=0, le=20)
    """By default 1 for spokes, 0.2 for kT-points, and the longest that fits for a spectral-spatial pulse."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.1, le=500)
    """By default 5 for spokes and 10 for a spectral-spatial pulse."""
    time_bandwidth: float | None = Field(default=None, ge=1, le=20)
    """Of each windowed sinc. By default 4 for spokes and 2 for a spectral-spatial pulse."""
    flyback: bool | None = None
    """Play all subpulses on gradients of one sign. By default only a spectral-spatial pulse does."""
    max_k_per_m: float | None = Field(default=None, ge=0, le=500)
    """The reach in k-space on each axis, in cycles/m. By default 3 cycles across the mask, up to 40."""
    spacing_ms: float | None = Field(default=None, gt=0, le=20)
    """From one spectral-spatial subpulse to the next. By default half a cycle between water and fat."""
    water_hz: Lines | None = None
    """The frequencies to excite. By default 0."""
    fat_hz: Lines | None = None
    """The frequencies to leave alone. By default -434, which is fat at 3 T."""
    fat_weight: float | None = Field(default=None, gt=0, le=1e6)
    """The weight of each fat frequency in the cost, against 1 for each of water."""
    dt_s: float = Field(default=GRADIENT_RASTER_US / 1e6, ge=1e-6, le=1e-4)
    """The raster of RF and gradients."""
    max_gradient_mt_per_m: float = Field(default=MAX_GRADIENT_MT_PER_M, ge=1, le=2000)
    """On each axis."""
    max_slew_t_per_m_per_s: float = Field(default=MAX_SLEW_T_PER_M_PER_S, ge=1, le=20_000)
    """On each axis."""
    starts: int | None = Field(default=None, ge=1, le=10_000)
    """By default 48 for up to three subpulses, and else 16."""

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, document: Any) -> Any:
        pulse = document.get("pulse", "spokes") if isinstance(document, dict) else None
        if not isinstance(pulse, str) or pulse not in _SETTINGS:
            return document
        own = _SETTINGS[pulse]
        for key, value in document.items():
            if value is not None and key not in own and any(key in other for other in _SETTINGS.values()):
                raise FieldError(key, f"does not apply to {pulse}; remove it, or choose another pulse")
        return document | {key: value for key, value in own.items() if document.get(key) is None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.budget
        if any(region.mask.ndim == 1 for region in self.regions):
            raise FieldError(
                "b1", "is a list of voxels; give maps of a slice or a volume, with channels last"
            )
        if (count := self.train.count * self.regions[0].channels) > _MAX_WEIGHTS:
            raise FieldError("subpulses", f"make {count} weights, more than {_MAX_WEIGHTS}; use fewer")
        if self.train.count * self.train.period > _MAX_SAMPLES:
            raise FieldError(
                "dt_s", f"makes more than {_MAX_SAMPLES} samples; raise it, or shorten the pulse"
            )
        if self.tr_ms is not None and self.tr_ms < 1e3 * self.train.duration * (1 - 1e-9):
            raise FieldError(
                "tr_ms", f"is less than the pulse's {1e3 * self.train.duration:.4g} ms; raise it"
            )
        return self

    @property
    def flip(self) -> float:
        return math.radians(self.flip_deg)

    @property
    def sample_share(self) -> float:
        """The share of the averaging time that one sample takes."""
        return self.dt_s / (self.tr_ms / 1e3 if self.tr_ms else self.train.duration)

    @cached_property
    def weight_of_power(self) -> float:
        if self.power_weight is not None:
            return self.power_weight
        rows = Voxels.of(self.regions).sample(4096).b1()
        return float(1e-3 * np.sum(np.abs(rows) ** 2) / len(rows))

    @property
    def lines(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The frequencies of the design, with their targets and their shares of the cost."""
        water, fat = self.water_hz or [0.0], self.fat_hz or []
        shares = np.array([1.0] * len(water) + [self.fat_weight] * len(fat))
        return np.array(water + fat), np.r_[np.ones(len(water)), np.zeros(len(fat))], shares / shares.sum()

    def spins(self, voxels: Voxels) -> Spins:
        """The voxels at each frequency in turn."""
        frequencies, targets, shares = self.lines
        pairs = zip(self.regions, voxels.indices, strict=True)
        b0 = np.concatenate([np.zeros(len(at)) if r.b0 is None else r.b0.ravel()[at] for r, at in pairs])
        return Spins(
            np.tile(voxels.b1(), (len(targets), 1)),
            np.tile(self._positions(voxels), (len(targets), 1)),
            np.add.outer(frequencies, b0).ravel(),
            np.repeat(targets, len(b0)),
            np.repeat(shares / len(b0), len(b0)),
        )

    @cached_property
    def reach(self) -> FloatArray:
        """The greatest k on each axis. It is zero where the voxels do not differ."""
        extent = np.ptp(self._positions(Voxels.of(self.regions)), axis=0)
        usual = np.minimum(_CYCLES_ACROSS / np.maximum(extent, 1e-9), _MAX_DEFAULT_K)
        return np.asarray((extent > 0) * (usual if self.max_k_per_m is None else self.max_k_per_m))

    @cached_property
    def train(self) -> Train:
        if self.pulse != "spectral-spatial":
            return self._train(self._samples())
        gap = abs(np.mean(self.fat_hz or 0.0) - np.mean(self.water_hz or 0.0))
        if gap < 25:
            raise FieldError(
                "fat_hz", "lies within 25 Hz of water_hz; give both in hertz, such as -434 and 0"
            )
        period = round((self.spacing_ms / 1e3 if self.spacing_ms else 0.5 / gap) / self.dt_s)
        widths = [self._samples()] if self.subpulse_ms else range(period, _FEWEST_SINC_SAMPLES - 1, -1)
        for width in widths:
            if self.subpulse_ms or self._select(width) <= self.max_gradient_mt_per_m / 1e3:
                train = self._train(width)
                if train.period <= period:
                    return replace(train, period=period)
        raise FieldError(
            "subpulse_ms" if self.subpulse_ms else "slice_thickness_mm",
            f"does not fit, with its gradients, into the spacing of {1e3 * period * self.dt_s:.3g} ms; "
            "use a thicker slice, a lower time_bandwidth, flyback false, or three times the spacing_ms",
        )

    def _samples(self) -> int:
        samples = round((self.subpulse_ms or 0) / 1e3 / self.dt_s)
        fewest = 1 if self.pulse == "kt-points" else _FEWEST_SINC_SAMPLES
        if samples < fewest:
            raise FieldError(
                "subpulse_ms", f"is too short for dt_s; give {1e3 * fewest * self.dt_s:.3g} or more"
            )
        return samples

    def _select(self, samples: int) -> float:
        if self.time_bandwidth is None or self.slice_thickness_mm is None:
            return 0.0
        return self.time_bandwidth / (GAMMA_HZ_PER_T * samples * self.dt_s * self.slice_thickness_mm / 1e3)

    def _train(self, samples: int) -> Train:
        system = GradientSystem(self.max_gradient_mt_per_m / 1e3, self.max_slew_t_per_m_per_s, self.dt_s)
        select = self._select(samples)
        if select > system.max_gradient:
            needed_ms = 1e3 * samples * self.dt_s * select / system.max_gradient
            raise FieldError(
                "slice_thickness_mm",
                f"needs {1e3 * select:.4g} mT/m, more than max_gradient_mt_per_m; use a thicker slice, "
                f"a lower time_bandwidth, or a subpulse_ms above {needed_ms:.3g}",
            )
        shape = (
            windowed_sinc(samples, self.time_bandwidth)
            if self.time_bandwidth
            else np.full(samples, 1 / samples)
        )
        return Train.shortest(
            system, self.subpulses or 1, shape, select, bool(self.flyback), self.reach.max()
        )

    def _positions(self, voxels: Voxels) -> FloatArray:
        """From index `size // 2` of each grid, in metres. Spokes meet each slice at its centre."""
        axes = (
            0
            if self.pulse == "spectral-spatial" or self.subpulses == 1
            else 2
            if self.pulse == "spokes"
            else 3
        )
        positions = np.zeros((len(voxels), 3))
        for index, part in enumerate(voxels.split(positions) if axes else []):
            shape = self.regions[index].mask.shape
            places, size = np.unravel_index(voxels.indices[index], shape), self._voxel_size(index)
            for axis in range(min(axes, len(shape))):
                part[:, axis] = (places[axis] - shape[axis] // 2) * size[axis]
        return positions

    def _voxel_size(self, index: int) -> FloatArray:
        own = self.subjects[index].voxel_size_mm if self.subjects else None
        size, key = own or self.voxel_size_mm, f"subjects.{index}.voxel_size_mm" if own else "voxel_size_mm"
        if self.heads:
            if size:
                raise FieldError(key, "does not apply to a simulated head; remove it")
            return self.heads[index].voxel_size
        if not size:
            raise FieldError(key, "is missing, and the gradient blips depend on it; add it")
        if len(size) == 2 and self.pulse == "kt-points" and self.regions[index].mask.ndim == 3:
            raise FieldError(key, "has two numbers for a volume; give one, or three")
        return np.resize(np.array(size) / 1e3, 3)
