"""The one description of a scanner: its limits, rasters and dead times, and their defaults."""

import math
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, model_validator

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_kernels.hardware.gradients import GradientSystem
from spinsmith_kernels.hardware.scanner import Hardware, gradients_of, whole_steps
from spinsmith_workers.formats.pulseq.writer import Version
from spinsmith_workers.framework.report import Table
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.sections.amplifier import TIME_CONSTANT_US, GradientAmplifier
from spinsmith_workers.sections.b0_console import B0Console
from spinsmith_workers.sections.gradient_response import GirfSpec
from spinsmith_workers.sections.nerve_stimulation import NerveStimulation

MAX_GRADIENT_MT_PER_M, MAX_SLEW_T_PER_M_PER_S, MAX_B1_UT = 40.0, 150.0, 20.0
"""What nearly every clinical system at 1.5 or 3 T can play."""
GRADIENT_RASTER_US = 10
DESIGN_B1_UT = 18.0
"""A designed pulse stays a tenth under the peak, since a large patient loads the coil more."""
LIMITS = "max_gradient_mt_per_m", "max_slew_t_per_m_per_s", "max_b1_ut"

_LONGEST_WHOLE_STEP_US = 250
"""Delays are multiples of the least whole number of microseconds on the raster. A longer one would take over a TE."""

Frequency = Annotated[float, Field(ge=10, le=20_000)]


