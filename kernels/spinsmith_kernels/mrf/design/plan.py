"""From a problem to the limits of its search."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.scanner import check_peaks, off_raster
from spinsmith_kernels.mrf.design.bounds import PowerLimit, ScheduleBounds, TimeBudget, TimedSchedule
from spinsmith_kernels.mrf.design.playable import Playable, playable
from spinsmith_kernels.mrf.design.problem import SequenceProblem, degrees, milliseconds
from spinsmith_kernels.mrf.design.standard import (
    STANDARD_TE,
    standard_of_duration,
    standard_of_length,
    standard_protocol,
)
from spinsmith_kernels.mrf.scan.blocks import Blocks, Excitation, Pause, RfBlock
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import Schedule, standard_schedule
from spinsmith_kernels.mrf.scan.timeline import Timeline

_ANGLE_STEP, _PAPER_TR_STEP = math.radians(0.01), 10e-6
_ROUND_OFF_S = 1e-9
_POWER_HEADROOM = 1.01
"""A limit that the least flip angles would just meet leaves nothing to design."""


class Plan:
    """The protocol, the bounds, and the `warnings` of where the user's limits overrule the scanner's."""

    def __init__(self, problem: SequenceProblem) -> None:
        self.problem, self.warnings = problem, list[str]()
        self.playable = playable(problem) if problem.preset == "scanner" else None
        self.tr_step = problem.scanner.gradient_raster if self.playable else _PAPER_TR_STEP
        opening = (Preparation("inversion", efficiency=-problem.initial_mz),) * (problem.initial_mz != 1)
        built = problem.protocol or ScanProtocol(Blocks(problem.scanner, Excitation(duration=0.0)), opening)
        built = built.on_whole_microseconds() if self.playable else built
        self.free_timings, self._timing_ranges = self._open_timings(built)
        self.protocol = built.with_timings(built.timings_with(self.free_timings, self._timing_ranges[:, 0]))
        """With each open time at its least."""
        self.bounds = self._bounds()

    def protocol_of(self, design: TimedSchedule) -> ScanProtocol:
        """The protocol with a design's times."""
        return self.protocol.with_timings(self.protocol.timings_with(self.free_timings, design.timings))

    def scan(self, design: TimedSchedule) -> Scan:
        """How a design is played when it is scored."""
        timeline = self.protocol_of(design).timeline(design) if self.problem.protocol else None
        return Scan(design, timeline, self.problem.initial_mz)

    def standard(self, design: TimedSchedule) -> Scan:
        """The standard schedule to show beside a design: as long in time with a protocol, and else in pulses."""
        if not self.problem.protocol:
            return standard_of_length(design.pulses, self.problem.te, self.problem.initial_mz)
        te = max(STANDARD_TE, self.playable.te_ms / 1e3) if self.playable else self.problem.te
        shortest = self.playable.tr_ms(1e3 * te) / 1e3 if self.playable else 0.0
        return standard_of_duration(self.scan(design).duration, self.protocol, te, shortest)

    def timeline(self, scan: Scan) -> Timeline:
        """A scan on the signal model, also one that the paper's model scores."""
        return scan.timeline or self.protocol.timeline(scan.schedule)

    def rounded(self, design: TimedSchedule) -> TimedSchedule:
        """The design as `schedule.csv` holds it: on the raster, and to a hundredth of a degree."""
        return self.bounds.rounded(design, _ANGLE_STEP, self.tr_step)

    def rf_power(self, timeline: Timeline) -> float:
        """The mean, as the square of a flip angle in radians for each second."""
        return (
            float(timeline.amplitude**2 @ timeline.energies)
            / self.protocol.blocks.pulse.energy
            / timeline.duration
        )

    @cached_property
    def reference_power(self) -> float:
        """The `rf_power` that a limit is relative to."""
        reference = self.problem.rf_power_reference or standard_schedule(SequenceProblem.pulses, STANDARD_TE)
        return self.rf_power(standard_protocol(self.protocol).timeline(reference))

    def _open_timings(self, protocol: ScanProtocol) -> tuple[IntArray, FloatArray]:
        """Which of the protocol's timings the design finds, and their ranges."""
        places, ranges, step = [], [], 4 * self.tr_step
        for index, each in enumerate(protocol.preparations if self.problem.protocol else ()):
            shortest_echo = math.ceil(protocol.blocks.shortest_echo_time / step - 1e-6) * step
            open_times = {"delay": protocol.shortest_delay(each)} if each.is_open else {}
            if each.kind == "t2" and not each.echo_time:
                open_times["echo_time"] = shortest_echo
            for name, shortest in open_times.items():
                low, high = getattr(self.problem, f"{name}_range")
                if high < shortest - _ROUND_OFF_S:
                    mend = f"preparation {index + 1} needs {1e3 * shortest:.5g} ms; raise it"
                    raise FieldError(f"{name}_range_ms", f"ends too early: {mend}")
                low = shortest + math.ceil(max(low - shortest, 0) / step - 1e-6) * step
                places.append(2 * index + (name == "echo_time"))
                ranges.append((low, max(low, high)))
        return np.array(places, np.int64), np.reshape(ranges, (-1, 2))

    def _bounds(self) -> ScheduleBounds:
        problem = self.problem
        pulses, flip, tr = problem.pulses, problem.flip_range, problem.tr_range
        duration, step = problem.max_duration or math.inf, problem.max_flip_step or math.inf
        if duration < pulses * tr[0] - _ROUND_OFF_S:
            least_s = f"{pulses} pulses of {1e3 * tr[0]:g} ms take {pulses * tr[0]:g} s"
            raise FieldError("max_duration_s", f"is too short: {least_s}; raise it, or lower pulses")
        if self.playable:
            flip, tr = self._playable_flips(self.playable), self._playable_trs(self.playable)
        bounds = ScheduleBounds(pulses, flip, problem.phase_range, tr, problem.echo_times, duration, step)
        if not (problem.protocol or problem.max_relative_rf_power):
            return bounds
        least = problem.constant(flip[0], tr[0])
        self._check_protocol(least)
        timeline = self.protocol.timeline(least)
        budgets = self._budgets(least, timeline)
        return replace(
            bounds, timings=self._timing_ranges, budgets=budgets, power=self._power(least, timeline)
        )

    def _check_protocol(self, least: Schedule) -> None:
        self.protocol.check(least)
        if self.playable:
            scanner = self.problem.scanner
            blocks = (block for each in self.protocol.preparations for block in self.protocol.blocks_of(each))
            peaks = [np.abs(block.shape.samples_hz).max() for block in blocks if isinstance(block, RfBlock)]
            b1 = max(peaks, default=0.0) / scanner.gamma
            check_peaks(scanner, "a preparation", "raise it, or leave the preparations out", b1=b1)

    def _playable_flips(self, limits: Playable) -> tuple[float, float]:
        low, high = self.problem.flip_range
        if degrees(low) > limits.flip_deg:
            self._unplayable(f"flip_range_deg begins above the {limits.flip_deg:g}° that its B1 allows")
            return low, high
        if degrees(high) > limits.flip_deg:
            self.warnings.append(f"The scanner's B1 allows {limits.flip_deg:g}°, so flip angles end there.")
        return low, min(high, math.radians(limits.flip_deg))

    def _playable_trs(self, limits: Playable) -> tuple[float, float]:
        problem, step_ms = self.problem, 1e3 * self.tr_step
        low, high, te_ms, later_ms = map(
            milliseconds, (*problem.tr_range, problem.te, problem.te + problem.te_step)
        )
        if not limits.timed:
            self.warnings.append(
                "Your trajectory has no timing, so nothing checks that it fits the TRs. "
                "Add field_of_view_mm and dwell_us."
            )
        elif te_ms < limits.te_ms - 1e-9 or off_raster(np.array([te_ms, later_ms]), step_ms).any():
            self._unplayable(f"its TEs are multiples of {step_ms:g} ms from {limits.te_ms:g} ms on")
        needed = limits.tr_ms(later_ms) if limits.timed else low
        least = round(math.ceil(max(low, needed) / step_ms - 1e-6) * step_ms, 9)
        plays = self.protocol.shots + self.protocol.dummies
        if least > high or plays * problem.pulses * least > 1e3 * (problem.max_duration or math.inf) + 1e-6:
            self._unplayable(f"tr_range_ms and max_duration_s leave no room for TRs of {least:g} ms")
            return problem.tr_range
        if low < needed:
            self.warnings.append(f"The scanner needs {least:g} ms for a TR, so the TRs begin there.")
        return least / 1000, max(least, round(math.floor(high / step_ms + 1e-6) * step_ms, 9)) / 1000

    def _unplayable(self, reason: str) -> None:
        self.warnings.append(f"The design keeps your limits, but this scanner may not play it: {reason}.")

    def _budgets(self, least: Schedule, timeline: Timeline) -> tuple[TimeBudget, ...]:
        """What lengthens the scan, and then what must fit into each heartbeat."""
        protocol, limit = self.protocol, self.problem.max_duration or math.inf
        room = (limit - timeline.duration) / (protocol.shots + protocol.dummies)
        if room < -_ROUND_OFF_S:
            plain = standard_protocol(protocol).timeline(least).duration
            if timeline.duration > plain + _ROUND_OFF_S:
                least_s = f"the shortest TRs and preparations take {timeline.duration:.5g} s"
                raise FieldError("max_duration_s", f"is too short: {least_s}; raise it, or lower pulses")
            self.warnings.append(
                f"The TRs fill max_duration_s, so the inversion adds {-1e3 * room:.3g} ms to it."
            )
        starts, interludes = protocol.beat_starts(least.pulses), protocol.interludes(least)
        before = np.array([protocol.preparations[place // 2].before for place in self.free_timings], np.int64)
        beats = []
        for first, following in itertools.pairwise(starts):
            rest, inside = interludes[following][0], (first < before) & (before <= following)
            assert isinstance(rest, Pause)
            beats.append(
                TimeBudget(slice(first, following), np.flatnonzero(inside).tolist(), max(rest.duration, 0.0))
            )
        if protocol.beat_pulses:
            room = min(room, protocol.beat_period - float(least.tr[starts[-1] :].sum()))
        outside = np.flatnonzero((before == 0) | (before > starts[-1])).tolist()
        return TimeBudget(slice(starts[-1], None), outside, max(room, 0.0)), *beats

    def _power(self, least: Schedule, timeline: Timeline) -> PowerLimit | None:
        """The tighter of the two limits."""
        limits, lowest, taken = [], self.rf_power(timeline), "the preparations and the least flip angles take"
        if (relative := self.problem.max_relative_rf_power) is not None:
            limits.append(relative * self.reference_power)
            if limits[-1] < _POWER_HEADROOM * lowest:
                raise FieldError(
                    "max_relative_rf_power",
                    f"is too low: {taken} {lowest / self.reference_power:.3g}; raise it",
                )
        if (rms := self.problem.max_b1_rms) is not None:
            blocks = self.protocol.blocks
            limits.append((rms * blocks.hardware.gamma) ** 2 / blocks.pulse.energy)
            if limits[-1] < _POWER_HEADROOM * lowest:
                least_ut = 1e6 * timeline.rms_hz / blocks.hardware.gamma
                raise FieldError("max_b1_rms_ut", f"is too low: {taken} {least_ut:.3g} µT; raise it")
        shot = timeline.duration / (self.protocol.shots + self.protocol.dummies)
        fixed = lowest * shot - float(np.sum(least.flip**2))
        return PowerLimit(min(limits), fixed, shot) if limits else None
