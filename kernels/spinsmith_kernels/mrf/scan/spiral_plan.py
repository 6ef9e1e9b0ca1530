"""The timing of a FISP spiral scan. What cannot be played is refused here, with the reason."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.hardware.scanner import check_peaks, off_raster, whole_steps
from spinsmith_kernels.mrf.scan.blocks import Block, Blocks, Pause, RfBlock
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, Schedule
from spinsmith_kernels.mrf.scan.spiral_readout import SpiralReadout, check_excitation

_FULL_INVERSION = 0.9
"""An ideal inversion at least this efficient stands for the adiabatic pulse, which leaves -0.9 to -1 in tissue."""
_VISITS = 4
"""A golden-angle cycle plays each arm at least so often, so that none is played a quarter more often than another."""
_ROUND_OFF_S = 1e-9
SLICE_WAIT_S = 5.0
"""A slice's pulses saturate its neighbours' edges, and the bound pool of the whole head. Tissue with a T1 of 1.4 s
has then recovered from 97% of that."""
LEAST_SLICE_WAIT_S = 0.3
"""Sooner after a slice, the next one's inversion refocuses what is left of its signal into the new readouts."""


def slice_order(positions: Sequence[float]) -> tuple[float, ...]:
    """Every other slice and then the rest, so that few neighbours follow each other."""
    rising = sorted(positions)
    return *rising[1::2], *rising[::2]


def golden_angle_order(arms: int) -> NDArray[np.int64]:
    """One cycle of the arms that lie nearest to steps of 137.5 degrees.

    The cycle is a Fibonacci number of several times the arms, so that no heartbeat or shot keeps step with it.
    """
    step, cycle = 1, 2
    while cycle < _VISITS * arms:
        step, cycle = cycle - step, 2 * cycle - step
    return np.arange(cycle) * step % cycle * arms // cycle


@dataclass(frozen=True)
class Trigger:
    """Wait for the next heartbeat, in a block of so many steps."""

    steps: int


@dataclass(frozen=True)
class _Playable(ScanProtocol):
    """Its ideal inversions are real pulses: adiabatic, or else hard, of the angle that leaves the same Mz."""

    def pulses_of(self, preparation: Preparation) -> list[Block]:
        if preparation.efficiency is None:
            return super().pulses_of(preparation)
        if preparation.efficiency >= _FULL_INVERSION:
            return self.blocks.inversion()
        return (
            self.blocks.crushed_tip(math.acos(-preparation.efficiency)) if preparation.efficiency > -1 else []
        )