class Scanner(Section):
    """The section `scanner` states your scanner's limits, timing and conventions. The default timing is Siemens's."""

    max_gradient_mt_per_m: float = Field(default=MAX_GRADIENT_MT_PER_M, ge=1, le=10_000)
    """The strongest gradient that each axis can play. Nearly every clinical scanner reaches the default."""
    max_slew_t_per_m_per_s: float = Field(default=MAX_SLEW_T_PER_M_PER_S, ge=1, le=100_000)
    """The highest slew rate that each axis can play. Nearly every clinical scanner reaches the default."""
    max_b1_ut: float = Field(default=MAX_B1_UT, ge=0.1, le=10_000)
    """The highest peak B1 that the transmit coil can give."""
    amplifier: GradientAmplifier = GradientAmplifier(time_constant_us=TIME_CONSTANT_US)
    """How the slice gradient follows its waveform, for designing and evaluating pulses. By default it has a time
    constant of 35 µs. Leave it out if you give `girf`."""
    girf: GirfSpec | None = None
    """The measured impulse response of the three gradient coils. Reconstructions correct their trajectory with it, and
    pulses are played through that of z."""
    forbidden_bands_hz: list[tuple[Frequency, Frequency]] = Field(default=[], max_length=20)
    """The two ends of each band in which the gradient coil resonates, as in `[[540, 640], [1030, 1250]]`. Sequence
    designs and exports keep the readout weak in them."""
    field_strength_t: float = Field(default=3.0, ge=0.01, le=30)
    """The main field. It sets how far fat is off resonance, and which published tissues an `organ` has."""
    gradient_raster_us: float = Field(default=GRADIENT_RASTER_US, ge=0.1, le=100)
    """The time step of gradient waveforms. Blocks last a whole number of these steps."""
    rf_raster_us: float = Field(default=1, ge=0.1, le=100)
    """The time step of RF waveforms, which must divide the gradient's. If left out and the default does not, it equals
    the gradient's."""
    adc_raster_us: float = Field(default=0.1, ge=0.001, le=100)
    """The step of the receiver's clock. A dwell time must be a multiple of it."""
    rf_dead_time_us: float = Field(default=100, ge=0, le=5000)
    """The time that the scanner needs in a block before an RF pulse."""
    rf_ringdown_us: float = Field(default=30, ge=0, le=5000)
    """The time that the scanner needs in a block after an RF pulse."""
    adc_dead_time_us: float = Field(default=10, ge=0, le=5000)
    """The time that the scanner needs in a block before and after a readout."""
    max_adc_segment_samples: int = Field(default=8192, ge=100, le=1_000_000)
    """The most samples that the interpreter records in one piece. A longer readout is played in equal segments. Older
    Siemens interpreters need 1000."""
    gamma_mhz_per_t: float = Field(default=GAMMA_HZ_PER_T / 1e6, ge=0.1, le=200)
    """The gyromagnetic ratio. The default is that of protons; change it for another nucleus."""
    pulseq_version: Version = "1.5.0"
    """The version of Pulseq that files are written in. Choose an older one if your interpreter needs it. GE's needs at
    least 1.4.2."""
    nerve_stimulation: NerveStimulation | None = None
    """The gradient system's coefficients for the SAFE model of nerve stimulation. Exported sequences and slice pulses
    are checked with them. If left out, nerve stimulation is not checked."""
    phase_sign: Literal[1, -1] | None = None
    """For parallel transmit, give -1 if the scanner plays phases in the opposite sense to that of its B1 maps. If left
    out, 1 is assumed."""
    map_phase_sign: Literal[1, -1] | None = None
    """For parallel transmit, give -1 if a stronger field advances the phase in the sense of the B1 maps. If left out, 1
    is assumed."""
    channel_order: list[int] | None = Field(default=None, min_length=1, max_length=128)
    """For parallel transmit, this lists the maps' channel, counted from 1, for each of the scanner's channels in turn.
    If left out, the two orders are assumed to be the same."""
    gradient_axes: list[Literal["x", "y", "z", "-x", "-y", "-z"]] | None = None
    """For parallel transmit, this names the file's gradient along each axis of the maps' coordinates, as in `[-x, y,
    z]`. If left out, `[x, y, z]` is assumed."""
    b0_shims: B0Console | None = None
    """The order, signs and units of the console's shim channels. With it, a B0 shim also comes as the values to type
    in."""
    b0_phase_sign: Literal[1, -1] | None = None
    """For B0 shims from phase images, give 1 if the phase grows with the echo time where the field is stronger, and
    otherwise -1."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (order := self.channel_order) and sorted(order) != list(range(1, len(order) + 1)):
            raise FieldError("channel_order", f"should hold each of the numbers 1 to {len(order)} once")
        if (axes := self.gradient_axes) is not None and sorted(axis[-1] for axis in axes) != ["x", "y", "z"]:
            raise FieldError("gradient_axes", "should name each axis once, such as [-x, y, z]")
        if self.girf and self.amplifier != Scanner.model_fields["amplifier"].default:
            raise FieldError("amplifier", "cannot go with girf, which says the same; leave it out")
        for low, high in self.forbidden_bands_hz:
            if low >= high:
                ends = f"[{low - high / 2:g}, {low + high / 2:g}]"
                raise FieldError(
                    "forbidden_bands_hz", f"takes a band's two ends; for that centre and width, write {ends}"
                )
        return self.with_rf_raster()

    @property
    def slice_amplifier(self) -> Amplifier:
        """What plays a pulse's gradient."""
        return self.girf.model.amplifier() if self.girf else self.amplifier.model()

    @property
    def amplifier_text(self) -> str:
        """The same in words."""
        return "the measured response of z" if self.girf else str(self.amplifier)

    def with_rf_raster(self) -> Self:
        """The scanner with an RF raster that divides the gradient's; or a `FieldError`, if it states another."""
        if math.isclose(self.rf_steps * self.rf_raster_us, self.gradient_raster_us):
            return self
        if "rf_raster_us" in self.model_fields_set:
            raise FieldError("rf_raster_us", f"should divide gradient_raster_us, {self.gradient_raster_us:g}")
        return self.model_copy(update={"rf_raster_us": self.gradient_raster_us})

    @property
    def rf_steps(self) -> int:
        """The RF samples in one step of the gradient raster."""
        return round(self.gradient_raster_us / self.rf_raster_us)

    @property
    def gamma(self) -> float:
        """Hz for each tesla: Pulseq gives fields in Hz."""
        return 1e6 * self.gamma_mhz_per_t

    @property
    def hardware(self) -> Hardware:
        """In SI units."""
        rasters = self.gradient_raster_us, self.rf_raster_us, self.adc_raster_us
        waits = self.rf_dead_time_us, self.rf_ringdown_us, self.adc_dead_time_us
        raster, rf_raster, adc_raster, rf_dead_time, ringdown, adc_dead_time = (
            us / 1e6 for us in rasters + waits
        )
        limits = self.max_gradient_mt_per_m / 1e3, self.max_slew_t_per_m_per_s, self.max_b1_ut / 1e6
        times = raster, rf_raster, adc_raster, rf_dead_time, ringdown, adc_dead_time
        bands = tuple(self.forbidden_bands_hz)
        return Hardware(
            *limits, *times, self.max_adc_segment_samples, self.gamma, self.field_strength_t, bands
        )

    @property
    def gradients(self) -> GradientSystem:
        """The limits for the ramps, rewinders and spoilers that an export adds."""
        return gradients_of(self.hardware)

    def check_rasters(self) -> None:
        """Refuse rasters on which no file can be written, since it gives its delays in whole microseconds."""
        raster = self.gradient_raster_us
        whole_us = whole_steps(raster / 1e6) * raster
        if abs(whole_us - round(whole_us)) > 1e-9 or round(whole_us) > _LONGEST_WHOLE_STEP_US:
            fault = f"is {raster:g}, on which a Pulseq file cannot give its delays in whole microseconds"
            raise FieldError("scanner.gradient_raster_us", f"{fault}; give a raster such as 10, 6.4 or 4")

    @property
    def writes_1_4(self) -> bool:
        """Whether its files have no centre for a pulse, no ends for a gradient, and no `RF_SHIMS`."""
        return self.pulseq_version.startswith("1.4")

    def table(self) -> Table:
        """The settings, for a report."""
        rows = {key: ", ".join(map(str, value)) if isinstance(value, list) else value for key, value in self}
        rows |= {"amplifier": self.amplifier_text, "girf": self.girf and "measured"}
        rows["forbidden_bands_hz"] = ", ".join(f"{a:g} to {b:g}" for a, b in self.forbidden_bands_hz) or None
        rows["nerve_stimulation"] = self.nerve_stimulation and str(self.nerve_stimulation)
        rows["b0_shims"] = self.b0_shims and str(self.b0_shims)
        return Table("Scanner", ["setting", "value"], [row for row in rows.items() if row[1] is not None])


