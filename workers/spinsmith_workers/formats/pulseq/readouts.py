"""The readouts of a Pulseq file: which of them are frames, which noise, and which neither."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.excited_slice import shape_key, unmodelled

MAX_TRAJECTORY_SAMPLES = 20_000_000
_DECAYED_S = 5.0
"""So long after a pulse, a readout without gradients holds only noise, even in water."""
_STILL_PER_M = 1.0
"""A readout that moves less far through k-space encodes nothing."""


def waveform_key(block: FileBlock) -> Hashable:
    """Equal for blocks that read the same path, but for their rotation."""
    assert block.adc is not None
    return block.gradients, block.adc.delay, block.adc.dwell, block.adc.samples


def arm_key(block: FileBlock) -> Hashable:
    """Equal for blocks that read the same path."""
    rotation = block.extensions.rotation
    return waveform_key(block), None if rotation is None else rotation.tobytes()


@dataclass(frozen=True)
class SortedReadouts:
    """The places among the blocks of all `readouts`, of the `frames`, and of the last pulse before each frame."""

    readouts: IntArray
    frames: IntArray
    pulses: IntArray
    noise: IntArray
    paths: dict[Hashable, FloatArray]
    """The gradients' integral (samples, 3) from the start of a frame's block, by `waveform_key`."""

    def path(self, block: FileBlock) -> FloatArray:
        """That of a frame's block, with its rotation."""
        return block.turned(self.paths[waveform_key(block)])


def sort_readouts(blocks: list[FileBlock], lengths: FloatArray) -> SortedReadouts:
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
            if (key := waveform_key(block)) not in paths:
                if (len(paths) + 1) * block.adc.samples > MAX_TRAJECTORY_SAMPLES:
                    raise too_many_samples()
                path = block.unturned_moments(block.adc.times)
                paths[key] = path if np.ptp(path, axis=0).max() > _STILL_PER_M else path[:0]
            if len(paths[key]):
                frames.append(at)
                pulses.append(pulse)
            elif starts[at] - starts[pulse] > _DECAYED_S:
                noise.append(at)
    if len(frames) < MIN_PULSES:
        raise _wrong_count(len(frames))
    _check_lengths([blocks[at] for at in frames])
    return SortedReadouts(np.array(readouts), np.array(frames), np.array(pulses), np.array(noise, int), paths)


def by_slice(
    blocks: list[FileBlock], found: SortedReadouts, slice_of: dict[Hashable, int]
) -> list[tuple[SortedReadouts, IntArray]]:
    """Each slice's frames, and the places of the pulses that excite other slices. `slice_of` goes by `shape_key`."""
    count = 1 + max(slice_of.values(), default=0)
    each, rest = divmod(len(found.frames), count)
    if not MIN_PULSES <= each <= MAX_PULSES:
        raise _wrong_count(each)
    if count == 1:
        return [(found, np.zeros(0, np.int64))]
    places = np.flatnonzero([bool(block.rf and block.rf.amplitude) for block in blocks])
    excites = np.array([slice_of.get(shape_key(blocks[at]), -1) for at in places])
    owners = _owners(
        excites[np.searchsorted(places, found.pulses)], np.diff(found.pulses, prepend=-1) > 0, count
    )
    parts = []
    for number in range(count):
        frames, is_other = found.frames[owners == number], (excites >= 0) & (excites != number)
        before = np.searchsorted(places[~is_other], frames, "right") - 1
        if rest or len(frames) != each or before.min() < 0:
            counts = ", ".join(map(str, np.bincount(owners, minlength=count)))
            raise FieldError(
                "file", f"reads its slices {counts} times after a pulse; give each as many readouts"
            )
        parts.append((replace(found, frames=frames, pulses=places[~is_other][before]), places[is_other]))
    return parts


def _owners(excited: IntArray, fresh: BoolArray, count: int) -> IntArray:
    """Each frame's slice. One with no pulse of its own, as at a flip of zero, follows the pattern of the others."""
    known, numbers = np.flatnonzero(fresh & (excited >= 0)), np.arange(len(excited))
    for turn in numbers * count // len(numbers), numbers % count:
        slices = np.zeros(count, np.int64)
        slices[turn[known]] = excited[known]
        if np.array_equal(slices[turn[known]], excited[known]):
            return np.asarray(slices[turn])
    return np.asarray(excited[known[np.maximum(np.searchsorted(known, numbers, "right") - 1, 0)]])


def _wrong_count(frames: int) -> FieldError:
    mend = f"give a fingerprinting scan with {MIN_PULSES} to {MAX_PULSES} in each slice"
    return FieldError("file", f"has {frames} readouts that follow a pulse and encode an image; {mend}")


def too_many_samples() -> FieldError:
    """The refusal of a trajectory that would not fit into memory."""
    return FieldError("file", f"has over {MAX_TRAJECTORY_SAMPLES:,} distinct samples; let the arms repeat")


def _check_lengths(frames: list[FileBlock]) -> None:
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
