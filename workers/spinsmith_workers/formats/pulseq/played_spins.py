"""A Pulseq file as its spins meet it: the pulses, the echoes and the gradients between them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from spinsmith_kernels.mrf.scan.readouts import Modulation
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.scan.timeline import RfShape, Timeline, TimelineBuilder, varies
from spinsmith_workers.formats.pulseq.events import Adc, FileBlock, Rf
from spinsmith_workers.formats.pulseq.excited_slice import ExcitedSlice, field, held, shape_key, sweep
from spinsmith_workers.formats.pulseq.readouts import SortedReadouts

_STEP_S = 10e-6
"""Pulses are averaged over steps of the usual gradient raster, in which no spin of a slice turns far."""
_SAME_SHAPE = 1e-4
"""Of the peak. Pulses that a file stores apart often differ by its rounding alone."""
SAME_K_PER_M = 0.05
"""Arms that start this near each other are one: 1.5% of a k-space step at a field of view of 300 mm."""
NEAR_CENTRE_PER_M = 0.5
"""The echo is the first sample this near to the nearest, so that a rewound spiral's is not at its end."""
_FORGOTTEN_S = 5.0
"""Other slices' pulses that lie so long before a slice's first frame leave under 1% of its Mz saturated in tissue."""
_RECEIVER_FIT_RAD = 0.05
"""What a shift may leave of the receiver's phase; an offset of 10 Hz leaves more in a spiral of 3 ms."""


