"""The readouts of a Pulseq file: which of them are frames, which noise, and which neither."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.excited_slice import unmodelled

MAX_TRAJECTORY_SAMPLES = 20_000_000
_DECAYED_S = 5.0
"""So long after a pulse, a readout without gradients holds only noise, even in water."""
_STILL_PER_M = 1.0
"""A readout that moves less far through k-space encodes nothing."""


def arm_key(block: FileBlock) -> Hashable:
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


def sort_readouts(blocks: list[FileBlock], lengths: FloatArray) -> Sorted:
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
