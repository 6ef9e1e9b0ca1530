"""The fields of a pulse design. `resolve.PulseSpec` has the same, with their defaults filled in."""

from typing import Annotated, Literal

from pydantic import Field

from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.pulse.design.multistart import Solver
from spinsmith_kernels.pulse.initial.conventional import Family
from spinsmith_kernels.pulse.problem import (
    IN_SLICE_ERROR,
    MAX_SAMPLES,
    MAX_SLICES,
    MIN_SAMPLES,
    OUT_OF_SLICE_ERROR,
    PHASE_ERROR_RAD,
    Objective,
    Purpose,
)
from spinsmith_workers.framework.spec import RELEASED, Spec
from spinsmith_workers.kinds.pulse.sections.conditions import RelaxationSpec, Robustness
from spinsmith_workers.kinds.pulse.sections.own_pulse import OwnPulse
from spinsmith_workers.kinds.pulse.sections.pair import EchoTrainSpec, RefocusingSpec
from spinsmith_workers.kinds.pulse.sections.safeguards import BodyLimits
from spinsmith_workers.sections.scanner import (
    DESIGN_B1_UT,
    GRADIENT_RASTER_US,
    MAX_GRADIENT_MT_PER_M,
    MAX_SLEW_T_PER_M_PER_S,
    Scanner,
)

Position = Annotated[float, Field(ge=-500, le=500)]
Length = Annotated[float, Field(gt=0, le=1000)]
Error = Annotated[float, Field(ge=1e-4, le=0.4)]
Gradient = Annotated[float, Field(ge=-1000, le=1000)]
Samples = Annotated[int, Field(ge=MIN_SAMPLES, le=MAX_SAMPLES)]


