"""The readouts of a Pulseq file: which of them are images or noise, and where their samples lie."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_workers.formats.pulseq_events import Block
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.sections.pulseq_slice import unmodelled
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES, MIN_PULSES

MAX_TRAJECTORY_SAMPLES = 20_000_000
_MOST_REACH = 0.55
"""In cycles per pixel, as for a trajectory in a spec: a readout may run a little past the edge."""
_DECAYED_S = 5.0
"""So long after a pulse, a readout without gradients holds only noise, even in water."""
_STILL_PER_M = 1.0
"""A readout that moves less far through k-space encodes nothing."""


@dataclass(frozen=True)
class Modulation:
    """The `phases` (events, samples) that ADC events list for their samples, and each frame's `row` of them."""

    phases: Float32Array
    row: IntArray
    is_shift: bool
    """Whether they follow k, so that they only move the image."""


@dataclass(frozen=True)
class Readouts:
    """Of the file's `count` readouts, those numbered in `imaging` are the frames, and `noise` has no signal."""

    count: int
    imaging: IntArray
    noise: IntArray
    k: ComplexArray
    """The distinct arms (arms, samples) in cycles per metre, in the order in which they first occur."""
    arm: IntArray
    """Of each frame."""
    times: FloatArray
    """Of an arm's samples, from its echo: the sample nearest to the centre, where the signal is taken."""
    kept: slice
    """The samples that hold the image: all, unless a slice gradient overlaps the readout's start or end."""
    echo_times: FloatArray
    """Of each frame, from the centre of its pulse."""
    field_of_view: tuple[float, float]
    states_field_of_view: bool
    """If not, the field of view is that of the matrix at the trajectory's own resolution."""
    thickness: float
    modulation: Modulation | None

    @property
    def samples(self) -> int:
        """The length of a frame's readout."""
        return int(self.k.shape[1])

    @property
    def matrix(self) -> tuple[int, int]:
        """The rows and columns that hold the trajectory."""
        rows, columns = (
            _side(2 * reach * size) for reach, size in zip(self._reach, self.field_of_view, strict=True)
        )
        # A few spokes or arms reach a little less far along one axis than along the other.
        square = self.field_of_view[0] == self.field_of_view[1] and min(rows, columns) > 0.9 * max(
            rows, columns
        )
        return (max(rows, columns),) * 2 if square else (rows, columns)

    def on(self, shape: tuple[int, int]) -> Self:
        """The readouts for an image of this shape."""
        if self.states_field_of_view:
            return self
        pixel = resolution(self.k)
        return replace(self, field_of_view=(shape[0] * pixel, shape[1] * pixel))

    def trajectory(self, shape: tuple[int, int], measured: ComplexArray | None = None) -> ComplexArray:
        """Rows in cycles per pixel that the frames take in turn, and then start over.

        A `measured` trajectory is in those units, and has a row for each distinct arm or for each frame.
        """
        cycle = self.arm[: _period(self.arm)]
        if measured is not None:
            if measured.shape[1] != self.samples or len(measured) not in (
                len(self.k),
                len(cycle),
                len(self.arm),
            ):
                found = f"has shape {measured.shape}, but the file has {len(self.k)} arms of {self.samples} samples"
                raise FieldError(
                    "trajectory.k", f"{found}; give a row for each arm, or for each of its frames"
                )
            return measured[cycle] if len(measured) == len(self.k) else measured
        width, height = np.divide(self.on(shape).field_of_view, shape)
        if max(self._reach[0] * width, self._reach[1] * height) > _MOST_REACH:
            mend = "give at least {} x {}, or leave it out".format(*self.matrix)
            raise FieldError(
                "matrix", f"is {shape[0]} x {shape[1]}, too coarse for the file's trajectory; {mend}"
            )
        return np.asarray((self.k.real * width + 1j * self.k.imag * height)[cycle])

    @property
    def _reach(self) -> tuple[float, float]:
        return float(np.abs(self.k.real).max()), float(np.abs(self.k.imag).max())


