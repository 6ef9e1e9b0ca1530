"""The spec of a FISP spiral scan to export."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, inverts_itself
from spinsmith_kernels.mrf.scan.spiral_plan import SpiralPlan, golden_angle_order
from spinsmith_kernels.mrf.scan.spiral_readout import plan_readout
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.released import ExportSpelling
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, opens
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec
from spinsmith_workers.sections.scanner import Scanner


class SequenceExportSpec(ExportSpelling):
    """A schedule as a complete FISP spiral scan, in a Pulseq file."""

    kind: Literal["sequence-export"]
    schedule: ScheduleSpec = ScheduleSpec()
    """The flip angles, phases and TRs; by default the standard ones."""
    te_ms: float = Field(default=2.0, gt=0, le=1000)
    """From the centre of a pulse to the first sample, where the schedule has no echo times."""
    protocol: ProtocolSpec | None = None
    """The pulse, the preparations and the repeats. By default a sinc, after one inversion unless the schedule opens
    with its own."""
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
        stated.check_times()
        broken = stated.heartbeat or any(
            (each.before_pulse or 1) > 1 or each.every for each in stated.preparations or ()
        )
        order = "golden-angle" if self.trajectory.k is None and (broken or stated.shots > 1) else "in-turn"
        resolved = self._following(stated, self.schedule.build(self.te_ms))
        resolved = resolved.model_copy(update={"arm_order": self.arm_order or order})
        pulse = "excitation" if "excitation" in self.model_fields_set else "protocol.excitation"
        resolved.plan().check(
            pulse, "te_ms" if self.schedule.te_ms is None else "schedule.te_ms", self.round_to_raster
        )
        return resolved

    def plan(self) -> SpiralPlan:
        """The scan's events, or a `FieldError` if the scanner cannot play its trajectory."""
        protocol, schedule = self._played(self.protocol or ProtocolSpec()), self.schedule.build(self.te_ms)
        frames, golden = schedule.pulses * protocol.shots, self.arm_order == "golden-angle"
        arms = self.trajectory.build(self.matrix, self.field_of_view_mm, self.dwell_us)
        readout = plan_readout(self.scanner.hardware, arms, MAX_PULSES if golden else frames)
        order = (golden_angle_order(len(readout.k)) if golden else np.arange(len(readout.k)))[:frames]
        trigger_delay = self.trigger_delay_ms and self.trigger_delay_ms / 1e3
        return SpiralPlan(
            protocol.build(self.scanner), schedule, readout, order, trigger_delay, self.noise_readouts
        )

    def departures(self) -> list[str]:
        """Where the file does not play what the schedule is meant for, as warnings."""
        stated, found = self.protocol or ProtocolSpec(), []
        if stated.excitation and stated.excitation.shape == "ideal":
            found.append(
                "The schedule is meant for an ideal slice, but the file plays a sinc, so the errors that were "
                "predicted do not hold. Reconstruct with pulseq, or T2 reads up to twice too high."
            )
        found += self._overruled(stated)
        if any(map(opens, self._played(stated).preparations or ())) and inverts_itself(
            self.schedule.build(self.te_ms)
        ):
            found.append(
                "The schedule opens with its own inversion, so the file inverts twice; leave out the other."
            )
        return found
