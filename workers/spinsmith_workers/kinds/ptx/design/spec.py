"""The spec of a `ptx-design` job, and the pulse timing that follows from it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.hardware.gradients import GradientSystem
from spinsmith_kernels.ptx.subpulse_train import Train, windowed_sinc
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.excitation import FEWEST_SINC_SAMPLES
from spinsmith_workers.kinds.ptx.sections.maps import PowerWeight
from spinsmith_workers.kinds.ptx.sections.pulse_target import PulseTarget
from spinsmith_workers.kinds.ptx.sections.voxels import Parts, Voxels
from spinsmith_workers.kinds.ptx.sections.waveforms import MAX_SAMPLES
from spinsmith_workers.sections.scanner import GRADIENT_RASTER_US

FAT_HZ_AT_3_T = -434.0
"""The methylene peak, 3.4 ppm below water."""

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
        "fat_hz": None,
        "fat_weight": 1.0,
    },
    "free": {"max_duration_ms": None, "pulse_type": "excitation", "robustness": None},
}
_CYCLES_ACROSS, _MAX_DEFAULT_K = 3.0, 40.0
"""B1 varies by a cycle or two across a head. A small mask would ask for long blips, which the cap prevents."""
_HIGH_FIELD_HZ = 700
"""From about 5 T on, few slices fit into half a cycle of fat. After three halves it is opposed to water again."""
_MAX_WEIGHTS = 512
"""The descent holds a dense Hessian of the weights."""
_FREE_SAMPLES = 4, 5000
"""The time of a design grows in proportion to them."""
_POWER_SHARE, _FREE_POWER_SHARES = 1e-3, (1e-4, 1e-6)
"""Of the maps' mean gain. A free pulse spreads its RF over k-space, which takes tens of times a block pulse's power.
The last is for one with limits, which then say how much it may take."""
_MAX_STARTS_IN_ALL = 2_000_000
"""Each start's cost is kept in the checkpoint."""


