"""What an exported file plays, measured on its events alone."""

import cmath
import itertools
import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.formats.pulseq.events import FileBlock


@dataclass(frozen=True)
class PlayedTrain:
    """Radians and seconds for each recorded pulse, and k (arms, samples) in 1/m."""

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


def played(blocks: list[FileBlock], arms: int) -> PlayedTrain:
    """Measure a file that `scan_sequence` made, with the trajectory of its first `arms` recorded pulses."""
    starts = np.append(0, np.cumsum([block.duration for block in blocks]))
    # Only an excitation's slice gradient is followed by a negative one, its rephaser.
    excitations = [at - 1 for at, block in enumerate(blocks) if block.moment[2] < 0]
    centres = [starts[at] + _centre(blocks[at]) for at in excitations]
    centres.append(starts[-1] + _centre(blocks[excitations[-1]]))
    rows: list[list[float]] = []
    k: list[ComplexArray] = []
    for number, (at, stop) in enumerate(itertools.pairwise([*excitations, len(blocks)])):
        for reading in range(at, stop):
            if adc := blocks[reading].adc:
                turn = 0j
                if rf := blocks[at].rf:
                    turn = math.tau * rf.amplitude * rf.envelope.samples.sum() * rf.envelope.raster
                    turn *= cmath.exp(1j * (rf.phase - adc.phase))  # Negative if opposite to the receiver.
                te = starts[reading] + adc.delay + adc.dwell / 2 - centres[number]
                rows.append([turn.real, adc.phase, centres[number + 1] - centres[number], te])
                if len(k) < arms:
                    moments = blocks[reading].moments(adc.times)
                    k.append(moments[:, 0] + 1j * moments[:, 1])
    before = [starts[at] + _centre(blocks[at]) for at in range(excitations[0]) if blocks[at].rf]
    flip, phase, tr, te = np.array(rows).T
    return PlayedTrain(
        flip, phase, tr, te, np.array(k), centres[0] - before[-1] if before else None, excitations[2]
    )


def _centre(block: FileBlock) -> float:
    if block.rf:
        return block.rf.delay + block.rf.envelope.duration / 2
    select = block.gradients[2]
    assert select is not None
    return float(np.average(select.times, weights=select.values))
