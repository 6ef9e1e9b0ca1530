"""The fields of a sequence design, with the defaults of the preset `paper`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from spinsmith_kernels.mrf.design.organs import Organ
from spinsmith_kernels.mrf.design.presets import DIRECTIONS_DEG
from spinsmith_kernels.mrf.design.problem import SearchMethod
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.released import ModelSpelling
from spinsmith_workers.kinds.mrf.sections.bound_pool import PoolConstants
from spinsmith_workers.kinds.mrf.sections.phantom import Degrees, Labels
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec
from spinsmith_workers.kinds.mrf.sections.schedule import Pulses, ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.volume import SideOrCube
from spinsmith_workers.sections.scanner import Scanner

Flip = Annotated[float, Field(ge=0, le=180)]
Phase = Annotated[float, Field(ge=-3600, le=3600)]
RepetitionTime = Annotated[float, Field(gt=0, le=10_000)]
Factor = Annotated[float, Field(ge=0.05, le=20)]
Share = Annotated[float, Field(ge=0, le=100)]
B1 = Annotated[float, Field(ge=0.3, le=2)]
Milliseconds = Annotated[float, Field(ge=0, le=60_000)]
_METHODS_OF = {"cooling": ("anisa", "ssmc"), "calibration_samples": ("anisa",)}


def _by_preset(schema: dict[str, Any]) -> None:
    """A form must not show a default that the preset replaces."""
    del schema["default"]


class SearchSpec(Section):
    """The optimiser and its budget."""

    method: SearchMethod = "auto"
    """`auto` runs gradient descents from many starts, and keeps the best. The others are those of Jordan et al."""
    evaluations: int = Field(default=30_000, ge=10, le=100_000_000, json_schema_extra=_by_preset)
    """In evaluations of the fast cost: by default 2000 under `scanner`, 10,000 for `precision`, or 30,000."""
    time_limit_s: float | None = Field(default=None, gt=0, le=1e7)
    """Hurry the search so that it ends in about this time. The result then depends on the machine's speed."""
    knots: int | None = Field(default=None, ge=4, le=2500)
    """Of each curve: by default 11 movable ones, or for `auto` a fixed one every 8 pulses, or 3 under a step limit."""
    population: int | None = Field(default=None, ge=1, le=4096)
    """The search's width: descents of `auto`, chains of `anisa`, walkers of `ssmc` (20), or runs side by side.
    With it, `auto` keeps so many workers busy to its end, and its default budget grows in proportion."""
    cooling: float | None = Field(default=None, gt=0, le=1)
    """The last step size over the first."""
    calibration_samples: int | None = Field(default=None, ge=1, le=10_000)
    """Pairs for each type of variable and each scale in `anisa`. By default they take 4% of the budget."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, methods in _METHODS_OF.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise FieldError(
                    name, f"has no use in {self.method}; leave it out, or choose {' or '.join(methods)}"
                )
        return self


class RobustSpec(Section):
    """Design for several objects at once: each anatomy at each phase direction, and other B1s and tissues."""

    directions_deg: list[Degrees] = Field(default=[*DIRECTIONS_DEG], min_length=1, max_length=16)
    """Of the object's phase."""
    phantoms: list[Labels] = Field(default=[], max_length=15)
    """Further label images, with the tissues, shape and field of view of `phantom`."""
    b1_range: tuple[B1, B1] | None = None
    """The least and greatest factor on the RF. Under the preset `scanner`, by default 0.8 to 1.2."""
    tissue_factors: list[tuple[Factor, Factor]] | None = Field(default=None, max_length=16)
    """Further sets of tissues, as factors on all T1 and on all T2. Under `scanner`, a shorter and a longer set."""
    objective: Literal["mean", "worst"] = "mean"
    """Which of their costs counts."""


class ClosedLoopSpec(Section):
    """The report's trial: the scan is simulated with coils and noise, and reconstructed by the default method."""

    enabled: bool | None = None
    """By default under the preset `scanner`, unless the objective is `precision`."""
    coils: int = Field(default=8, ge=1, le=32)
    """Loops in a ring round the object."""
    noise: float = Field(default=0.01, ge=0, le=1)
    """That of a fully sampled Cartesian image, in the unit of `m0`."""


