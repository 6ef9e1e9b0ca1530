"""Writes the Pulseq file of a shim or a parallel-transmit pulse, and reads from it what it plays.

Each slice is one block with its RF and all its gradients, and then a delay up to the next.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.hardware.scanner import on_whole_microseconds
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.formats.pulseq.rf_shims import as_written, from_row, with_rf_shims
from spinsmith_workers.formats.pulseq.sense import carrier, frequency_of
from spinsmith_workers.formats.pulseq.writer import checked_file, new_sequence
from spinsmith_workers.kinds.ptx.export.spec import PtxExportSpec

_MARGIN = 1 - 1e-5
"""A file keeps six digits of each amplitude, and rounding them up must not break a limit."""


@dataclass(frozen=True, eq=False)
class PlayedSlice:
    """One slice as the file has it, in the scanner's channels, phases and axes.

    `rf_hz` is (samples, channels) on the RF raster from `rf_start_s`, at an offset of `frequency_hz`.
    `gradient` is (steps, 3) in T/m, at the middle of each step of the block.
    """

    rf_hz: ComplexArray
    rf_start_s: float
    frequency_hz: float
    gradient: FloatArray
    period_s: float


def write_and_read(spec: PtxExportSpec) -> tuple[bytes, list[PlayedSlice]]:
    """The file, and its slices as they read back."""
    sequence, shims = new_sequence(spec.scanner.hardware), {}
    for index, position in enumerate(spec.positions):
        block = len(sequence.block_events) + 1
        if (shim := _add_slice(spec, sequence, index % len(spec.pulses), position)) is not None:
            shims[block] = shim
    sequence.set_definition("Name", "spinsmith_shim" if spec.weights else "spinsmith_ptx")
    if spec.reference_voltage_v:
        sequence.set_definition("ChannelVoltsAt500Hz", spec.reference_voltage_v)
    if shims:
        sequence.set_definition("RequiredExtensions", "RF_SHIMS")
    content, read = checked_file(spec.scanner.hardware, spec.scanner.pulseq_version, sequence)
    if shims:
        content = with_rf_shims(content, shims)
    found = (
        {block.number: block.extensions.rf_shim for block in parse_pulseq("pulse.seq", content).blocks}
        if shims
        else {}
    )
    return content, _slices(spec, read, found)


def _add_slice(spec: PtxExportSpec, sequence: Any, index: int, position: float) -> ComplexArray | None:
    """Add a slice with the pulse of that index. Returns the shim that its first block needs, if any."""
    import pypulseq

    scanner, system, pulse = spec.scanner, spec.scanner.gradients, spec.played_pulses[index]
    first, last = np.flatnonzero(pulse.rf.any(axis=1))[[0, -1]].tolist()
    # A step of zero at either end, since format 1.4 extrapolates a gradient from its last two samples.
    lead = (
        on_whole_microseconds(max(system.steps(scanner.rf_dead_time_us / 1e6), first + 2), system.raster)
        - first
    )
    steps = lead + max(len(pulse.rf) + 2, last + 1 + system.steps(scanner.rf_ringdown_us / 1e6))
    gradient = _MARGIN * scanner.gamma / 1e3 * pulse.gradient_mt_per_m
    on_axes = np.pad(gradient @ spec.to_file_axes.T, ((lead, steps - lead - len(gradient)), (0, 0)))
    events = [
        pypulseq.make_arbitrary_grad(axis, np.array(waveform), first=0, last=0, system=sequence.system)
        for axis, waveform in zip("xyz", on_axes.T, strict=True)
        if np.abs(waveform).max() > 1e-9 * np.abs(on_axes).max()
    ]
    drive = np.repeat(_MARGIN * spec.hertz * pulse.rf[first : last + 1], scanner.rf_steps, axis=0)
    strength, raster = np.linalg.norm(drive, axis=1), scanner.rf_raster_us / 1e6
    centre = raster * float(np.average(np.arange(len(drive)) + 0.5, weights=strength))
    delay = max(
        (lead + first) * system.raster, scanner.rf_dead_time_us / 1e6
    )  # They differ by round-off at most.
    options = {"center": centre, "delay": delay, "use": "excitation", "system": sequence.system}
    shim = None
    if spec.uses_extension:
        shim = drive[strength.argmax()] / strength.max()
        frequency = frequency_of(position, gradient[first, 2])
        options |= {"freq_offset": frequency, "phase_offset": 2 * np.pi * (-frequency * centre % 1)}
        signal = _room_for_rounding(spec, index) * (drive @ shim.conj()).real.astype(complex)
        rf = pypulseq.make_arbitrary_rf(signal, 0, no_signal_scaling=True, **options)
        shim = spec.conventions.to_scanner(shim)
    else:
        # The RF follows the slice's precession, so that the slice ends in the phase that it has at the isocentre.
        along = np.repeat(gradient[first:, 2], scanner.rf_steps) * raster
        remaining = (np.cumsum(along[::-1])[::-1] - along / 2)[: len(drive)]
        drive = spec.conventions.to_scanner(drive) * carrier(-position * remaining)[:, None]
        rf = pypulseq.make_arbitrary_rf(strength, 0, no_signal_scaling=True, **options)
        rf.signal, rf.t = drive.T.ravel(), np.tile(rf.t, spec.channels)
    sequence.add_block(rf, *events, pypulseq.make_delay(steps * system.raster))
    if (rest := system.steps(spec.period_s) - steps) > 0:
        sequence.add_block(pypulseq.make_delay(rest * system.raster))
    return shim


def _room_for_rounding(spec: PtxExportSpec, index: int) -> float:
    """The factor on a shim's pulse by which its rounded row takes no more of its limits than it does."""
    shims, limits = spec.limited_shims
    norm, conventions = np.linalg.norm(shims[index]), spec.conventions
    rounded = norm * conventions.from_scanner(as_written(conventions.to_scanner(shims[index] / norm)))
    return float(max(limits.usage(rounded).max() / max(limits.usage(shims[index]).max(), 1.0), 1.0) ** -0.5)


def _slices(
    spec: PtxExportSpec, sequence: Any, shims: dict[int, tuple[float, ...] | None]
) -> list[PlayedSlice]:
    numbers, raster = list(sequence.block_events), spec.scanner.gradients.raster
    per_slice, slices = len(numbers) // len(spec.positions), []
    for at in range(0, len(numbers), per_slice):
        block = sequence.get_block(numbers[at])
        durations = [sequence.block_durations[n] for n in numbers[at:][:per_slice]]
        gradient = np.zeros((round(durations[0] / raster), 3))
        for axis, event in enumerate([block.gx, block.gy, block.gz]):
            if event is not None:
                gradient[round(event.delay / raster) :, axis] = event.waveform / spec.scanner.gamma
        rf = block.rf.signal.reshape(np.sum(block.rf.t == block.rf.t[0]), -1).T
        if shim := shims.get(numbers[at]):
            rf = rf * from_row(shim)
        slices.append(PlayedSlice(rf, block.rf.delay, block.rf.freq_offset, gradient, sum(durations)))
    return slices
