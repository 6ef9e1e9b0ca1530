"""A timeline as a train of instant rotations with relaxation between them, which is what the kernels run.

A short pulse is one step at its centre. A long or strong one is cut into pieces, so that spins relax during it.
"""

import functools
import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.mrf.scan.timeline import RESET, SAMPLE, RfShape, Timeline
from spinsmith_kernels.mrf.signal.bound_pool import absorption
from spinsmith_kernels.mrf.signal.slab import extent, largest_amplitude

_WHOLE_S, _WHOLE_TURN = 2.5e-3, 2.3
"""A pulse within this duration and turn stays whole: against steps of 10 us, signals then differ by under 0.3%."""
_FINE_WHOLE_S = 2.1e-3
"""A dictionary cuts pulses from this duration on. If a pulse of 2.4 ms were only halved, a T2 of 30 ms would read 0.8%
low."""
_HALVED_TURN = 1.3
"""A dictionary's `fine` steps halve an excitation that may turn by more. Whole, a train of 90 degrees every 8 ms
makes T2 read 1.2% high."""
_PIECE_S, _PIECE_TURN = 1e-3, 0.8
"""Pieces follow an adiabatic pulse's nutation with eight to the cycle."""
_MOMENT_STEP = 1e-4
"""In cycles across the voxel. Moments that agree this well share a table."""
_LEAST_IN_PLANE = 0.02
"""In cycles across the pixel. Less is what a rewinder leaves, and dephases nothing."""


@dataclass(frozen=True, eq=False)
class Steps:
    """The structure of a timeline, which holds while its waits, amplitudes and phases change."""

    pieces: tuple[RfShape, ...]
    largest: FloatArray
    """For each step, the `largest_amplitude` of its piece."""
    event: IntArray
    """For each step, its event. The first step is no event, but stands for the start."""
    piece: IntArray
    """For each step, its piece; one past the last for no pulse."""
    offset: FloatArray
    """From the start of its event's action to each step, in seconds."""
    sample_event: IntArray
    sample_step: IntArray
    """For each sample, the step before it."""
    moments: FloatArray
    """The distinct gradient moments (moments, 3) that the next two point to."""
    step_moment: IntArray
    sample_moment: IntArray
    winding: FloatArray
    """The size of the slice gradient's moment before and during each step, in cycles per metre."""
    extent: tuple[float, float]
    """The reach and the taper of the slab."""

    @functools.cached_property
    def absorptions(self) -> FloatArray:
        """For each step, the bound pool's `absorption` of its piece."""
        return np.array([*map(absorption, self.pieces), 0.0])[self.piece]

    @functools.cached_property
    def table(self) -> IntArray:
        """The kernels' `steps`."""
        ends = np.searchsorted(self.sample_step, np.arange(len(self.event)), "right")
        return np.column_stack([self.piece, self.step_moment, ends])


def steps_of(timeline: Timeline, *, fine: bool = False) -> Steps:
    """Cut the pulses, and add up the gaps between the steps."""
    action = timeline.action
    uses = [np.abs(timeline.amplitude[action == index]) for index in range(len(timeline.shapes))]
    largest = [_rounded_up(amplitudes.max(), 16) for amplitudes in uses]
    cuts = [_cut(shape, amplitude, fine) for shape, amplitude in zip(timeline.shapes, largest, strict=True)]
    # Other slices' pulses may be played as often, but no sample follows them.
    sampled = Counter(action[:-1][action[1:] == SAMPLE].tolist())
    excitation = max(
        range(len(uses)), key=lambda at: (timeline.shapes[at].selective, sampled[at], len(uses[at]))
    )
    pieces = tuple(piece for cut in cuts for piece, _ in cut)
    offsets = np.array([*(offset for cut in cuts for _, offset in cut), 0.0])
    # The three actions that are no pulse index this from its end. Of those, only a reset is a step.
    counts = np.array([*map(len, cuts), 0, 1, 0])
    event = np.repeat(np.arange(len(action)), counts[action])
    within = np.arange(len(event)) - np.searchsorted(event, event)
    piece = np.where(
        action[event] == RESET, len(pieces), (np.cumsum(counts) - counts)[action[event]] + within
    )
    event, piece = np.append(0, event), np.append(len(pieces), piece)

    # A piece's own slice gradient is in its rotation. Its moments in the plane go half before it and half after.
    own = np.array([*(p.gradient_hz_per_m.sum(axis=0) * p.dt for p in pieces), np.zeros(3)])[piece]
    half = own * [0.5, 0.5, 0]
    total = np.cumsum(timeline.moment, axis=0)
    reached = np.vstack([np.zeros(3), total[event[1:]]])
    sample_event = np.flatnonzero(action == SAMPLE)
    sample_step = np.searchsorted(event[1:], sample_event)
    before = np.vstack([np.zeros(3), np.diff(reached, axis=0) + half[1:] + half[:-1]])
    since = total[sample_event] - reached[sample_step] + half[sample_step]
    cycles = np.vstack([before, since]) * timeline.voxel
    if np.abs(cycles[:, :2]).max() < _LEAST_IN_PLANE:
        cycles[:, :2] = 0
    distinct, which = np.unique(np.round(cycles / _MOMENT_STEP) + 0.0, axis=0, return_inverse=True)
    which = which.ravel()
    return Steps(
        pieces,
        np.array([*map(largest_amplitude, pieces), 1.0])[piece],
        event,
        piece,
        offsets[piece],
        sample_event,
        sample_step,
        distinct * _MOMENT_STEP / timeline.voxel,
        which[: len(event)],
        which[len(event) :],
        np.abs(before[:, 2] + own[:, 2]),
        extent(timeline.shapes[excitation], _rounded_up(largest[excitation], 2), float(timeline.voxel[2])),
    )


def _rounded_up(amplitude: float, steps: int) -> float:
    """The next of so many `steps` to the octave, so that similar scans share their pieces."""
    return float(2 ** (math.ceil(steps * math.log2(amplitude) - 1e-9) / steps)) if amplitude else 0.0


@functools.lru_cache(maxsize=256)
def _cut(shape: RfShape, amplitude: float, fine: bool) -> list[tuple[RfShape, float]]:
    """A shape's pieces, each with the time of its centre of mass."""
    turns = _rounded_up(amplitude, 2) * shape.turns
    edges = [0, len(turns)]
    if shape.duration > (_FINE_WHOLE_S if fine else _WHOLE_S) or amplitude * shape.turns.sum() > _WHOLE_TURN:
        effort = np.cumsum(np.maximum(turns / _PIECE_TURN, shape.dt / _PIECE_S))
        edges = np.unique([*edges, *np.searchsorted(effort, np.arange(1, effort[-1]))]).tolist()
    elif fine and shape.selective and turns.sum() > _HALVED_TURN:
        edges = np.unique([*edges, np.searchsorted(np.cumsum(turns), turns.sum() / 2)]).tolist()
    pieces = []
    for start, stop in itertools.pairwise(edges):
        piece = RfShape(shape.samples_hz[start:stop], shape.dt, shape.gradient_hz_per_m[start:stop])
        times, mass = (np.arange(start, stop) + 0.5) * shape.dt, np.abs(piece.samples_hz)
        pieces.append((piece, float(np.average(times, weights=mass if mass.any() else None))))
    return pieces
