"""The spec of a FISP spiral scan to export."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.mrf.export.fisp_plan import FispPlan, golden_angle_order
from spinsmith_workers.kinds.mrf.sections.protocol import (
    SPOILER_CYCLES,
    ExcitationSpec,
    PreparationSpec,
    ProtocolSpec,
    inverts_itself,
)
from spinsmith_workers.kinds.mrf.sections.readout import plan_readout
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES, ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec
from spinsmith_workers.sections.scanner import Scanner


class SequenceExportSpec(Spec):
    """A schedule as a complete FISP spiral scan, in a Pulseq file."""

    kind: Literal["sequence-export"]
    schedule: ScheduleSpec = ScheduleSpec()
    """The flip angles, phases and TRs; by default the standard ones."""
    te_ms: float = Field(default=2.0, gt=0, le=1000)
    """From the centre of a pulse to the first sample, where the schedule has no echo times."""
    protocol: ProtocolSpec | None = None
    """The pulse, the preparations and the repeats that the schedule is meant for. What the file plays
    otherwise, it warns of."""
    round_to_raster: bool = False
    """Move each TR and TE to the nearest step of the gradient raster, instead of refusing it."""
    trajectory: TrajectorySpec = Field(default={}, validate_default=True)
    """A spiral, or arms of your own that start at the centre."""
    arm_order: Literal["in-turn", "golden-angle"] | None = None
    """If left out, a spiral's arms follow the golden angle where the train is interrupted or repeated. There the
    signal changes too fast, or too regularly, for arms in turn."""
    matrix: int = Field(default=256, ge=16, le=1024)
    """The pixels along each side of the image."""
    field_of_view_mm: float | None = Field(default=None, ge=10, le=1000)
    """Of a trajectory of your own. A spiral has its own."""
    dwell_us: float | None = Field(default=None, ge=0.1, le=100)
    """The time between the samples of a trajectory of your own."""
    excitation: ExcitationSpec = ExcitationSpec()
    """The pulse to play; each key that is left out is the protocol's."""
    inversion: bool = True
    """Whether an inversion comes before the first pulse. If left out, as in the protocol; or, without one, unless
    the schedule opens with its own."""
    spoiler_cycles: float = Field(default=SPOILER_CYCLES, ge=1, le=100)
    """The turns of phase across the slice that the spoiler adds after each readout; the protocol's if left out."""
    trigger_delay_ms: float | None = Field(default=None, ge=1, le=10_000)
    """Wait for the ECG in each of the protocol's heartbeats, and play its first pulse so long after the trigger."""
    noise_readouts: int = Field(default=0, ge=0, le=1000)
    """Readouts before the first pulse, from which a reconstruction learns the coils' noise."""
    unknowns: list[Literal["b1"]] = Field(default=[], max_length=1)
    """What the schedule was designed to measure too. The file says so, and a reconstruction from it fits that."""
    labels: bool = True
    """Write LIN (the pulse), REP (the shot) and NOISE for sorting the raw data, and TRID for GE's interpreter.
    Pulseq 1.4.1 has only the first two."""
    scanner: Scanner = Scanner()
    """The limits and rasters that the file must keep to."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in "field_of_view_mm", "dwell_us":
            if self.trajectory.k is not None and getattr(self, name) is None:
                raise FieldError(name, "is missing; a trajectory of your own cannot be played without it")
            if self.trajectory.k is None and getattr(self, name) is not None:
                raise FieldError(name, f"goes with a trajectory of your own; set trajectory.spiral.{name}")
        stated = self.protocol or ProtocolSpec()
        if self.trigger_delay_ms is not None and stated.heartbeat is None:
            raise FieldError("trigger_delay_ms", "needs heartbeats; add protocol.heartbeat")
        for name, shots in ("shots", stated.shots), ("dummy_shots", stated.dummy_shots):
            if shots * self.schedule.length > MAX_PULSES:
                raise FieldError(f"protocol.{name}", f"makes over {MAX_PULSES:,} pulses; play fewer")
        self.scanner.check_rasters()
        resolved = self._resolved()
        resolved.plan().check()
        return resolved

    def _resolved(self) -> Self:
        """A copy whose `excitation`, `inversion`, `spoiler_cycles` and `arm_order` are what is played."""
        stated = self.protocol or ProtocolSpec()
        if self.excitation.shape == "ideal":
            raise FieldError("excitation.shape", "is ideal, which no scanner can play; leave it out")
        own = self.excitation.model_dump(exclude_unset=True) | {"shape": "sinc"}
        if stated.preparations is None:
            inversion = not inverts_itself(self.schedule.build(self.te_ms))
        else:
            inversion = any(map(_opens, stated.preparations))
        defaults = {"inversion": inversion, "spoiler_cycles": stated.spoiler_cycles or SPOILER_CYCLES}
        broken = stated.heartbeat or any((each.before_pulse or 1) > 1 for each in stated.preparations or ())
        golden = self.trajectory.k is None and (broken or stated.shots > 1)
        order = self.arm_order or ("golden-angle" if golden else "in-turn")
        left_out = {name: value for name, value in defaults.items() if name not in self.model_fields_set}
        excitation = (stated.excitation or ExcitationSpec()).model_copy(update=own)
        return self.model_copy(update=left_out | {"excitation": excitation, "arm_order": order})

    def plan(self) -> FispPlan:
        """The scan's events, or a `FieldError` that says why there can be none."""
        stated, schedule = self.protocol or ProtocolSpec(), self.schedule.build(self.te_ms)
        preparations = [each for each in stated.preparations or () if self.inversion or not _opens(each)]
        if self.inversion and not any(map(_opens, preparations)):
            preparations.append(PreparationSpec(kind="inversion"))
        changed = {"excitation": self.excitation, "spoiler_cycles": self.spoiler_cycles}
        protocol = stated.model_copy(update=changed | {"preparations": preparations})
        frames, own = schedule.pulses * stated.shots, (self.field_of_view_mm, self.dwell_us)
        golden = self.arm_order == "golden-angle"
        readout = plan_readout(
            self.scanner, self.trajectory, self.matrix, MAX_PULSES if golden else frames, *own
        )
        return FispPlan(
            self.scanner,
            protocol,
            schedule,
            readout,
            (golden_angle_order(len(readout.k)) if golden else np.arange(len(readout.k)))[:frames],
            "te_ms" if self.schedule.te_ms is None else "schedule.te_ms",
            self.round_to_raster,
            self.trigger_delay_ms and self.trigger_delay_ms / 1e3,
        )

    def departures(self) -> list[str]:
        """Where `excitation`, `inversion` and `spoiler_cycles` are not the protocol's, as warnings."""
        stated, found = self.protocol or ProtocolSpec(), []
        changes = []
        if stated.excitation and stated.excitation.shape == "ideal":
            found.append(
                "The schedule is meant for an ideal slice, but the file plays a sinc, so the errors that were "
                "predicted do not hold. Reconstruct with pulseq, or T2 reads up to twice too high."
            )
        elif stated.excitation:
            pairs = zip(stated.excitation, self.excitation, strict=True)
            changes += [(f"excitation.{name}", meant, played) for (name, meant), (_, played) in pairs]
        if stated.spoiler_cycles:
            changes.append(("spoiler_cycles", stated.spoiler_cycles, self.spoiler_cycles))
        if stated.preparations is not None:
            changes.append(("inversion", any(map(_opens, stated.preparations)), self.inversion))
        found += [
            f"The protocol has {name} {meant}, but the file plays {played}. Reconstruct with pulseq."
            for name, meant, played in changes
            if meant != played
        ]
        if self.inversion and inverts_itself(self.schedule.build(self.te_ms)):
            found.append(
                "The schedule opens with its own inversion, so the file inverts twice; set inversion to false."
            )
        return found


def _opens(preparation: PreparationSpec) -> bool:
    """Whether it is an inversion before the first pulse."""
    return preparation.kind == "inversion" and (preparation.before_pulse or preparation.beat or 1) == 1
