"""What an exported file plays, measured on its events alone."""

import cmath
import itertools
import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.sense import position_of


@dataclass(frozen=True)
class PlayedTrain:
    """Radians and seconds for each recorded pulse, and k (arms, samples) in 1/m before any rotation."""

    flip: FloatArray
    phase: FloatArray
    tr: FloatArray
    """Up to the next excitation, with any preparations and waits before it."""
    te: FloatArray
    k: ComplexArray
    inversion_time: float | None
    """From the last pulse before the first excitation."""
    second_tr_end: int
    """The place of the block that follows the second readout of the train."""
    positions: list[float]
    """Of the slices, in metres and in their order."""


def played(blocks: list[FileBlock], arms: int, echo: int = 0) -> PlayedTrain:
    """Measure a file that `scan_sequence` made, with the trajectory of its first `arms` recorded pulses.

    Echo times run to the sample `echo`.
    """
    starts = np.append(0, np.cumsum([block.duration for block in blocks]))
    # Only an excitation's slice gradient is followed by a negative one, its rephaser. A volume has neither.
    excitations = [
        at - 1 for at, block in enumerate(blocks) if block.gradients[2] and block.gradients[2].area < 0
    ]
    excitations = excitations or [at for at, block in enumerate(blocks) if block.rf and block.rf.use == "e"]
    centres = [starts[at] + _centre(blocks[at]) for at in excitations]
    centres.append(starts[-1] + _centre(blocks[excitations[-1]]))
    rows: list[list[float]] = []
    k: list[ComplexArray] = []
    positions: list[float] = []
    for number, (at, stop) in enumerate(itertools.pairwise([*excitations, len(blocks)])):
        for reading in range(at, stop):
            if adc := blocks[reading].adc:
                turn = 0j
                if rf := blocks[at].rf:
                    centred = rf.phase + math.pi * rf.frequency * rf.envelope.duration
                    turn = math.tau * rf.amplitude * rf.envelope.samples.sum() * rf.envelope.raster
                    turn *= cmath.exp(1j * (centred - adc.phase))  # Negative if opposite to the receiver.
                    positions.append(position_of(rf.frequency, _select(blocks[at])) if rf.frequency else 0.0)
                te = starts[reading] + adc.delay + (echo + 0.5) * adc.dwell - centres[number]
                rows.append([turn.real, adc.phase, centres[number + 1] - centres[number], te])
                if len(k) < arms:
                    moments = blocks[reading].unturned_moments(adc.times)
                    k.append(moments[:, 0] + 1j * moments[:, 1])
    before = [starts[at] + _centre(blocks[at]) for at in range(excitations[0]) if blocks[at].rf]
    flip, phase, tr, te = np.array(rows).T
    delay = centres[0] - before[-1] if before else None
    return PlayedTrain(flip, phase, tr, te, np.array(k), delay, excitations[2], [*dict.fromkeys(positions)])


def _select(block: FileBlock) -> float:
    assert block.gradients[2] is not None
    return float(block.gradients[2].values.max())


def _centre(block: FileBlock) -> float:
    if block.rf:
        return block.rf.delay + block.rf.envelope.duration / 2
    select = block.gradients[2]
    assert select is not None
    return float(np.average(select.times, weights=select.values))
