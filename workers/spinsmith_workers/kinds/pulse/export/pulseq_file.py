"""The blocks of `pulse.seq`, written and read back."""

from typing import Any

import numpy as np

from spinsmith_kernels.pulse.playing import Rastered, Timing
from spinsmith_workers.formats.pulseq.pulse_writer import CONJUGATED, MIRRORED, pulse_sequence
from spinsmith_workers.formats.pulseq.sense import FILE, KERNELS, converted
from spinsmith_workers.kinds.pulse.export.spec import PulseExportSpec


def sequence_of(spec: PulseExportSpec, timing: Timing) -> Any:
    """With the definitions that say in which sense its RF is written."""
    offsets, use = [1e-3 * offset for offset in spec.slice_offsets_mm], spec.pulse_type or "undefined"
    sequence = pulse_sequence(spec.scanner.hardware, spec.rastered(), timing, use, offsets, spec.file_sense)
    if spec.file_sense != spec.pulse.sense:
        sequence.set_definition(CONJUGATED, 1)
    if spec.file_sense != FILE:
        sequence.set_definition(MIRRORED, 1)
    return sequence


def read_back(spec: PulseExportSpec, sequence: Any) -> list[Rastered]:
    """Each pulse of a file, in the kernels' sense."""
    scanner, raster, found = spec.scanner, spec.scanner.gradients.raster, []
    for block in map(sequence.get_block, sequence.block_events):
        if block.rf is not None:
            rf = converted(block.rf.signal, spec.file_sense, KERNELS)
            gradient = np.zeros(rf.size // scanner.rf_steps)
            if block.gz is not None:
                gradient = block.gz.waveform[round((block.rf.delay - block.gz.delay) / raster) :][
                    : gradient.size
                ]
            found.append(Rastered(rf / scanner.gamma, gradient / scanner.gamma, raster))
    return found
