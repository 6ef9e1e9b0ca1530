"""When the blocks of a Pulseq file were played: with the operator's soft delays, and recorded heartbeats."""

import itertools
from collections.abc import Mapping

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_workers.formats.catalog import listed
from spinsmith_workers.formats.pulseq.events import FileBlock

_PAUSE_TRS, _LEAST_PAUSE_S = 4, 0.1
"""A gap between readouts ends a train if it is longer than both: so many usual gaps, and these seconds."""
_ROUND_OFF_S = 1e-6


def durations(blocks: list[FileBlock], entered: Mapping[str, float]) -> FloatArray:
    """The length of each block, where the soft delays that `entered` names were set to those seconds."""
    lengths = np.array([block.duration for block in blocks])
    delays = {at: delay for at, block in enumerate(blocks) if (delay := block.extensions.soft_delay)}
    hints = dict.fromkeys(delay.hint for delay in delays.values())
    if unknown := [hint for hint in entered if hint not in hints]:
        present = f"its soft delays are {listed(hints)}" if hints else "it has none, so leave this out"
        raise FieldError("soft_delays_ms", f"the file has no soft delay {unknown[0]!r:.40}; {present}")
    for at, delay in delays.items():
        if delay.hint in entered:
            lengths[at] = entered[delay.hint] / delay.factor + delay.offset
            if lengths[at] < -_ROUND_OFF_S:
                fault = f"{delay.hint!r:.40} leaves block {blocks[at].number} a negative length"
                raise FieldError("soft_delays_ms", f"{fault}; give the time that was set on the scanner")
    return lengths


def triggers(blocks: list[FileBlock]) -> list[int]:
    """The places of the blocks that wait for a heartbeat."""
    return [at for at, block in enumerate(blocks) if block.extensions.awaits_trigger]


def with_heartbeats(
    blocks: list[FileBlock], lengths: FloatArray, frames: IntArray, beats: FloatArray
) -> FloatArray:
    """The lengths with which successive triggers lie `beats` apart; without triggers, successive trains.

    `frames` are the places of the imaging readouts. A change goes to the block before the trigger, or to a
    train's last readout, so that what prepares a train keeps its distance from it.
    """
    starts, marks = np.append(0, np.cumsum(lengths)), np.array(triggers(blocks), int)
    if len(marks) > 1:
        what, changed, spare = "triggers", marks[1:] - 1, np.zeros(len(marks) - 1)
    else:
        gaps = np.diff(starts[frames])
        last = np.flatnonzero(gaps > max(_PAUSE_TRS * np.median(gaps), _LEAST_PAUSE_S))
        what, changed, marks = "trains of readouts", frames[last], frames[np.append(0, last + 1)]
        spare = np.array([_idle_time(blocks, lengths, at) for at in changed])
    if len(marks) == 1:
        raise FieldError("heartbeats_ms", "the file is one train with no waits to replace; leave it out")
    if len(beats) not in (1, len(changed)):
        mend = f"give the {len(changed)} intervals between them, or one for all"
        raise FieldError(
            "heartbeats_ms", f"has {len(beats)} values, but the file has {len(marks)} {what}; {mend}"
        )
    written = np.diff(starts[marks])
    change = beats - written
    if (short := np.flatnonzero(change < -spare - _ROUND_OFF_S)).size:
        at = short[0]
        raise FieldError(
            "heartbeats_ms",
            f"interval {at + 1} is {1e3 * (written + change)[at]:.0f} ms, but the blocks from "
            f"{blocks[marks[at]].number} on need {1e3 * (written - spare)[at]:.0f}; "
            "if the scanner skipped that beat, add it to the next",
        )
    return lengths + np.bincount(changed, change, len(lengths))


def _idle_time(blocks: list[FileBlock], lengths: FloatArray, readout: int) -> float:
    """The length of the empty blocks between a readout and the next pulse or readout."""
    following = range(readout + 1, len(blocks))
    between = itertools.takewhile(lambda at: not (blocks[at].rf or blocks[at].adc), following)
    return sum(float(lengths[at]) for at in between if not any(blocks[at].gradients))
