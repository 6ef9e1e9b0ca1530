"""Pulseq files through PyPulseq, which is imported on first use since that takes seconds."""

import tempfile
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradients import Trapezoid
from spinsmith_kernels.hardware.scanner import MOST_B1, Hardware, whole_steps
from spinsmith_workers.formats.pulseq.text import signed, unsigned_lines

Version = Literal["1.5.0", "1.4.2", "1.4.1"]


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


def pulse_event(sequence: Any, signal: Any, start: int, use: str, phase: float = 0.0) -> Any:
    """An RF event of `signal`, in Hz on the RF raster, that starts after so many gradient steps."""
    import pypulseq

    system = sequence.system
    delay = max(start * system.grad_raster_time, system.rf_dead_time)  # They differ by round-off at most.
    options = {"phase_offset": phase, "delay": delay, "center": len(signal) * system.rf_raster_time / 2}
    return pypulseq.make_arbitrary_rf(signal, 0, no_signal_scaling=True, use=use, system=system, **options)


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
