"""What a sequence is designed for, in SI units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.phantom import Phantom
from spinsmith_kernels.mrf.scan.protocol import ScanProtocol
from spinsmith_kernels.mrf.scan.sampling import OwnArms, first_arms
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, MAX_PULSES, Schedule, stepped_echo_times
from spinsmith_kernels.mrf.scan.spiral import Spiral
from spinsmith_kernels.mrf.tissues import Grid

SearchMethod = Literal["auto", "anisa", "ssmc", "l-bfgs-b", "slsqp"]


@dataclass(frozen=True, eq=False, kw_only=True)
class SequenceProblem:
    """The defaults are those of the preset `paper`; `presets.with_preset` gives the others.

    `docs/reference/specs/sequence-design.md` describes each field, under its name in a spec.
    """

    phantom: Phantom
    arms: Spiral | OwnArms
    grid: Grid
    direction_deg: float = 0.0
    """That of the phantom's phase, by which its scores are filed."""
    preset: Literal["scanner", "paper"] = "paper"
    objective: Literal["maps", "precision"] = "maps"
    unknowns: tuple[str, ...] = ()
    pool_constants: Mapping[str, float] = field(default_factory=dict)
    noise_sd: float = 0.02
    t2_weight: float = 12.02
    magnitude_weight: float = 0.0
    aliasing_weights: tuple[float, float] | None = None

    scanner: Hardware = field(default_factory=Hardware)
    protocol: ScanProtocol | None = None
    """The delays and echo times that it leaves open are designed. Without one, the slice is ideal."""
    initial_mz: float = INVERTED_MZ
    te: float = 2e-3
    te_step: float = 0.0
    pulses: int = 480
    max_duration: float | None = None
    flip_range: tuple[float, float] = (0.0, math.radians(73))
    phase_range: tuple[float, float] = (0.0, 0.0)
    tr_range: tuple[float, float] = (0.01, 0.1)
    vary_tr: bool = False
    delay_range: tuple[float, float] = (0.0, 0.4)
    echo_time_range: tuple[float, float] = (0.0, 0.12)
    max_flip_step: float | None = None
    max_b1_rms: float | None = None
    max_relative_rf_power: float | None = None
    rf_power_reference: Schedule | None = None

    directions_deg: Sequence[float] | None = None
    """If given, the design serves each of `other_anatomies` and the phantom's own, with its phase along each."""
    other_anatomies: Sequence[IntArray] = ()
    b1_range: tuple[float, float] | None = None
    tissue_factors: Sequence[tuple[float, float]] | None = None
    worst: bool = False

    start: Schedule | None = None
    method: SearchMethod = "auto"
    evaluations: int = 30_000
    time_limit: float | None = None
    knots: int | None = None
    population: int | None = None
    cooling: float | None = None
    calibration_samples: int | None = None
    seed: int = 0

    trial: bool = False
    trial_coils: int = 8
    trial_noise: float = 0.01

    @property
    def has_real_pulses(self) -> bool:
        """Whether the energy of its pulses is known, which a bound pool and the RMS B1 depend on."""
        return self.protocol is not None and not self.protocol.blocks.ideal

    @property
    def has_pool(self) -> bool:
        """Whether the bound fraction is one more unknown."""
        return any(tissue.bound_fraction for tissue in self.phantom.tissues)

    @property
    def is_living(self) -> bool:
        """Whether fat and an uneven B0 count beside the pool. They need the times of the samples."""
        return self.has_pool and self.has_real_pulses and self.arms.dwell is not None

    @cached_property
    def echo_times(self) -> FloatArray:
        """Of each pulse."""
        return stepped_echo_times(self.te, self.te_step, self.pulses, self.arm_count)

    @property
    def arm_count(self) -> int:
        """The arms that the pulses take in turn."""
        return self.arms.arms if isinstance(self.arms, Spiral) else len(self.arms.k)

    @property
    def frames(self) -> int:
        """The readouts of all shots."""
        return self.pulses * (self.protocol.shots if self.protocol else 1)

    @property
    def linearised(self) -> bool:
        """Whether the search runs on the signal model's linearised errors, and not on the paper's matching."""
        varied = self.b1_range or self.tissue_factors or self.aliasing_weights not in (None, (1, 1))
        return bool(self.protocol or self.objective == "precision" or self.unknowns or varied)

    def constant(self, flip: float, tr: float) -> Schedule:
        """The schedule of one flip angle and one TR."""
        flips, phases, trs = np.outer([flip, 0.0, tr], np.ones(self.pulses))
        return Schedule(flips, phases, trs, self.echo_times)

    def model(self) -> Model:
        """What a schedule is scored by."""
        trajectory = first_arms(self.arms, MAX_PULSES if self.protocol else self.pulses)
        weights = self.noise_sd, self.t2_weight, self.magnitude_weight
        return Model(self.phantom, trajectory, self.grid, self.initial_mz, *weights)


def milliseconds(seconds: float) -> float:
    """A time as a spec states it, without the last bit that a change of units costs."""
    return round(1e3 * seconds, 9)


def degrees(radians: float) -> float:
    """The same for an angle."""
    return round(math.degrees(radians), 9)
