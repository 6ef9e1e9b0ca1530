"""A Pulseq file as the scan of one slice: what its spins meet, and its trajectory in the plane."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from spinsmith_kernels.mrf.scan.course import LEAD_IN_S, LEAD_OUT_S, Course
from spinsmith_kernels.mrf.scan.readouts import resolution
from spinsmith_workers.formats.pulseq.events import Adc
from spinsmith_workers.formats.pulseq.played_spins import NEAR_CENTRE_PER_M, SAME_K_PER_M, PlayedSpins
from spinsmith_workers.formats.pulseq.readouts import MAX_TRAJECTORY_SAMPLES, arm_key, too_many_samples


@dataclass(frozen=True, eq=False)
class PlayedScan(PlayedSpins):
    """k is complex, with its real part along the image's first axis."""

    @cached_property
    def paths(self) -> tuple[FloatArray, IntArray]:
        """The distinct moments (paths, samples, 3) from the start of a frame's block, and each frame's path."""
        keys = [arm_key(self.blocks[at]) for at in self.sorted.frames]
        blocks = {key: self.blocks[at] for key, at in zip(keys, self.sorted.frames, strict=True)}
        if len(blocks) * self._adcs[0].samples > MAX_TRAJECTORY_SAMPLES:
            raise too_many_samples()
        numbers = {key: number for number, key in enumerate(blocks)}
        paths = np.array([self.sorted.path(block) for block in blocks.values()]) @ self.slice.axes.T
        return paths, np.array([numbers[key] for key in keys])

    @cached_property
    def arms(self) -> tuple[ComplexArray, IntArray]:
        """The distinct arms (arms, samples) in cycles per metre, and each frame's arm."""
        paths, path = self.paths
        offsets = _in_plane(self.moments[self.sorted.frames] - self.pulse_moments)
        offsets -= self.spoilers * _in_plane(self.spoiler)
        first = _first_alike(path, offsets, self.spoilers > 0)
        starts = np.sort(np.unique(first, return_index=True)[1])
        if len(starts) * paths.shape[1] > MAX_TRAJECTORY_SAMPLES:
            raise too_many_samples()
        numbers = np.empty(len(path), np.int64)
        numbers[first[starts]] = np.arange(len(starts))
        return _in_plane(paths[path[starts]]) + offsets[first[starts], None], numbers[first]

    @cached_property
    def echo(self) -> int:
        k, arm = self.arms
        distance = np.bincount(arm) @ np.abs(k) / len(arm)
        return int(np.argmax(distance <= distance.min() + NEAR_CENTRE_PER_M))

    @cached_property
    def course(self) -> Course:
        """The arms, with what leads into each from its pulse and out of it."""
        (k, arm), adc = self.arms, self._adcs[0]
        before, after = (math.ceil(time / adc.dwell) for time in (LEAD_IN_S, LEAD_OUT_S))
        steps = adc.dwell * np.append(np.arange(-before, 1), adc.samples - 1 + np.arange(after + 1))
        rows = []
        for frame in np.unique(arm, return_index=True)[1]:
            start = self.starts[self.sorted.frames[frame]] + self._adcs[frame].times[0]
            moved = _in_plane(self.moments_at(np.maximum(start + steps, self.pulse_times[frame])))
            own = k[arm[frame]]
            lead_in, lead_out = moved[:before] - moved[before], moved[-after:] - moved[before + 1]
            rows.append(np.concatenate([own[0] + lead_in, own, own[-1] + lead_out]))
        return Course(np.array(rows), adc.dwell, before + np.arange(adc.samples))

    @cached_property
    def pixel(self) -> float:
        return resolution(self.arms[0])

    @property
    def _means(self) -> FloatArray:
        paths, path = self.paths
        return np.asarray(paths.mean(axis=1)[path])

    @property
    def _at_echoes(self) -> FloatArray:
        paths, path = self.paths
        return np.asarray(paths[path, self.echo])

    @cached_property
    def _encoded(self) -> FloatArray:
        k, arm = self.arms
        return _in_space(k[arm, self.echo])

    def _ways(self) -> tuple[list[Adc], FloatArray]:
        k, arm = self.arms
        pairs = dict.fromkeys(zip(arm.tolist(), self._adcs, strict=True))
        return [adc for _, adc in pairs], _in_space(k[[number for number, _ in pairs]])


def _in_space(k: ComplexArray) -> FloatArray:
    return np.stack([k.real, k.imag, np.zeros(k.shape)], axis=-1)


def _in_plane(moments: FloatArray) -> ComplexArray:
    return np.asarray(moments[..., 0] + 1j * moments[..., 1], complex)


def _first_alike(path: IntArray, offsets: ComplexArray, empty: BoolArray) -> IntArray:
    """For each frame, the first that reads the same path from the same place; for an `empty` one, from any."""
    first = np.empty(len(path), np.int64)
    by_place: dict[tuple[int, int, int], int] = {}
    by_path: dict[int, int] = {}
    for frame in np.argsort(empty, kind="stable").tolist():
        number, place = int(path[frame]), offsets[frame] / SAME_K_PER_M
        x, y = round(place.real), round(place.imag)
        near = itertools.product([number], (x, x - 1, x + 1), (y, y - 1, y + 1))
        cell = next((cell for cell in near if cell in by_place), (number, x, y))
        any_place = by_path.setdefault(number, frame)
        first[frame] = (
            any_place if empty[frame] and cell not in by_place else by_place.setdefault(cell, frame)
        )
    return first
