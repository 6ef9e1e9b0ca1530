"""What the spins of one voxel of a volume meet.

No pulse varies within the voxel, and a spoiler moves an echo out of the sampled k-space altogether. So gradients count
only as whole spoilers, as in a phase graph. Such a scan also repeats one group of pulses, and soon settles.
"""

from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.scan.timeline import NOTHING, SAMPLE, RfShape, Timeline

_REFOCUSED = 0.25
"""In cycles across a voxel. An echo that lies nearer than this to the centre of k-space is taken to be there."""
_SETTLING_S = 12.0
"""By then, under 0.1% is left of how tissue began, and a few per cent in fluid."""
_SAME = 1e-3
"""In radians, in milliseconds, and as a share of an amplitude: a file rounds by less."""


def in_one_voxel(timeline: Timeline, spoiler: FloatArray) -> Timeline:
    """A timeline whose usual TR has the moment `spoiler`, for a voxel in the middle of its slab.

    The spins then lie along one line, across which a spoiler winds two cycles. Any other moment winds an odd number,
    so that no count of spoilers undoes it.
    """
    size, pixel = float(np.linalg.norm(spoiler)), timeline.voxel[0]
    halves = np.array([*map(_halves, timeline.shapes), *np.zeros((3, 2, 3))])[timeline.action]
    moment = timeline.moment + halves[:, 0] + np.vstack([np.zeros(3), halves[:-1, 1]])
    is_first = np.append(True, (timeline.action[:-1] != SAMPLE) & (timeline.action[:-1] != NOTHING))
    total = np.cumsum(moment, axis=0)
    since = total - (total - moment)[np.maximum.accumulate(np.arange(len(total)) * is_first)]
    whole = np.round(along := since @ spoiler / size**2)
    is_whole = np.linalg.norm(since - whole[:, None] * spoiler, axis=1) * pixel < _REFOCUSED
    spoilers = np.where(
        is_whole, whole, np.copysign(np.floor(np.linalg.norm(since, axis=1) / size) + 0.5, along)
    )
    steps = spoilers - np.append(0, spoilers[:-1]) * ~is_first
    return replace(
        timeline,
        moment=np.outer(steps * size, [0, 0, 1]),
        shapes=tuple(RfShape.unselective(shape.samples_hz, shape.dt) for shape in timeline.shapes),
        voxel=np.array([pixel, pixel, 2 / size]),
        slab_shapes=tuple(at for at, shape in enumerate(timeline.shapes) if shape.selective),
    )


def _halves(shape: RfShape) -> FloatArray:
    """The moments under a shape before its peak and after it."""
    size = np.abs(shape.samples_hz)
    peak = np.flatnonzero(size >= (1 - _SAME**2) * size.max())[[0, -1]].mean() + 0.5
    shares = np.clip(peak - np.arange(len(size)), 0, 1)
    return np.asarray(np.array([shares, 1 - shares]) @ shape.gradient_hz_per_m * shape.dt)


def settled(timeline: Timeline) -> tuple[Timeline, IntArray]:
    """The timeline up to the first group that has settled, and the frame of it that stands for each of the whole's."""
    samples, frames = np.flatnonzero(timeline.action == SAMPLE), np.arange(timeline.frames)
    ends = np.cumsum(timeline.wait + timeline.lengths)
    for period in (n for n in range(1, len(frames) // 2 + 1) if len(frames) % n == 0):
        kept = period * (1 + int(np.searchsorted(ends[samples[::period]], _SETTLING_S)))
        if kept < len(frames) and _repeats(timeline, samples, period):
            events = slice(samples[kept - 1] + 1)
            names = "wait", "moment", "action", "amplitude", "phase"
            short = replace(timeline, **{name: getattr(timeline, name)[events] for name in names})
            return short, np.where(frames < kept, frames, kept - period + frames % period)
    return timeline, frames


def _repeats(timeline: Timeline, samples: IntArray, period: int) -> bool:
    """Whether all groups of so many frames are alike. The receiver's phase counts from the pulse before."""
    length, span = samples[period] - samples[0], slice(samples[0], samples[-1] + 1)
    if np.any(samples[period:] - samples[:-period] != length):
        return False
    action, phase = timeline.action[span], timeline.phase[span]
    last_pulse = np.maximum.accumulate(np.arange(len(timeline.action)) * (timeline.action >= 0))[span]
    received = np.exp(1j * (phase - timeline.phase[last_pulse])) * (action == SAMPLE)
    scale = np.abs(timeline.amplitude).max() or 1.0
    rows = [action, timeline.amplitude[span] / scale, 1e3 * timeline.wait[span], received]
    rows.append(timeline.moment[span, 2] * timeline.voxel[2])
    if any(np.abs(row[length:] - row[:-length]).max() > _SAME for row in rows):
        return False
    # A phase that each group adds to all its pulses changes nothing, and neither does one that rises steadily.
    pulses = np.flatnonzero(action[:-length] >= 0)
    turns = np.exp(1j * (phase[pulses + length] - phase[pulses]))
    return bool(np.abs(turns[2:] * turns[:-2] / turns[1:-1] ** 2 - 1).max(initial=0) < _SAME)