def resolution(k: ComplexArray) -> float:
    """The pixel, in metres, whose k-space just holds the arms."""
    return 0.5 / float(max(np.abs(k.real).max(), np.abs(k.imag).max()))


def _side(pixels: float) -> int:
    """An even number of pixels; a multiple of eight if that is within the trajectory's usual overshoot."""
    round_number = 8 * round(pixels / 8)
    return max(round_number if abs(round_number - pixels) <= 0.015 * pixels else 2 * round(pixels / 2), 4)


def _period(arm: IntArray) -> int:
    for period in np.flatnonzero(arm == arm[0])[1:]:
        if np.array_equal(arm[period:], arm[:-period]):
            return int(period)
    return len(arm)


def arm_key(block: Block) -> Hashable:
    """Equal for blocks that read the same path."""
    adc, rotation = block.adc, block.extensions.rotation
    assert adc is not None
    return (
        block.gradients,
        adc.delay,
        adc.dwell,
        adc.samples,
        None if rotation is None else rotation.tobytes(),
    )


@dataclass(frozen=True)
class Sorted:
    """The places among the blocks of all `readouts`, of the `frames`, and of the last pulse before each frame."""

    readouts: IntArray
    frames: IntArray
    pulses: IntArray
    noise: IntArray
    paths: dict[Hashable, FloatArray]
    """The gradients' integral (samples, 3) from the start of a frame's block, by `arm_key`."""


def sort_readouts(blocks: list[Block], lengths: FloatArray) -> Sorted:
    """Tell frames from noise, and both from navigators, by their labels or else by what they can hold."""
    starts = np.cumsum(lengths) - lengths
    flags = {"NOISE": False, "NAV": False}
    readouts, frames, pulses, noise = [], [], [], []
    paths: dict[Hashable, FloatArray] = {}
    pulse = None
    for at, block in enumerate(blocks):
        for label in block.extensions.labels:
            if label.name in flags:
                flags[label.name] = bool(label.value)
        if block.rf and block.rf.amplitude and block.rf.envelope.values.any():
            pulse = at
            if block.adc and block.adc.delay < block.rf.delay + block.rf.envelope.duration - block.adc.dwell:
                raise unmodelled(block, "reads before its pulse has ended", "give the readout its own block")
        if not block.adc:
            continue
        readouts.append(at)
        if flags["NOISE"] or pulse is None:
            noise.append(at)
        elif not flags["NAV"]:
            if (key := arm_key(block)) not in paths:
                if (len(paths) + 1) * block.adc.samples > MAX_TRAJECTORY_SAMPLES:
                    raise too_many_samples()
                path = block.moments(block.adc.times)
                paths[key] = path if np.ptp(path, axis=0).max() > _STILL_PER_M else path[:0]
            if len(paths[key]):
                frames.append(at)
                pulses.append(pulse)
            elif starts[at] - starts[pulse] > _DECAYED_S:
                noise.append(at)
    if not MIN_PULSES <= len(frames) <= MAX_PULSES:
        mend = f"give a fingerprinting scan of one slice, with {MIN_PULSES} to {MAX_PULSES}"
        raise FieldError(
            "file", f"has {len(frames)} readouts that follow a pulse and encode an image; {mend}"
        )
    _check_lengths([blocks[at] for at in frames])
    return Sorted(np.array(readouts), np.array(frames), np.array(pulses), np.array(noise, int), paths)


def too_many_samples() -> FieldError:
    """The refusal of a trajectory that would not fit into memory."""
    return FieldError("file", f"has over {MAX_TRAJECTORY_SAMPLES:,} distinct samples; let the arms repeat")


def _check_lengths(frames: list[Block]) -> None:
    first = frames[0].adc
    for block in frames:
        assert first is not None
        assert block.adc is not None
        if (block.adc.samples, block.adc.dwell) != (first.samples, first.dwell):
            raise unmodelled(
                block,
                f"reads {block.adc.samples} samples of {1e6 * block.adc.dwell:g} us where block "
                f"{frames[0].number} reads {first.samples} of {1e6 * first.dwell:g} us",
                "make them equal, or label those that are no images NAV",
            )
