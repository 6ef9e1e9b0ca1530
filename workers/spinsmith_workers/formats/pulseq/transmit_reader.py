"""A pulse of many transmit channels in a Pulseq file: by pTx-Pulseq's waveforms, or by the extension RF_SHIMS."""

import math

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.rf_shims import from_row
from spinsmith_workers.formats.pulseq.sense import carrier

_ZERO = 1e-6
"""Of the peak. A packed shape is a sum of rounded differences, so it comes back to zero only roughly."""


def transmit_waveform(blocks: list[FileBlock], gamma: float, field_strength: float) -> Waveform:
    """Successive blocks on their RF raster, from their first event to their last, with the RF's offsets.

    It is in the file's sense, channels and axes. `gamma` is in hertz per tesla. A `ValueError` says what is amiss.
    """
    dt = next(block.rf.envelope.raster for block in blocks if block.rf)
    drives = {
        block.number: _drive(block, 1e-6 * gamma * field_strength) for block in blocks if block.plays_rf
    }
    counts = {drive.shape[1] for drive in drives.values()}
    if len(counts) > 1:
        raise ValueError(
            f"holds pulses of {min(counts)} and of {max(counts)} channels; choose the blocks of one"
        )
    rf, gradient = [], []
    for block in blocks:
        steps = round(block.duration / dt)
        gradient.append(np.diff(block.moments(np.linspace(0, dt * steps, steps + 1)), axis=0) / dt)
        rf.append(np.zeros((steps, max(counts)), complex))
        if block.rf and block.number in drives:
            during = rf[-1][round(block.rf.delay / dt) :][: len(drives[block.number])]
            during[:] = drives[block.number][: len(during)]
    whole = Waveform(np.concatenate(rf) / gamma, np.concatenate(gradient) / gamma, dt)
    first, last = np.flatnonzero(whole.rf.any(axis=1) | whole.gradient.any(axis=1))[[0, -1]]
    return whole[first : last + 1]


def _drive(block: FileBlock, larmor_mhz: float) -> ComplexArray:
    """In hertz, as (samples, channels)."""
    rf = block.rf
    assert rf is not None
    drive = rf.amplitude * np.column_stack([each.samples for each in rf.envelope.channels])
    drive[np.abs(drive) < _ZERO * np.abs(drive).max()] = 0
    if block.extensions.rf_shim:
        shim = from_row(block.extensions.rf_shim)
        if drive.shape[1] not in (1, len(shim)):
            raise ValueError(
                f"has {drive.shape[1]} waveforms but a shim of {len(shim)} in block {block.number}"
            )
        drive = drive * shim
    times = (np.arange(len(drive)) + 0.5) * rf.envelope.raster
    return drive * carrier(rf.offset_rad(larmor_mhz) / math.tau + rf.offset_hz(larmor_mhz) * times)[:, None]
