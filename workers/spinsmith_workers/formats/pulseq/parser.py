"""The blocks and events of a Pulseq file of version 1.2 to 1.5.

PyPulseq is not used here: a spec is checked inside the server, where importing it would take seconds. It
also refuses extensions that it does not know, and unpacks shapes of any stated size.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.limits import FileError
from spinsmith_workers.formats.pulseq.events import (
    Adc,
    Envelope,
    Extensions,
    FileBlock,
    Gradient,
    PulseqFile,
    Reals,
    Rf,
)
from spinsmith_workers.formats.pulseq.extension_reader import read_extensions
from spinsmith_workers.formats.pulseq.shapes import MAX_SHAPE_SAMPLES, FileShapes
from spinsmith_workers.formats.pulseq.tables import MICROSECOND, PulseqTables, as_numbers, damaged, looked_up

_MAX_CHANNELS = 1024
_OVERSAMPLED = -1
_ZERO = 5e-7
"""Less counts as zero in a packed shape, whose differences are rounded to seven decimals."""


def parse_pulseq(name: str, data: bytes, many_channels: bool = False) -> PulseqFile:
    """The blocks of the file `name`, or a `ValueError` that says why not.

    Only a caller that plays `many_channels` is given a waveform for each.
    """
    try:
        return _Reader(data, many_channels).read()
    except FileError as error:
        raise ValueError(f"{name} {error}") from None


class _Reader:
    def __init__(self, data: bytes, many_channels: bool) -> None:
        self.file, self.many_channels = PulseqTables(data), many_channels
        self.is_old = self.file.version < (1, 5, 0)
        self.has_delay_events = self.file.version < (1, 4, 0)
        """Such a file has no time shapes, packs every shape, and states no duration for a block."""
        self.shapes = FileShapes(self.file.sections.get("SHAPES", ""), all_packed=self.has_delay_events)

    def read(self) -> PulseqFile:
        pulses, gradients, readouts = dict(self._pulses()), dict(self._gradients()), dict(self._readouts())
        extensions = dict(read_extensions(self.file)) | {0: (Extensions(), 0.0)}
        delays = (
            {row[0]: row[1] * MICROSECOND for row in self.file.rows("DELAYS", 2)}
            if self.has_delay_events
            else {}
        )
        blocks = []
        for number, steps, rf, gx, gy, gz, adc, extension in self._blocks():
            where = f"block {number:.0f}"
            pulse, pulse_end = looked_up(pulses, rf, where, "RF event") if rf else (None, 0.0)
            extended, trigger_end = looked_up(extensions, extension, where, "extension")
            block = FileBlock(
                int(number),
                steps * self.file.block_raster,
                pulse,
                tuple(
                    looked_up(gradients, each, where, "gradient") if each else None for each in (gx, gy, gz)
                ),
                looked_up(readouts, adc, where, "ADC event") if adc else None,
                extended,
            )
            end = max(pulse_end, _end(block))
            if self.has_delay_events:
                end = max(end, trigger_end, looked_up(delays, steps, where, "delay") if steps else 0.0)
                block = replace(
                    block, duration=math.ceil(end / self.file.block_raster - 1e-6) * self.file.block_raster
                )
            elif end > block.duration + self.file.gradient_raster / 2:
                raise damaged(f"{where} is shorter than its events")
            blocks.append(block)
        if not blocks:
            raise damaged("it has no blocks")
        signature = next((row[-1].lower() for row in self.file.words("SIGNATURE") if row[0] == "Hash"), None)
        return PulseqFile(self.file.version, self.file.definitions, blocks, signature)

    def _blocks(self) -> Iterator[list[float]]:
        """The column of extensions came with 1.3."""
        for words in self.file.words("BLOCKS"):
            yield as_numbers(words + ["0"] * (self.has_delay_events and len(words) == 7), 8, "BLOCKS")

    def _pulses(self) -> Iterator[tuple[float, tuple[Rf, float]]]:
        """Each with the time in its block at which the file has it end."""
        envelopes: dict[tuple[float, ...], tuple[Envelope, float]] = {}
        for words in self.file.words("RF"):
            if self.is_old:
                columns = 7 if self.has_delay_events else 8
                number, amplitude, *shapes, delay, frequency, phase = as_numbers(words, columns, "RF")
                centre, ppm, use = None, [0.0, 0.0], "u"
            else:
                values, use = as_numbers(words[:-1], 11, "RF"), words[-1][0]
                (number, amplitude, *shapes), (centre, delay, *ppm, frequency, phase) = values[:5], values[5:]
            if tuple(shapes) not in envelopes:
                envelopes[tuple(shapes)] = self._envelope(shapes, f"RF event {number:.0f}")
            envelope, length = envelopes[tuple(shapes)]
            centre = envelope.peak_time if centre is None else centre * MICROSECOND
            _check_times(np.array([0, delay]), f"RF event {number:.0f}")
            pulse = Rf(
                amplitude, envelope, delay * MICROSECOND, centre, frequency, phase, ppm[0], ppm[1], use
            )
            yield number, (pulse, pulse.delay + length)

    def _envelope(self, numbers: list[float], where: str) -> tuple[Envelope, float]:
        """As it is played, and the time up to its last sample."""
        magnitude, turns, *timing = self.shapes.waveform(numbers if any(numbers[2:]) else numbers[:2], where)
        values = magnitude * np.exp(2j * np.pi * turns)
        steps = timing[0] if timing else np.arange(0.5, len(values), dtype=np.float64)
        count = np.count_nonzero(np.diff(steps) < 0) + 1
        if count == 1 or np.count_nonzero(steps == steps[0]) == 1:
            return self._channel(
                values, steps, self.shapes.packed_sizes[numbers[2]] if timing else None, where
            )
        if not self.many_channels:
            mend = "give single-channel RF, or play this pulse on B1 maps with ptx-evaluation"
            raise FileError(f"has a waveform for each transmit channel in {where}; {mend}")
        if (
            count > _MAX_CHANNELS
            or len(steps) % count
            or np.ptp(steps.reshape(count, -1), axis=0).max() > 1e-3
        ):
            raise FileError(f"has channels with different times in {where}; give each the same samples")
        steps = steps[: len(steps) // count]
        (first, length), *rest = (
            self._channel(each, steps, len(steps), where) for each in np.split(values, count)
        )
        return replace(first, further=tuple(each for each, _ in rest)), length

    def _channel(
        self, values: NDArray[np.complex128], steps: Reals, packed_times: int | None, where: str
    ) -> tuple[Envelope, float]:
        """`packed_times` is the size of its time shape in the file, if it has one."""
        _check_times(steps, where)
        magnitude, length = np.abs(values), math.ceil(steps[-1] - 1e-6) * self.file.rf_raster
        if packed_times and (dwell := _dwell(steps, packed_times)):
            edges = np.arange(self.shapes.spend(math.ceil(dwell * len(values) - 1e-3), where) + 1.0)
            areas = np.interp(
                edges, dwell * np.arange(len(values) + 1), dwell * np.append(0, np.cumsum(values))
            )
            values, steps = np.diff(areas), edges[1:] - 0.5
        elif self.has_delay_events and magnitude.max() > _ZERO:
            # These versions end a shape with zeros for the coil's ringdown, which are no part of the pulse.
            step = max(round(self.file.gradient_raster / self.file.rf_raster), 1)
            kept = step * math.ceil((np.flatnonzero(magnitude > _ZERO)[-1] + 1) / step)
            values, steps = values[:kept], steps[:kept]
        duration = self.shapes.spend(math.ceil(steps[-1] - 1e-6), where) * self.file.rf_raster
        return Envelope(values, steps * self.file.rf_raster, duration, self.file.rf_raster), length

    def _gradients(self) -> Iterator[tuple[float, Gradient]]:
        for number, amplitude, rise, flat, fall, delay in self.file.rows("TRAP", 6):
            times = np.cumsum([delay, rise, flat, fall], dtype=np.float64) * MICROSECOND
            _check_times(times, f"gradient {number:.0f}")
            yield number, Gradient(times, np.array([0, amplitude, amplitude, 0]))
        rows = self.file.rows("GRADIENTS", 4 if self.has_delay_events else 5 if self.is_old else 7)
        if self.has_delay_events:
            rows = [[*row[:3], 0.0, row[3]] for row in rows]
        for number, amplitude, *ends, shape, timing, delay in rows:
            where = f"gradient {number:.0f}"
            values, *given = self.shapes.waveform([shape, timing] if timing > 0 else [shape], where)
            values = amplitude * values
            if given:
                steps = given[0]
            else:
                # Samples lie in the middle of each step, or on each half step. Version 1.4 states no
                # values for the two ends; holding the samples there keeps the area that they sum to.
                first, last = ends or values[[0, -1]]
                spacing = 0.5 if timing == _OVERSAMPLED else 1.0
                inner = 0.5 + spacing * np.arange(len(values))
                steps, values = np.hstack([0, inner, inner[-1] + 0.5]), np.hstack([first, values, last])
            times = delay * MICROSECOND + steps * self.file.gradient_raster
            _check_times(times, where)
            yield number, Gradient(times, values)

    def _readouts(self) -> Iterator[tuple[float, Adc]]:
        for number, count, dwell, delay, *rest in self.file.rows("ADC", 6 if self.is_old else 9):
            where = f"ADC event {number:.0f}"
            ppm, phase_ppm, frequency, phase, shape = [0.0, 0.0, *rest, 0.0] if self.is_old else rest
            modulation = self.shapes.by_number.get(shape) if shape else None
            if shape and (modulation is None or len(modulation) != count):
                # PyPulseq 1.5.0 renumbers the shapes as it removes duplicates, but not those of ADC events.
                raise FileError(
                    f"has no shape {shape:g} with a phase for each sample of {where}; "
                    "if PyPulseq wrote it, write it again with remove_duplicates=False"
                )
            if not (1 <= count <= MAX_SHAPE_SAMPLES and dwell > 0 and delay >= 0):
                raise damaged(f"{where} has {count:g} samples of {dwell:g} ns after {delay:g} us")
            yield (
                number,
                Adc(
                    int(count),
                    dwell * 1e-9,
                    delay * MICROSECOND,
                    frequency,
                    phase,
                    ppm,
                    phase_ppm,
                    modulation,
                ),
            )


def _check_times(times: NDArray[np.floating[Any]], where: str) -> None:
    if times[0] < 0 or (np.diff(times) < 0).any():
        raise damaged(f"the times of {where} run backwards")


def _end(block: FileBlock) -> float:
    """When the block's last gradient or readout ends."""
    ends = [0.0, *(float(gradient.times[-1]) for gradient in block.gradients if gradient)]
    if block.adc:
        ends.append(block.adc.delay + block.adc.samples * block.adc.dwell)
    return max(ends)


def _dwell(steps: NDArray[np.floating[Any]], packed_size: int) -> float:
    """How long each sample of a regular time shape is held; zero for the corners of a waveform.

    The C++ reader tells a regular shape by its packing. One that is too short to pack starts at half a dwell.
    """
    dwell = float(steps[-1] - steps[0]) / max(len(steps) - 1, 1) or 2 * float(steps[0])
    if not np.allclose(np.diff(steps), dwell, rtol=1e-4):
        return 0.0
    packed = packed_size in (3, 4) and packed_size != len(steps)
    return dwell if packed or math.isclose(2 * steps[0], dwell, rel_tol=1e-4) else 0.0