@dataclass(frozen=True)
class SpiralPlan:
    """The events of a scan. Whole numbers count steps of the gradient raster."""

    stated: ScanProtocol
    schedule: Schedule
    readout: SpiralReadout
    order: NDArray[np.int64]
    """The arms of the recorded pulses, which start over after the last."""
    trigger_delay: float | None = None
    noise_readouts: int = 0
    positions: tuple[float, ...] = (0.0,)
    """Of the slices, in metres and in the order in which they are played. Each has all its shots before the next."""
    slice_wait: float = SLICE_WAIT_S

    @cached_property
    def protocol(self) -> ScanProtocol:
        """As it is played. The delay of an ideal inversion is at least what its real pulse needs."""
        built = self.stated.on_whole_microseconds()
        real = _Playable(**{field.name: getattr(built, field.name) for field in fields(built)})
        preparations = (
            each if each.delay is None else replace(each, delay=max(each.delay, real.shortest_delay(each)))
            for each in real.preparations
        )
        return replace(real, preparations=tuple(preparations))

    @property
    def blocks(self) -> Blocks:
        """The pulses and gradients."""
        return self.protocol.blocks

    @cached_property
    def tr(self) -> NDArray[np.int64]:
        """Each pulse's TR, in steps."""
        return self.steps(self.schedule.tr)

    @cached_property
    def te(self) -> NDArray[np.int64]:
        """Each pulse's TE, in steps."""
        return self.steps(self.schedule.te)

    @cached_property
    def shortest_tr(self) -> NDArray[np.int64]:
        """For each pulse, the TR with no wait after the spoiler."""
        return self.te + self.readout.tr_beyond_te(self.blocks)

    @cached_property
    def interludes(self) -> dict[int, list[Block | Trigger]]:
        """What comes before the pulses with these indices, in each shot."""
        on_raster = replace(self.schedule, tr=np.multiply(self.tr, self.blocks.raster))
        interludes = self.protocol.interludes(on_raster)
        interludes.setdefault(0, [])
        found: dict[int, list[Block | Trigger]] = {}
        starts = self.protocol.beat_starts(self.schedule.pulses) if self.trigger_delay else range(0)
        for index, blocks in interludes.items():
            found[index] = [*blocks]
            if self.trigger_delay and index in starts:
                own = blocks[index > 0 :]  # A later heartbeat opens with the pause that fills the one before.
                trigger = Trigger(whole_steps(self.blocks.raster))
                used = sum(map(self.blocks.seconds, own))
                used += (trigger.steps + self.blocks.rf_centre) * self.blocks.raster
                if used > self.trigger_delay + _ROUND_OFF_S:
                    fault = f"is too short for the preparations before pulse {index + 1}"
                    raise FieldError("trigger_delay_ms", f"{fault}; give at least {1e3 * used:.5g}")
                found[index] = [trigger, Pause(self.trigger_delay - used), *own]
        return found

    @property
    def preparing_pulses(self) -> list[RfBlock]:
        """The RF pulses of one shot's preparations."""
        return [
            block for blocks in self.interludes.values() for block in blocks if isinstance(block, RfBlock)
        ]

    @property
    def peaks(self) -> tuple[float, float]:
        """The readout's largest gradient and slew rate on any axis. A volume's may be turned onto one."""
        gradients, raster = self.readout.gradients, self.blocks.raster
        if not self.blocks.is_hard:
            return peaks(gradients, raster)
        return float(np.abs(gradients).max()), float(np.abs(np.diff(gradients)).max() / raster)

    @property
    def readouts(self) -> Readouts:
        """Where the scan samples k-space, if it has one slice."""
        readout, noise, frames = self.readout, self.noise_readouts, self.schedule.pulses * self.protocol.shots
        course = readout.played(self.blocks)
        return Readouts(
            count=noise + frames,
            imaging=noise + np.arange(frames),
            noise=np.arange(noise),
            k=course.samples,
            arm=np.resize(self.order, frames),
            times=readout.dwell * (np.arange(readout.adc_samples, dtype=float) - readout.echo),
            kept=slice(None),
            echo_times=np.resize(self.te * self.blocks.raster, frames),
            field_of_view=(readout.field_of_view, readout.field_of_view),
            states_field_of_view=True,
            thickness=self.blocks.excitation.thickness,
            modulation=None,
            course=course,
            lengths=np.full(noise + frames, readout.adc_samples),
            axes=np.eye(3),
            position=self.positions[0],
        )

    def steps(self, times: FloatArray | float) -> NDArray[np.int64]:
        """The nearest numbers of steps."""
        return np.asarray(np.round(np.divide(times, self.blocks.raster)), np.int64)

    def milliseconds(self, steps: float) -> float:
        """A number of steps as a time."""
        return round(1e3 * float(steps) * self.blocks.raster, 9)

    def departures(self) -> list[str]:
        """What the file plays for the protocol's ideal inversions, as warnings."""
        found = []
        for meant, played in zip(self.stated.preparations, self.protocol.preparations, strict=True):
            if meant.efficiency is None or meant.efficiency == -1:
                continue
            if meant.efficiency >= _FULL_INVERSION:
                pulse = f"an adiabatic pulse, which leaves about {INVERTED_MZ:g}"
            else:
                angle = math.degrees(math.acos(-meant.efficiency))
                pulse = f"a hard pulse of {angle:.0f} degrees, which leaves that at the nominal B1 alone"
            delay = self.protocol.shortest_delay(played) if played.delay is None else played.delay
            found.append(
                f"The protocol has an ideal Mz of {-meant.efficiency:g} at {1e3 * (meant.delay or 0):g} ms before "
                f"pulse {meant.before + 1}. The file plays {pulse}, at {1e3 * delay:.4g} ms before it. "
                "Reconstruct with pulseq."
            )
        return found

    def check(
        self, pulse_field: str = "excitation", te_field: str = "schedule.te_ms", may_round: bool = False
    ) -> None:
        """Raise a `FieldError` that says why the scan cannot be played, if it cannot.

        Unless it `may_round`, its TRs and TEs must lie on the raster.
        """
        check_excitation(self.blocks, float(np.abs(self.schedule.flip).max()), pulse_field)
        if self.blocks.is_hard:
            mend = "lower the spiral's own limits"
            check_peaks(self.blocks.hardware, "the turned readout", mend, *self.peaks)
        if not may_round:
            self._check_rasters(te_field)
        self._check_echo_times(te_field)
        self.stated.check(self.schedule)
        for index, blocks in self.interludes.items():
            if any(isinstance(block, Pause) and block.duration < -_ROUND_OFF_S for block in blocks):
                fault = f"is too short for the real pulses before pulse {index + 1}"
                raise FieldError("protocol.heartbeat.period_ms", f"{fault}; raise it")
        for block in self.preparing_pulses:
            b1 = np.abs(block.shape.samples_hz).max() / self.blocks.hardware.gamma
            check_peaks(
                self.blocks.hardware,
                f"the {block.use}",
                "raise it, or take that out of protocol.preparations",
                b1=b1,
            )

    def _check_echo_times(self, te_field: str) -> None:
        readout, shortest = self.readout, self.shortest_tr
        if self.te.min() < (least := readout.shortest_te(self.blocks)):
            raise FieldError(
                te_field,
                f"{self.milliseconds(self.te.min()):g} ms is too short for half the pulse and its rephaser; "
                f"give at least {self.milliseconds(least):g}, or shorten the excitation",
            )
        if (short := np.flatnonzero(self.tr < shortest)).size:
            worst = short[np.argmax((shortest - self.tr)[short])]
            reading, rest = readout.adc_end - readout.lead, readout.steps(self.blocks) - readout.adc_end
            parts = self.blocks.rf_centre, self.te[worst], reading, rest
            raise FieldError(
                "schedule.tr_ms",
                f"{short.size} TRs are too short for the readout. Pulse {worst + 1} has "
                f"{self.milliseconds(self.tr[worst]):g} ms and needs {self.milliseconds(shortest[worst]):g}: "
                "{:g} to the pulse's centre, {:g} TE, {:g} readout and {:g} to rewind and spoil. "
                "Design with longer TRs, or use more arms".format(*map(self.milliseconds, parts)),
            )

    def _check_rasters(self, te_field: str) -> None:
        raster_us = 1e6 * self.blocks.raster
        for field, times in ("schedule.tr_ms", self.schedule.tr), (te_field, self.schedule.te):
            if (off := np.flatnonzero(off_raster(times, self.blocks.raster))).size:
                raise FieldError(
                    field,
                    f"{off.size} values are off the {raster_us:g} us raster, such as "
                    f"{1e3 * times[off[0]]:.7g} ms at pulse {off[0] + 1}; "
                    f"set round_to_raster to true to move them by up to {raster_us / 2:g} us",
                )