SpecT = TypeVar("SpecT", bound=Section)


def following_scanner(spec: SpecT) -> SpecT:
    """A copy of a spec whose own limits, raster and gamma agree with its section `scanner`.

    What the spec leaves out is taken from the scanner, if that states it. What the scanner leaves out is
    widened to suit the spec. A limit beyond one that the scanner states is a `FieldError`.
    """
    own = dict(spec)
    scanner, filled, widened = own["scanner"], {}, {}
    shared = [(name, name, 1.0) for name in (*LIMITS, "gradient_raster_us")]
    for flat, name, unit in [*shared, ("gamma_rad_per_s_per_ut", "gamma_mhz_per_t", math.tau)]:
        if flat not in own:
            continue
        theirs, stated = unit * getattr(scanner, name), name in scanner.model_fields_set
        if stated and (flat not in spec.model_fields_set or own[flat] is None):
            filled[flat] = theirs
        elif own[flat] is None or math.isclose(own[flat], theirs) or (name in LIMITS and own[flat] < theirs):
            continue
        elif stated:
            raise FieldError(
                flat, f"is {own[flat]:g}, but the scanner's is {theirs:g}; remove one of the two"
            )
        else:
            widened[name] = own[flat] / unit
    try:
        scanner = scanner.model_copy(update=widened).with_rf_raster()
    except FieldError as error:
        raise FieldError(f"scanner.{error.field}", str(error)) from None
    return spec.model_copy(update=filled | {"scanner": scanner})
