"""Pulseq files through PyPulseq, which is imported on first use since that takes seconds."""

import tempfile
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradients import Trapezoid
from spinsmith_kernels.hardware.scanner import MOST_B1, Hardware, whole_steps
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats.pulseq.text import signed, unsigned_lines

Version = Literal["1.5.0", "1.4.2", "1.4.1"]
_ROUND_OFF = 1e-9
"""What turning the axes leaves on one that has no gradient, as a share of the strongest."""


def system_of(scanner: Hardware) -> Any:
    """The scanner as `pypulseq.Opts`."""
    import pypulseq

    return pypulseq.Opts(
        gamma=scanner.gamma,
        max_grad=scanner.max_gradient * scanner.gamma * (1 + 1e-9),
        max_slew=scanner.max_slew * scanner.gamma,
        grad_raster_time=scanner.gradient_raster,
        block_duration_raster=scanner.gradient_raster,
        rf_raster_time=scanner.rf_raster,
        adc_raster_time=scanner.adc_raster,
        rf_dead_time=scanner.rf_dead_time,
        rf_ringdown_time=scanner.rf_ringdown,
        adc_dead_time=scanner.adc_dead_time,
    )


def hardware_of(system: Any) -> Hardware:
    """The inverse of `system_of`. PyPulseq knows no limit on B1, so it is the greatest that `Hardware` takes."""
    rasters = system.grad_raster_time, system.rf_raster_time, system.adc_raster_time
    waits = system.rf_dead_time, system.rf_ringdown_time, system.adc_dead_time
    limits = system.max_grad / system.gamma, system.max_slew / system.gamma, MOST_B1
    return Hardware(*limits, *rasters, *waits, gamma=system.gamma)


def new_sequence(scanner: Hardware) -> Any:
    """An empty `pypulseq.Sequence`."""
    import pypulseq

    return pypulseq.Sequence(system_of(scanner), use_block_cache=False)


def checked_file(scanner: Hardware, version: Version, sequence: Any) -> tuple[bytes, Any]:
    """A sequence's file, and the sequence that PyPulseq reads from it, which passes its timing check."""
    read = new_sequence(scanner)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "export.seq"
        sequence.write(str(path), check_timing=False, v141_compat=version.startswith("1.4"))
        read.read(str(path), remove_duplicates=False)
        content = path.read_bytes()
    passes, errors = read.check_timing()
    if not passes:
        first = errors[0]
        raise FieldError(
            "scanner",
            f"the file fails PyPulseq's timing check in block {first.block} ({first.error_type} of "
            f"{first.event}.{first.field}); check the rasters and dead times",
        )
    if version == "1.4.2":  # It has the layout of 1.4.1, and more labels.
        content = signed(unsigned_lines(content, revision=2))
    return content, read


def pulse_event(
    sequence: Any,
    signal: Any,
    start: int,
    use: str,
    phase: float = 0.0,
    frequency: float = 0.0,
    centre: float | None = None,
) -> Any:
    """An RF event of `signal`, in Hz on the RF raster, that starts after so many gradient steps.

    A signal of (samples, channels) is written as in pTx-Pulseq: one channel after another, each with the same times.
    """
    import pypulseq

    system, channels = sequence.system, np.reshape(signal, (len(signal), -1)).T
    options = {
        # Round-off can put the start just inside the dead time, which PyPulseq would warn of.
        "delay": max(start * system.grad_raster_time, system.rf_dead_time),
        "center": len(signal) * system.rf_raster_time / 2 if centre is None else centre,
        "phase_offset": phase,
        "freq_offset": frequency,
    }
    shape = channels[0] if len(channels) == 1 else np.linalg.norm(channels, axis=0)
    event = pypulseq.make_arbitrary_rf(shape, 0, no_signal_scaling=True, use=use, system=system, **options)
    event.signal, event.t = channels.ravel(), np.tile(event.t, len(channels))
    return event


def gradient_events(sequence: Any, gradient: FloatArray) -> list[Any]:
    """An event for each axis on which `gradient` (steps, 3), in Hz/m from rest to rest, is more than round-off."""
    import pypulseq

    return [
        pypulseq.make_arbitrary_grad(axis, np.array(waveform), first=0, last=0, system=sequence.system)
        for axis, waveform in zip("xyz", gradient.T, strict=True)
        if np.abs(waveform).max() > _ROUND_OFF * np.abs(gradient).max()
    ]


def add_block(sequence: Any, steps: int, *events: Any) -> None:
    """A block that lasts so many gradient steps."""
    import pypulseq

    sequence.add_block(*events, pypulseq.make_delay(steps * sequence.system.grad_raster_time))


def played_block(sequence: Any, number: int) -> tuple[Waveform, slice]:
    """What PyPulseq finds in a block of `pulse_event` and `gradient_events`, and which samples have the RF.

    It is on the RF raster, in the file's sense, and without the RF's offsets.
    """
    system, block = sequence.system, sequence.get_block(number)
    raster, parts = system.grad_raster_time, round(system.grad_raster_time / system.rf_raster_time)
    gradient = np.zeros((round(sequence.block_durations[number] / raster), 3))
    for axis, event in enumerate([block.gx, block.gy, block.gz]):
        if event is not None:
            gradient[round(event.delay / raster) :, axis][: len(event.waveform)] = event.waveform
    signal = block.rf.signal.reshape(np.sum(block.rf.t == block.rf.t[0]), -1).T
    first = round(block.rf.delay * parts / raster)
    rf = np.zeros((len(gradient) * parts, signal.shape[1]), complex)
    rf[span := slice(first, first + len(signal))] = signal
    return Waveform(rf / system.gamma, gradient.repeat(parts, 0) / system.gamma, raster / parts), span


def z_trapezoid(sequence: Any, shape: Trapezoid, start: int = 0) -> Any:
    """A gradient event along the slice axis: sample by sample, if its times are no whole microseconds."""
    import pypulseq

    system, raster = sequence.system, sequence.system.grad_raster_time
    if any(steps % whole_steps(raster) for steps in (start, shape.ramp, shape.flat)):
        waveform = system.gamma * np.pad(shape.waveform(), (start, 0))
        event = pypulseq.make_arbitrary_grad("z", waveform, first=0, last=0, system=system)
        event.id = sequence.register_grad_event(event)[0]
        return event
    times = {"rise_time": shape.ramp * raster, "flat_time": shape.flat * raster, "delay": start * raster}
    return pypulseq.make_trapezoid("z", amplitude=shape.amplitude * system.gamma, system=system, **times)
