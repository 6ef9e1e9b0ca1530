"""From a resolved spec to the limits of its search, in SI units."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf import Schedule
from spinsmith_kernels.mrf.design.bounds import Design, PowerLimit, ScheduleBounds, TimeBudget
from spinsmith_kernels.mrf.signal.blocks import Pause, RfBlock
from spinsmith_kernels.mrf.signal.protocol import Protocol
from spinsmith_kernels.mrf.signal.timeline import Timeline
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.assessment.scans import (
    STANDARD_TE,
    Scan,
    standard_of_duration,
    standard_of_length,
    standard_protocol,
)
from spinsmith_workers.kinds.mrf.design.fields import DesignFields
from spinsmith_workers.kinds.mrf.design.playable import Playable, playable
from spinsmith_workers.kinds.mrf.sections.protocol import ExcitationSpec, ProtocolSpec, opening
from spinsmith_workers.kinds.mrf.sections.readout import exported_protocol
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.sections.pulseq import off_raster

_ANGLE_STEP, _PAPER_TR_STEP = math.radians(0.01), 10e-6
_ROUND_OFF_S = 1e-9
_POWER_HEADROOM = 1.01
"""A limit that the least flip angles would just meet leaves nothing to design."""


class Plan:
    """The protocol, the bounds, and the `warnings` of where the user's limits overrule the scanner's."""

    def __init__(self, spec: DesignFields) -> None:
        self.spec, self.warnings = spec, list[str]()
        ideal = ProtocolSpec(excitation=ExcitationSpec(shape="ideal"))
        self.stated = spec.protocol or ideal.filled(opening(spec.model.initial_mz, ideal=True))
        self.playable = playable(spec) if spec.preset == "scanner" else None
        self.tr_step = spec.scanner.gradients.raster if self.playable else _PAPER_TR_STEP
        self.te = spec.model.te_ms / 1000
        built = (
            exported_protocol(self.stated, spec.scanner) if self.playable else self.stated.build(spec.scanner)
        )
        self.free_timings, self._timing_ranges = self._open_timings(built)
        self.protocol = built.with_timings(built.timings_with(self.free_timings, self._timing_ranges[:, 0]))
        """With each open time at its least."""
        self.bounds = self._bounds()

    def protocol_of(self, design: Design) -> Protocol:
        """The protocol with a design's times."""
        return self.protocol.with_timings(self.protocol.timings_with(self.free_timings, design.timings))

    def stated_for(self, design: Design) -> ProtocolSpec:
        """The same as a section, for a result."""
        rows = np.round(1e3 * self.protocol_of(design).timings, 9).tolist()
        preparations = [
            each.model_copy(update={"delay_ms": delay, "echo_time_ms": echo_time or None})
            for each, (delay, echo_time) in zip(self.stated.preparations or (), rows, strict=True)
        ]
        return self.stated.model_copy(update={"preparations": preparations})

    def scan(self, design: Design) -> Scan:
        """How a design is played when it is scored."""
        timeline = self.protocol_of(design).timeline(design) if self.spec.protocol else None
        return Scan(design, timeline, self.spec.model.initial_mz)

    def standard(self, design: Design) -> Scan:
        """The standard schedule to show beside a design: as long in time with a protocol, and else in pulses."""
        model = self.spec.model
        if not self.spec.protocol:
            return standard_of_length(design.pulses, model.te_ms, model.initial_mz)
        te = max(STANDARD_TE, self.playable.te_ms / 1e3) if self.playable else self.te
        shortest = self.playable.tr_ms(1e3 * te) / 1e3 if self.playable else 0.0
        return standard_of_duration(self.scan(design).duration, self.protocol, te, shortest)

    def timeline(self, scan: Scan) -> Timeline:
        """A scan on the signal model, also one that the paper's model scores."""
        return scan.timeline or self.protocol.timeline(scan.schedule)

    def rounded(self, design: Design) -> Design:
        """As it is written."""
        return self.bounds.rounded(design, _ANGLE_STEP, self.tr_step)

    def rf_power(self, timeline: Timeline) -> float:
        """The mean, as the square of a flip angle in radians for each second."""
        return (
            float(timeline.amplitude**2 @ timeline.energies)
            / self.protocol.blocks.sinc.energy
            / timeline.duration
        )

    @cached_property
    def reference_power(self) -> float:
        """The `rf_power` that a limit is relative to."""
        reference = (self.spec.rf_power_reference or ScheduleSpec()).build(1e3 * STANDARD_TE)
        return self.rf_power(standard_protocol(self.protocol).timeline(reference))

    def _open_timings(self, protocol: Protocol) -> tuple[IntArray, FloatArray]:
        """Which of the protocol's timings the design finds, and their ranges."""
        places, ranges, step = [], [], 4 * self.tr_step
        stated = self.spec.protocol.preparations or [] if self.spec.protocol else []
        for index, (given, built) in enumerate(zip(stated, protocol.preparations, strict=False)):
            shortest_echo = math.ceil(protocol.blocks.shortest_echo_time / step - 1e-6) * step
            open_times = {"delay": protocol.shortest_delay(built)} if given.delay_ms is None else {}
            if given.kind == "t2" and given.echo_time_ms is None:
                open_times["echo_time"] = shortest_echo
            for name, shortest in open_times.items():
                low, high = np.divide(getattr(self.spec, f"{name}_range_ms"), 1e3)
                if high < shortest - _ROUND_OFF_S:
                    mend = f"preparation {index + 1} needs {1e3 * shortest:.5g} ms; raise it"
                    raise FieldError(f"{name}_range_ms", f"ends too early: {mend}")
                low = shortest + math.ceil(max(low - shortest, 0) / step - 1e-6) * step
                places.append(2 * index + (name == "echo_time"))
                ranges.append((low, max(low, high)))
        return np.array(places, np.int64), np.reshape(ranges, (-1, 2))

    def _bounds(self) -> ScheduleBounds:
        spec = self.spec
        flip_deg, tr_ms = spec.flip_range_deg, spec.tr_range_ms
        if self.playable:
            flip_deg, tr_ms = self._playable_flips(self.playable), self._playable_trs(self.playable)
        flip, phase = (tuple(np.deg2rad(pair).tolist()) for pair in (flip_deg, spec.phase_range_deg))
        tr = tr_ms[0] / 1000, tr_ms[1] / 1000
        step = math.radians(spec.max_flip_step_deg or math.inf)
        bounds = ScheduleBounds(spec.pulses, flip, phase, tr, self.te, spec.max_duration_s or np.inf, step)
        if not (spec.protocol or spec.max_relative_rf_power):
            return bounds
        least = self._constant(flip[0], tr[0])
        self._check_protocol(least)
        timeline = self.protocol.timeline(least)
        budgets = self._budgets(least, timeline)
        return replace(
            bounds, timings=self._timing_ranges, budgets=budgets, power=self._power(least, timeline)
        )

    def _constant(self, flip: float, tr: float) -> Schedule:
        return Schedule(*np.outer([flip, 0.0, tr, self.te], np.ones(self.spec.pulses)))

    def _check_protocol(self, least: Schedule) -> None:
        self.stated_for(Design(least.flip, least.phase, least.tr, least.te, self._timing_ranges[:, 0])).check(
            self.spec.scanner, least
        )
        if self.playable:
            blocks = (block for each in self.protocol.preparations for block in self.protocol.blocks_of(each))
            peaks = [np.abs(block.shape.samples_hz).max() for block in blocks if isinstance(block, RfBlock)]
            b1 = max(peaks, default=0.0) / self.spec.scanner.gamma
            self.spec.scanner.check("a preparation", "raise it, or leave the preparations out", b1=b1)

    def _playable_flips(self, limits: Playable) -> tuple[float, float]:
        low, high = self.spec.flip_range_deg
        if low > limits.flip_deg:
            self._unplayable(f"flip_range_deg begins above the {limits.flip_deg:g}° that its B1 allows")
            return low, high
        if high > limits.flip_deg:
            self.warnings.append(f"The scanner's B1 allows {limits.flip_deg:g}°, so flip angles end there.")
        return low, min(high, limits.flip_deg)

    def _playable_trs(self, limits: Playable) -> tuple[float, float]:
        spec, (low, high), step_ms = self.spec, self.spec.tr_range_ms, 1e3 * self.tr_step
        if not limits.timed:
            self.warnings.append(
                "Your trajectory has no timing, so nothing checks that it fits the TRs. "
                "Add field_of_view_mm and dwell_us."
            )
        elif spec.model.te_ms < limits.te_ms - 1e-9 or off_raster(spec.model.te_ms, step_ms):
            self._unplayable(f"its TEs are multiples of {step_ms:g} ms from {limits.te_ms:g} ms on")
        needed = limits.tr_ms(spec.model.te_ms) if limits.timed else low
        least = round(math.ceil(max(low, needed) / step_ms - 1e-6) * step_ms, 9)
        plays = self.protocol.shots + self.protocol.dummies
        if least > high or plays * spec.pulses * least > 1e3 * (spec.max_duration_s or math.inf) + 1e-6:
            self._unplayable(f"tr_range_ms and max_duration_s leave no room for TRs of {least:g} ms")
            return low, high
        if low < needed:
            self.warnings.append(f"The scanner needs {least:g} ms for a TR, so the TRs begin there.")
        return least, max(least, round(math.floor(high / step_ms + 1e-6) * step_ms, 9))

    def _unplayable(self, reason: str) -> None:
        self.warnings.append(f"The design keeps your limits, but this scanner may not play it: {reason}.")

    def _budgets(self, least: Schedule, timeline: Timeline) -> tuple[TimeBudget, ...]:
        """What lengthens the scan, and then what must fit into each heartbeat."""
        protocol, limit = self.protocol, self.spec.max_duration_s or math.inf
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
        if (relative := self.spec.max_relative_rf_power) is None:
            return None
        lowest = self.rf_power(timeline)
        if relative * self.reference_power < _POWER_HEADROOM * lowest:
            taken = f"the preparations and the least flip angles take {lowest / self.reference_power:.3g}"
            raise FieldError("max_relative_rf_power", f"is too low: {taken}; raise it")
        shot = timeline.duration / (self.protocol.shots + self.protocol.dummies)
        return PowerLimit(relative * self.reference_power, lowest * shot - float(np.sum(least.flip**2)), shot)
