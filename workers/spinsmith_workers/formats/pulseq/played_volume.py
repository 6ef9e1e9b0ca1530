"""A Pulseq file as the scan of a volume: what its spins meet, and its arms with the turn of each readout."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.scan.course import LEAD_OUT_S
from spinsmith_kernels.mrf.scan.turned_arms import TurnedArms
from spinsmith_workers.formats.pulseq.events import REFOCUSING_RAD, Adc
from spinsmith_workers.formats.pulseq.played_spins import NEAR_CENTRE_PER_M, PlayedSpins
from spinsmith_workers.formats.pulseq.readouts import waveform_key

_SOME_READOUTS = 256
"""So many, spread over the scan, stand for all."""
_LEAST_STEPS = 2.5
"""A volume's readouts span at least so many steps of k-space along each direction. Four partitions span three."""


@dataclass(frozen=True, eq=False)
class PlayedVolume(PlayedSpins):
    """Any file can be taken as one, until it is known whether it `fills` a volume."""

    def fills(self, depth: float) -> bool:
        """Whether its readouts differ along all three axes, by enough to resolve an object so many metres deep."""
        # The slice of an inversion need not be rephased, so its frame would pass for another partition.
        frames = np.flatnonzero(self.fresh & (np.abs(self.flips) < REFOCUSING_RAD))
        if len(frames) < 2:
            return False
        frames, waveform = frames[_spread(len(frames))], self._waveforms[1]
        deep = [self._paths[waveform[at]] @ self._turns[at, 2] + self._starts[at, 2] for at in frames]
        # A spoiler that overlaps a slice's readouts leaves the plane too, but in all of them alike.
        if np.ptp(deep, axis=0).max() * depth < _LEAST_STEPS:
            return False
        k = self._k(frames, self._starts)
        places = (k - k.mean(axis=(0, 1))).reshape(-1, 3)
        return bool(
            np.ptp(places @ np.linalg.eigh(places.T @ places)[1], axis=0).min() * depth >= _LEAST_STEPS
        )

    @cached_property
    def arms(self) -> TurnedArms:
        """The trajectory."""
        (firsts, arm), adc = self._waveforms, self._adcs[0]
        before = math.ceil(max(each.delay for each in set(self._adcs)) / adc.dwell) + 1
        steps = adc.dwell * np.arange(-before, adc.samples + math.ceil(LEAD_OUT_S / adc.dwell))
        courses = np.empty((len(firsts), len(steps), 3), np.float32)
        for course, frame in zip(courses, firsts, strict=True):
            block = self.blocks[self.sorted.frames[frame]]
            course[:] = block.unturned_moments(self._adcs[frame].times[0] + steps)
        return TurnedArms(
            courses, adc.dwell, before + np.arange(adc.samples), arm, self._turns, self._offsets_of_k
        )

    @cached_property
    def echo(self) -> int:
        distance = np.linalg.norm(self._some[1], axis=2).mean(axis=0)
        # Far partitions hardly come nearer, so the margin is that of a readout through the centre.
        distance = np.sqrt(distance**2 - distance.min() ** 2)
        return int(np.argmax(distance <= NEAR_CENTRE_PER_M))

    @cached_property
    def pixel(self) -> float:
        return 0.5 / float(self.arms.reach.max())

    @cached_property
    def _waveforms(self) -> tuple[IntArray, IntArray]:
        """The first frame that plays each distinct waveform, and each frame's waveform."""
        first: dict[object, int] = {}
        own = [first.setdefault(waveform_key(self.blocks[at]), n) for n, at in enumerate(self.sorted.frames)]
        firsts, which = np.unique(own, return_inverse=True)
        return firsts, which

    @cached_property
    def _paths(self) -> list[FloatArray]:
        return [
            self.sorted.paths[waveform_key(self.blocks[at])] for at in self.sorted.frames[self._waveforms[0]]
        ]

    @cached_property
    def _turns(self) -> FloatArray:
        turns = [self.blocks[at].turned(np.eye(3)).T for at in self.sorted.frames]
        return np.asarray(self.slice.axes @ np.array(turns))

    @cached_property
    def _starts(self) -> FloatArray:
        """From each frame's pulse to the start of its block."""
        return self.moments[self.sorted.frames] - self.pulse_moments

    @cached_property
    def _offsets_of_k(self) -> FloatArray:
        return self._starts - self.spoilers[:, None] * self.spoiler

    @cached_property
    def _some(self) -> tuple[IntArray, FloatArray]:
        frames = _spread(len(self.fresh))
        return frames, self._k(frames, self._offsets_of_k)

    @property
    def _means(self) -> FloatArray:
        return self._turned([path.mean(axis=0) for path in self._paths])

    @cached_property
    def _at_echoes(self) -> FloatArray:
        return self._turned([path[self.echo] for path in self._paths])

    @cached_property
    def _encoded(self) -> FloatArray:
        return self._offsets_of_k + self._at_echoes

    def _ways(self) -> tuple[list[Adc], FloatArray]:
        return [self._adcs[frame] for frame in self._some[0]], self._some[1]

    def _turned(self, vectors: list[FloatArray]) -> FloatArray:
        """A vector of each waveform, as each frame plays it."""
        return np.asarray(np.matvec(self._turns, np.array(vectors)[self._waveforms[1]]))

    def _k(self, frames: IntArray, offsets: FloatArray) -> FloatArray:
        paths = np.array([self._paths[number] for number in self._waveforms[1][frames]])
        return np.asarray(paths @ self._turns[frames].mT + offsets[frames, None])


def _spread(count: int) -> IntArray:
    """Some of so many, which keep step with no order of the partitions."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_SOME_READOUTS])
