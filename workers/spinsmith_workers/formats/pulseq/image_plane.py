"""The trajectory of any Pulseq file that encodes one plane, spin echoes included. It needs no model of the signal."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.formats.pulseq.events import REFOCUSING_RAD, FileBlock, Rf
from spinsmith_workers.formats.pulseq.readouts import MAX_TRAJECTORY_SAMPLES, SortedReadouts

_FLAT = 0.01
"""Of the lesser extent in the plane: a third axis that spans less is not encoded."""


def image_plane(blocks: list[FileBlock], found: SortedReadouts) -> tuple[ComplexArray, FloatArray] | None:
    """k (frames, samples) in cycles per metre, and the plane's two axes and its normal as rows; or None."""
    paths, frames, moment = [], set(found.frames.tolist()), np.zeros(3)
    if len(frames) * len(next(filter(len, found.paths.values()))) > MAX_TRAJECTORY_SAMPLES:
        return None
    for at, block in enumerate(blocks):
        if block.rf and block.rf.amplitude:
            until = block.moments(np.array([block.rf.delay + block.rf.envelope.peak_time]))[0]
            moment = -until - (moment + until) * _refocuses(block.rf)
        if at in frames:
            paths.append(moment + found.path(block))
        moment = moment + block.moment
    k = np.array(paths)
    extents = np.ptp(k, axis=(0, 1))
    normal = int(extents.argmin())
    first, second = (axis for axis in range(3) if axis != normal)
    if not extents[normal] < _FLAT * min(extents[first], extents[second]):
        return None
    return k[..., first] + 1j * k[..., second], np.eye(3)[[first, second, normal]]


def _refocuses(rf: Rf) -> bool:
    """A file before version 1.5 states no use, so there the flip angle decides."""
    flip = 2 * np.pi * abs(rf.amplitude * rf.envelope.samples.sum()) * rf.envelope.raster
    return rf.use == "r" or (rf.use == "u" and flip > REFOCUSING_RAD)
