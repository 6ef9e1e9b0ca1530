"""The fields of a reconstruction that say what the scanner played."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, MAX_PULSES, Schedule, inverts_itself
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.released import InversionSpelling
from spinsmith_workers.kinds.mrf.sections.protocol import ExcitationSpec, PreparationSpec, ProtocolSpec, opens
from spinsmith_workers.kinds.mrf.sections.pulseq import PlayedPulseq
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.sections.scanner import Scanner

_FISP_TE_MS = 2.0


class Acquisition(InversionSpelling):
    """A scan by its Pulseq file; or by its schedule, with a protocol if it is known."""

    pulseq: PlayedPulseq | None = None
    """The Pulseq file that was played. It gives the pulses, the timing and the trajectory, so `schedule` and `protocol`
    are then left out."""
    sequence: Literal["fisp", "bssfp"] = "fisp"
    """The kind of a scan that has no Pulseq file: `fisp` is spoiled, and `bssfp` is inversion-recovery balanced SSFP.
    The RF phase of `bssfp` alternates by 180 degrees, unless the schedule has phases or negative flip angles."""
    schedule: ScheduleSpec = Field(default_factory=ScheduleSpec)
    """The flip angles and TRs of a scan that has no Pulseq file. A simulation plays the standard schedule if this is
    left out."""
    protocol: ProtocolSpec | None = None
    """What such a scan plays round its schedule: the RF pulse, the preparations and any repeats. Without an
    `excitation` in it the slice is taken as ideal, and the T2 of a real scan reads far too high."""
    scanner: Scanner = Scanner()
    """The scanner's description, from which the field strength and the gradients' response `girf` are taken. With a
    `protocol`, its limits also set how long the ramps and crushers last."""
    te_ms: float | None = Field(default=None, ge=0, le=1000)
    """The echo time of all pulses, for a schedule that lists none. If left out, it is 2 ms for FISP, and half of each
    TR for balanced SSFP."""
    receiver_phase: Literal["follows-rf", "fixed"] | None = None
    """Whether the receiver's phase followed the RF phase or stayed fixed, which matters only if the pulses have phases.
    If left out, the one that explains the data better is taken."""
    rf_phase_sign: Literal[1, -1] | None = None
    """The sense in which the RF phases turn the data, which differs between vendors: 1 for Pulseq's own sense, and -1
    for the other. If left out, it is found from the data."""

    @model_validator(mode="after")
    def _check_acquisition(self) -> Self:
        if self.pulseq is not None:
            stated = {
                "schedule": any(value is not None for _, value in self.schedule),
                "protocol": self.protocol,
                "sequence": self.sequence != "fisp",
                "te_ms": self.te_ms is not None,
            }
            message = "cannot go with pulseq, whose file states it; leave it out"
            if name := next(filter(stated.get, stated), None):
                raise FieldError(name, message)
            self._refuse_opening(message)
            return self
        if self.te_ms is not None or self.sequence == "fisp":
            self.schedule.check_echo_time("te_ms", _FISP_TE_MS if self.te_ms is None else self.te_ms)
        for name, least_ms in ("te_ms", 0.02), ("inversion_time_ms", 1.0):
            if 0 < (value := getattr(self, name) or 0) < least_ms:
                raise FieldError(name, f"is {value:g}, which looks like seconds; multiply it by 1000")
        if self.protocol and self.protocol.preparations is not None:
            self._refuse_opening("cannot go with protocol.preparations; state the inversion there")
        elif "initial_mz" not in self.model_fields_set and inverts_itself(self._schedule):
            return self.model_copy(update={"initial_mz": 1.0})._checked_protocol()
        return self._checked_protocol()

    def _checked_protocol(self) -> Self:
        if self.protocol is None:
            return self
        if self.sequence != "fisp":
            preparations = self.protocol.preparations or []
            is_bare = self.protocol.model_dump(exclude_defaults=True).keys() <= {"preparations"}
            if not (is_bare and len(preparations) <= 1 and all(map(opens, preparations))):
                raise FieldError(
                    "protocol",
                    "describes a spoiled scan; for balanced SSFP, state only its opening inversion",
                )
            return self
        if self.frames > MAX_PULSES:
            raise FieldError("protocol.shots", f"makes {self.frames:,} frames; give at most {MAX_PULSES:,}")
        try:
            self._protocol.check(self.scanner, self._schedule)
        except FieldError as error:
            if self.protocol.preparations is None and error.field.startswith("protocol.preparations"):
                raise FieldError("inversion_time_ms", str(error)) from None
            raise
        return self

    @property
    def frames(self) -> int:
        """The readouts that hold an image."""
        return (
            self.pulseq.scan.frames
            if self.pulseq
            else self.schedule.length * (self.protocol.shots if self.protocol else 1)
        )

    @property
    def readouts(self) -> Readouts | None:
        """Those of the Pulseq file."""
        return self.pulseq.readouts if self.pulseq else None

    def played(self) -> Scan:
        """The scan that these fields describe."""
        if self.pulseq is not None:
            return self.pulseq.scan
        schedule, protocol = self._schedule, self._protocol
        if self.protocol and self.sequence == "fisp":
            built, field_strength = protocol.build(self.scanner), self.scanner.field_strength_t
            timeline = built.timeline(schedule)
            scan = Scan(schedule, timeline, warnings=built.blocks.warnings, field_strength=field_strength)
        else:
            [first] = protocol.preparations or [PreparationSpec(kind="inversion", efficiency=-1)]
            initial_mz = INVERTED_MZ if first.efficiency is None else -first.efficiency
            scan = Scan(schedule, None, initial_mz, (first.delay_ms or 0) / 1000, self.sequence == "bssfp")
        if inverts_itself(schedule) and any(
            opens(p) and (p.efficiency or 1) > 0 for p in protocol.preparations or ()
        ):
            twice = (
                "The schedule opens with an inversion of its own, and the spec puts another before it. "
                "Unless the scan inverted twice, leave that one out."
            )
            return replace(scan, warnings=(*scan.warnings, twice))
        return scan

    @property
    def lacks_pulse(self) -> bool:
        """Whether the slice is taken to be ideal for want of its pulse."""
        return self.sequence == "fisp" and not (self.pulseq or (self.protocol and self.protocol.excitation))

    @property
    def _schedule(self) -> Schedule:
        """In SI units. Balanced SSFP alternates its RF phase unless the schedule has signs."""
        schedule = self.schedule.build(_FISP_TE_MS if self.te_ms is None else self.te_ms)
        if self.sequence == "bssfp":
            if self.te_ms is None and self.schedule.te_ms is None:
                schedule = replace(schedule, te=schedule.tr / 2)
            if self.schedule.phase_deg is None and schedule.flip.min() >= 0:
                schedule = replace(schedule, phase=np.resize(np.array([0.0, np.pi]), schedule.pulses))
        return schedule

    @property
    def _protocol(self) -> ProtocolSpec:
        stated = self.protocol or ProtocolSpec()
        excitation = stated.excitation or ExcitationSpec(shape="ideal")
        return stated.filled(self._opening(ideal=excitation.shape == "ideal"), excitation)
