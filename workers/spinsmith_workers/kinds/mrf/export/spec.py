"""The spec of a FISP spiral scan to export."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, inverts_itself
from spinsmith_kernels.mrf.scan.spiral_plan import (
    LEAST_SLICE_WAIT_S,
    SLICE_WAIT_S,
    SpiralPlan,
    golden_angle_order,
    slice_order,
)
from spinsmith_kernels.mrf.scan.spiral_readout import clear_of_bands, plan_readout
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.released import ExportSpelling
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, opens
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec
from spinsmith_workers.kinds.mrf.sections.volume import SideOrCube, for_volume, refuse_hard_pulse
from spinsmith_workers.sections.scanner import Scanner

MAX_SLICES = 64
_MOST_PULSES = 40_000
"""Of all slices together. The file then has 200,000 blocks, and reads back within the reader's limits."""
_LEAST_GAP = 0.5
"""Of the thickness. Slices that lie closer are mostly the same spins."""
_LEAST_FLIP_RAD = 1e-5
"""A volume has no slice gradient that would mark the place of a flip of zero, so it plays this."""
Position = Annotated[float, Field(ge=-500, le=500)]


class SequenceExportSpec(ExportSpelling):
    """A schedule as a complete FISP spiral scan, in a Pulseq file."""

    kind: Literal["sequence-export"]
    schedule: ScheduleSpec = ScheduleSpec()
    """The flip angles, RF phases and TRs to play. If left out, the standard schedule is played."""
    te_ms: float = Field(default=2.0, gt=0, le=1000)
    """The echo time, from the centre of a pulse to the centre of k-space, unless the schedule has its own. Leave it out
    for spokes and volumes, which then take their shortest."""
    slice_positions_mm: list[Position] = Field(default=[0.0], min_length=1, max_length=MAX_SLICES)
    """The centre of each slice along z. The slices are played one after another: first every other one, and then the
    rest."""
    slice_wait_ms: float = Field(default=1e3 * SLICE_WAIT_S, ge=0, le=600_000)
    """The rest between one slice and the next, in which the spins recover. A shorter one saves time and costs signal.
    Under 300 ms, one slice's echoes reach the next one's readouts."""
    protocol: ProtocolSpec | None = None
    """The excitation, the preparations and the repeats. By default the file plays a sinc after one inversion, or after
    none if the schedule opens with its own."""
    round_to_raster: bool = False
    """Moves each TR and TE to the nearest step of the gradient raster. Without it, times that are off the raster are
    refused."""
    trajectory: TrajectorySpec = Field(default={}, validate_default=True)
    """The readout: by default a spiral, or else spokes or arms of your own. Your own arms must start at the centre of
    k-space, or all pass it at the same time."""
    arm_order: Literal["in-turn", "golden-angle"] | None = None
    """The order in which the arms are played. By default a spiral's arms follow the golden angle if the train is
    interrupted or repeated, and are otherwise played in turn. With arms in turn, the few pulses after a preparation
    would see only a wedge of k-space."""
    matrix: SideOrCube = 256
    """The number of pixels along each side of the image. Three equal numbers ask for a volume by spiral projection."""
    field_of_view_mm: float | None = Field(default=None, ge=10, le=1000)
    """The field of view of a trajectory that you give as `trajectory.k`, which cannot be played without it. A spiral or
    spokes have their own."""
    dwell_us: float | None = Field(default=None, ge=0.1, le=100)
    """The time between the samples of a trajectory that you give as `trajectory.k`, which cannot be played without
    it."""
    trigger_delay_ms: float | None = Field(default=None, ge=1, le=10_000)
    """Makes each heartbeat of the protocol wait for the ECG, and plays its first pulse this long after the trigger. If
    left out, the beats follow at a fixed period."""
    noise_readouts: int = Field(default=0, ge=0, le=1000)
    """The number of readouts before the first pulse. A reconstruction learns the coils' noise from them."""
    unknowns: list[Literal["b1"]] = Field(default=[], max_length=1)
    """Give `[b1]` if the schedule was designed to measure B1. The file then says so, and a reconstruction from it fits
    B1. The export of a design sets this itself."""
    labels: bool = True
    """Whether the file has labels, which sort the raw data and which GE's interpreter needs. Turn them off only for an
    interpreter that refuses them."""
    scanner: Scanner = Scanner()
    """The limits, rasters and dead times that the file must keep to, and the version of Pulseq that it is written
    in."""

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if isinstance(self.matrix, int):
            refuse_hard_pulse(self.protocol)
            return self._checked()
        if self.slice_positions_mm != [0.0]:
            raise FieldError("slice_positions_mm", "cannot go with a volume; leave it out")
        if self.scanner.pulseq_version < "1.5":
            fault = f"is {self.scanner.pulseq_version}, which cannot turn a block, as a volume's readouts are"
            raise FieldError("scanner.pulseq_version", f"{fault}; the scanner needs an interpreter of 1.5.1")
        return self.model_copy(update=for_volume(self.matrix, self.protocol, self.trajectory))._checked()

    @property
    def side(self) -> int:
        """Of the slice or the cube."""
        return self.matrix if isinstance(self.matrix, int) else self.matrix[0]

    def _checked(self) -> Self:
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
        order = "golden-angle" if self.trajectory.spiral and (broken or stated.shots > 1) else "in-turn"
        resolved = self._following(stated, self.schedule.build(self.te_ms))
        resolved = resolved.model_copy(update={"arm_order": self.arm_order or order})._with_readout()
        resolved._check_slices(stated)
        pulse = "excitation" if "excitation" in self.model_fields_set else "protocol.excitation"
        resolved.plan().check(
            pulse, "te_ms" if self.schedule.te_ms is None else "schedule.te_ms", self.round_to_raster
        )
        return resolved

    def _with_readout(self) -> Self:
        """With a spiral's gradient that keeps out of the forbidden bands, or the echo time that spokes need."""
        if (spiral := self.trajectory.spiral) and "max_gradient_mt_per_m" not in spiral.model_fields_set:
            gradient = 1e3 * clear_of_bands(self.scanner.hardware, spiral.build(self.side)).max_gradient
            spiral = spiral.model_copy(update={"max_gradient_mt_per_m": round(gradient, 6)})
            return self.model_copy(
                update={"trajectory": self.trajectory.model_copy(update={"spiral": spiral})}
            )._with_readout()
        if (self.trajectory.radial or self.side != self.matrix) and "te_ms" not in self.model_fields_set:
            plan = self.plan()
            return self.model_copy(update={"te_ms": plan.milliseconds(plan.readout.shortest_te(plan.blocks))})
        return self

    @property
    def played_protocol(self) -> ProtocolSpec:
        """The protocol, with all that overrules it."""
        return self._played(self.protocol or ProtocolSpec())

    @property
    def _thickness_mm(self) -> float:
        return round(1e3 * self.played_protocol.build(self.scanner).blocks.excitation.thickness, 9)

    @property
    def _least_gap_mm(self) -> float:
        return float(np.diff(np.sort(self.slice_positions_mm)).min(initial=np.inf))

    def _check_slices(self, stated: ProtocolSpec) -> None:
        thickness = self._thickness_mm
        if (gap := self._least_gap_mm) < _LEAST_GAP * thickness:
            found = f"has slices {gap:g} mm apart, which are {thickness:g} mm thick"
            raise FieldError(
                "slice_positions_mm", f"{found}; give their centres in mm, a thickness or more apart"
            )
        each = self.schedule.length * (stated.shots + stated.dummy_shots)
        if len(self.slice_positions_mm) > max(_MOST_PULSES // each, 1):
            mend = f"give at most {max(_MOST_PULSES // each, 1)} slices for each file"
            raise FieldError("slice_positions_mm", f"makes over {_MOST_PULSES:,} pulses; {mend}")

    def plan(self) -> SpiralPlan:
        """The scan's events, or a `FieldError` if the scanner cannot play its trajectory."""
        protocol, schedule = self.played_protocol, self.schedule.build(self.te_ms)
        frames, golden = schedule.pulses * protocol.shots, self.arm_order == "golden-angle"
        arms = self.trajectory.build(self.side, self.field_of_view_mm, self.dwell_us)
        readout = plan_readout(self.scanner.hardware, arms, MAX_PULSES if golden else frames)
        order = (golden_angle_order(len(readout.k)) if golden else np.arange(len(readout.k)))[:frames]
        if protocol.excitation and protocol.excitation.shape == "hard":
            schedule = replace(schedule, flip=np.where(schedule.flip == 0, _LEAST_FLIP_RAD, schedule.flip))
        trigger_delay = self.trigger_delay_ms and self.trigger_delay_ms / 1e3
        slices = slice_order([mm / 1e3 for mm in self.slice_positions_mm]), self.slice_wait_ms / 1e3
        return SpiralPlan(
            protocol.build(self.scanner),
            schedule,
            readout,
            order,
            trigger_delay,
            self.noise_readouts,
            *slices,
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
        if (gap := self._least_gap_mm) < self._thickness_mm:
            found.append(f"Slices that are {gap:g} mm apart overlap, so each shows part of the other.")
        if len(self.slice_positions_mm) > 1 and self.slice_wait_ms < 1e3 * LEAST_SLICE_WAIT_S:
            found.append(
                "So soon after a slice, its echoes reach the next one's readouts, and move T1 and T2 by a few per "
                f"cent. Raise slice_wait_ms to {1e3 * LEAST_SLICE_WAIT_S:g} or more."
            )
        if any(map(opens, self._played(stated).preparations or ())) and inverts_itself(
            self.schedule.build(self.te_ms)
        ):
            found.append(
                "The schedule opens with its own inversion, so the file inverts twice; leave out the other."
            )
        return found