class PulseFields(Spec):
    """A slice-selective or multiband RF pulse, designed together with its gradient."""

    kind: Literal["pulse-design"]
    preset: Literal["scanner", "paper"] | None = None
    """Which problem is solved. `scanner`, the default, adds the `safeguards` that a pulse needs in a head, while
    `paper` asks only what the spec states and is for comparing with published results. State it whenever you give
    `half_fov_mm`, which otherwise chooses `paper`."""
    objective: Objective = "power"
    """What to minimise: the RF `power` at a given duration, or the `duration` within the limits."""
    pulse_type: Purpose = "refocusing"
    """What the pulse is for, which decides the signal that the tolerances apply to: the echo between crushers, the
    loss of Mz, or the transverse magnetisation. Leave it out for a pair."""
    flip_deg: float | None = Field(default=None, ge=0.1, le=180)
    """The flip angle in the slices. By default it is 90 for an excitation, which may have up to 175, and otherwise
    180."""
    refocusing: RefocusingSpec | None = None
    """Asks for a matched pair, and describes its refocusing pulse. The spec's other fields then describe the
    excitation."""
    echo_train: EchoTrainSpec | None = None
    """Asks for a matched pair, and describes the spin echo or CPMG train in which it is played. The spec's other
    fields then describe the excitation."""

    slice_centres_mm: list[Position] | None = Field(default=None, min_length=1, max_length=MAX_SLICES)
    """Where the slices that are selected together lie, counted from the isocentre. Give `[0]` for a single slice. If
    it is left out, the slices follow from `slice_count`, `slice_spacing_mm` and `slice_offset_mm`."""
    slice_count: int | None = Field(default=None, ge=1, le=MAX_SLICES)
    """How many evenly spaced slices are selected together, in place of `slice_centres_mm`. If both are left out,
    there are three."""
    slice_spacing_mm: Length | None = None
    """The distance between the centres of evenly spaced slices. By default it is ten thicknesses."""
    slice_offset_mm: Position | None = None
    """Where the middle of the evenly spaced slices lies. By default it is at the isocentre."""
    slice_thickness_mm: float = Field(default=3.0, ge=0.05, le=300)
    """The full width of each slice at half of the ideal signal. From 20 mm on, a slice is designed as a slab, which
    keeps its edges off resonance."""
    in_slice_half_width_mm: float | None = Field(default=None, ge=0, le=1000)
    """How far from a slice's centre the profile must be flat. By default it is a quarter of the thickness. Raise it
    towards half of the thickness for sharper edges, which cost power or time."""
    out_of_slice_distance_mm: Length | None = None
    """From how far off a slice's centre the signal must vanish. By default the flank is centred on the slice's edge,
    so that this is usually three quarters of the thickness."""
    half_fov_mm: Length | None = None
    """The tolerances hold up to this distance on both sides of the isocentre. By default that is half a slice spacing
    beyond the outer slices. If you give it, state `preset` too."""
    n_z: int | None = Field(default=None, ge=3, le=50_001)
    """The number of points at which the tolerances are held in the field of view; they also hold on a grid at least
    four times as fine. By default each flank has 24 points. Set it only to match a published problem."""

    max_in_slice_error: Error = IN_SLICE_ERROR
    """How far the signal may differ from its ideal value in the flat part of a slice, as a share of that value. For
    an inversion it is the error of Mz."""
    max_out_of_slice_error: Error = OUT_OF_SLICE_ERROR
    """How much signal may be left between the slices, as a share of the ideal signal. For an inversion it is the loss
    of Mz."""
    max_phase_error_rad: float | None = Field(default=PHASE_ERROR_RAD, ge=1e-4, le=10)
    """How far the phase in a slice may differ from that slice's mean. `null` leaves the phase free, which can save
    power if a second such pulse undoes it. An inversion has no such limit."""
    min_slice_width_mm: Length | None = None
    """The least full width of each slice, at half of the ideal signal. Giving either bound on the width switches off
    the default of `safeguards.max_width_error`."""
    max_slice_width_mm: Length | None = None
    """The greatest full width of each slice, at half of the ideal signal. Under the preset `paper`, nothing else
    keeps the width near the thickness."""
    guard_mm: float = Field(default=0.0, ge=0, le=1000)
    """The length of a further region beyond each end of the field of view, in which the signal stays under
    `max_guard_error`. It keeps ghost slices away under the preset `paper`."""
    max_guard_error: Error = 0.05
    """How much signal may be left in the regions of `guard_mm`, as a share of the ideal signal."""
    robustness: Robustness = Robustness()
    """Ranges of B1, off-resonance and gradient delay over which all tolerances must hold. By default they hold only
    under nominal conditions. Each range costs power and computing time."""
    safeguards: BodyLimits | None = None
    """The limits that the preset `scanner` sets on what the pulse does to a whole body. Their defaults are what a
    good conventional pulse keeps to, and `null` switches one off."""

    scanner: Scanner = Scanner()
    """The scanner's limits, raster, gradient amplifier and field strength. Unless it states its peak B1, a design
    stays under 18 µT."""
    max_b1_ut: float = Field(default=DESIGN_B1_UT, ge=0.01, le=2000, json_schema_extra=RELEASED)
    """Today `scanner.max_b1_ut`."""
    max_gradient_mt_per_m: float = Field(
        default=MAX_GRADIENT_MT_PER_M, ge=0.1, le=1000, json_schema_extra=RELEASED
    )
    """Today `scanner.max_gradient_mt_per_m`."""
    min_gradient_mt_per_m: Gradient | None = None
    """The lowest value that the gradient may take; by default, minus the scanner's maximum. A positive minimum makes
    the pulse less sensitive to off-resonance, and needs a `boundary_gradient_mt_per_m` at least as high."""
    max_slew_t_per_m_per_s: float = Field(
        default=MAX_SLEW_T_PER_M_PER_S, ge=0.1, le=20_000, json_schema_extra=RELEASED
    )
    """Today `scanner.max_slew_t_per_m_per_s`."""
    boundary_gradient_mt_per_m: Gradient | tuple[Gradient, Gradient] | None = None
    """The gradient's first and last sample, as one number or two. By default they are zero, or those of your
    `start_pulse`. Raise them if your sequence plays the ramps outside the pulse."""
    max_power_100ut2_ms: float | None = Field(default=None, ge=1e-9, le=1e9)
    """A limit on the RF power, which is the integral of the squared B1 in units of 100 µT² ms. By default there is
    none. Use it with the objective `duration`, to keep the SAR down."""
    max_duration_ms: float | None = Field(default=None, ge=0.02, le=200)
    """The longest that the pulse may last. A pulse of least power takes all of this time. If it is left out, such a
    pulse gets about twice the shortest possible duration, and a slab about five times."""
    max_samples: int = Field(default=MAX_SAMPLES, ge=MIN_SAMPLES, le=10**9)
    """The most RF samples that your scanner takes in one pulse."""
    n_t: Samples | None = None
    """The number of samples, or for the objective `duration` the most that may be used. By default they fill the
    duration. Set it only to match a published problem."""
    dt_s: float | None = Field(default=None, gt=0)
    """The time for which each sample of RF and gradient is held. By default it is the gradient raster, or a multiple
    of that for a very long pulse. The preset `scanner` takes a fraction of the raster where longer steps would put a
    copy of a slice into the body."""
    gradient_raster_us: float = Field(
        default=float(GRADIENT_RASTER_US), ge=0.1, le=100, json_schema_extra=RELEASED
    )
    """Today `scanner.gradient_raster_us`."""
    gamma_rad_per_s_per_ut: float = Field(
        default=GAMMA_RAD_PER_S_T * 1e-6, ge=1, le=1000, json_schema_extra=RELEASED
    )
    """Today `scanner.gamma_mhz_per_t`."""

    solver: Solver = "augmented-lagrangian"
    """The optimiser for pulses in which every sample is free, as under the preset `paper`. The two `lp` solvers are
    those of Rund et al., and minimise power only."""
    start: Literal["auto"] | Family = "auto"
    """The family of conventional pulses from which the search starts; `auto` tries those that suit the problem.
    `pins` and `multipins` need evenly spaced slices and the preset `paper`."""
    start_pulse: OwnPulse | None = None
    """A pulse of your own to start from, such as an earlier result. If it already keeps the limits with 0.1% to
    spare, the result is no worse than it."""
    fixed_gradient: bool = False
    """Keeps the gradient of the start, and designs the RF alone. It needs the objective `power`."""
    starts: int | None = Field(default=None, ge=1, le=256)
    """How many starting pulses are tried. By default there are 2, and under the preset `paper` 4 to 24, by the solver
    and the problem's size. Raise it if a design narrowly fails."""
    generations: int | None = Field(default=None, ge=0, le=200)
    """How often the best pulses are perturbed and optimised again. By default that is never, and under the preset
    `paper` up to 6 times. Raise it if a design narrowly fails."""
    tissue: RelaxationSpec = RelaxationSpec()
    """The tissue for the report's picture of relaxation. The design itself neglects relaxation."""
