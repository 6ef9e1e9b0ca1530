"""The `protocol` of a spec: what the scanner plays round a schedule. Every fingerprinting kind reads this one."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from spinsmith_kernels.mrf.signal.blocks import Blocks, Excitation, Hardware, Pause
from spinsmith_kernels.mrf.signal.protocol import Preparation, Protocol
from spinsmith_kernels.mrf.signal.schedule import Schedule
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES
from spinsmith_workers.sections.scanner import Scanner

INVERTED_MZ = -0.95
"""What an adiabatic inversion leaves in brain tissue, and so the default `initial_mz`."""
SPOILER_CYCLES = 4.0
"""Enough to dephase each part of the slice's profile by itself."""
_LEAST_INVERSION_DEG = 150.0
"""Published trains tip by at most 90 degrees, so a first pulse beyond this is meant to invert."""
_MAX_EVENTS = 5 * MAX_PULSES
_ROUND_OFF_S = 1e-9


class ExcitationSpec(Section):
    """The pulse that tips the slice."""

    shape: Literal["sinc", "ideal"] = "sinc"
    """A sinc in a Hann window; or a sharp slice tipped in no time, which suits simulated data alone."""
    slice_thickness_mm: float = Field(default=5, ge=0.1, le=500)
    """The pulse's bandwidth over its gradient."""
    duration_ms: float = Field(default=1.6, ge=0.1, le=20)
    """Of the RF pulse."""
    time_bandwidth: float = Field(default=4, ge=1, le=20)
    """The sinc's zero crossings. More give a sharper slice, and need a higher B1."""

    def build(self) -> Excitation:
        """In SI units."""
        duration = 0.0 if self.shape == "ideal" else self.duration_ms / 1e3
        return Excitation(self.slice_thickness_mm / 1e3, duration, self.time_bandwidth)


class PreparationSpec(Section):
    """A preparation of the magnetisation, or a wait, between two pulses of the train."""

    kind: Literal["inversion", "t2", "saturation", "wait"]
    """An adiabatic inversion, an adiabatic T2 preparation, three crushed 90 degree pulses, or nothing."""
    before_pulse: int | None = Field(default=None, ge=1, le=MAX_PULSES)
    """The pulse that follows it, counted from 1. By default the first."""
    beat: int | None = Field(default=None, ge=1, le=MAX_PULSES)
    """In place of `before_pulse`: the heartbeat that it opens, counted from 1."""
    delay_ms: float | None = Field(default=None, ge=0, le=60_000)
    """From the centre of its last RF pulse to that of the excitation, such as TI; or a wait's length.
    By default the shortest, or in a design the best."""
    echo_time_ms: float | None = Field(default=None, gt=0, le=2000)
    """Of a T2 preparation: from tip-down to tip-up. A design finds it if it is left out."""
    efficiency: float | None = Field(default=None, ge=-1, le=1)
    """Makes an inversion ideal: it takes no time, and multiplies Mz by minus this at any B1."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, kind in ("echo_time_ms", "t2"), ("efficiency", "inversion"):
            if getattr(self, name) is not None and self.kind != kind:
                raise FieldError(name, f"belongs to a preparation of kind {kind}; remove it")
        if self.beat and self.before_pulse:
            raise FieldError("beat", "cannot go with before_pulse; keep one of the two")
        return self


class HeartbeatSpec(Section):
    """The train is cut into runs, one in each heartbeat. Their preparations come just before them."""

    pulses: int = Field(ge=1, le=MAX_PULSES)
    """In each run."""
    period_ms: float = Field(default=1000, ge=20, le=60_000)
    """From the first pulse of one run to that of the next."""


class ProtocolSpec(Section):
    """The pulse's shape, the preparations and the repeats of a spoiled scan."""

    excitation: ExcitationSpec | None = None
    """By default the sinc that an export plays. A reconstruction guesses none: it takes an ideal slice, and warns."""
    spoiler_cycles: float | None = Field(default=None, ge=1, le=100)
    """The turns of phase across the slice that the spoiler adds after each readout; by default 4."""
    preparations: list[PreparationSpec] | None = Field(default=None, max_length=500)
    """By default one inversion before the first pulse. An empty list has none."""
    heartbeat: HeartbeatSpec | None = None
    """Cuts the train into runs at a fixed period."""
    shots: int = Field(default=1, ge=1, le=1000)
    """How often the train, with its preparations, is played and recorded."""
    dummy_shots: int = Field(default=0, ge=0, le=100)
    """How often it is played before that, unrecorded."""
    shot_wait_ms: float = Field(default=0, ge=0, le=60_000)
    """From the end of one shot's last TR to the start of the next shot."""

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

    def filled(
        self,
        preparations: list[PreparationSpec],
        excitation: ExcitationSpec | None = None,
        spoiler_cycles: float = SPOILER_CYCLES,
    ) -> Self:
        """The protocol with these values, from a kind's other fields, wherever it states none."""
        return self.model_copy(
            update={
                "preparations": preparations if self.preparations is None else self.preparations,
                "excitation": self.excitation or excitation or ExcitationSpec(),
                "spoiler_cycles": self.spoiler_cycles or spoiler_cycles,
            }
        )

    def build(self, scanner: Scanner) -> Protocol:
        """The protocol in SI units, on a scanner's rasters. A T2 preparation with no echo time gets the shortest."""
        times_us = scanner.rf_raster_us, scanner.rf_dead_time_us, scanner.rf_ringdown_us
        rf_raster, dead_time, ringdown = (time / 1e6 for time in times_us)
        blocks = Blocks(
            Hardware(scanner.gradients, rf_raster, dead_time, ringdown, scanner.gamma),
            (self.excitation or ExcitationSpec()).build(),
            self.spoiler_cycles or SPOILER_CYCLES,
        )
        beat_pulses, period_ms = (
            (self.heartbeat.pulses, self.heartbeat.period_ms) if self.heartbeat else (0, 0)
        )
        preparations = tuple(
            Preparation(
                each.kind,
                (each.beat - 1) * beat_pulses if each.beat else (each.before_pulse or 1) - 1,
                None if each.delay_ms is None else each.delay_ms / 1e3,
                (each.echo_time_ms or 1e3 * blocks.shortest_echo_time) / 1e3 if each.kind == "t2" else 0.0,
                each.efficiency,
            )
            for each in (opening(INVERTED_MZ) if self.preparations is None else self.preparations)
        )
        wait = self.shot_wait_ms / 1e3
        return Protocol(
            blocks, preparations, self.shots, self.dummy_shots, wait, beat_pulses, period_ms / 1e3
        )

    def check(self, scanner: Scanner, schedule: Schedule, open_times: bool = False) -> None:
        """Raise a `FieldError`, under `protocol`, if it does not fit this schedule.

        With `open_times`, echo times and waits may be left for a design to find.
        """
        protocol = self.build(scanner)
        if schedule.pulses * (self.shots + self.dummy_shots) > _MAX_EVENTS:
            raise FieldError("protocol.shots", f"makes over {_MAX_EVENTS:,} pulses; play fewer shots")
        for index, (stated, built) in enumerate(
            zip(self.preparations or (), protocol.preparations, strict=False)
        ):
            _check_preparation(
                f"protocol.preparations.{index}", stated, built, protocol, schedule, open_times
            )
        half = protocol.blocks.excitation.duration / 2
        if schedule.te.min() < half or (schedule.tr - schedule.te).min() < half:
            raise FieldError(
                "protocol.excitation.duration_ms",
                f"is {2e3 * half:g}, so the pulse would last into a readout; shorten it, or lengthen TE and TR",
            )
        interludes = protocol.interludes(schedule)
        for beat, first in enumerate(protocol.beat_starts(schedule.pulses)[1:], 1):
            if isinstance(rest := interludes[first][0], Pause) and rest.duration < -_ROUND_OFF_S:
                needed = 1e3 * (protocol.beat_period - rest.duration)
                raise FieldError(
                    "protocol.heartbeat.period_ms",
                    f"is too short: beat {beat} and the preparations after it take {needed:.5g} ms; "
                    "raise it, or lower heartbeat.pulses",
                )


