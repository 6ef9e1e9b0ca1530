"""The `protocol` of a spec: what the scanner plays round a schedule. Every fingerprinting kind reads this one."""

from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.mrf.scan.blocks import SPOILER_CYCLES, Blocks, Excitation
from spinsmith_kernels.mrf.scan.designed_blocks import designed_blocks
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, MAX_PULSES, Schedule
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.designed_pulse import DesignedPulse
from spinsmith_workers.sections.scanner import Scanner

_OF_A_SINC = "shape", "duration_ms", "time_bandwidth"


class ExcitationSpec(Section):
    """The pulse that tips the slice."""

    shape: Literal["sinc", "ideal", "hard"] = "sinc"
    """`sinc` is a sinc in a Hann window, and `hard` is the unselective pulse of a volume. `ideal` tips a sharp slice in
    no time, and suits only data that were simulated so."""
    slice_thickness_mm: float = Field(default=5, ge=0.1, le=500)
    """The thickness of the slice. A designed `pulse` has its own, which this must match if it is given. For a hard
    pulse, it is the width across which `spoiler_cycles` are counted."""
    duration_ms: float = Field(default=1.6, ge=0.1, le=20)
    """The length of the RF pulse. A longer one needs less peak B1 and power, but lengthens the shortest TE."""
    time_bandwidth: float = Field(default=4, ge=1, le=20)
    """The sinc's time-bandwidth product. A higher one gives a sharper slice, and needs more B1."""
    pulse: DesignedPulse | None = None
    """A pulse from `pulse-design`, to play in place of the sinc. Its RF is scaled to each flip angle."""

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> Any:
        """The defaults of a sinc would contradict a designed pulse when a stored spec is run again."""
        unused = {*_OF_A_SINC, *{"slice_thickness_mm"} - self.model_fields_set} if self.pulse else {"pulse"}
        return {key: value for key, value in dump(self).items() if key not in unused}

    def build(self, hardware: Hardware, spoiler_cycles: float) -> Blocks:
        """In SI units, or a `FieldError` under `protocol`."""
        thickness = self.slice_thickness_mm / 1e3
        if self.pulse is None:
            duration = 0.0 if self.shape == "ideal" else self.duration_ms / 1e3
            excitation = Excitation(thickness, duration, self.time_bandwidth * (self.shape != "hard"))
            return Blocks(hardware, excitation, spoiler_cycles)
        stated = self.model_fields_set - ({"shape"} if self.shape == "sinc" else set())
        try:
            if name := next((name for name in _OF_A_SINC if name in stated), None):
                raise FieldError(name, "cannot go with pulse, which has its own; leave it out")
            asked = thickness if "slice_thickness_mm" in stated else None
            return designed_blocks(hardware, self.pulse.build(), asked, spoiler_cycles)
        except FieldError as error:
            raise FieldError(f"protocol.excitation.{error.field}", str(error)) from None


