"""What the kinds that write Pulseq files share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.hardware.gradients import Trapezoid
from spinsmith_workers.formats.pulseq_text import whole_steps
from spinsmith_workers.framework.job import Job, Progress, SpecT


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


def off_raster(values: Any, raster: float) -> Any:
    """Which of the values are no whole multiple of a raster."""
    return np.abs(values / raster - np.round(values / raster)) > 1e-4


@dataclass(frozen=True)
class Unstarted:
    """The only state of a job that has nothing to search for."""


class Export(Job[SpecT, Unstarted, None, None]):
    """A job with no rounds: all its work is in its report."""

    state_type = Unstarted

    def start(self) -> Unstarted:
        return Unstarted()

    def tasks(self, state: Unstarted) -> list[None]:
        return []

    def run(self, task: None, rng: np.random.Generator) -> None:
        """There are no tasks."""

    def advance(self, state: Unstarted, results: list[None], rng: np.random.Generator) -> Unstarted:
        return state

    def progress(self, state: Unstarted) -> Progress:
        return Progress(1, 1)