def _check_preparation(
    field: str,
    stated: PreparationSpec,
    built: Preparation,
    protocol: Protocol,
    schedule: Schedule,
    open_times: bool,
) -> None:
    if built.before >= schedule.pulses:
        place = "beat" if stated.beat else "before_pulse"
        raise FieldError(f"{field}.{place}", f"lies beyond the schedule's {schedule.pulses} pulses; lower it")
    for name, kind in ("echo_time_ms", "t2"), ("delay_ms", "wait"):
        if stated.kind == kind and getattr(stated, name) is None and not open_times:
            raise FieldError(f"{field}.{name}", "is missing; add it")
    least = {"delay_ms": protocol.shortest_delay(built), "echo_time_ms": protocol.blocks.shortest_echo_time}
    for name, shortest in least.items():
        if (value := getattr(stated, name)) is not None and value / 1e3 < shortest - _ROUND_OFF_S:
            raise FieldError(
                f"{field}.{name}",
                f"is {value:g} ms, too short for its pulses and crusher; give at least {1e3 * shortest:.5g}",
            )


def opening(initial_mz: float, inversion_time_ms: float = 0.0, ideal: bool = False) -> list[PreparationSpec]:
    """The preparations that `initial_mz` and `inversion_time_ms` stand for.

    The default Mz stands for the adiabatic pulse, unless the scan is `ideal`; any other is kept exactly.
    """
    if initial_mz == 1:
        return []
    efficiency = None if initial_mz == INVERTED_MZ and not ideal else -initial_mz
    return [PreparationSpec(kind="inversion", delay_ms=inversion_time_ms or None, efficiency=efficiency)]


def inverts_itself(schedule: Schedule) -> bool:
    """Whether a schedule opens with an inversion of its own."""
    return abs(math.remainder(math.degrees(schedule.flip[0]), 360)) >= _LEAST_INVERSION_DEG
