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
    """The optimiser. `auto` runs gradient descents from many starts and continues the best, and suits all usual
    designs. The other four are those of Jordan et al., for comparisons with the paper."""
    evaluations: int = Field(default=30_000, ge=10, le=100_000_000, json_schema_extra=_by_preset)
    """The search's budget, counted in evaluations of the cost; the run time grows in proportion. The default is 2000,
    or 10,000 for the objective `precision`, or 30,000 on the paper's model. Lower it for a quick look, and raise it if
    the convergence picture is still falling at its end."""
    time_limit_s: float | None = Field(default=None, gt=0, le=1e7)
    """Hurries the search so that it ends in about this time, not counting the report. The result then depends on the
    machine's speed, so leave it out for a design that must be repeatable."""
    knots: int | None = Field(default=None, ge=4, le=2500)
    """How many spline knots describe each curve of the schedule. By default `auto` has one for every 8 pulses, or for
    every 3 under `max_flip_step_deg`, and the other methods have 11 that can move. Fewer give a smoother schedule,
    while more fit it more narrowly to the phantom."""
    population: int | None = Field(default=None, ge=1, le=4096)
    """How many searches run side by side: descents of `auto`, chains of `anisa`, walkers of `ssmc`, or runs of the
    local methods. Set it to keep that many workers of a cluster busy; the default budget of `auto` then grows in
    proportion. If left out, `auto` narrows as it goes, `ssmc` has 20 walkers, and the others have 2 for each 30,000
    evaluations."""
    cooling: float | None = Field(default=None, gt=0, le=1)
    """The size of the last steps of `anisa` or `ssmc`, as a share of the first. It is 0.003 for `anisa` and 0.01 for
    `ssmc` unless given."""
    calibration_samples: int | None = Field(default=None, ge=1, le=10_000)
    """How many trial moves `anisa` makes for each type of variable and each size of move, to set its steps. By default
    they take 4% of the budget; the paper uses 499."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, methods in _METHODS_OF.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise FieldError(
                    name, f"has no use in {self.method}; leave it out, or choose {' or '.join(methods)}"
                )
        return self


class RobustSpec(Section):
    """The variety of objects that a design must serve: phase directions, anatomies, B1 and other tissues."""

    directions_deg: list[Degrees] = Field(default=[*DIRECTIONS_DEG], min_length=1, max_length=16)
    """The directions in which the object's phase may run. The design is scored at each, since a real scan's phase can
    run in any."""
    phantoms: list[Labels] = Field(default=[], max_length=15)
    """Further label images that the design must serve beside `phantom.labels`. They have the same shape, field of view
    and tissues."""
    b1_range: tuple[B1, B1] | None = None
    """The lowest and the highest B1, as factors on the nominal one. The design is scored at both, by default at 0.8 and
    1.2 under the preset `scanner`. Widen it for the body or for 7 T."""
    tissue_factors: list[tuple[Factor, Factor]] | None = Field(default=None, max_length=16)
    """Further sets of tissues, each as a pair of factors on all T1 and on all T2. Together they count half as much as
    the stated tissues. The preset `scanner` has `[[0.45, 0.75], [1.2, 3]]`, so that lesions are mapped well too; give
    `[]` to design for the stated tissues alone."""
    objective: Literal["mean", "worst"] = "mean"
    """Whether the design lowers the mean cost or the worst one. The worst is taken over B1 and the sets of tissues, or
    on the paper's model over anatomies and directions."""


class ClosedLoopSpec(Section):
    """The report's trial: the scan is simulated with coils and noise, and reconstructed by the default method."""

    enabled: bool | None = None
    """Whether the trial scan is run. By default it is under the preset `scanner`, unless the objective is `precision`
    or the scan is a volume. Turning it off saves time, and does not change the design."""
    coils: int = Field(default=8, ge=1, le=32)
    """The number of receive coils in the trial scan. They stand in a ring round the object."""
    noise: float = Field(default=0.01, ge=0, le=1)
    """The noise in the trial scan, as the standard deviation of a fully sampled Cartesian image in the unit of `m0`."""