class PreparationSpec(Section):
    """A preparation of the magnetisation, or a wait, between two pulses of the train."""

    kind: Literal["inversion", "t2", "saturation", "fat", "wait"]
    """`inversion` and `t2` are an adiabatic inversion and an adiabatic T2 preparation. `saturation` saturates all
    spins, and `fat` only those of fat. `wait` is a pause."""
    before_pulse: int | None = Field(default=None, ge=1, le=MAX_PULSES)
    """The number of the pulse that follows the preparation, counted from 1. By default it is the first."""
    beat: int | None = Field(default=None, ge=1, le=MAX_PULSES)
    """The number of the heartbeat that the preparation opens, counted from 1. Give it in place of `before_pulse`."""
    delay_ms: float | None = Field(default=None, ge=0, le=60_000)
    """The time from the centre of the preparation's last pulse to that of the next excitation, such as TI, or the
    length of a wait. If left out it is the shortest, or in a design the best. The delay after a fat saturation is never
    designed."""
    echo_time_ms: float | None = Field(default=None, gt=0, le=2000)
    """The length of a T2 preparation, from tip-down to tip-up. Only a design may leave it out, and then chooses it."""
    efficiency: float | None = Field(default=None, ge=-1, le=1)
    """Makes an inversion ideal, as in simulated data: it takes no time, and multiplies Mz by minus this number at any
    B1. If left out, the real pulse is simulated."""
    every: int | None = Field(default=None, ge=2, le=MAX_PULSES)
    """Repeats a fat saturation after each run of this many pulses. Choose a number that shares no factor with the
    number of arms."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, kind in ("echo_time_ms", "t2"), ("efficiency", "inversion"), ("every", "fat"):
            if getattr(self, name) is not None and self.kind != kind:
                raise FieldError(name, f"belongs to a preparation of kind {kind}; remove it")
        if self.beat and self.before_pulse:
            raise FieldError("beat", "cannot go with before_pulse; keep one of the two")
        return self


class HeartbeatSpec(Section):
    """The train is cut into runs, one in each heartbeat. Their preparations come just before them."""

    pulses: int = Field(ge=1, le=MAX_PULSES)
    """The number of pulses in each heartbeat."""
    period_ms: float = Field(default=1000, ge=20, le=60_000)
    """The time from the first pulse of one heartbeat to the first pulse of the next."""


class ProtocolSpec(Section):
    """The pulse's shape, the preparations and the repeats of a spoiled scan."""

    excitation: ExcitationSpec | None = None
    """The pulse that tips the slice. By default it is a sinc. A reconstruction does not guess the pulse: without this
    section it assumes an ideal slice, and warns."""
    spoiler_cycles: float | None = Field(default=None, ge=1, le=100)
    """The turns of phase that the spoiler winds across the slice after each readout. There are 4 unless given."""
    preparations: list[PreparationSpec] | None = Field(default=None, max_length=500)
    """The inversions, other preparations and waits in the train. By default there is one inversion before the first
    pulse; give `[]` for none."""
    heartbeat: HeartbeatSpec | None = None
    """Cuts the train into equal runs, one in each heartbeat. If left out, the train runs without a break."""
    shots: int = Field(default=1, ge=1, le=1000)
    """How often the whole train, with its preparations, is played and recorded. The frames of the data run on from one
    shot to the next."""
    dummy_shots: int = Field(default=0, ge=0, le=100)
    """How often the train is played unrecorded before the first shot, so that the spins settle."""
    shot_wait_ms: float = Field(default=0, ge=0, le=60_000)
    """The rest from the end of one shot's last TR to the start of the next shot."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for index, preparation in enumerate(self.preparations or ()):
            if preparation.beat and not self.heartbeat:
                raise FieldError(
                    f"preparations.{index}.beat", "needs a heartbeat; add one, or give before_pulse"
                )
        if self.shot_wait_ms and self.shots + self.dummy_shots == 1:
            raise FieldError("shot_wait_ms", "has no use with one shot; add dummy_shots or shots")
        if 0 < self.shot_wait_ms < 10:
            raise FieldError(
                "shot_wait_ms", f"is {self.shot_wait_ms:g}, which looks like seconds; multiply by 1000"
            )
        return self

    def filled(self, preparations: list[PreparationSpec], excitation: ExcitationSpec | None = None) -> Self:
        """The protocol with these values, from a kind's other fields, wherever it states none."""
        return self.model_copy(
            update={
                "preparations": preparations if self.preparations is None else self.preparations,
                "excitation": self.excitation or excitation or ExcitationSpec(),
                "spoiler_cycles": self.spoiler_cycles or SPOILER_CYCLES,
            }
        )

    def build(self, scanner: Scanner) -> ScanProtocol:
        """The protocol in SI units, on a scanner's rasters."""
        excitation = self.excitation or ExcitationSpec()
        blocks = excitation.build(scanner.hardware, self.spoiler_cycles or SPOILER_CYCLES)
        beat_pulses, period_ms = (
            (self.heartbeat.pulses, self.heartbeat.period_ms) if self.heartbeat else (0, 0)
        )
        preparations = tuple(
            Preparation(
                each.kind,
                (each.beat - 1) * beat_pulses if each.beat else (each.before_pulse or 1) - 1,
                None if each.delay_ms is None else each.delay_ms / 1e3,
                (each.echo_time_ms or 0) / 1e3,
                each.efficiency,
                each.every or 0,
            )
            for each in (opening(INVERTED_MZ) if self.preparations is None else self.preparations)
        )
        wait = self.shot_wait_ms / 1e3
        return ScanProtocol(
            blocks, preparations, self.shots, self.dummy_shots, wait, beat_pulses, period_ms / 1e3
        )

    def check_times(self) -> None:
        """Refuse an echo time or a wait that is left open, which only a design may do."""
        for index, each in enumerate(self.preparations or ()):
            for name, kind in ("echo_time_ms", "t2"), ("delay_ms", "wait"):
                if each.kind == kind and getattr(each, name) is None:
                    raise FieldError(f"protocol.preparations.{index}.{name}", "is missing; add it")

    def check(self, scanner: Scanner, schedule: Schedule) -> None:
        """Raise a `FieldError`, under `protocol`, if it leaves a time open or does not fit this schedule."""
        self.check_times()
        self.build(scanner).check(schedule)


def with_designed_pulse(report: Report, protocol: ProtocolSpec | None, scanner: Scanner) -> Report:
    """The report, with what it should hold of the protocol's designed pulse, if there is one."""
    if not (protocol and protocol.excitation and protocol.excitation.pulse):
        return report
    return protocol.excitation.pulse.added_to(report, protocol.build(scanner).blocks)


def opening(initial_mz: float, inversion_time_ms: float = 0.0, ideal: bool = False) -> list[PreparationSpec]:
    """The preparations that leave `initial_mz` so long before the first pulse.

    The default Mz stands for the adiabatic pulse, unless the scan is `ideal`; any other is kept exactly.
    """
    if initial_mz == 1:
        return []
    efficiency = None if initial_mz == INVERTED_MZ and not ideal else -initial_mz
    return [PreparationSpec(kind="inversion", delay_ms=inversion_time_ms or None, efficiency=efficiency)]


def opens(preparation: PreparationSpec) -> bool:
    """Whether it is an inversion before the first pulse."""
    return preparation.kind == "inversion" and (preparation.before_pulse or preparation.beat or 1) == 1
