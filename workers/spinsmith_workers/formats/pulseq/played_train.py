"""What an exported file plays, measured on its events alone."""

import cmath
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.excited_slice import excited_slices, held, shape_key, sweep
from spinsmith_workers.formats.pulseq.sense import carrier, position_of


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


def measure_train(
    blocks: list[FileBlock], arms: int, echo: int = 0, designed_centre: float | None = None
) -> PlayedTrain:
    """Measure a file that `scan_sequence` made, with the trajectory of its first `arms` recorded pulses.

    Echo times run to the sample `echo`. A designed excitation has its centre so long after the start of its block,
    which only a file of version 1.5 states.
    """
    starts = np.append(0, np.cumsum([block.duration for block in blocks]))
    excitations = _excitations(blocks, designed_centre is not None)
    centres = [starts[at] + (designed_centre or _centre(blocks[at])) for at in excitations]
    centres.append(starts[-1] + (designed_centre or _centre(blocks[excitations[-1]])))
    shapes: dict[Hashable, tuple[float, complex]] = {}
    rows: list[list[float]] = []
    k: list[ComplexArray] = []
    positions: list[float] = []
    for number, (at, stop) in enumerate(itertools.pairwise([*excitations, len(blocks)])):
        for reading in range(at, stop):
            if adc := blocks[reading].adc:
                turn = 0j
                if rf := blocks[at].rf:
                    if (key := shape_key(blocks[at])) not in shapes:
                        shapes[key] = (_modulated if designed_centre else _offset)(blocks[at])
                    position, total = shapes[key]
                    centred = rf.phase + math.pi * rf.frequency * rf.envelope.duration
                    turn = math.tau * rf.amplitude * total * rf.envelope.raster
                    turn *= cmath.exp(1j * (centred - adc.phase))  # Negative if opposite to the receiver.
                    positions.append(position)
                te = starts[reading] + adc.delay + (echo + 0.5) * adc.dwell - centres[number]
                rows.append([turn.real, adc.phase, centres[number + 1] - centres[number], te])
                if len(k) < arms:
                    moments = blocks[reading].unturned_moments(adc.times)
                    k.append(moments[:, 0] + 1j * moments[:, 1])
    before = [starts[at] + _centre(blocks[at]) for at in range(excitations[0]) if blocks[at].rf]
    flip, phase, tr, te = np.array(rows).T
    delay = centres[0] - before[-1] if before else None
    return PlayedTrain(flip, phase, tr, te, np.array(k), delay, excitations[2], [*dict.fromkeys(positions)])


def _excitations(blocks: list[FileBlock], is_designed: bool) -> list[int]:
    """Their places. At a flip of zero, one has its slice gradient alone."""
    along = [block.gradients[2] for block in blocks]
    if is_designed:
        selects = {block.gradients[2] for block in blocks if block.rf} - {None}
        return [at for at, gradient in enumerate(along) if gradient in selects]
    # Only a sinc's slice gradient is followed by a negative one, its rephaser. A volume has neither.
    found = [at - 1 for at, gradient in enumerate(along) if gradient and gradient.area < 0]
    return found or [at for at, block in enumerate(blocks) if block.rf and block.rf.use == "e"]


def _offset(block: FileBlock) -> tuple[float, complex]:
    """The slice that a pulse's frequency offset selects, and the sum of the samples that its spins meet."""
    rf = block.rf
    assert rf is not None
    return position_of(rf.frequency, _select(block)) if rf.frequency else 0.0, rf.envelope.samples.sum()


def _modulated(block: FileBlock) -> tuple[float, complex]:
    """The same for a pulse whose own phase moves its slice. A phase that all its pulses share is left out."""
    rf, excited = block.rf, excited_slices([block], 0.0)[0][0]
    assert rf is not None
    felt = rf.envelope.samples * held(block, excited, 0.0) / carrier(excited.position * sweep(block)[:, 2])
    return excited.position, abs(felt.sum())


def _select(block: FileBlock) -> float:
    assert block.gradients[2] is not None
    return float(block.gradients[2].values.max())


def _centre(block: FileBlock) -> float:
    if block.rf:
        return block.rf.delay + block.rf.envelope.duration / 2
    select = block.gradients[2]
    assert select is not None
    return float(np.average(select.times, weights=select.values))