class PtxSpec(PulseTarget):
    """A pulse whose channels and gradients make the flip angle uniform."""

    kind: Literal["ptx-design"]
    pulse: Literal["spokes", "kt-points", "spectral-spatial", "free"] = "spokes"
    """The family of the pulse. `spokes` select a slice, `kt-points` excite the whole volume, and `spectral-spatial`
    selects the water in a slice. `free` selects no slice, and optimises every sample of RF and gradients."""
    max_duration_ms: float | None = Field(default=None, gt=0, le=50)
    """The duration of a free pulse. By default it grows with the flip angle, from 0.5 ms to 3.5 ms at 180 degrees. A
    longer pulse is more uniform, and its design takes longer in proportion."""
    slice_by_slice: bool = False
    """Designs a slice-selective pulse for each slice along the maps' third axis, each within the limits. A slice that
    holds no voxel of the mask repeats the nearest one's."""
    leave_one_out: bool | None = None
    """Whether to design again without each subject in turn, to find the error to expect on a new one. By default that
    is done for 2 to 32 subjects. Each of these designs takes as long as the main one."""
    subpulses: int | None = Field(default=None, ge=1, le=16)
    """The number of subpulses: by default 2 spokes, 5 kT-points, or 4 for a spectral-spatial pulse. More make the
    flip angle more uniform, and the pulse longer."""
    power_weight: PowerWeight | None = None
    """What a unit of power costs against the mean squared relative error of the flip angle; raise it to trade
    uniformity for lower power. By default it is a thousandth of the mean of `sum(abs(b1)^2)`. For a free pulse it is
    a ten-thousandth of that mean, or a millionth if there are `limits`."""
    subpulse_ms: float | None = Field(default=None, gt=0, le=20)
    """The duration of each subpulse: by default 1 for spokes, 0.2 for kT-points, and the longest that fits for a
    spectral-spatial pulse. Raise it if `limits.channel_amplitude` holds the flip angle down."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.1, le=500)
    """The thickness of the slice, along the maps' third axis. By default it is 5 for spokes, and 10 for a
    spectral-spatial pulse."""
    time_bandwidth: float | None = Field(default=None, ge=1, le=20)
    """The time-bandwidth product of each subpulse, which is a Hamming-windowed sinc. By default it is 4 for spokes,
    and 2 for a spectral-spatial pulse."""
    flyback: bool | None = None
    """Plays all subpulses under slice gradients of one sign, which takes longer. By default only a spectral-spatial
    pulse does. Set it for spokes off the isocentre, which are otherwise sensitive to the gradients' delay."""
    max_k_per_m: float | None = Field(default=None, ge=0, le=500)
    """How far from the centre of k-space the subpulses may lie on each axis, in cycles per metre. By default that is
    3 cycles across the mask, and at most 40. A lower value shortens the gradient blips."""
    spacing_ms: float | None = Field(default=None, gt=0, le=20)
    """The time from one subpulse of a spectral-spatial pulse to the next. By default it is half a cycle of fat
    against water. From about 5 T on, it is three halves if the slice needs that."""
    dt_s: float = Field(default=GRADIENT_RASTER_US / 1e6, ge=1e-6, le=1e-4)
    """The time step of RF and gradients, to which all times are rounded. By default it is the scanner's gradient
    raster, and an export needs a multiple of that."""
    starts: int | None = Field(default=None, ge=1, le=10_000)
    """How many starts the search has: by default 48 for up to three subpulses, 16 for more, and 32 for a free pulse.
    Raise it if only one start ends near the best."""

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
        given = {key: value for key, value in document.items() if value is not None or key not in own}
        return {key: value for key, value in own.items() if value is not None} | given

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        spec = self._with_scanner()
        derived: dict[str, Any] = {}
        if "dt_s" not in spec.model_fields_set:
            derived["dt_s"] = max(spec.scanner.gradient_raster_us / 1e6, 1e-6)
        if spec.pulse == "spectral-spatial" and spec.fat_hz is None:
            derived["fat_hz"] = [FAT_HZ_AT_3_T * spec.scanner.field_strength_t / 3]
        # Unlike `model_copy`, this still tells what the user stated from what was derived.
        construct: Any = type(self).model_construct
        resolved: Self = construct(spec.model_fields_set, **dict(spec) | derived)
        resolved._check()
        return resolved

    def _check(self) -> None:
        if self.slice_by_slice and not self.is_selective:
            raise FieldError(
                "slice_by_slice", f"does not apply to {self.pulse}, which excites all slices; remove it"
            )
        self._check_pulse("slice_by_slice")
        if self.pulse == "free":
            self._check_free()
        else:
            self._check_train()
        if (count := sum(map(len, [self.parts, *self.folds])) * (self.starts or 48)) > _MAX_STARTS_IN_ALL:
            raise FieldError("starts", f"come to {count} in all; ask for at most {_MAX_STARTS_IN_ALL}")

    def _check_train(self) -> None:
        if (count := self.train.count * self.regions[0].channels) > _MAX_WEIGHTS:
            raise FieldError("subpulses", f"make {count} weights, more than {_MAX_WEIGHTS}; use fewer")
        if self.train.count * self.train.period * self.slice_count > MAX_SAMPLES * min(self.slice_count, 10):
            raise FieldError("dt_s", "makes too many samples; raise it, or shorten the pulse")
        self._check_period(self.train.duration)

    def _check_free(self) -> None:
        if not _FREE_SAMPLES[0] <= self.free_samples <= _FREE_SAMPLES[1]:
            least, most = (1e3 * self.dt_s * count for count in _FREE_SAMPLES)
            fault = f"makes {self.free_samples} samples of dt_s"
            raise FieldError("max_duration_ms", f"{fault}; give {least:.3g} to {most:.3g}, or another dt_s")
        self._check_period(self.free_samples * self.dt_s)

    @property
    def free_samples(self) -> int:
        """A longer free pulse can do all that a shorter one does, so it takes all of its time."""
        duration_ms = self.max_duration_ms or max(0.5, 3.5 * self.flip_deg / 180)
        return math.floor(duration_ms / 1e3 / self.dt_s + 1e-9)

    @property
    def is_selective(self) -> bool:
        return self.pulse not in ("kt-points", "free")

    @property
    def across(self) -> int | None:
        return 2 if self.slice_by_slice else None

    @property
    def axes_used(self) -> int:
        if self.pulse == "spectral-spatial" or self.subpulses == 1:
            return 0
        return 2 if self.is_selective else 3

    @cached_property
    def folds(self) -> list[Parts]:
        return self.folds_of(self.leave_one_out)

    @property
    def origin(self) -> FloatArray:
        """The middle of the first grid. From there, a move in k-space hardly turns the weights' phases."""
        return self.regions[0].geometry.centre

    @cached_property
    def weight_of_power(self) -> float:
        if self.power_weight is not None:
            return self.power_weight
        rows = Voxels.of(self.regions).sample(4096).b1()
        share = (
            _POWER_SHARE if self.pulse != "free" else _FREE_POWER_SHARES[self.budget.drive_limits().binding]
        )
        return float(share * np.sum(np.abs(rows) ** 2) / len(rows))

    @cached_property
    def reach(self) -> FloatArray:
        """The greatest k on each axis. It is zero where the voxels do not differ."""
        extent = np.ptp(self.positions(Voxels.of(self.regions)), axis=0)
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
        spacings = (
            [self.spacing_ms / 1e3]
            if self.spacing_ms
            else [0.5 / gap, 1.5 / gap][: 1 + (gap > _HIGH_FIELD_HZ)]
        )
        for period in (round(spacing / self.dt_s) for spacing in spacings):
            for width in (
                [self._samples()] if self.subpulse_ms else range(period, FEWEST_SINC_SAMPLES - 1, -1)
            ):
                if self.subpulse_ms or self._select(width) <= self._system.max_gradient:
                    train = self._train(width)
                    if train.period <= period:
                        return replace(train, period=period)
        raise FieldError(
            "subpulse_ms" if self.subpulse_ms else "slice_thickness_mm",
            f"does not fit, with its gradients, into the spacing of {1e3 * spacings[-1]:.3g} ms; "
            "use a thicker slice, a lower time_bandwidth, flyback false, or a longer spacing_ms",
        )

    @property
    def gradient_system(self) -> GradientSystem:
        return GradientSystem(self.max_gradient_mt_per_m / 1e3, self.max_slew_t_per_m_per_s, self.dt_s)

    @cached_property
    def _system(self) -> GradientSystem:
        """On an oblique slice, blips and the slice's gradient add up on the scanner's axes."""
        shared = max(1.0, np.abs(self.regions[0].geometry.axes).sum(axis=1).max()) if self.axes_used else 1.0
        limits = self.max_gradient_mt_per_m / 1e3 / shared, self.max_slew_t_per_m_per_s / shared
        return GradientSystem(*limits, self.dt_s)

    def _samples(self) -> int:
        samples = round((self.subpulse_ms or 0) / 1e3 / self.dt_s)
        fewest = 1 if self.pulse == "kt-points" else FEWEST_SINC_SAMPLES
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
        system, select = self._system, self._select(samples)
        if select > system.max_gradient:
            needed_ms = 1e3 * samples * self.dt_s * select / system.max_gradient
            raise FieldError(
                "slice_thickness_mm",
                f"needs {1e3 * select:.4g} mT/m, more than max_gradient_mt_per_m allows; use a thicker slice, "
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