class DesignFields(ModelSpelling):
    """Find the FISP schedule that maps T1 and T2 most precisely."""

    kind: Literal["sequence-design"]
    preset: Literal["scanner", "paper"] | None = None
    """Which problem is solved. The default, `scanner`, designs the scan that will be played, with real pulses and
    living tissue. `paper` solves the problem of Jordan et al. on an ideal slice, and is for reproducing their
    results."""
    objective: Literal["maps", "precision"] = "maps"
    """What the search lowers. `maps` counts the errors from aliasing and noise on a phantom. `precision` is the
    Cramér-Rao bound, which knows only noise, so it suits scans with little undersampling."""
    matrix: SideOrCube | None = None  # type: ignore[assignment]
    """The number of pixels along each side of the image. It is 256, or the size of `phantom.labels`, unless given.
    Three equal numbers ask for a volume by spiral projection."""
    unknowns: list[Literal["b1"]] = Field(default=[], max_length=1, json_schema_extra=_by_preset)
    """What the scan must measure beside T1, T2 and the proton density. Under the preset `scanner` it is `[b1]`, so that
    no B1 map is needed, except for a volume or the objective `precision`. Give `[]` if you will take a B1 map, since T2
    is then less noisy."""
    organ: Organ | None = None
    """Designs for this organ's published T1 and T2 at `scanner.field_strength_t`. The report lists the values and their
    sources. Any `tissues` that you state take their place."""
    bound_pool: PoolConstants = PoolConstants()
    """The bound pool of living tissue. Under the preset `scanner` each tissue has one, whose fraction is a further
    unknown. Give `{fraction: 0}` to design for a phantom."""
    max_duration_s: float | None = Field(default=None, gt=0)
    """The longest that the scan may take, with its preparations and all its shots. The preset `scanner` fills this time
    with pulses, while `paper` treats it only as a limit. If left out, `pulses` sets the length."""
    te_ms: float = Field(default=2.0, ge=0, le=1000, json_schema_extra=_by_preset)
    """The echo time, from the centre of a pulse to the centre of k-space. By default it is the shortest that the
    scanner can play, or 2 ms under the preset `paper`."""
    te_step_ms: float = Field(default=0, ge=0, le=20, json_schema_extra=_by_preset)
    """How much later every other echo comes, which lets a reconstruction tell fat from water. By default it is 0.58 ms
    at 3 T, or 0 for a phantom, a volume, a scan that saturates fat or is too short or too full for it, and if you give
    `te_ms`, `tr_range_ms`, `vary_tr` or `start`. Give 0 if there is no fat in the slice, to shorten every TR."""
    noise_sd: float = Field(default=0.02, ge=0, le=1e6, json_schema_extra=_by_preset)
    """The noise that the cost assumes in one image, in the unit of `m0`. It is 0.05 under the preset `scanner`, and
    0.02 under `paper`. Raise it to make the design care more about noise and less about aliasing."""
    t2_weight: float = Field(default=12.02, ge=0, le=1e6, json_schema_extra=_by_preset)
    """How much a millisecond of error in T2 counts against one in T1; raise it to favour T2. Under the preset `scanner`
    it is 25 if B1 is unknown, and otherwise 45, or 85 with no bound pool. Under `paper` it is 12.02."""
    pulses: Pulses = Field(default=480, json_schema_extra=_by_preset)
    """The number of pulses in the train. By default there are as many as `start` has, or as fill the heartbeats, or
    under the preset `scanner` as fill `max_duration_s`. With none of those there are 480."""
    flip_range_deg: tuple[Flip, Flip] = Field(default=(0, 73), json_schema_extra=_by_preset)
    """The lowest and the highest flip angle; equal ends fix it. Under the preset `scanner` the range is 0 to 114°, or
    10 to 75° for a volume, as far as the scanner's B1 allows. Under `paper` it is 0 to 73°."""
    tr_range_ms: tuple[RepetitionTime, RepetitionTime] = Field(
        default=(10, 100), json_schema_extra=_by_preset
    )
    """The shortest and the longest TR; equal ends fix it. Under the preset `scanner` all pulses have one TR unless you
    widen this, since TRs that differ make T2 depend on the shim. Under `paper` the range is 10 to 100 ms."""
    vary_tr: bool | None = None
    """Lets each TR lie between the shortest and 100 ms, if `tr_range_ms` is left out. That makes T2 depend on the shim.
    So by default TRs vary only if those of `start` do, or if the flip angle and the phase are both fixed."""
    phase_range_deg: tuple[Phase, Phase] = (0, 0)
    """The lowest and the highest RF phase. A range wider than zero lets the design vary the phase too, which about
    doubles the run time."""
    max_flip_step_deg: float | None = Field(default=None, ge=0.01, le=180)
    """The largest change of flip angle from one pulse to the next. The preset `scanner` sets 2.5° if the scan measures
    B1 and has no `start`; otherwise there is no limit."""
    max_b1_rms_ut: float | None = Field(default=None, ge=0.01, le=100)
    """Limits the RMS of B1 over the whole scan, and with it the SAR. Under the preset `scanner` it is 2 µT, or more if
    your preparations and lowest flip angles leave no room under that. There is no such default if you give
    `max_relative_rf_power`."""
    max_relative_rf_power: float | None = Field(default=None, ge=0.01, le=1000)
    """Limits the mean RF power, preparations included, to this multiple of that of `rf_power_reference`. Use it if you
    know the SAR of another schedule on your scanner."""
    rf_power_reference: ScheduleSpec | None = None
    """The schedule that relative RF power is measured against. It is played after one inversion, with the design's own
    excitation. By default it is the standard schedule of 480 pulses."""
    protocol: ProtocolSpec | None = None
    """The excitation, the preparations, and any heartbeats or repeats. The design chooses the delays and echo times
    that your preparations leave out. By default the preset `scanner` has a sinc after one inversion, and `paper` an
    ideal slice."""
    delay_range_ms: tuple[Milliseconds, Milliseconds] = (0, 400)
    """The range in which the design chooses each `delay_ms` that a preparation leaves out. A delay is never shorter
    than its pulses need."""
    echo_time_range_ms: tuple[Milliseconds, Milliseconds] = (0, 120)
    """The range in which the design chooses each `echo_time_ms` that a T2 preparation leaves out."""
    scanner: Scanner = Scanner()
    """The scanner that will play the scan. Under the preset `scanner`, its limits set the spiral, the shortest TE and
    TR, and the largest flip angle."""
    field_of_view_mm: float | None = Field(default=None, ge=10, le=1000)
    """The field of view of a trajectory that you give as `trajectory.k`. Without this and `dwell_us`, nothing checks
    that the readout fits into the TRs."""
    dwell_us: float | None = Field(default=None, ge=0.1, le=100)
    """The time between the samples of a trajectory that you give as `trajectory.k`. It goes together with
    `field_of_view_mm`."""
    aliasing_weights: tuple[Share, Share] | None = None
    """How much of the matched filter's aliasing counts in T1 and in T2, since the default reconstruction removes most
    of it. The preset `scanner` has `[0.7, 0.3]`, or `[0.8, 0.2]` if B1 is known. Give `[1, 1]`, as `paper` has, if you
    will reconstruct by the matched filter."""
    start: ScheduleSpec | None = None
    """A schedule to improve on, in place of random starts. If it keeps the limits, the result never has a higher
    cost."""
    search: SearchSpec = Field(default_factory=SearchSpec)
    """The optimiser and its budget. Usually only `evaluations` needs changing."""
    robust: RobustSpec | None = None
    """The variety of objects that the design must serve. It is on under the preset `scanner`, and under `paper` only if
    you give it."""
    closed_loop: ClosedLoopSpec = ClosedLoopSpec()
    """The trial scan in the report, in which the design and the standard schedule are simulated and reconstructed."""

    @property
    def cube(self) -> tuple[int, ...] | None:
        """The matrix of a volume."""
        return self.matrix if isinstance(self.matrix, tuple) else None