class DesignFields(ModelSpelling):
    """Find the FISP schedule that maps T1 and T2 most precisely."""

    kind: Literal["sequence-design"]
    preset: Literal["scanner", "paper"] | None = None
    """`scanner` designs the scan that will be played; `paper` solves the problem of Jordan et al., on an ideal slice.
    By default `scanner`."""
    objective: Literal["maps", "precision"] = "maps"
    """`maps` counts aliasing and noise on a phantom. `precision` is the Cramér-Rao bound, which knows noise alone."""
    matrix: SideOrCube | None = None  # type: ignore[assignment]
    """The pixels along each side of the image: by default 256, or those of `phantom.labels`. Three equal numbers mean
    a volume by spiral projection, whose one group of pulses is designed for its repeated steady state."""
    unknowns: list[Literal["b1"]] = Field(default=[], max_length=1, json_schema_extra=_by_preset)
    """What the scan must measure beside T1, T2 and the density. Under `scanner` that is B1, unless the objective is
    `precision` or the scan a volume. Give `[]` if a B1 map will be taken."""
    organ: Organ | None = None
    """Unless `tissues` are stated, design for this organ's published ones at `scanner.field_strength_t`."""
    bound_pool: PoolConstants = PoolConstants()
    """Under `scanner` the tissues have one, and its fraction is one more unknown."""
    max_duration_s: float | None = Field(default=None, gt=0)
    """Of the whole scan. Under `scanner`, the design uses all of it."""
    te_ms: float = Field(default=2.0, ge=0, le=1000, json_schema_extra=_by_preset)
    """From the centre of a pulse to the first sample: by default the scanner's shortest, and 2 under `paper`."""
    te_step_ms: float = Field(default=0, ge=0, le=20, json_schema_extra=_by_preset)
    """Every other echo comes so much later, which tells fat from water. It is 0.58 in a living slice at 3 T, unless
    the scan is very short or saturates fat, or `te_ms`, `tr_range_ms`, `vary_tr` or `start` is given; otherwise 0."""
    noise_sd: float = Field(default=0.02, ge=0, le=1e6, json_schema_extra=_by_preset)
    """The noise in one image, in the unit of `m0`: by default 0.05 under `scanner`, and 0.02 under `paper`."""
    t2_weight: float = Field(default=12.02, ge=0, le=1e6, json_schema_extra=_by_preset)
    """How much an error in T2 counts against one in T1: by default 25 if B1 is unknown, and 12.02 under `paper`."""
    pulses: Pulses = Field(default=480, json_schema_extra=_by_preset)
    """By default 480, or as many as `start` has. Under `scanner`, enough to fill `max_duration_s` or the heartbeats."""
    flip_range_deg: tuple[Flip, Flip] = Field(default=(0, 73), json_schema_extra=_by_preset)
    """By default 0 to 114 under `scanner` as far as its B1 allows, or 10 to 75 for a volume; 0 to 73 under `paper`."""
    tr_range_ms: tuple[RepetitionTime, RepetitionTime] = Field(
        default=(10, 100), json_schema_extra=_by_preset
    )
    """Under `scanner`, by default one TR, or with `vary_tr` from the shortest to 100. Under `paper`, 10 to 100."""
    vary_tr: bool | None = None
    """Whether TRs may differ where `tr_range_ms` is left out. That makes T2 depend on B0, so by default they do
    only if those of `start` do, or if nothing else is left to design."""
    phase_range_deg: tuple[Phase, Phase] = (0, 0)
    """A wider range adds a spline of RF phases."""
    max_flip_step_deg: float | None = Field(default=None, ge=0.01, le=180)
    """The largest change of flip angle from one pulse to the next."""
    max_b1_rms_ut: float | None = Field(default=None, ge=0.01, le=100)
    """The RMS of B1 over the scan. Under `scanner` it is 2, unless `max_relative_rf_power` is given."""
    max_relative_rf_power: float | None = Field(default=None, ge=0.01, le=1000)
    """The mean RF power, and so the SAR, over that of `rf_power_reference`."""
    rf_power_reference: ScheduleSpec | None = None
    """A schedule whose SAR you know, after one inversion. By default the standard schedule's 480 pulses."""
    protocol: ProtocolSpec | None = None
    """The pulse's shape, preparations and repeats. The design finds the delays and echo times that it leaves out."""
    delay_range_ms: tuple[Milliseconds, Milliseconds] = (0, 400)
    """For those delays. Each is at least as long as its preparation needs."""
    echo_time_range_ms: tuple[Milliseconds, Milliseconds] = (0, 120)
    """For those echo times, likewise."""
    scanner: Scanner = Scanner()
    """Under the preset `scanner`, it sets the shortest TE and TR and the largest flip angle."""
    field_of_view_mm: float | None = Field(default=None, ge=10, le=1000)
    """Of a trajectory of your own, so that it can be timed and exported."""
    dwell_us: float | None = Field(default=None, ge=0.1, le=100)
    """The time between the samples of a trajectory of your own."""
    aliasing_weights: tuple[Share, Share] | None = None
    """The shares of the matched filter's aliasing that count in T1 and in T2: under `scanner`, 0.8 and 0.2."""
    start: ScheduleSpec | None = None
    """A schedule to improve on. If it keeps the limits, the result is never worse."""
    search: SearchSpec = Field(default_factory=SearchSpec)
    """The optimiser and its budget."""
    robust: RobustSpec | None = None
    """The objects that the design must serve. Under `scanner` it is on by default."""
    closed_loop: ClosedLoopSpec = ClosedLoopSpec()
    """The trial scan in the report."""

    @property
    def cube(self) -> tuple[int, ...] | None:
        """The matrix of a volume."""
        return self.matrix if isinstance(self.matrix, tuple) else None