@dataclass(frozen=True, eq=False)
class PlayedSpins(ABC):
    """Blocks of these `lengths`. Moments are in cycles per metre along `slice.axes`, counted from the start.

    `PlayedScan` adds the trajectory of a slice, and `PlayedVolume` that of a volume.
    """

    blocks: list[FileBlock]
    lengths: FloatArray
    sorted: SortedReadouts
    slice: ExcitedSlice
    larmor_mhz: float
    others: IntArray
    """The places of the pulses that excite other slices."""

    @cached_property
    def starts(self) -> FloatArray:
        """Of each block, and the end of the last."""
        return np.append(0, np.cumsum(self.lengths))

    @cached_property
    def moments(self) -> FloatArray:
        """At each of `starts`."""
        moments = np.cumsum([np.zeros(3), *(block.moment for block in self.blocks)], axis=0)
        return np.asarray(moments @ self.slice.axes.T)

    @cached_property
    def pulses(self) -> IntArray:
        """The places of all blocks that play RF, but for the `others`."""
        playing = [bool(b.rf and b.rf.amplitude and b.rf.envelope.values.any()) for b in self.blocks]
        return np.setdiff1d(np.flatnonzero(playing), self.others)

    @cached_property
    def fresh(self) -> BoolArray:
        """Which frames are the first after their pulse. The others are later echoes, or had a flip of zero."""
        return np.asarray(np.diff(self.sorted.pulses, prepend=-1) > 0)

    @cached_property
    def pulse_times(self) -> FloatArray:
        """The centre of each frame's pulse."""
        rfs = self._rfs(self.sorted.pulses)
        return np.asarray(self.starts[self.sorted.pulses] + [rf.delay + rf.centre for rf in rfs])

    @cached_property
    def pulse_moments(self) -> FloatArray:
        """At the peak of each frame's pulse, which is where its slice is in phase whatever centre is stated.

        Under a gradient that varies the RF may be flat, so there it is the mean moment that the RF meets.
        """
        within: dict[Hashable, FloatArray] = {}
        keys = [shape_key(self.blocks[at]) for at in self.sorted.pulses]
        for key, at, rf in zip(keys, self.sorted.pulses, self._rfs(self.sorted.pulses), strict=True):
            if key not in within:
                within[key] = self.blocks[at].moments(np.array([rf.delay + rf.envelope.peak_time]))[0]
                within[key] = within[key] + self._past_peak(at, within[key]) * self.slice.normal
        turned = np.array([within[key] for key in keys]) @ self.slice.axes.T
        return np.asarray(self.moments[self.sorted.pulses] + turned)

    @cached_property
    def flips(self) -> ComplexArray:
        """By how much, and about which axis, each frame's pulse tips the middle of the slice at small angles."""
        pulses = [self._pulse(at) for at in self.sorted.pulses]
        sums = {shape: shape.samples_hz.sum() * shape.dt for shape in {pulse[0] for pulse in pulses}}
        return np.array(
            [2 * np.pi * sums[shape] * size * np.exp(1j * phase) for shape, size, phase in pulses]
        )

    @cached_property
    def trs(self) -> tuple[IntArray, FloatArray]:
        """The frames whose pulse is followed by the next frame's with no other, and the moments between the two."""
        first = np.flatnonzero(self.fresh)
        first = first[np.append(np.diff(np.searchsorted(self.pulses, self.sorted.pulses[first])) == 1, False)]
        following = np.searchsorted(self.sorted.pulses, self.sorted.pulses[first], "right")
        kept = following - first == np.min(following - first, initial=len(self.fresh))
        return first[kept], (self.pulse_moments[following] - self.pulse_moments[first])[kept]

    @property
    @abstractmethod
    def echo(self) -> int:
        """The sample of each readout at which the signal is taken."""

    @property
    @abstractmethod
    def pixel(self) -> float:
        """The side of the voxels that the trajectory resolves, in metres."""

    @property
    @abstractmethod
    def _means(self) -> FloatArray:
        """Each frame's mean moment over its samples, from the start of its block, as (frames, 3)."""

    @property
    @abstractmethod
    def _at_echoes(self) -> FloatArray:
        """The same at its echo."""

    @property
    @abstractmethod
    def _encoded(self) -> FloatArray:
        """The k of each frame's echo."""

    @abstractmethod
    def _ways(self) -> tuple[list[Adc], FloatArray]:
        """Some readouts that stand for all: their events, and their k (readouts, samples, 3)."""

    @cached_property
    def spoilers(self) -> FloatArray:
        """How many spoilers lie between each frame and its pulse. After one, as at a flip of zero, it is empty."""
        if np.linalg.norm(self.spoiler) < NEAR_CENTRE_PER_M:
            return np.zeros(len(self.fresh))
        since = self.moments[self.sorted.frames] + self._means - self.pulse_moments
        passed = np.round(since @ self.spoiler / (self.spoiler @ self.spoiler))
        return np.where(self.fresh, 0, np.maximum(passed, 0))

    @cached_property
    def spoiler(self) -> FloatArray:
        """The moment of a usual TR."""
        return np.asarray(np.median(self.trs[1], axis=0)) if len(self.trs[1]) else np.zeros(3)

    @cached_property
    def sample_times(self) -> FloatArray:
        """Of each frame's echo."""
        within = [adc.delay + (self.echo + 0.5) * adc.dwell for adc in self._adcs]
        return np.asarray(self.starts[self.sorted.frames] + within)

    @cached_property
    def sample_moments(self) -> FloatArray:
        """At each frame's echo, less what encodes the image there."""
        return np.asarray(self.moments[self.sorted.frames] + self._at_echoes - self._encoded)

    @cached_property
    def receiver(self) -> tuple[FloatArray, bool]:
        """The receiver's phase at each echo, and whether its course through the readouts is explained.

        A phase that follows k moves the field of view. It belongs to the image, so it is taken out. The phases that
        an ADC event lists for its samples count here only as a part of such a shift. Any others come off the data.
        """
        adcs = self._adcs
        for listed in True, False:
            courses = {adc: self._offsets(adc) + listed * _listed_phases(adc) for adc in set(adcs)}
            phases = np.array([courses[adc][self.echo] for adc in adcs])
            if (shift := self._shift(courses)) is not None:
                return phases - self._encoded @ shift, True
        return phases, False

    @cached_property
    def modulation(self) -> Modulation | None:
        """The phases that the frames' ADC events list for their samples, if any do."""
        listed = {adc: _listed_phases(adc) for adc in dict.fromkeys(self._adcs)}
        if not any(phases.any() for phases in listed.values()):
            return None
        rows = {adc: row for row, adc in enumerate(listed)}
        row = np.array([rows[adc] for adc in self._adcs])
        return Modulation(np.array([*listed.values()], np.float32), row, self._shift(listed) is not None)

    @cached_property
    def schedule(self) -> Schedule:
        """A pulse for each frame, of no flip where the frame has none of its own. TRs include any preparations."""
        own = np.maximum.accumulate(np.where(self.fresh, np.arange(len(self.fresh)), 0))
        te = (self.sample_times - self.pulse_times)[own]
        tr = np.diff(self.sample_times - te)
        phase = np.round(np.angle(self.flips * self.flips[0].conj()), 4) + 0.0
        return Schedule(np.abs(self.flips) * self.fresh, phase, np.append(tr, tr[-1]), te)

    @property
    def echo_times(self) -> FloatArray:
        """From each frame's pulse. An empty frame keeps the schedule's."""
        return np.where(self.spoilers > 0, self.schedule.te, self.sample_times - self.pulse_times)

    def timeline(self, thickness: float) -> Timeline:
        """The pulses and echoes, in the frame that turns with the spins in the middle of the slice."""
        builder, now, reached = TimelineBuilder(), 0.0, np.zeros(3)
        frames = self.sorted.frames
        phases = (
            self.receiver[0] + 2 * np.pi * self.slice.centre * (self.sample_moments + self._encoded)[:, 2]
        )
        events = sorted([(at, -1) for at in self._felt] + [(at, frame) for frame, at in enumerate(frames)])
        forgotten = self.starts[np.setdiff1d(self.others, self._felt)]
        for at, frame in events:
            if frame < 0:
                shape, amplitude, phase = self._pulse(at)
                time, moment = self._pulse_start(at)
                # The spoilers of forgotten pulses go with them, or the slab would need spins for their whole moment.
                reached = moment if np.ptp(np.searchsorted(forgotten, [now, time])) else reached
                builder.wait(max(time - now, 0), moment - reached)
                builder.pulse(shape, amplitude, phase)
                now, reached = time + shape.duration, moment + shape.gradient_hz_per_m.sum(axis=0) * shape.dt
            else:
                time, moment = self.sample_times[frame], self.sample_moments[frame]
                builder.wait(max(time - now, 0), moment - reached)
                builder.sample(phases[frame])
                now, reached = time, moment
        builder.wait(
            max(self.starts[-1] - now, 0), 0 * reached if len(self.others) else self.moments[-1] - reached
        )
        return builder.build((self.pixel, self.pixel, thickness))

    def moments_at(self, times: FloatArray) -> FloatArray:
        """(times, 3)."""
        places = np.minimum(np.searchsorted(self.starts, times, "right") - 1, len(self.blocks) - 1)
        found = self.moments[places]
        for at in np.unique(places):
            found[places == at] += (
                self.blocks[at].moments(times[places == at] - self.starts[at]) @ self.slice.axes.T
            )
        return found

    @cached_property
    def _felt(self) -> IntArray:
        """The pulses that act on the slice's frames. Other slices' pulses saturate its edges and its bound pool."""
        if not len(self.others):
            return self.pulses
        first, last = self.sorted.frames[[0, -1]]
        recent = self.others[self.starts[self.others] > self.starts[first] - _FORGOTTEN_S]
        found = np.union1d(self.pulses, recent)
        return np.asarray(found[found <= last])

    @cached_property
    def _adcs(self) -> list[Adc]:
        return [adc for at in self.sorted.frames if (adc := self.blocks[at].adc)]

    def _past_peak(self, at: int, peak: FloatArray) -> float:
        """How far the mean moment along the slice lies past that of the `peak`, if the pulse's gradient varies."""
        block = self.blocks[at]
        if not self.slice.thickness or not varies(np.diff(sweep(block) @ self.slice.normal)):
            return 0.0
        shape, before, _ = self._shapes[shape_key(block)]
        areas = shape.gradient_hz_per_m[:, 2] * shape.dt
        mean = shape.samples_hz @ (np.cumsum(areas) - areas / 2) / (shape.samples_hz.sum() or 1)
        return float(before[2] + mean.real - peak @ self.slice.normal)

    def _rfs(self, places: IntArray) -> list[Rf]:
        return [rf for at in places if (rf := self.blocks[at].rf)]

    def _offsets(self, adc: Adc) -> FloatArray:
        """The phase of each sample by the receiver's offsets of phase and frequency."""
        frequency = adc.frequency + adc.frequency_ppm * self.larmor_mhz
        phase = adc.phase + adc.phase_rad_per_mhz * self.larmor_mhz
        return np.asarray(phase + 2 * np.pi * frequency * (adc.times - adc.delay))

    def _shift(self, courses: dict[Adc, FloatArray]) -> FloatArray | None:
        """In radians for a cycle per metre along each axis: how these phases follow k. None if they do not."""
        if not any(np.ptp(course) for course in courses.values()):
            return np.zeros(3)
        adcs, k = self._ways()
        turned = np.array([courses[adc] - courses[adc][self.echo] for adc in adcs]).ravel()
        steps = (k - k[:, [self.echo]]).reshape(-1, 3)
        shift = np.linalg.lstsq(steps, turned)[0]
        return None if np.std(steps @ shift - turned) > _RECEIVER_FIT_RAD else np.asarray(shift)

    def _pulse_start(self, at: int) -> tuple[float, FloatArray]:
        block = self.blocks[at]
        assert block.rf is not None
        return self.starts[at] + block.rf.delay, self.moments[at] + self._shapes[shape_key(block)][1]

    def _pulse(self, at: int) -> tuple[RfShape, float, float]:
        """A block's shape, amplitude and phase."""
        rf = self.blocks[at].rf
        assert rf is not None
        shape, _, scale = self._shapes[shape_key(self.blocks[at])]
        phase = rf.offset_rad(self.larmor_mhz) + np.angle(scale)
        return (
            shape,
            rf.amplitude * abs(scale),
            phase + 2 * np.pi * self.slice.centre * self._pulse_start(at)[1][2],
        )

    @cached_property
    def _shapes(self) -> dict[Hashable, tuple[RfShape, FloatArray, complex]]:
        """By `shape_key`: a shape whose peak is 1 Hz, the moment in its block before it, and the factor on it."""
        found: dict[Hashable, tuple[RfShape, FloatArray, complex]] = {}
        distinct: dict[float, list[RfShape]] = {}
        for block in (self.blocks[at] for at in self._felt):
            if (key := shape_key(block)) not in found:
                shape, before, scale = self._averaged(block)
                alike = distinct.setdefault(shape.duration, [])
                same = next((other for other in alike if _same(shape, other)), shape)
                if same is shape:
                    alike.append(shape)
                found[key] = same, before, scale
        return found

    def _averaged(self, block: FileBlock) -> tuple[RfShape, FloatArray, complex]:
        rf, axes = block.rf, self.slice.axes
        assert rf is not None
        values = field(block, self.larmor_mhz) * np.exp(
            2j * np.pi * self.slice.centre * sweep(block) @ axes[2]
        )
        values = values * held(block, self.slice, self.larmor_mhz)
        count = min(max(round(rf.envelope.duration / _STEP_S), 1), len(values))
        edges, dt = np.linspace(0, len(values), count + 1), rf.envelope.duration / count
        sums = np.interp(edges, np.arange(len(values) + 1), np.append(0, np.cumsum(values)))
        samples = np.diff(sums) * count / len(values)
        peak = complex(samples[np.argmax(np.abs(samples) >= (1 - _SAME_SHAPE) * np.abs(samples).max())]) or 1
        moments = block.moments(rf.delay + edges * rf.envelope.raster) @ axes.T
        gradient = np.diff(moments, axis=0) / dt * [0, 0, 1]
        if np.ptp(moments[:, 2]) < SAME_K_PER_M:
            gradient[:] = 0
        return RfShape(samples / peak, dt, gradient), moments[0], peak


def _listed_phases(adc: Adc) -> FloatArray:
    return np.zeros(adc.samples) if adc.modulation is None else np.unwrap(adc.modulation)


def _same(first: RfShape, second: RfShape) -> bool:
    pairs = (first.samples_hz, second.samples_hz), (first.gradient_hz_per_m, second.gradient_hz_per_m)
    return all(a.shape == b.shape and np.abs(a - b).max() <= _SAME_SHAPE * np.abs(a).max() for a, b in pairs)
