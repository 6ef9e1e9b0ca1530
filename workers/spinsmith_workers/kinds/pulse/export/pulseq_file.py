"""The blocks of `pulse.seq`, written and read back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_workers.formats.pulseq_sense import FILE, KERNELS, carrier, converted
from spinsmith_workers.formats.pulseq_text import on_whole_microseconds
from spinsmith_workers.kinds.pulse.export.spec import PulseExportSpec, Rastered
from spinsmith_workers.kinds.pulse.sections.parts import CONJUGATED, FILE_NAME, MIRRORED
from spinsmith_workers.sections.pulseq import pulse_event, z_trapezoid


@dataclass(frozen=True)
class Timing:
    """What simulation says of the pulse."""

    purpose: Purpose
    centre_s: float
    rephasing_area_t_s_per_m: float | None


def moved(rf: ComplexArray, slopes: FloatArray, offset_m: float, reference: float) -> ComplexArray:
    """RF whose slices lie further along by an offset. `slopes` are gamma G dt for each of its samples.

    The phase follows k(t), which under a constant gradient is a frequency offset. It is zero where k is `reference`.
    """
    if not offset_m:
        return rf
    turning = carrier(offset_m * (np.cumsum(slopes) - slopes / 2 - reference) / math.tau, KERNELS)
    # Holding each sample weakens RF by a sinc of its frequency, or to second order by its curvature over 24.
    # The carrier changes that frequency, so the difference is made up for.
    before, after = (np.diff(np.pad(each, 1, "edge"), 2) for each in (rf, rf * turning))
    return np.asarray(turning * (rf + before / 24) - after / 24)


def _with_exact_peak(gradient: FloatArray, limit: float) -> FloatArray:
    """A file keeps six digits of the peak, and scales all samples by it. That moves far slices enough to
    break a tolerance, so one sample is moved to a peak that six digits hold."""
    place = int(np.abs(gradient).argmax())
    if not gradient[place]:
        return gradient
    unit = 10.0 ** (math.floor(math.log10(abs(gradient[place]))) - 5)
    peak = min(math.ceil(abs(gradient[place]) / unit), math.floor(limit / unit)) * unit
    exact = np.clip(gradient, -peak, peak)
    exact[place] = math.copysign(peak, gradient[place])
    return exact


def _reference(slopes: FloatArray, timing: Timing, dt_s: float, gamma: float) -> float:
    """The k at which moving a slice leaves the phase of its signal as it is."""
    if timing.rephasing_area_t_s_per_m is not None:
        return float(slopes.sum()) + gamma * timing.rephasing_area_t_s_per_m
    return float(
        slopes[: round(timing.centre_s / dt_s)].sum() if timing.purpose == "excitation" else slopes.sum() / 2
    )


def sequence_of(spec: PulseExportSpec, timing: Timing) -> Any:
    """For each offset, the pulse in one block between the ramps of its gradient, and then any rephaser."""
    import pypulseq

    scanner, system, pulse = spec.scanner, spec.scanner.gradients, spec.rastered()
    sequence, limit = scanner.new_sequence(), scanner.max_gradient_mt_per_m * scanner.gamma / 1e3
    gradient = _with_exact_peak(pulse.gradient_t_per_m * scanner.gamma, limit) / scanner.gamma
    before, after = system.ramp_down(gradient[0]).real[::-1], system.ramp_down(gradient[-1]).real
    after = np.append(after, 0.0)  # Format 1.4 extrapolates a gradient's end from its last two samples.
    start = on_whole_microseconds(
        max(len(before), system.steps(scanner.rf_dead_time_us / 1e6)), system.raster
    )
    end = start + len(gradient) + max(len(after), system.steps(scanner.rf_ringdown_us / 1e6))

    events, rephaser = [pypulseq.make_delay(end * system.raster)], None
    if gradient.any():
        waveform = scanner.gamma * np.pad(np.concatenate([before, gradient, after]), (start - len(before), 0))
        events.append(pypulseq.make_arbitrary_grad("z", waveform, first=0, last=0, system=sequence.system))
    if timing.rephasing_area_t_s_per_m is not None:
        shape = system.shortest(timing.rephasing_area_t_s_per_m - after.sum() * system.raster)
        rephaser = z_trapezoid(sequence, shape)

    gamma, dt_s = math.tau * scanner.gamma, system.raster / scanner.rf_steps
    slopes = gamma * dt_s * np.repeat(gradient, scanner.rf_steps)
    reference = _reference(slopes, timing, dt_s, gamma)
    for offset_mm in spec.slice_offsets_mm:
        field = moved(pulse.rf_t, slopes, 1e-3 * offset_mm, reference)
        signal = scanner.gamma * field / np.maximum(1e6 * np.abs(field) / scanner.max_b1_ut, 1.0)
        rf = pulse_event(
            sequence, converted(signal, KERNELS, spec.file_sense), start, spec.pulse_type or "undefined"
        )
        rf.center = timing.centre_s
        sequence.add_block(rf, *events)
        if rephaser:
            sequence.add_block(rephaser)
    sequence.set_definition("Name", FILE_NAME)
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
